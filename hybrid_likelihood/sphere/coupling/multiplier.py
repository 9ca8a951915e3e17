"""Multiplication by a map, acting on many sets of low-l coefficients at once.

This applies K = sum_i Omega_i w_i Y(i) Y*(i) (equation 6) as three matrix products: a Legendre
sum to the rings of a quadrature grid, a convolution in m on each ring, and a Legendre sum back.
Its cost does not depend on the map's resolution. Vectors are in the real basis, with the shape
((lmax + 1)^2, nrows, ncolumns).
"""

from collections.abc import Sequence
from functools import lru_cache
from math import isqrt
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array
from ...subnormals import flushed, gain
from .. import alm as harmonic
from ..grid import band_limited
from ..stokes import Stokes

_ZONE_RINGS = 8


@lru_cache(maxsize=8)
def _legendre_tables(lmax: int, nring: int, spin: int, dtype: Any) -> Array:
    """The harmonics on the rings, (m, nring, l, 1 or 2): spin 2 has two functions."""
    theta, ell = ducc0.misc.GL_thetas(nring), harmonic.degrees(lmax)
    values = np.zeros((lmax + 1, nring, lmax + 1, 2 if spin else 1))
    for degree in range(spin, lmax + 1):
        unit = np.zeros((values.shape[-1], ell.size), complex)
        unit[0, ell == degree] = 1
        leg = ducc0.sht.alm2leg(alm=unit, lmax=lmax, theta=theta, spin=spin)
        values[:, :, degree, 0] = leg[0].real.T
        if spin:
            values[:, :, degree, 1] = leg[1].imag.T
    return flushed(values, dtype)


@lru_cache(maxsize=8)
def _last_orders(lmax: int, nring: int, spin: int, dtype: Any) -> Array:
    """For each ring and multipole, the last m whose harmonic is above the rounding. It is low near the poles."""
    sizes = np.abs(_legendre_tables(lmax, nring, spin, dtype)).max(axis=3)
    return np.asarray(((sizes > np.finfo(dtype).eps / 10) * np.arange(lmax + 1)[:, None, None]).max(axis=0))


