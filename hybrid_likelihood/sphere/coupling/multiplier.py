"""Multiplication by a weight map, acting on many sets of low-l coefficients at once.

The matrix K = sum_i Omega_i w_i conj(Y_lm(i)) Y_l'm'(i) (Efstathiou 2004, equation 6) is applied as three matrix
products: a Legendre sum to the rings of a quadrature grid, a convolution in m on each ring, and a Legendre sum back.
The cost does not depend on the map's resolution. `ring_modes` gives the layouts of the arrays.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...subnormals import flush_to_zero, gain
from ..grid import band_limited
from ..stokes import Stokes
from .ring_modes import from_ring_modes, legendre_tables, to_ring_modes

# About this many rings are convolved in one matrix product. It changes only the speed.
_RINGS_PER_ZONE = 8
# A harmonic that is below this share of the rounding error is left out of the convolution.
_NEGLIGIBLE_ROUNDINGS = 0.1


class _Zone(NamedTuple):
    """Some adjoining rings, and how many of their real Fourier modes matter. Few do near the poles."""

    rings: slice
    n_modes_out: int
    n_modes_in: int


@lru_cache(maxsize=8)
def _highest_orders(lmax: int, n_rings: int, spin: int, dtype: Any) -> Array:
    """For each ring and multipole, (n_rings, lmax + 1), find the highest m whose harmonic is not negligible."""
    magnitudes = np.abs(legendre_tables(lmax, n_rings, spin, dtype)).max(axis=3)
    is_significant = magnitudes > _NEGLIGIBLE_ROUNDINGS * np.finfo(dtype).eps
    m = np.arange(lmax + 1)[:, None, None]
    return np.asarray(np.where(is_significant, m, 0).max(axis=0))


@lru_cache(maxsize=256)
def _zones(table_lmax: int, n_rings: int, spin: int, dtype: Any, lmax_out: int, lmax_in: int) -> list[_Zone]:
    """Divide the rings into zones, for a convolution from multipoles up to `lmax_in` to those up to `lmax_out`."""
    highest_orders = _highest_orders(table_lmax, n_rings, spin, dtype)
    n_zones = n_rings // _RINGS_PER_ZONE + 1
    edges = np.linspace(0, n_rings, n_zones + 1).astype(int)
    zones = []
    for start, stop in pairwise(edges):
        mmax_out = int(highest_orders[start:stop, : lmax_out + 1].max())
        mmax_in = int(highest_orders[start:stop, : lmax_in + 1].max())
        zones.append(_Zone(slice(start, stop), 2 * (mmax_out + 1), 2 * (mmax_in + 1)))
    return zones


def _convolution_matrices(weight_alm: Array, spin: int, lmax_row: int, lmax_column: int) -> Array:
    """For each ring, find the matrix by which a weight map couples the ring's real Fourier modes.

    Parameters
    ----------
    weight_alm : (n_maps, n_alm) complex array
        One map if the spin is 0, and otherwise two.

    Returns
    -------
    (n_maps, n_rings, 2 (lmax_row + 1), 2 (lmax_column + 1)) array
        The matrices, which include the quadrature weights.
    """
    grid, weight_maps = band_limited(weight_alm, lmax_row + lmax_column, spin)
    nphi = int(grid.rings["nphi"][0])
    m = np.arange(max(lmax_row, lmax_column) + 1)
    phases = np.exp(2j * np.pi / nphi * np.outer(np.arange(nphi), m))
    phases[:, 1:] *= np.sqrt(2)
    fourier_basis = phases.conj().view(float)  # cos(m phi) and -sin(m phi) in turn, at each longitude
    row_basis = fourier_basis[:, : 2 * (lmax_row + 1)].T
    column_basis = fourier_basis[:, : 2 * (lmax_column + 1)]

    ring_weights = weight_maps.reshape(len(weight_maps), -1, nphi)
    matrices = np.empty((*ring_weights.shape[:2], len(row_basis), column_basis.shape[1]))
    for map_and_ring in np.ndindex(ring_weights.shape[:2]):
        matrices[map_and_ring] = (row_basis * ring_weights[map_and_ring]) @ column_basis
    return matrices


def _convolve(matrices: Array, modes: Array, lmax_out: int, zones: Sequence[_Zone], transpose: bool) -> Array:
    """Multiply each ring's modes by its matrix or the transpose. Any leading axis of `matrices` leads the result."""
    if transpose:
        matrices = matrices.swapaxes(-1, -2)
    products = np.empty((*matrices.shape[:-2], 2 * (lmax_out + 1), modes.shape[2]), modes.dtype)
    for rings, n_out, n_in in zones:
        np.matmul(matrices[..., rings, :n_out, :n_in], modes[rings, :n_in], out=products[..., rings, :n_out, :])
        products[..., rings, n_out:, :] = 0
    return products


def _nonzero_columns(vectors: Array) -> slice | None:
    """Return the shortest slice of the last axis that holds every column that is not zero, or None if none is."""
    columns = np.flatnonzero(vectors.any(axis=(0, 1)))
    if columns.size == 0:
        return None
    return slice(columns[0], columns[-1] + 1)


