"""A weighted transform at low l, as a matrix from the sky's a_lm to the pseudo-a_lm.

Vectors are in the real basis, with the shape ((lmax + 1)^2, nrows, ncolumns). One that is zero above some
multipole may stop there.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from ..sphere.coupling.multiplier import Multiplier
from ..sphere.grid import multiply
from ..sphere.pixels.grids import pseudo_alm
from ..sphere.pixels.products import PixelProducts
from ..subnormals import flush, flushed
from .weighted import WeightedTransform


def real_columns(alm: Array, lmax: int) -> Array:
    """A stack of a_lm (n, nrows, nalm) as columns in the real basis."""
    return np.ascontiguousarray(harmonic.to_real(harmonic.resize(alm, lmax)).T)


def dot_columns(left: Array, right: Array) -> Array:
    """The products of columns, where the right ones may stop at a lower multipole."""
    return np.tensordot(left[: len(right)], right, ((0, 1), (0, 1)))


def add_product(out: Array, columns: Array, amplitudes: Array) -> Array:
    """out += columns @ amplitudes, in place and with no temporary of that size."""
    if amplitudes.size:
        flat = out.reshape(-1, out.shape[-1])
        matrix = columns.reshape(-1, len(amplitudes))[: len(flat)]
        for start in range(0, len(flat), 512):
            flat[start : start + 512] += matrix[start : start + 512] @ amplitudes
    return out


class Projector:
    """K of equation 5a, less the removed modes: from the sky's a_lm (to `sky_lmax`) to pseudo-a_lm (to `lmax`)."""

    def __init__(self, transform: WeightedTransform, lmax: int, sky_lmax: int, products: PixelProducts, dtype: Any):
        self.transform, self.lmax, self.sky_lmax, self.dtype = transform, lmax, sky_lmax, dtype
        weights = [products.alm([w], lmax + sky_lmax) for w in transform.weight_maps]
        self._multiplier = Multiplier(transform.stokes, weights, lmax, sky_lmax, dtype=dtype)
        fit = real_columns(transform.subtracted_modes(lmax), lmax) @ transform.inverse_gram
        self.fit = flushed(fit, dtype, axis=0)  # f Gamma^-1
        self._modes = flushed(real_columns(transform.modes, sky_lmax), dtype, axis=0)

    def from_sky(self, vectors: Array, lmax: int | None = None, rings: dict[Any, Array] | None = None) -> Array:
        """K v. `rings` is as in `Multiplier.apply`."""
        product = self._multiplier.apply(vectors, lmax=lmax, rings=rings)
        return add_product(product, self.fit, -dot_columns(self._modes, vectors))

    def to_sky(self, vectors: Array) -> Array:
        """The transpose of `from_sky`."""
        product = self._multiplier.apply(vectors, transpose=True)
        add_product(product, self._modes, -dot_columns(self.fit, vectors))
        if self.dtype is np.float32:  # it goes through K again
            for _, rows in self.transform.stokes.spins:
                flush(product[:, rows], axis=(0, 1))
        return product

    def weighted_templates(self) -> Array:
        """Omega w F for the user's templates, (ntemplates, nrows, npix)."""
        transform = self.transform
        return multiply(transform.templates, transform.stokes, transform.weights) * transform.grid.areas

    def analyse(self, maps: Array) -> Array:
        """The pseudo-a_lm of a stack of maps, with no mode removed, as columns."""
        stokes = self.transform.stokes
        if not len(maps):
            return np.zeros(((self.lmax + 1) ** 2, len(stokes), 0))
        return real_columns(pseudo_alm(maps, self.transform.grid, stokes, self.transform.weights, self.lmax), self.lmax)
