"""Harmonic coefficients of real fields.

Complex a_lm are in healpy's order (m-major, m >= 0) along the last axis. Dense matrices use the
real orthonormal basis instead, in which multipole l fills the entries l^2 to (l + 1)^2 - 1.
"""

from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np

from ..arrays import Array, complex_type, symmetric_function
from ..subnormals import flushed

_LONG_ROWS = 800  # from this lmax, a loop over m beats whole-array temporaries


def size(lmax: int) -> int:
    """The number of complex coefficients."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(alm: Array) -> int:
    """The band limit of an array of complex coefficients."""
    return (isqrt(8 * alm.shape[-1] + 1) - 3) // 2


def index(ell: Array | int, m: Array | int, lmax: int) -> Array:
    """The position of (l, m)."""
    return np.asarray(m * (2 * lmax + 1 - m) // 2 + ell)


def _start(m: int, lmax: int) -> int:
    """`index` of (m, m), quick enough for loops over m."""
    return m * (2 * lmax + 3 - m) // 2


@lru_cache(maxsize=8)
def degrees(lmax: int) -> Array:
    """The multipole of each complex coefficient."""
    ell = np.arange(lmax + 1, dtype=np.int32)
    return np.concatenate([ell[m:] for m in range(lmax + 1)])


def orders(lmax: int) -> Array:
    """The order m of each complex coefficient."""
    return np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))


def resize(alm: Array, lmax: int) -> Array:
    """The coefficients cut, or padded with zeros, to another band limit."""
    old = lmax_of(alm)
    if old == lmax:
        return alm
    out = np.zeros((*alm.shape[:-1], size(lmax)), alm.dtype)
    kept = min(old, lmax)
    for m in range(kept + 1):
        source, target = _start(m, old), _start(m, lmax)
        out[..., target : target + kept + 1 - m] = alm[..., source : source + kept + 1 - m]
    return out


def scale(alm: Array, factor: Array) -> Array:
    """f_l a_lm, in the precision of the a_lm. The factor's last axis is l, and its other axes broadcast."""
    lmax = lmax_of(alm)
    factor = factor[..., : lmax + 1]
    if alm.dtype == np.complex64:  # the tail of a wide beam would make them subnormal
        factor = flushed(factor, np.float32, axis=-1)
    factor = factor.astype(alm.dtype)
    if lmax < _LONG_ROWS:
        return np.asarray(alm * factor.take(degrees(lmax), axis=-1))
    out = np.empty((*np.broadcast_shapes(alm.shape[:-1], factor.shape[:-1]), alm.shape[-1]), alm.dtype)
    for m in range(lmax + 1):
        own = slice(_start(m, lmax), _start(m + 1, lmax))
        np.multiply(alm[..., own], factor[..., m:], out=out[..., own])
    return out


def mix(alm: Array, matrices: Array) -> Array:
    """sum_Y A_l^XY a^Y_lm, for a_lm of shape (..., nrows, nalm) and A of (l, nrows', nrows)."""
    out = np.zeros((*alm.shape[:-2], matrices.shape[1], alm.shape[-1]), alm.dtype)
    for x, y in zip(*np.nonzero(matrices.any(axis=0)), strict=True):
        out[..., x, :] += scale(alm[..., y, :], matrices[:, x, y])
    return out


def sum_over_orders(products: Array) -> Array:
    """Sum real products of coefficients, (nalm,), over m from -l to l."""
    lmax = lmax_of(products)
    return 2 * np.bincount(degrees(lmax), products, lmax + 1) - products[: lmax + 1]


def dot_by_degree(a: Array, b: Array) -> Array:
    """sum_m a_lm b*_lm for two vectors of coefficients: (2l + 1) times their cross-spectrum."""
    lmax = lmax_of(a)
    if lmax < _LONG_ROWS:
        return sum_over_orders(np.multiply(a.real, b.real, dtype=float) + np.multiply(a.imag, b.imag, dtype=float))
    first, second = (np.ascontiguousarray(values).view(values.real.dtype) for values in (a, b))
    sums, start = np.zeros(2 * lmax + 2), 0
    for m in range(lmax + 1):
        stop = start + 2 * (lmax + 1 - m)
        sums[2 * m :] += np.multiply(first[start:stop], second[start:stop], dtype=float)
        if m == 0:
            sums /= 2
        start = stop
    return np.asarray(2 * (sums[::2] + sums[1::2]))


def cross_spectrum(a: Array, b: Array) -> Array:
    """sum_m a_lm b*_lm / (2l + 1), to the lower of the two band limits."""
    lmax = min(lmax_of(a), lmax_of(b))
    return dot_by_degree(resize(a, lmax), resize(b, lmax)) / (2 * np.arange(lmax + 1) + 1)


