"""Legendre sums on the fewest rings that hold them, and interpolation from those to any others.

For each order m, the sum over l is a series of cosines or of sines in the colatitude, of degree lmax. So lmax + 1
evenly spaced rings fix it. It is taken to twice as many by its cosine transform, and from those to any ring by a
Kaiser-Bessel kernel, whose smoothing is divided out beforehand, as in a non-uniform FFT.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ducc0
import numpy as np
import scipy.sparse
import scipy.special

from ..arrays import Array, complex_type
from ..parallel.runtime import threads

_WIDTHS = {4: 8, 8: 14}  # of the kernel in fine rings, by the bytes of a number: its error is 1e-7, or 1e-13
_PERIOD = 512  # numbers along a ring that are scaled at a time; the factors repeat after 4
_SHAPE = 2.3  # beta over the width, which is best for rings twice as fine as needed


@dataclass(frozen=True)
class EvenRings:
    """Arrays on the fine rings are complex, (1 or 2, rings, m). They go on past each pole by half a kernel."""

    lmax: int
    dtype: np.dtype[Any]  # real

    @cached_property
    def _count(self) -> int:
        return int(ducc0.fft.good_size(self.lmax + 1, True))

    @property
    def _half(self) -> int:
        return _WIDTHS[self.dtype.itemsize] // 2

    @cached_property
    def _legendre_options(self) -> dict[str, Any]:
        return {"lmax": self.lmax, "theta": (np.arange(self._count) + 0.5) * np.pi / self._count}

    @cached_property
    def _sharpening(self) -> Array:
        """For each degree of the series, 1 over the kernel's Fourier transform; times the root of 2 for the rings."""
        beta, degree = 2 * _SHAPE * self._half, np.arange(self._count + 1)
        root = np.sqrt(beta**2 - (degree * self._half * np.pi / (2 * self._count)) ** 2)
        factor = 2**0.5 * root * np.i0(beta) / (2 * self._half * np.sinh(root))
        return np.asarray(factor * (degree <= self.lmax), self.dtype)

    def interpolation(self, theta: Array) -> tuple[Array, Any]:
        """The fine rings on which those at `theta` rest, and the sparse matrix from them."""
        place, beta = theta * 2 * self._count / np.pi + self._half - 0.5, 2 * _SHAPE * self._half
        near = np.floor(place).astype(int)[:, None] + np.arange(1 - self._half, self._half + 1)
        values = scipy.special.i0(beta * np.sqrt((1 - ((near - place[:, None]) / self._half) ** 2).clip(0)))
        used, columns = np.unique(near.ravel(), return_inverse=True)
        starts = np.arange(0, near.size + 1, near.shape[1])
        return used, scipy.sparse.csr_array(((values / np.i0(beta)).astype(self.dtype).ravel(), columns, starts))

    def zeros(self, spin: int) -> Array:
        shape = 2 if spin else 1, 2 * (self._count + self._half), self.lmax + 1
        return np.zeros(shape, complex_type(self.dtype))

    def _resample(self, fine: Array, spin: int, before: int, after: int) -> None:
        """From the first `before` rings to the first `after`, in place. Swapping the two gives the transpose."""
        real = fine[:, self._half : -self._half, :, None].view(self.dtype)

        def transform(length: int, kind: int) -> None:
            for is_sine, function in enumerate((ducc0.fft.dct, ducc0.fft.dst)):
                own = real[:, :length, (spin + is_sine) % 2 :: 2]
                function(own, type=kind, axes=(1,), inorm=1, out=own, nthreads=threads())

        transform(before, 2)
        degrees = np.arange(self._count)[:, None] + (np.arange(_PERIOD) // 2 + spin) % 2  # sines start at 1
        rows, factors = real[:, : self._count].reshape(len(real), self._count, -1), self._sharpening[degrees]
        for start in range(0, rows.shape[2], _PERIOD):
            rows[..., start : start + _PERIOD] *= factors[:, : rows.shape[2] - start]
        transform(after, 3)

    def _mirrored(self, fine: Array, spin: int) -> list[tuple[Array, Array, Array]]:
        """For each pole: the rings past it, those that they mirror, and the sign of each order between the two."""
        half, signs = self._half, (-1) ** (np.arange(self.lmax + 1) + spin).astype(self.dtype)
        return [(own[:, :half], own[:, 2 * half - 1 : half - 1 : -1], signs) for own in (fine, fine[:, ::-1])]

    def from_alm(self, alm: Array, spin: int) -> Array:
        """What `interpolation` turns into each ring's Fourier modes."""
        fine = self.zeros(spin)
        coarse = fine[:, self._half : self._half + self._count]
        ducc0.sht.alm2leg(alm=alm, leg=coarse, spin=spin, nthreads=threads(), **self._legendre_options)
        self._resample(fine, spin, self._count, 2 * self._count)
        for past, mirrored, signs in self._mirrored(fine, spin):
            past[:] = mirrored * signs
        return fine

    def to_alm(self, fine: Array, spin: int, out: Array) -> None:
        """The transpose of `from_alm`. It overwrites `fine`."""
        for past, mirrored, signs in self._mirrored(fine, spin):
            mirrored += past * signs
        self._resample(fine, spin, 2 * self._count, self._count)
        coarse = fine[:, self._half : self._half + self._count]
        ducc0.sht.leg2alm(leg=coarse, alm=out, spin=spin, nthreads=threads(), **self._legendre_options)
