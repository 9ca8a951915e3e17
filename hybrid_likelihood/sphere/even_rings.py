"""Legendre sums on the fewest rings that determine them, and interpolation from those rings to any others.

For each order m, the sum over l of a_lm Y_lm is a series of cosines or of sines in the colatitude, of degree lmax. So
about lmax + 1 evenly spaced "coarse" rings determine it. A cosine or sine transform takes the sum to twice as many
"fine" rings. A Kaiser-Bessel kernel then interpolates from the fine rings to any colatitude. The kernel's smoothing is
divided out beforehand, as in a non-uniform FFT.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import ducc0
import numpy as np
import scipy.sparse
import scipy.special

from ..arrays import Array, complex_type
from ..parallel.runtime import threads

# The number of fine rings that the kernel spans. Its error is then 1e-7 in single precision and 1e-13 in double.
_KERNEL_WIDTHS = {"float32": 8, "float64": 14}
# The Kaiser-Bessel beta over the kernel's width. This value is best for rings that are twice as fine as needed.
_BETA_PER_WIDTH = 2.3
# How many floats along a ring are sharpened at a time. It is a multiple of 4, the period of their factors.
_FLOATS_AT_ONCE = 512


class Interpolation(NamedTuple):
    """How to interpolate from the fine rings to some other rings."""

    fine_rings: Array  # (n_used,), the rising indices of the fine rings that are needed
    matrix: Any  # sparse, (n_rings, n_used)


@dataclass(frozen=True)
class EvenRings:
    """The coarse and fine rings for one lmax and precision.

    An array on the fine rings holds each ring's Fourier modes. It is complex, with the shape (n_rows, n_fine + kernel
    width, lmax + 1), where n_rows is 1 for spin 0 and otherwise 2. The extra rings continue past each pole by half a
    kernel, so that the interpolation needs no special case there.

    Attributes
    ----------
    lmax
        The highest multipole, and the highest order m.
    dtype
        The real type in which the work is done.
    kernel_width
        The number of fine rings that enter each interpolated ring. It is even.
    """

    lmax: int
    dtype: np.dtype[Any]
    kernel_width: int

    @classmethod
    def for_precision(cls, lmax: int, dtype: np.dtype[Any]) -> "EvenRings":
        """Choose a kernel whose error is near the rounding error of the real `dtype`."""
        return cls(lmax, dtype, _KERNEL_WIDTHS[dtype.name])

    @cached_property
    def _n_coarse(self) -> int:
        return int(ducc0.fft.good_size(self.lmax + 1, True))

    @property
    def _n_fine(self) -> int:
        return 2 * self._n_coarse

    @property
    def _margin(self) -> int:
        """The number of rings past each pole."""
        return self.kernel_width // 2

    @property
    def _beta(self) -> float:
        return _BETA_PER_WIDTH * self.kernel_width

    @cached_property
    def _coarse_theta(self) -> Array:
        return (np.arange(self._n_coarse) + 0.5) * np.pi / self._n_coarse

    @cached_property
    def _sharpening(self) -> Array:
        """The factor on each degree of the series, (n_coarse + 1,), that undoes the kernel's smoothing.

        It is 1 over the kernel's Fourier transform, times sqrt(2) because the number of rings is doubled.
        """
        degree = np.arange(self._n_coarse + 1)
        frequency = degree * self._margin * np.pi / self._n_fine
        root = np.sqrt(self._beta**2 - frequency**2)
        factor = np.sqrt(2) * root * np.i0(self._beta) / (self.kernel_width * np.sinh(root))
        return np.where(degree <= self.lmax, factor, 0).astype(self.dtype)

    def interpolation(self, theta: Array) -> Interpolation:
        """Find how to interpolate from the fine rings to rings at the colatitudes `theta`, in radians."""
        position = theta * self._n_fine / np.pi + self._margin - 0.5  # a fractional index of the fine rings
        steps = np.arange(1 - self._margin, self._margin + 1)
        neighbours = np.floor(position).astype(int)[:, None] + steps
        distance = (neighbours - position[:, None]) / self._margin  # from -1 to 1 across the kernel
        semicircle = np.sqrt(np.clip(1 - distance**2, 0, None))
        kernel = scipy.special.i0(self._beta * semicircle) / np.i0(self._beta)

        fine_rings, columns = np.unique(neighbours.ravel(), return_inverse=True)
        row_starts = np.arange(0, neighbours.size + 1, self.kernel_width)
        matrix = scipy.sparse.csr_array((kernel.astype(self.dtype).ravel(), columns, row_starts))
        return Interpolation(fine_rings, matrix)

    def zeros(self, spin: int) -> Array:
        """Make an array of zeros on the fine rings."""
        n_rows = 2 if spin else 1
        return np.zeros((n_rows, self._n_fine + self.kernel_width, self.lmax + 1), complex_type(self.dtype))

    def from_alm(self, alm: Array, spin: int) -> Array:
        """Sum a_lm, (n_rows, n_alm), over l on the fine rings.

        The result is sharpened, so only an `interpolation` of it gives a ring's true Fourier modes.
        """
        modes = self.zeros(spin)
        ducc0.sht.alm2leg(
            alm=alm,
            leg=self._coarse_part(modes),
            spin=spin,
            lmax=self.lmax,
            theta=self._coarse_theta,
            nthreads=threads(),
        )
        self._resample(modes, spin, self._n_coarse, self._n_fine)
        signs = self._signs_across_pole(spin)
        for past_pole, mirror_image in self._polar_rings(modes):
            past_pole[:] = mirror_image * signs
        return modes

    def to_alm(self, modes: Array, spin: int, out: Array) -> None:
        """Apply the transpose of `from_alm`, and put the a_lm in `out`. To save memory, `modes` is overwritten."""
        signs = self._signs_across_pole(spin)
        for past_pole, mirror_image in self._polar_rings(modes):
            mirror_image += past_pole * signs
        self._resample(modes, spin, self._n_fine, self._n_coarse)
        ducc0.sht.leg2alm(
            leg=self._coarse_part(modes),
            alm=out,
            spin=spin,
            lmax=self.lmax,
            theta=self._coarse_theta,
            nthreads=threads(),
        )

    def _coarse_part(self, modes: Array) -> Array:
        """Return the view of an array on the fine rings in which the coarse rings are held."""
        return modes[:, self._margin : self._margin + self._n_coarse]

    def _signs_across_pole(self, spin: int) -> Array:
        """Return (-1)^(m + spin), the factor on each order m between the colatitudes theta and -theta."""
        return (-1) ** (np.arange(self.lmax + 1) + spin).astype(self.dtype)

    def _polar_rings(self, modes: Array) -> list[tuple[Array, Array]]:
        """For each pole, return a view of the rings past the pole and a view of the rings that they mirror."""
        past_pole = slice(self._margin)
        mirror_image = slice(2 * self._margin - 1, self._margin - 1, -1)
        from_north = modes
        from_south = modes[:, ::-1]
        return [(rings[:, past_pole], rings[:, mirror_image]) for rings in (from_north, from_south)]

    def _resample(self, modes: Array, spin: int, n_before: int, n_after: int) -> None:
        """Sharpen the first `n_before` rings and resample them to the first `n_after`, in place.

        Swapping the two numbers gives the transpose.
        """
        parts = modes[:, self._margin : -self._margin, :, None].view(self.dtype)  # (row, ring, m, real or imaginary)
        _cosine_and_sine_transforms(parts[:, :n_before], spin, transform_type=2)
        self._sharpen(parts[:, : self._n_coarse], spin)
        _cosine_and_sine_transforms(parts[:, :n_after], spin, transform_type=3)

    def _sharpen(self, series: Array, spin: int) -> None:
        """Multiply the coefficients of the series, (n_rows, n_coarse, lmax + 1, 2), by `_sharpening` in place."""
        # A series of cosines starts at the degree 0, and a series of sines at 1.
        m = np.arange(_FLOATS_AT_ONCE) // 2
        first_degree = (m + spin) % 2
        factors = self._sharpening[np.arange(self._n_coarse)[:, None] + first_degree]
        floats = series.reshape(len(series), self._n_coarse, -1)
        for start in range(0, floats.shape[2], _FLOATS_AT_ONCE):
            piece = floats[..., start : start + _FLOATS_AT_ONCE]
            piece *= factors[:, : piece.shape[2]]


def _cosine_and_sine_transforms(parts: Array, spin: int, transform_type: int) -> None:
    """Transform (n_rows, n_rings, lmax + 1, 2) along the rings in place: by cosines if m + spin is even, else sines.

    Type 2 goes from rings to the coefficients of the series, and type 3 is its transpose.
    """
    even_orders = parts[:, :, spin % 2 :: 2]
    odd_orders = parts[:, :, (spin + 1) % 2 :: 2]
    ducc0.fft.dct(even_orders, type=transform_type, axes=(1,), inorm=1, out=even_orders, nthreads=threads())
    ducc0.fft.dst(odd_orders, type=transform_type, axes=(1,), inorm=1, out=odd_orders, nthreads=threads())
