"""Spherical harmonic coefficients a_lm of real fields, in two layouts.

The complex layout is healpy's and ducc0's. The last axis holds a_lm for m >= 0: first m = 0 with l from 0 to lmax, then
m = 1 with l from 1 to lmax, and so on. Its length is n_alm = (lmax + 1) (lmax + 2) / 2. The coefficients with m < 0
follow from a_l,-m = (-1)^m conj(a_lm).

Dense matrices use the real basis instead. Its last axis has (lmax + 1)^2 entries, of which multipole l fills the
2l + 1 that start at l^2:

    a_l0,  sqrt(2) Re a_l1,  sqrt(2) Im a_l1,  ...,  sqrt(2) Re a_ll,  sqrt(2) Im a_ll.

This basis is orthonormal: the dot product of two vectors is the integral over the sphere of the product of their
fields, and each entry of a Gaussian sky has the variance C_l. Cutting a vector short lowers its lmax.
"""

from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np

from ..arrays import Array, complex_type, symmetric_function
from ..subnormals import flush_to_zero

# From this lmax up, a loop over m is quicker than temporary arrays of all the coefficients.
_LOOP_OVER_M_FROM_LMAX = 800


def size(lmax: int) -> int:
    """Return n_alm, the number of complex coefficients up to `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(alm: Array) -> int:
    """Return the highest multipole of complex coefficients, (..., n_alm)."""
    return (isqrt(8 * alm.shape[-1] + 1) - 3) // 2


def index(ell: Array | int, m: Array | int, lmax: int) -> Array:
    """Return the position of a_lm in the complex layout."""
    return np.asarray(m * (2 * lmax + 1 - m) // 2 + ell)


def _order_slice(m: int, lmax: int) -> slice:
    """Return the positions in the complex layout of one order m, with l from m to `lmax`."""
    start = m * (2 * lmax + 3 - m) // 2
    return slice(start, start + lmax + 1 - m)


@lru_cache(maxsize=8)
def degrees(lmax: int) -> Array:
    """Return the multipole l of each complex coefficient, (n_alm,)."""
    ell = np.arange(lmax + 1, dtype=np.int32)
    return np.concatenate([ell[m:] for m in range(lmax + 1)])


def orders(lmax: int) -> Array:
    """Return the order m of each complex coefficient, (n_alm,)."""
    m = np.arange(lmax + 1)
    return np.repeat(m, lmax + 1 - m)


def resize(alm: Array, lmax: int) -> Array:
    """Cut complex coefficients, or pad them with zeros, to another `lmax`. If they have that lmax, no copy is made."""
    old_lmax = lmax_of(alm)
    if old_lmax == lmax:
        return alm
    new_alm = np.zeros((*alm.shape[:-1], size(lmax)), alm.dtype)
    common_lmax = min(old_lmax, lmax)
    for m in range(common_lmax + 1):
        source = _order_slice(m, old_lmax).start
        target = _order_slice(m, lmax).start
        count = common_lmax + 1 - m
        new_alm[..., target : target + count] = alm[..., source : source + count]
    return new_alm


def scale(alm: Array, factor: Array) -> Array:
    """Multiply a_lm by a function of l, such as a beam.

    Parameters
    ----------
    alm : (..., n_alm) array
    factor : (..., n_ell) array
        f_l from l = 0 to the lmax of `alm` or beyond. The leading axes broadcast against those of `alm`.

    Returns
    -------
    (..., n_alm) array
        f_l a_lm, in the precision of `alm`.
    """
    lmax = lmax_of(alm)
    factor = factor[..., : lmax + 1]
    if alm.dtype == np.complex64:
        # The tail of a wide beam would make the products subnormal.
        factor = flush_to_zero(factor, np.float32, axis=-1)
    factor = factor.astype(alm.dtype)
    if lmax < _LOOP_OVER_M_FROM_LMAX:
        return np.asarray(alm * factor.take(degrees(lmax), axis=-1))

    leading_shape = np.broadcast_shapes(alm.shape[:-1], factor.shape[:-1])
    scaled_alm = np.empty((*leading_shape, alm.shape[-1]), alm.dtype)
    for m in range(lmax + 1):
        order = _order_slice(m, lmax)
        np.multiply(alm[..., order], factor[..., m:], out=scaled_alm[..., order])
    return scaled_alm


def mix(alm: Array, matrices: Array) -> Array:
    """Mix the rows of a_lm, such as T, E and B, by a matrix at each multipole.

    Parameters
    ----------
    alm : (..., n_in, n_alm) array
    matrices : (n_ell, n_out, n_in) array
        A_l, from l = 0 to the lmax of `alm` or beyond.

    Returns
    -------
    (..., n_out, n_alm) array
        sum_Y A_l^XY a^Y_lm.
    """
    mixed_alm = np.zeros((*alm.shape[:-2], matrices.shape[1], alm.shape[-1]), alm.dtype)
    nonzero_entries = np.argwhere(matrices.any(axis=0))
    for row_out, row_in in nonzero_entries:
        mixed_alm[..., row_out, :] += scale(alm[..., row_in, :], matrices[:, row_out, row_in])
    return mixed_alm


def sum_over_orders(products: Array) -> Array:
    """Sum a real quantity that is even in m, such as |a_lm|^2, over m from -l to l.

    Parameters
    ----------
    products : (n_alm,) array
        The values for m >= 0, in the complex layout.

    Returns
    -------
    (lmax + 1,) array
    """
    lmax = lmax_of(products)
    sums_from_m_zero = np.bincount(degrees(lmax), weights=products, minlength=lmax + 1)
    return 2 * sums_from_m_zero - products[: lmax + 1]


def cross_power_sum(a: Array, b: Array) -> Array:
    """Sum a_lm conj(b_lm) over m from -l to l, which gives 2l + 1 times the cross-spectrum.

    Parameters
    ----------
    a, b : (n_alm,) complex arrays
        Two fields with the same lmax.

    Returns
    -------
    (lmax + 1,) array
        The sums, in double precision whatever the precision of the coefficients.
    """
    lmax = lmax_of(a)
    if lmax < _LOOP_OVER_M_FROM_LMAX:
        products = np.multiply(a.real, b.real, dtype=float) + np.multiply(a.imag, b.imag, dtype=float)
        return sum_over_orders(products)

    # In these three arrays, real and imaginary parts alternate.
    a_parts = np.ascontiguousarray(a).view(a.real.dtype)
    b_parts = np.ascontiguousarray(b).view(b.real.dtype)
    half_sums = np.zeros(2 * (lmax + 1))
    for m in range(lmax + 1):
        order = _order_slice(m, lmax)
        parts = slice(2 * order.start, 2 * order.stop)
        half_sums[2 * m :] += np.multiply(a_parts[parts], b_parts[parts], dtype=float)
        if m == 0:
            half_sums /= 2  # every other order has a partner at -m
    return np.asarray(2 * (half_sums[::2] + half_sums[1::2]))


def cross_spectrum(a: Array, b: Array) -> Array:
    """Compute C_l = sum_m a_lm conj(b_lm) / (2l + 1) (Efstathiou 2004, equation 7).

    Parameters
    ----------
    a, b : (n_alm,) complex arrays
        Two fields, which may differ in lmax.

    Returns
    -------
    (lmax + 1,) array
        The cross-spectrum, up to the lower of the two lmax.
    """
    lmax = min(lmax_of(a), lmax_of(b))
    mode_counts = 2 * np.arange(lmax + 1) + 1
    return cross_power_sum(resize(a, lmax), resize(b, lmax)) / mode_counts


def inner(a: Array, b: Array) -> Array:
    """Take the inner product of each set of fields in one stack with each set in another.

    Parameters
    ----------
    a : (n_a, n_rows, n_alm) complex array
    b : (n_b, n_rows, n_alm) complex array

    Returns
    -------
    (n_a, n_b) array
        The sum of a_lm conj(b_lm) over the rows, over l, and over m from -l to l.
    """
    m_zero = _order_slice(0, lmax_of(b))
    sums_from_m_zero = _real_dot(a, b)
    return np.asarray(2 * sums_from_m_zero - _real_dot(a[..., m_zero], b[..., m_zero]))


def _real_dot(a: Array, b: Array) -> Array:
    """Sum Re(a conj(b)) over the last two axes of (n_a, n_rows, n) and (n_b, n_rows, n), to give (n_a, n_b)."""
    a_parts = a.astype(complex, copy=False).view(float)
    b_parts = b.astype(complex, copy=False).view(float)
    return np.asarray(sum(a_parts[:, row] @ b_parts[:, row].T for row in range(a.shape[1])))


def real_degrees(lmax: int) -> Array:
    """Return the multipole l of each entry of the real basis, ((lmax + 1)^2,)."""
    ell = np.arange(lmax + 1)
    return np.repeat(ell, 2 * ell + 1)


@lru_cache(maxsize=16)
def _real_layout(lmax: int, complex_lmax: int) -> tuple[Array, Array]:
    """Relate the real basis up to `lmax` to complex coefficients up to `complex_lmax`.

    Returns
    -------
    positions : ((lmax + 1)^2,) array
        Where each real entry lies among the complex coefficients, when those are viewed as pairs of floats.
    factors : ((lmax + 1)^2,) array
        The real entry over that float: 1 for m = 0, and sqrt(2) otherwise.
    """
    ell = real_degrees(lmax)
    place_in_multipole = np.arange(ell.size) - ell**2
    m = (place_in_multipole + 1) // 2
    is_imaginary_part = (m > 0) & (place_in_multipole % 2 == 0)
    positions = 2 * index(ell, m, complex_lmax) + np.where(is_imaginary_part, 1, 0)
    factors = np.where(m > 0, np.sqrt(2), 1)
    return positions, factors


def to_real(alm: Array, lmax: int | None = None) -> Array:
    """Turn complex coefficients (..., n_alm) into the real basis (..., (lmax + 1)^2). By default all l are kept."""
    complex_lmax = lmax_of(alm)
    positions, factors = _real_layout(complex_lmax if lmax is None else lmax, complex_lmax)
    parts = np.ascontiguousarray(alm, complex).view(float)
    return np.take(parts, positions, axis=-1) * factors


def from_real(vector: Array) -> Array:
    """Turn vectors in the real basis (..., (lmax + 1)^2) into complex coefficients (..., n_alm).

    This is the inverse of `to_real`, and also its transpose under the product `inner`.
    """
    lmax = isqrt(vector.shape[-1]) - 1
    positions, factors = _real_layout(lmax, lmax)
    parts = np.zeros((*vector.shape[:-1], 2 * size(lmax)))
    parts[..., positions] = vector / factors
    return parts.view(complex)


def times_monopole_and_dipoles(alm: Array, lmax: int, out: Array | None = None) -> Array:
    """Multiply a scalar field by the monopole and by each of the three dipoles, without a transform.

    A dipole links (l, m) only to l - 1 and l + 1. With N_l = sqrt(3 / (4 pi |4 l^2 - 1|)), write
    below_lm = N_l a_(l-1)m and above_lm = N_(l+1) a_(l+1)m. The product with Y_10 then has the coefficients

        sqrt(l^2 - m^2) below_lm + sqrt((l + 1)^2 - m^2) above_lm.

    The products with the other two dipoles are -(P + Q) / 2 and -i (P - Q) / 2, where

        P = sqrt((l - m + 1) (l - m + 2)) above_l(m-1) - sqrt((l + m - 1) (l + m)) below_l(m-1),
        Q = sqrt((l - m - 1) (l - m)) below_l(m+1) - sqrt((l + m + 1) (l + m + 2)) above_l(m+1).

    Parameters
    ----------
    alm : (n_alm_in,) complex array
        The field, up to lmax + 1 or beyond.
    lmax : int
        The highest multipole of the products.
    out : (4, n_alm) complex array, optional
        Where to put the result.

    Returns
    -------
    (4, n_alm) complex array
        The products with the four harmonics that have l <= 1, in the order of the real basis.
    """
    products = np.empty((4, size(lmax)), complex) if out is None else out
    input_lmax = lmax_of(alm)
    norms = np.sqrt(3 / (4 * np.pi) / np.abs(4.0 * np.arange(lmax + 2) ** 2 - 1))
    roots = np.sqrt(np.arange(2 * lmax + 4))  # sqrt(k)
    pair_roots = np.append(0, roots[:-1] * roots[1:])  # sqrt((k - 1) k)

    @lru_cache(maxsize=3)
    def neighbours(m: int) -> tuple[Array, Array]:
        """Return below_lm and above_lm, for l from 0 to lmax."""
        column = np.zeros(lmax + 3, complex)  # a_lm for l from -1 to lmax + 1
        column[abs(m) + 1 :] = alm[_order_slice(abs(m), input_lmax)][: lmax + 2 - abs(m)]
        if m == -1:
            column = -column.conj()
        return column[:-2] * norms[:-1], column[2:] * norms[1:]

    for m in range(lmax + 1):
        order = _order_slice(m, lmax)
        count = lmax + 1 - m
        products[0, order] = alm[_order_slice(m, input_lmax)][:count] / np.sqrt(4 * np.pi)

        below, above = neighbours(m - 1)
        p = pair_roots[2 : count + 2] * above[m:] - pair_roots[2 * m : 2 * m + count] * below[m:]

        below, above = neighbours(m)
        ladder = roots[: count + 1] * roots[2 * m : 2 * m + count + 1]  # sqrt(l^2 - m^2), for l from m to lmax + 1
        products[1, order] = ladder[:-1] * below[m:] + ladder[1:] * above[m:]

        below, above = neighbours(m + 1)
        q = pair_roots[:count] * below[m:] - pair_roots[2 * m + 2 : 2 * m + count + 2] * above[m:]
        products[2, order] = -0.5 * (p + q)
        products[3, order] = -0.5j * (p - q)
    return products


def draw_unit(nrows: int, lmax: int, rng: np.random.Generator, dtype: Any = float) -> Array:
    """Draw the a_lm, (nrows, n_alm), of independent Gaussian fields with C_l = 1.

    The result has the precision of the real `dtype`. The random numbers are the same in either precision.
    """
    parts = rng.standard_normal((nrows, 2 * size(lmax)))
    alm = parts.view(complex).astype(complex_type(dtype), copy=False)
    alm /= np.sqrt(2)
    m_zero = _order_slice(0, lmax)
    alm[:, m_zero] = np.sqrt(2) * alm[:, m_zero].real
    return alm


def whitening_matrices(alm: Array) -> Array:
    """Find the matrices with which `mix` makes the measured spectra of some fields exactly the identity matrix.

    Parameters
    ----------
    alm : (n_rows, n_alm) complex array

    Returns
    -------
    (lmax + 1, n_rows, n_rows) array
        C_l^(-1/2), for the matrix C_l of the measured auto- and cross-spectra. Up to l = n_rows // 2 there are too few
        modes to invert C_l safely, and the identity takes its place.
    """
    n_rows = len(alm)
    spectra = np.empty((lmax_of(alm) + 1, n_rows, n_rows))
    for row in range(n_rows):
        for column in range(row, n_rows):
            spectra[:, row, column] = cross_spectrum(alm[row], alm[column])
            spectra[:, column, row] = spectra[:, row, column]
    spectra[: n_rows // 2 + 1] = np.eye(n_rows)
    return symmetric_function(spectra, lambda eigenvalues: 1 / np.sqrt(eigenvalues))
