"""The mode-coupling matrices of a weight map, and the Wigner d functions from which they can be integrated."""

from collections.abc import Iterator
from math import comb, sqrt
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array, resized
from ...parallel.runtime import threads

# The number by which ducc0 knows each kind of coupling.
_DUCC_KINDS = {"00": 0, "02": 1, "++": 2, "--": 3}


def xi_matrix(spectrum: Array, lmax_row: int, lmax_column: int, kind: str = "00") -> Array:
    """Compute the symmetric coupling matrix Xi of a weight's spectrum W_L (Efstathiou 2004, equation 10).

        Xi(l, l') = sum_L (2L + 1) / (4 pi) W_L J(l, l', L)

    Parameters
    ----------
    spectrum : (n_L,) or (n_spectra, n_L) array
        W_L from L = 0. It is taken as zero past its end, and is not needed above lmax_row + lmax_column. A stack of
        spectra takes less time than a call for each.
    lmax_row, lmax_column : int
        The highest l and l'.
    kind : {"00", "02", "++", "--"}
        Chooses the product J of 3j symbols.

        - "00", for two fields of spin 0: (l l' L; 0 0 0)^2.
        - "02", for spin 0 with spin 2: (l l' L; 0 0 0) (l l' L; 2 -2 0).
        - "++", which takes EE to EE and BB to BB: (l l' L; 2 -2 0)^2 if l + l' + L is even, and otherwise 0.
        - "--", which takes EE to BB and BB to EE: the same square if l + l' + L is odd, and otherwise 0.

    Returns
    -------
    (lmax_row + 1, lmax_column + 1) or (n_spectra, lmax_row + 1, lmax_column + 1) array
    """
    spectrum = resized(np.asarray(spectrum, float), lmax_row + lmax_column + 1)
    # ducc0 marks its routine as experimental, so a later version may not have it.
    experimental = getattr(ducc0.misc, "experimental", None)
    ducc_coupling = getattr(experimental, "coupling_matrix_rect_new", None)
    if ducc_coupling is None:
        return np.apply_along_axis(xi_by_quadrature, -1, spectrum, lmax_row, lmax_column, kind)

    spectra = np.atleast_2d(spectrum)
    matrices = np.empty((len(spectra), lmax_row + 1, lmax_column + 1))
    ducc_coupling(spectra, (_DUCC_KINDS[kind],) * len(spectra), matrices, nthreads=threads())
    if kind != "00":
        # A field of spin 2 has no multipoles below l = 2.
        matrices[:, :2, :] = 0
        matrices[:, :, :2] = 0
    return matrices if spectrum.ndim == 2 else matrices[0]


def coupling_matrix(spectrum: Array, lmax_row: int, lmax_column: int, kind: str = "00") -> Array:
    """Compute the mode-coupling matrix M(l, l') = (2l' + 1) Xi(l, l') (Efstathiou 2004, equation 9).

    The mean pseudo-spectrum of a weighted sky is sum_l' M(l, l') C_l'. A weight of 1 everywhere has W_0 = 4 pi, and
    gives the identity.

    Parameters
    ----------
    spectrum : (n_L,) or (n_spectra, n_L) array
        The cross-spectrum W_L of the two maps' weights, from L = 0.
    lmax_row : int
        The highest multipole l of the pseudo-spectrum.
    lmax_column : int
        The highest multipole l' of the sky.
    kind : {"00", "02", "++", "--"}
        The spins of the two fields, as in `xi_matrix`.

    Returns
    -------
    (lmax_row + 1, lmax_column + 1) or (n_spectra, lmax_row + 1, lmax_column + 1) array
    """
    matrix = xi_matrix(spectrum, lmax_row, lmax_column, kind)
    matrix *= 2 * np.arange(lmax_column + 1) + 1
    return matrix


def xi_by_quadrature(spectrum: Array, lmax_row: int, lmax_column: int, kind: str = "00") -> Array:
    """Compute `xi_matrix` for one spectrum, (n_L,), as an integral over the weight's correlation function w(theta).

        I_mn(l, l') = 1/2 integral of w(theta) d^l_mn(theta) d^l'_mn(theta) d cos(theta)

    Xi is I_00 for the kind "00", I_20 for "02", and (I_22 +- I_2,-2) / 2 for "++" and "--". The integrand is a
    polynomial in cos(theta), so Gauss-Legendre quadrature is exact.
    """
    n_angles = (lmax_row + lmax_column + spectrum.size) // 2 + 1
    cos_theta = np.cos(ducc0.misc.GL_thetas(n_angles))
    quadrature_weights = ducc0.misc.GL_weights(n_angles, 1) / (4 * np.pi)
    measure = quadrature_weights * correlation_function(spectrum, cos_theta)

    def integral(m: int, n: int) -> Array:
        d = wigner_d(m, n, cos_theta, max(lmax_row, lmax_column))
        return (d[: lmax_row + 1] * measure) @ d[: lmax_column + 1].T

    if kind == "00":
        return integral(0, 0)
    if kind == "02":
        return integral(2, 0)
    if kind == "++":
        return (integral(2, 2) + integral(2, -2)) / 2
    return (integral(2, 2) - integral(2, -2)) / 2


