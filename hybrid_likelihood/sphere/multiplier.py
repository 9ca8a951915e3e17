"""Multiplication by a map, acting on many sets of low-l coefficients at once.

This applies K = sum_i Omega_i w_i Y(i) Y*(i) (equation PCL5) as three matrix products: a Legendre
sum to the rings of a quadrature grid, a convolution in m on each ring, and a Legendre sum back.
Its cost does not depend on the map's resolution. Vectors are in the real basis, with the shape
((lmax + 1)^2, nfields, ncolumns).
"""

from collections.abc import Sequence
from functools import lru_cache

import ducc0
import numpy as np

from ..arrays import Array
from . import alm as harmonic
from .fields import Fields
from .grid import band_limited


@lru_cache(maxsize=8)
def _legendre_tables(lmax: int, nring: int, spin: int) -> list[Array]:
    """For each m, the harmonics on the rings, (nring, nl); for spin 2, the two functions side by side."""
    theta, ell = ducc0.misc.GL_thetas(nring), harmonic.degrees(lmax)
    values = np.zeros((2 if spin else 1, lmax + 1, nring, lmax + 1))
    for degree in range(spin, lmax + 1):
        unit = np.zeros((len(values), ell.size), complex)
        unit[0, ell == degree] = 1
        leg = ducc0.sht.alm2leg(alm=unit, lmax=lmax, theta=theta, spin=spin)
        values[0, :, :, degree] = leg[0].real.T
        if spin:
            values[1, :, :, degree] = leg[1].imag.T
    return [np.hstack(list(values[:, m, :, m:])) for m in range(lmax + 1)]


def _rows(m: int, lmax: int) -> Array:
    """The entries of the real basis with order m, as (nl, real and imaginary part)."""
    return np.arange(m, lmax + 1)[:, None] ** 2 + np.array([max(2 * m - 1, 0), 2 * m])


def _exchange(values: Array) -> Array:
    """(E, B) -> (-iB, iE) for values of shape (nl, real and imaginary part, E and B, ncolumns)."""
    return np.asarray(values[:, ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])[:, :, None])


def _to_rings(vectors: Array, lmax: int, nring: int, spin: int) -> Array:
    width = vectors.shape[1] * vectors.shape[2]
    rings = np.empty((nring, lmax + 1, 2 * width))
    for m, table in enumerate(_legendre_tables(lmax, nring, spin)):
        values = vectors[_rows(m, lmax)]
        if m == 0:
            values[:, 1] = 0
        if spin:
            values = np.concatenate([values, _exchange(values)])
        np.matmul(table, values.reshape(len(values), -1), out=rings[:, m])
    return rings.reshape(nring, 2 * lmax + 2, width)


def _from_rings(rings: Array, lmax: int, spin: int, out: Array) -> None:
    by_order = rings.reshape(len(rings), lmax + 1, -1)
    for m, table in enumerate(_legendre_tables(lmax, len(rings), spin)):
        values = (table.T @ by_order[:, m]).reshape(-1, 2, *out.shape[1:])
        if spin:
            values = values[: lmax + 1 - m] + _exchange(values[lmax + 1 - m :])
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

    `maps_alm` holds the a_lm of one scalar map a group, or None for zero. `shear_alm`, the spin-4
    coefficients of (s0, s1), adds the traceless matrix [[s0, s1], [s1, -s0]] acting on (Q, U).
    """

    def __init__(
        self, fields: Fields, maps_alm: Sequence[Array | None], left: int, right: int, shear_alm: Array | None = None
    ) -> None:
        self.fields, self.left, self.right = fields, left, right
        self._scalar = [None if a is None else _ring_convolutions(a[None], 0, left, right)[0] for a in maps_alm]
        self._shear = None if shear_alm is None else _ring_convolutions(shear_alm, 4, left, right)

    def apply(self, vectors: Array, *, transpose: bool = False) -> Array:
        """K v, or K^T v."""
        source, target = (self.left, self.right) if transpose else (self.right, self.left)
        out = np.zeros(((target + 1) ** 2, *vectors.shape[1:]))
        for (spin, rows), scalar in zip(self.fields.groups, self._scalar, strict=True):
            used = np.flatnonzero(vectors[:, rows].any(axis=(0, 1)))
            if scalar is None or not used.size:
                continue
            columns = slice(used[0], used[-1] + 1)
            rings = _to_rings(vectors[:, rows, columns], source, len(scalar), spin)
            mixed = (scalar.swapaxes(1, 2) if transpose else scalar) @ rings
            if spin and self._shear is not None:
                along, across = (self._shear.swapaxes(2, 3) if transpose else self._shear) @ rings
                half = rings.shape[2] // 2
                mixed[..., :half] += along[..., :half] + across[..., half:]
                mixed[..., half:] += across[..., :half] - along[..., half:]
            _from_rings(mixed, target, spin, out[:, rows, columns])
        return out
