"""A weighted transform at low l, as a matrix from the sky's a_lm to the pseudo-a_lm.

The matrix acts on *columns*: a_lm in the real basis of `sphere.alm`, with the shape ((lmax + 1)^2, nrows, n_columns).
Columns that are zero above some multipole may stop there. The symbols are those of `filters.weighted`.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from ..sphere.coupling.multiplier import Multiplier
from ..sphere.pixels.grids import pseudo_alm
from ..sphere.pixels.products import PixelProducts
from ..subnormals import flush_to_zero, flush_to_zero_in_place
from .weighted import WeightedTransform

RingModes = dict[Any, Array]  # the cache that `Multiplier.apply` keeps of some columns' Fourier modes on its rings

_ROWS_AT_ONCE = 512  # of a product of matrices, which bounds the memory of its temporary


def real_columns(alm: Array, lmax: int) -> Array:
    """Turn a stack of complex a_lm, (n, nrows, nalm), into n columns up to `lmax`."""
    vectors = harmonic.to_real(harmonic.resize(alm, lmax))
    return np.ascontiguousarray(vectors.T)


def dot_columns(left: Array, right: Array) -> Array:
    """Return the dot products, (n_left, n_right), of two sets of columns. The right ones may stop at a lower l."""
    return np.tensordot(left[: len(right)], right, axes=((0, 1), (0, 1)))


def add_combinations(columns: Array, amplitudes: Array, out: Array) -> None:
    """Add combinations of some columns to the columns `out`, which may stop at a lower l.

    `amplitudes` has the shape (n_columns, n_columns_out). No temporary has the size of `out`.
    """
    if amplitudes.size == 0:
        return
    flat_out = out.reshape(-1, out.shape[-1])
    flat_columns = columns.reshape(-1, len(amplitudes))[: len(flat_out)]
    for start in range(0, len(flat_out), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        flat_out[rows] += flat_columns[rows] @ amplitudes


class Projector:
    """The matrix P = K - f Gamma^-1 f^T, from the sky's a_lm to the pseudo-a_lm of a weighted transform.

    K multiplies the sky by the weight (Efstathiou 2004, equation 5a). The second term removes the fitted modes.

    Attributes
    ----------
    transform
        The weighted transform.
    lmax, sky_lmax
        The highest multipole of the pseudo-a_lm, and that of the sky.
    dtype
        The real type of the results.
    fit : ((lmax + 1)^2, nrows, n_modes) array
        f Gamma^-1, which turns a map's overlaps with the removed modes into the pseudo-a_lm that are subtracted.
    """

    def __init__(self, transform: WeightedTransform, lmax: int, sky_lmax: int, products: PixelProducts, dtype: Any):
        self.transform = transform
        self.lmax = lmax
        self.sky_lmax = sky_lmax
        self.dtype = dtype
        weight_alm = [products.alm([weight], lmax + sky_lmax) for weight in transform.weight_maps]
        self._multiplier = Multiplier(transform.stokes, weight_alm, lmax, sky_lmax, dtype=dtype)
        subtracted_modes = real_columns(transform.subtracted_modes(lmax), lmax)
        self.fit = flush_to_zero(subtracted_modes @ transform.inverse_gram, dtype, axis=0)
        self._sky_modes = flush_to_zero(real_columns(transform.modes, sky_lmax), dtype, axis=0)

    def from_sky(self, vectors: Array, lmax: int | None = None, rings: RingModes | None = None) -> Array:
        """Compute P v for columns v of the sky's a_lm, up to `lmax` if that is given."""
        product = self._multiplier.apply(vectors, lmax=lmax, rings=rings)
        overlaps = dot_columns(self._sky_modes, vectors)
        add_combinations(self.fit, -overlaps, out=product)
        return product

    def to_sky(self, vectors: Array) -> Array:
        """Compute P^T v for columns v of pseudo-a_lm."""
        product = self._multiplier.apply(vectors, transpose=True)
        amplitudes = dot_columns(self.fit, vectors)
        add_combinations(self._sky_modes, -amplitudes, out=product)
        if self.dtype is np.float32:
            # The result goes through K again, where its faintest entries would become subnormal and slow.
            for _, rows in self.transform.stokes.spins:
                flush_to_zero_in_place(product[:, rows], axis=(0, 1))
        return product

    def plain_pseudo_alm(self, maps: Array) -> Array:
        """Compute the pseudo-a_lm of a stack of maps, (n, nrows, npix), with no mode removed, as n columns."""
        transform = self.transform
        if len(maps) == 0:
            return np.zeros(((self.lmax + 1) ** 2, len(transform.stokes), 0))
        alm = pseudo_alm(maps, transform.grid, transform.stokes, transform.weights, self.lmax)
        return real_columns(alm, self.lmax)