@lru_cache(maxsize=256)
def _zones(size: int, nring: int, spin: int, dtype: Any, left: int, right: int) -> list[tuple[slice, int, int]]:
    """Runs of rings, each with the number of Fourier modes that multipoles up to `left` and to `right` have there."""
    orders, edges = _last_orders(size, nring, spin, dtype), np.linspace(0, nring, nring // _ZONE_RINGS + 2).astype(int)

    def count(rings: slice, lmax: int) -> int:
        return 2 * int(orders[rings, : lmax + 1].max()) + 2

    return [(rings, count(rings, left), count(rings, right)) for rings in map(slice, edges[:-1], edges[1:])]


def _convolved(matrices: Array, modes: Array, lmax: int, zones: Sequence[tuple[slice, int, int]]) -> Array:
    """Each ring's matrix times its Fourier modes, up to m = `lmax`."""
    out = np.empty((*matrices.shape[:-2], 2 * lmax + 2, modes.shape[2]), modes.dtype)
    for rings, rows, columns in zones:
        np.matmul(matrices[..., rings, :rows, :columns], modes[rings, :columns], out=out[..., rings, :rows, :])
        out[..., rings, rows:, :] = 0
    return out


@lru_cache(maxsize=1024)
def _rows(m: int, lmax: int) -> Array:
    """The entries of the real basis with order m, as (nl, real and imaginary part)."""
    return np.arange(m, lmax + 1)[:, None] ** 2 + np.array([max(2 * m - 1, 0), 2 * m])


def _exchange(values: Array, out: Array | None = None) -> Array:
    """(E, B) -> (-iB, iE) for values of shape (nl, real and imaginary part, E and B, ncolumns)."""
    signs = np.array([[1, -1], [-1, 1]], values.dtype)[:, :, None]
    return np.asarray(np.multiply(values[:, ::-1, ::-1], signs, out=out))


def _to_rings(vectors: Array, tables: Array) -> Array:
    """The Fourier modes on each ring, (nring, 2 lmax + 2, width)."""
    lmax, nring, width = isqrt(len(vectors)) - 1, tables.shape[1], vectors.shape[1] * vectors.shape[2]
    rings = np.empty((nring, lmax + 1, 2 * width), vectors.dtype)
    for m in range(lmax + 1):
        values = vectors[_rows(m, lmax)]
        if m == 0:
            values[:, 1] = 0
        if tables.shape[-1] == 2:
            with_exchanged = np.empty((len(values), 2, *values.shape[1:]), values.dtype)
            with_exchanged[:, 0] = values
            _exchange(values, out=with_exchanged[:, 1])
            values = with_exchanged
        np.matmul(tables[m, :, m : lmax + 1].reshape(nring, -1), values.reshape(-1, 2 * width), out=rings[:, m])
    return rings.reshape(nring, 2 * lmax + 2, width)


def _from_rings(rings: Array, tables: Array, factor: float, out: Array) -> None:
    """The transpose of `_to_rings`, times a factor."""
    lmax = isqrt(len(out)) - 1
    by_order = rings.reshape(len(rings), lmax + 1, -1)
    for m in range(lmax + 1):
        sums = tables[m, :, m : lmax + 1].reshape(len(rings), -1).T @ by_order[:, m]
        sums = sums.reshape(lmax + 1 - m, -1, 2, *out.shape[1:])
        values = sums[:, 0]
        if tables.shape[-1] == 2:
            values = _exchange(sums[:, 1])
            values += sums[:, 0]
        values *= factor
        if m == 0:
            out[_rows(0, lmax)[:, 0]] = values[:, 0]
        else:
            out[_rows(m, lmax)] = values


def _ring_convolutions(alm: Array, spin: int, left: int, right: int) -> Array:
    """For each map and ring, the matrix between real Fourier modes: (nmaps, nring, 2 left + 2, 2 right + 2)."""
    grid, maps = band_limited(alm, left + right, spin)
    nphi = int(grid.rings["nphi"][0])
    phases = np.exp(2j * np.pi / nphi * np.outer(np.arange(nphi), np.arange(max(left, right) + 1)))
    phases[:, 1:] *= np.sqrt(2)
    modes = phases.conj().view(float)
    rows, columns = modes[:, : 2 * left + 2].T, modes[:, : 2 * right + 2]
    return np.array([[(rows * ring) @ columns for ring in one.reshape(-1, nphi)] for one in maps])


class Multiplier:
    """K between multipoles up to `left` (rows) and up to `right` (columns).

    `maps_alm` holds the a_lm of one scalar map a field, or None for zero. `anisotropy_alm`, the spin-4
    coefficients of (s0, s1), adds the traceless matrix [[s0, s1], [s1, -s0]] acting on (Q, U).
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
        def convolutions(alm: Array, spin: int, field: int) -> Array:
            return flushed(_ring_convolutions(alm * self._gains[field], spin, left, right), dtype)

        self.stokes, self.left, self.right, self.dtype = stokes, left, right, dtype
        # Each field's convolutions are held times a gain, so that no product after them is subnormal.
        self._gains = [1.0 if alm is None else gain(np.abs(alm)).item() for alm in maps_alm]
        self._scalar = [None if alm is None else convolutions(alm[None], 0, f)[0] for f, alm in enumerate(maps_alm)]
        self._anisotropy = None if anisotropy_alm is None else convolutions(anisotropy_alm, 4, -1)

    def apply(
        self, vectors: Array, *, transpose: bool = False, lmax: int | None = None, rings: dict[Any, Array] | None = None
    ) -> Array:
        """K v, or K^T v, up to `lmax`. The vectors may stop at any multipole.

        Calls on the same vectors may share one dict `rings`, and so the first of the three steps.
        """
        known = {} if rings is None else rings
        target = (self.right if transpose else self.left) if lmax is None else lmax
        vectors = vectors.astype(self.dtype, copy=False)
        out = np.zeros(((target + 1) ** 2, *vectors.shape[1:]), self.dtype)

        size, source = max(self.left, self.right), isqrt(len(vectors)) - 1

        def convolve(matrices: Array, modes: Array, spin: int) -> Array:
            zones = _zones(size, len(modes), spin, self.dtype, target, source)
            return _convolved(matrices.swapaxes(-1, -2) if transpose else matrices, modes, target, zones)

        for (spin, rows), scalar, field_gain in zip(self.stokes.spins, self._scalar, self._gains, strict=True):
            if scalar is None:
                continue
            columns = slice(None)
            if len(self._scalar) > 1:  # columns of T alone, or of E and B alone, are common
                if not (used := np.flatnonzero(vectors[:, rows].any(axis=(0, 1)))).size:
                    continue
                columns = slice(used[0], used[-1] + 1)
            tables = _legendre_tables(size, len(scalar), spin, self.dtype)
            if (key := (len(scalar), spin)) not in known:
                known[key] = _to_rings(vectors[:, rows, columns], tables)
            mixed = convolve(scalar, known[key], spin)
            if spin and self._anisotropy is not None:
                along, across = convolve(self._anisotropy, known[key], spin)
                half = mixed.shape[2] // 2
                mixed[..., :half] += along[..., :half] + across[..., half:]
                mixed[..., half:] += across[..., :half] - along[..., half:]
            _from_rings(mixed, tables, 1 / field_gain, out[:, rows, columns])
        return out
