"""Legendre sums between many vectors of low-l coefficients and their Fourier modes on Gauss-Legendre rings.

Each sum is a matrix product for each order m, which is much quicker than a transform for each vector.

- Vectors are in the real basis of `sphere.alm`, with the shape ((lmax + 1)^2, n_rows, n_columns). A field of spin 0 has
  one row, and a field of spin 2 has two: E and B.
- Ring modes have the shape (n_rings, 2 (lmax + 1), n_rows n_columns). Entries 2m and 2m + 1 of the middle axis are the
  real and imaginary parts of the order m, each times sqrt(2) if m > 0. For spin 2, the last axis holds Q for every
  column and then U for every column.
"""

from functools import lru_cache
from math import isqrt
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array
from ...subnormals import flush_to_zero
from .. import alm as harmonic


@lru_cache(maxsize=8)
def legendre_tables(lmax: int, n_rings: int, spin: int, dtype: Any) -> Array:
    """Tabulate the harmonics at longitude 0 on the rings of a Gauss-Legendre rule.

    Returns
    -------
    (lmax + 1, n_rings, lmax + 1, n_functions) array
        Indexed by m, ring and l. Spin 0 has one function, Y_lm. Spin 2 has two: the Q, and the U / i, of the E mode
        with a_lm = 1.
    """
    theta = ducc0.misc.GL_thetas(n_rings)
    degrees = harmonic.degrees(lmax)
    n_functions = 2 if spin else 1
    tables = np.zeros((lmax + 1, n_rings, lmax + 1, n_functions))
    for ell in range(spin, lmax + 1):
        alm = np.zeros((n_functions, degrees.size), complex)
        alm[0, degrees == ell] = 1
        modes = ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=theta, spin=spin)
        tables[:, :, ell, 0] = modes[0].real.T
        if spin:
            tables[:, :, ell, 1] = modes[1].imag.T
    return flush_to_zero(tables, dtype)


@lru_cache(maxsize=1024)
def _entries_of_order(m: int, lmax: int) -> Array:
    """Return the entries of the real basis that hold the real and imaginary parts of a_lm, (lmax + 1 - m, 2).

    The order 0 has no imaginary part, so its real part is listed twice.
    """
    multipole_starts = np.arange(m, lmax + 1) ** 2
    offsets = [0, 0] if m == 0 else [2 * m - 1, 2 * m]
    return multipole_starts[:, None] + np.array(offsets)


def _exchange_e_and_b(coefficients: Array, out: Array | None = None) -> Array:
    """Turn (E, B) into (-iB, iE), for coefficients with the axes (l, real or imaginary part, E or B, column)."""
    signs = np.array([[1, -1], [-1, 1]], coefficients.dtype)[:, :, None]
    return np.asarray(np.multiply(coefficients[:, ::-1, ::-1], signs, out=out))


def to_ring_modes(vectors: Array, tables: Array) -> Array:
    """Sum vectors over l on each ring. The `legendre_tables` must reach the vectors' lmax or beyond."""
    n_entries, n_rows, n_columns = vectors.shape
    lmax = isqrt(n_entries) - 1
    n_rings = tables.shape[1]
    has_spin = tables.shape[-1] == 2
    width = n_rows * n_columns
    modes = np.empty((n_rings, lmax + 1, 2 * width), vectors.dtype)
    for m in range(lmax + 1):
        coefficients = vectors[_entries_of_order(m, lmax)]
        if m == 0:
            coefficients[:, 1] = 0
        if has_spin:
            # The first function of the tables multiplies (E, B), and the second (-iB, iE).
            by_function = np.empty((len(coefficients), 2, *coefficients.shape[1:]), coefficients.dtype)
            by_function[:, 0] = coefficients
            _exchange_e_and_b(coefficients, out=by_function[:, 1])
            coefficients = by_function
        harmonics = tables[m, :, m : lmax + 1].reshape(n_rings, -1)
        np.matmul(harmonics, coefficients.reshape(-1, 2 * width), out=modes[:, m])
    return modes.reshape(n_rings, 2 * (lmax + 1), width)


def from_ring_modes(modes: Array, tables: Array, factor: float, out: Array) -> None:
    """Apply the transpose of `to_ring_modes`, times a factor, and put the vectors in `out`."""
    n_entries, n_rows, n_columns = out.shape
    lmax = isqrt(n_entries) - 1
    n_rings = len(modes)
    has_spin = tables.shape[-1] == 2
    modes_by_order = modes.reshape(n_rings, lmax + 1, -1)
    for m in range(lmax + 1):
        harmonics = tables[m, :, m : lmax + 1].reshape(n_rings, -1)
        sums = harmonics.T @ modes_by_order[:, m]
        by_function = sums.reshape(lmax + 1 - m, -1, 2, n_rows, n_columns)
        if has_spin:
            coefficients = _exchange_e_and_b(by_function[:, 1])
            coefficients += by_function[:, 0]
        else:
            coefficients = by_function[:, 0]
        coefficients *= factor
        entries = _entries_of_order(m, lmax)
        if m == 0:
            out[entries[:, 0]] = coefficients[:, 0]
        else:
            out[entries] = coefficients