def inner(a: Array, b: Array) -> Array:
    """The inner products of two stacks of fields, (n, nrows, nalm) and (k, ...), as (n, k)."""

    def dot(length: int) -> Array:
        left, right = (v[..., :length].astype(complex, copy=False).view(float) for v in (a, b))
        return np.asarray(sum(left[:, x] @ right[:, x].T for x in range(a.shape[1])))

    return np.asarray(2 * dot(b.shape[2]) - dot(lmax_of(b) + 1))


def real_degrees(lmax: int) -> Array:
    """The multipole of each entry of the real basis."""
    return np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)


@lru_cache(maxsize=16)
def _real_layout(lmax: int, stored: int) -> tuple[Array, Array]:
    """Where each real entry lies in complex coefficients viewed as floats, and its factor."""
    ell = real_degrees(lmax)
    k = np.arange(ell.size) - ell**2
    m = (k + 1) // 2
    imaginary = (k > 0) & (k % 2 == 0)
    return 2 * index(ell, m, stored) + imaginary, np.where(m > 0, np.sqrt(2), 1)


def to_real(alm: Array, lmax: int | None = None) -> Array:
    """Complex coefficients in the real basis, up to `lmax`."""
    stored = lmax_of(alm)
    place, factor = _real_layout(stored if lmax is None else lmax, stored)
    return np.take(np.ascontiguousarray(alm, complex).view(float), place, axis=-1) * factor


def from_real(vector: Array) -> Array:
    """The inverse, and the transpose, of `to_real`."""
    lmax = isqrt(vector.shape[-1]) - 1
    place, factor = _real_layout(lmax, lmax)
    out = np.zeros((*vector.shape[:-1], 2 * size(lmax)))
    out[..., place] = vector / factor
    return out.view(complex)


def times_lowest_modes(alm: Array, lmax: int, out: Array | None = None) -> Array:
    """The coefficients of a scalar field times each of the four real harmonics with l <= 1.

    The product with a dipole links l to l +- 1 only, so it needs no transform. The input reaches
    at least lmax + 1; the result has shape (4, nalm), in the order of the real basis.
    """
    stored, out = lmax_of(alm), np.empty((4, size(lmax)), complex) if out is None else out
    root = np.sqrt(np.arange(-1, 2 * lmax + 4).clip(0))  # root[k + 1] is that of k
    twice, norms = root[:-1] * root[1:], np.sqrt(3 / (4 * np.pi) / np.abs(4.0 * np.arange(lmax + 2) ** 2 - 1))

    def neighbours(m: int) -> tuple[Array, Array]:
        """a_(l-1)m and a_(l+1)m for l from 0 to lmax, each with its norm."""
        values, first = np.zeros(lmax + 3, complex), _start(abs(m), stored)
        values[abs(m) + 1 :] = alm[first : first + lmax + 2 - abs(m)]
        values = values if m >= 0 else -values.conj()
        return values[:-2] * norms[:-1], values[2:] * norms[1:]

    lower, same, start = neighbours(-1), neighbours(0), 0
    for m in range(lmax + 1):
        higher, n, first = neighbours(m + 1), lmax + 1 - m, _start(m, stored)
        own, sums = out[:, start : start + n], slice(2 * m, 2 * m + n + 2)
        own[0] = alm[first : first + n] / np.sqrt(4 * np.pi)
        across = root[1 : n + 2] * root[sums][1:]  # sqrt(l^2 - m^2), to lmax + 1
        own[1] = across[:-1] * same[0][m:] + across[1:] * same[1][m:]
        plus = twice[2 : n + 2] * lower[1][m:] - twice[sums][:n] * lower[0][m:]
        minus = twice[:n] * higher[0][m:] - twice[sums][2:] * higher[1][m:]
        own[2], own[3] = (plus + minus) * -0.5, (plus - minus) * -0.5j
        lower, same, start = same, higher, start + n
    return out


def draw_unit(nrows: int, lmax: int, rng: np.random.Generator, dtype: Any = float) -> Array:
    """Gaussian coefficients of real fields with C_l = 1, (nrows, nalm)."""
    alm = rng.standard_normal((nrows, 2 * size(lmax))).view(complex).astype(complex_type(dtype), copy=False)
    alm /= np.sqrt(2)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    return alm


def to_unit_power(alm: Array) -> Array:
    """Matrices for `mix` that make the spectra of (nrows, nalm) the identity, where 2l + 1 is enough for that."""
    spectra = np.empty((lmax_of(alm) + 1, len(alm), len(alm)))
    for x, y in zip(*np.triu_indices(len(alm)), strict=True):
        spectra[:, x, y] = spectra[:, y, x] = cross_spectrum(alm[x], alm[y])
    spectra[: len(alm) // 2 + 1] = np.eye(len(alm))
    return symmetric_function(spectra, lambda values: 1 / np.sqrt(values))