class _FieldWeight(NamedTuple):
    """The weight of one field. Its matrices are held times a gain, so that no product after them is subnormal."""

    spin: int
    rows: slice
    gain: float
    scalar_matrices: Array  # (n_rings, 2 (left + 1), 2 (right + 1))
    anisotropy_matrices: Array | None  # the same for s0 and for s1, along a first axis

    def convolve(self, modes: Array, lmax_out: int, zones: Sequence[_Zone], transpose: bool) -> Array:
        """Multiply the field by its weight and gain on each ring."""
        products = _convolve(self.scalar_matrices, modes, lmax_out, zones, transpose)
        if self.anisotropy_matrices is not None:
            times_s0, times_s1 = _convolve(self.anisotropy_matrices, modes, lmax_out, zones, transpose)
            n_columns = products.shape[2] // 2
            q = slice(None, n_columns)
            u = slice(n_columns, None)
            products[..., q] += times_s0[..., q] + times_s1[..., u]
            products[..., u] += times_s1[..., q] - times_s0[..., u]
        return products


class Multiplier:
    """The matrix K that takes a sky's a_lm to those of the sky times a weight (Efstathiou 2004, equations 5a and 6).

    Parameters
    ----------
    stokes : Stokes
        The fields on which K acts.
    maps_alm : sequence of (n_alm,) complex arrays or None
        For each field, sum_i Omega_i w_i conj(Y_lm(i)) of its weight w, up to l = left + right. None is a weight of 0.
    left, right : int
        The highest multipole of the rows of K, and of its columns.
    anisotropy_alm : (2, n_alm) complex array, optional
        The spin-4 coefficients of two maps (s0, s1). They add the traceless matrix [[s0, s1], [s1, -s0]] to the weight
        of (Q, U) in each pixel.
    dtype : real type
        The precision of the products.
    """

    def __init__(
        self,
        stokes: Stokes,
        maps_alm: Sequence[Array | None],
        left: int,
        right: int,
        anisotropy_alm: Array | None = None,
        dtype: Any = np.float64,
    ) -> None:
        self.stokes = stokes
        self.left = left
        self.right = right
        self.dtype = dtype
        self._weights = []
        for (spin, rows), weight_alm in zip(stokes.spins, maps_alm, strict=True):
            if weight_alm is None:
                continue
            field_gain = gain(np.abs(weight_alm)).item()
            scalar_matrices = self._matrices(field_gain * weight_alm[None], spin=0)[0]
            anisotropy_matrices = None
            if spin and anisotropy_alm is not None:
                anisotropy_matrices = self._matrices(field_gain * anisotropy_alm, spin=4)
            self._weights.append(_FieldWeight(spin, rows, field_gain, scalar_matrices, anisotropy_matrices))

    def _matrices(self, weight_alm: Array, spin: int) -> Array:
        return flush_to_zero(_convolution_matrices(weight_alm, spin, self.left, self.right), self.dtype)

    def apply(
        self, vectors: Array, *, transpose: bool = False, lmax: int | None = None, rings: dict[Any, Array] | None = None
    ) -> Array:
        """Compute K v, or K^T v.

        Parameters
        ----------
        vectors : ((lmax_in + 1)^2, n_rows, n_columns) array
            The vectors v in the real basis. They may stop at any multipole up to the matrix's own.
        transpose : bool
            Whether to apply K^T.
        lmax : int, optional
            The highest multipole of the result, if it is below the matrix's own.
        rings : dict, optional
            A cache for the first Legendre sum, which this call reads and fills. Pass the same dict, empty at first, to
            all the multipliers that act on the same vectors.

        Returns
        -------
        ((lmax + 1)^2, n_rows, n_columns) array
        """
        if lmax is None:
            lmax = self.right if transpose else self.left
        modes_cache = {} if rings is None else rings
        lmax_in = isqrt(len(vectors)) - 1
        table_lmax = max(self.left, self.right)
        vectors = vectors.astype(self.dtype, copy=False)
        products = np.zeros(((lmax + 1) ** 2, *vectors.shape[1:]), self.dtype)

        for weight in self._weights:
            # With two fields, many columns hold T alone, or E and B alone.
            has_two_fields = len(self.stokes.spins) > 1
            columns = _nonzero_columns(vectors[:, weight.rows]) if has_two_fields else slice(None)
            if columns is None:
                continue
            n_rings = len(weight.scalar_matrices)
            tables = legendre_tables(table_lmax, n_rings, weight.spin, self.dtype)
            zones = _zones(table_lmax, n_rings, weight.spin, self.dtype, lmax, lmax_in)

            key = (n_rings, weight.spin)
            if key not in modes_cache:
                modes_cache[key] = to_ring_modes(vectors[:, weight.rows, columns], tables)
            weighted_modes = weight.convolve(modes_cache[key], lmax, zones, transpose)
            from_ring_modes(weighted_modes, tables, 1 / weight.gain, out=products[:, weight.rows, columns])
        return products