def correlation_function(spectrum: Array, cos_theta: Array) -> Array:
    """Compute C(theta) = sum_l (2l + 1) / (4 pi) C_l P_l(cos theta) (Efstathiou 2004, equation 20).

    Parameters
    ----------
    spectrum : (n_ell,) array
        C_l from l = 0.
    cos_theta : array
        The cosines of the separations.

    Returns
    -------
    array with the shape of `cos_theta`
        The correlation function, in the units of C_l.
    """
    coefficients = (2 * np.arange(spectrum.size) + 1) / (4 * np.pi) * spectrum
    return np.asarray(np.polynomial.legendre.legval(cos_theta, coefficients))


def _lowest_wigner_d(m: int, n: int, cos_theta: Array) -> Array:
    """Return d^l_mn(theta) at the lowest l for which it exists, l = max(|m|, |n|)."""
    ell = max(abs(m), abs(n))
    sine_power = abs(m - n)
    cosine_power = abs(m + n)
    sign = (-1) ** sine_power if m > n else 1
    norm = sign * comb(2 * ell, sine_power) ** 0.5
    half_sine_squared = (1 - cos_theta) / 2
    half_cosine_squared = (1 + cos_theta) / 2
    return np.asarray(norm * half_sine_squared ** (sine_power / 2) * half_cosine_squared ** (cosine_power / 2))


def _wigner_rows(m: int, n: int, cos_theta: Array, lmax: int) -> Iterator[Array]:
    """Yield d^l_mn(theta) for each l from 0 to `lmax`. The arrays are reused, so each must be read at once.

    With A_l = sqrt((l^2 - m^2) (l^2 - n^2)) / l, the recurrence is

        A_l d^l = (2l - 1) (cos(theta) - m n / (l (l - 1))) d^(l-1) - A_(l-1) d^(l-2).
    """
    lowest_ell = max(abs(m), abs(n))
    current, previous, before_previous = np.zeros((3, *cos_theta.shape))
    scratch = np.empty(cos_theta.shape)
    previous_a = 0.0
    for ell in range(lmax + 1):
        current, previous, before_previous = before_previous, current, previous
        if ell == lowest_ell:
            current[:] = _lowest_wigner_d(m, n, cos_theta)
        elif ell > lowest_ell:
            a = sqrt((ell**2 - m**2) * (ell**2 - n**2)) / ell
            if m * n == 0:
                np.multiply(cos_theta, previous, out=current)
            else:
                np.subtract(cos_theta, m * n / (ell * (ell - 1)), out=current)
                current *= previous
            current *= (2 * ell - 1) / a
            np.multiply(before_previous, previous_a / a, out=scratch)
            current -= scratch
            previous_a = a
        yield current


def wigner_d(m: int, n: int, cos_theta: Array, lmax: int, dtype: Any = float) -> Array:
    """Tabulate Wigner's functions d^l_mn(theta). For m = n = 0 they are the Legendre polynomials.

    Parameters
    ----------
    m, n : int
    cos_theta : (n_angles,) array
    lmax : int
    dtype : real type
        The type of the table. The recurrence itself is always in double precision.

    Returns
    -------
    (lmax + 1, n_angles) array
        The rows below l = max(|m|, |n|) are zero.
    """
    row_type = (dtype, cos_theta.shape)
    return np.fromiter(_wigner_rows(m, n, cos_theta, lmax), row_type, count=lmax + 1)


def to_angles(coefficients: Array, m: int, n: int, cos_theta: Array) -> Array:
    """Compute sum_l c_l d^l_mn(theta), from (n_ell,) coefficients to (n_angles,), without holding a table of d."""
    rows = _wigner_rows(m, n, cos_theta, len(coefficients) - 1)
    return np.asarray(sum(coefficient * row for coefficient, row in zip(coefficients, rows, strict=True)))


def from_angles(values: Array, cos_theta: Array, lmax: int) -> Array:
    """Compute sum_i v_i P_l(cos theta_i), from (n_angles,) values to (lmax + 1,).

    This is the transpose of `to_angles` for m = n = 0.
    """
    return np.array([row @ values for row in _wigner_rows(0, 0, cos_theta, lmax)])
