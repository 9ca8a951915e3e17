"""How a weight map couples multipoles."""

from collections.abc import Iterator
from math import comb, sqrt
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array, resized
from ...parallel.runtime import threads

_DUCC_TYPES = {"00": 0, "02": 1, "++": 2, "--": 3}


def xi_matrix(spectrum: Array, lmax_row: int, lmax_column: int, kind: str = "00") -> Array:
    """Xi(l, l') = sum_L (2L + 1) / (4 pi) W_L (l l' L; 0 0 0)^2, equation 10.

    `kind` picks the 3j symbols: "02" for spin 0 with spin 2, and "++" and "--" for the parts of
    spin 2 with spin 2 that keep and that swap E and B. Shape (lmax_row + 1, lmax_column + 1).
    A stack of spectra gives a stack of matrices, in less time.
    """
    spectrum = resized(np.asarray(spectrum, float), lmax_row + lmax_column + 1)
    fast = getattr(getattr(ducc0.misc, "experimental", None), "coupling_matrix_rect_new", None)
    if fast is None:
        return np.apply_along_axis(xi_by_quadrature, -1, spectrum, lmax_row, lmax_column, kind)
    stack = np.atleast_2d(spectrum)
    out = np.empty((len(stack), lmax_row + 1, lmax_column + 1))
    fast(stack, (_DUCC_TYPES[kind],) * len(stack), out, nthreads=threads())
    if kind != "00":
        out[:, :2] = out[:, :, :2] = 0
    return out if spectrum.ndim == 2 else out[0]


def coupling_matrix(spectrum: Array, lmax_row: int, lmax_column: int, kind: str = "00") -> Array:
    """M(l, l') = (2l' + 1) Xi(l, l'), equation 9, for a weight with the spectrum W_L."""
    matrix = xi_matrix(spectrum, lmax_row, lmax_column, kind)
    matrix *= 2 * np.arange(lmax_column + 1) + 1
    return matrix


def _wigner_rows(m: int, n: int, x: Array, lmax: int) -> Iterator[Array]:
    """d^l_mn for each l. A later one overwrites it."""
    rows, work = np.zeros((3, *x.shape)), np.empty(x.shape)
    first, below, above = max(abs(m), abs(n)), abs(m - n), abs(m + n)
    for ell in range(lmax + 1):
        row, previous, earlier = rows[ell % 3], rows[(ell - 1) % 3], rows[(ell - 2) % 3]
        if ell == first:
            start = (-1) ** (below * (m > n)) * comb(2 * first, below) ** 0.5
            row[:] = start * ((1 - x) / 2) ** (below / 2) * ((1 + x) / 2) ** (above / 2)
        elif (k := ell - 1) >= first:
            up = sqrt((ell**2 - m**2) * (ell**2 - n**2)) / ell
            np.multiply(np.subtract(x, m * n / (k * ell), out=work) if m * n else x, previous, out=row)
            row *= (2 * k + 1) / up
            if k > first:
                row -= np.multiply(earlier, sqrt((k**2 - m**2) * (k**2 - n**2)) / k / up, out=work)
        yield row


def wigner_d(m: int, n: int, cos_theta: Array, lmax: int, dtype: Any = float) -> Array:
    """d^l_mn(theta), with the shape (lmax + 1, ntheta)."""
    return np.fromiter(_wigner_rows(m, n, cos_theta, lmax), (dtype, cos_theta.shape), lmax + 1)


def to_angles(coefficients: Array, m: int, n: int, cos_theta: Array) -> Array:
    """sum_l c_l d^l_mn(theta), with no table of the d held."""
    rows = _wigner_rows(m, n, cos_theta, len(coefficients) - 1)
    return np.asarray(sum(c * row for c, row in zip(coefficients, rows, strict=True)))


def from_angles(values: Array, cos_theta: Array, lmax: int) -> Array:
    """The transpose of `to_angles` for the Legendre polynomials."""
    return np.array([row @ values for row in _wigner_rows(0, 0, cos_theta, lmax)])


def correlation_function(spectrum: Array, cos_theta: Array) -> Array:
    """sum_l (2l + 1) / (4 pi) C_l P_l(cos theta), equation 20."""
    terms = (2 * np.arange(spectrum.size) + 1) / (4 * np.pi) * spectrum
    return np.asarray(np.polynomial.legendre.legval(cos_theta, terms))


def xi_by_quadrature(spectrum: Array, lmax_row: int, lmax_column: int, kind: str = "00") -> Array:
    """`xi_matrix` as an exact Gauss-Legendre integral over the weight's correlation function."""
    count = (lmax_row + lmax_column + spectrum.size) // 2 + 1
    x = np.cos(ducc0.misc.GL_thetas(count))
    measure = ducc0.misc.GL_weights(count, 1) / (4 * np.pi) * correlation_function(spectrum, x)

    def integral(m: int, n: int) -> Array:
        d = wigner_d(m, n, x, max(lmax_row, lmax_column))
        return (d[: lmax_row + 1] * measure) @ d[: lmax_column + 1].T

    if kind in ("00", "02"):
        return integral(int(kind[1]), 0)
    return (integral(2, 2) + (1 if kind == "++" else -1) * integral(2, -2)) / 2
