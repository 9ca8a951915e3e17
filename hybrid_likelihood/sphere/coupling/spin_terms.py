"""The pseudo-a_lm of purified B modes (Smith 2006, Phys. Rev. D 74, 083002), as sums of simple terms.

Purification multiplies Q + iU by weights W_0, W_1 and W_2 of spin 0, 1 and 2. Each term here is one weight times one
field of the sky. The correlation function of two such terms is the weights' times the sky's, so the coupling matrices
follow from integrals over the angle.

A field g of spin s > 0 has g = -sum_lm (E + iB)_lm sY_lm, and one of spin 0 has g = sum_lm a_lm Y_lm. The mean of
g conj(g') over pairs of points at the separation theta is sum_l (2l + 1) / (4 pi) S_l d^l_ss'(theta), where S_l is the
cross-spectrum of the two fields' coefficients.
"""

from functools import cache, partial
from typing import NamedTuple

import ducc0
import numpy as np

from ...arrays import Array
from .matrices import wigner_d

#: A map's weights are six real fields: the weight of T, W_0, the gradient and curl parts of W_1, and those of W_2.
N_WEIGHT_FIELDS = 6
_TEMPERATURE_WEIGHT = 0
_SCALAR_WEIGHT = 1


class SpinTerm(NamedTuple):
    """One term of a pseudo-a_lm: `coefficient` f_k(l) times the (l, m) coefficient of a weight times a sky field.

    Attributes
    ----------
    coefficient
        A constant factor.
    k
        Which of the three factors f_k(l) of `filters.pure.spin_factors` multiplies the term.
    sky_spin
        The spin of the sky field: 0 for T, 2 for Q + iU, and -2 for Q - iU.
    sky : (3,) complex array
        The sky field's harmonic coefficients, as a combination of those of T, E and B.
    weight_spin
        The spin of the weight: k for W_k, and -k for its conjugate.
    weight : (NWEIGHTS,) complex array
        The weight's harmonic coefficients, as a combination of those of the six real fields.
    """

    coefficient: complex
    k: int
    sky_spin: int
    sky: Array
    weight_spin: int
    weight: Array

    @property
    def spin(self) -> int:
        """The spin of the weight times the sky field."""
        return self.sky_spin + self.weight_spin


def _polarisation_weight(spin: int) -> Array:
    """Express W_k for a spin of k, or its conjugate for a spin of -k, as a combination of the six real fields."""
    combination = np.zeros(N_WEIGHT_FIELDS, complex)
    k = abs(spin)
    gradient_and_curl = slice(2 * k, 2 * k + 2)
    if spin == 0:
        combination[_SCALAR_WEIGHT] = 1
    elif spin > 0:
        combination[gradient_and_curl] = -np.array([1, 1j])
    else:
        combination[gradient_and_curl] = -((-1) ** k) * np.array([1, -1j])
    return combination


def spin_terms(letter: str) -> list[SpinTerm]:
    """List the terms whose sum is the pseudo-a_lm "t", "e" or "b" of a `filters.pure.PureTransform`.

    Only B is purified, so only B has terms with W_1 and W_2.
    """
    if letter == "t":
        weight = np.zeros(N_WEIGHT_FIELDS, complex)
        weight[_TEMPERATURE_WEIGHT] = 1
        return [SpinTerm(coefficient=1, k=0, sky_spin=0, sky=np.array([1, 0, 0j]), weight_spin=0, weight=weight)]

    # E = -(a_2 + a_-2) / 2 and B = i (a_2 - a_-2) / 2, where a_2 and a_-2 are the coefficients of Q + iU and Q - iU.
    plus_coefficient, minus_coefficient = (-0.5, -0.5) if letter == "e" else (0.5j, -0.5j)
    weight_spins = [0] if letter == "e" else [0, 1, 2]
    terms = []
    for k in weight_spins:
        plus_term = SpinTerm(
            coefficient=plus_coefficient,
            k=k,
            sky_spin=2,
            sky=-np.array([0, 1, 1j]),
            weight_spin=-k,
            weight=_polarisation_weight(-k),
        )
        minus_term = SpinTerm(
            coefficient=minus_coefficient * (-1) ** k,
            k=k,
            sky_spin=-2,
            sky=-np.array([0, 1, -1j]),
            weight_spin=k,
            weight=_polarisation_weight(k),
        )
        terms += [plus_term, minus_term]
    return terms


class WignerQuadrature:
    """A Gauss-Legendre rule over the separation theta, with Wigner's d functions at its lmax + 1 angles.

    The rule is exact for a product of d functions whose degrees add up to 2 `lmax` or less.

    Attributes
    ----------
    lmax : int
        The highest multipole of the tables.
    weights : (n_angles,) array
        The weights of an integral over the sphere. They add up to 4 pi.
    """

    def __init__(self, lmax: int) -> None:
        self.lmax = lmax
        self.weights = ducc0.misc.GL_weights(lmax + 1, 1)
        cos_theta = np.cos(ducc0.misc.GL_thetas(lmax + 1))
        self._wigner_d = cache(partial(wigner_d, cos_theta=cos_theta, lmax=lmax))

    def table(self, m: int, n: int, lmax: int) -> tuple[int, Array]:
        """Return d^l_mn as a sign times a table, (lmax + 1, n_angles).

        Since d_mn = (-1)^(m - n) d_nm = (-1)^(m - n) d_-m,-n, only the tables with m >= |n| are computed and kept.
        """
        parity = (-1) ** abs(m - n)
        sign = 1
        if abs(n) > abs(m):
            m, n = n, m
            sign *= parity
        if m < 0:
            m, n = -m, -n
            sign *= parity
        return sign, self._wigner_d(m, n)[: lmax + 1]

    def series(self, coefficients: Array, m: int, n: int) -> Array:
        """Compute sum_l c_l d^l_mn(theta), from complex coefficients (n_ell,) to (n_angles,)."""
        sign, table = self.table(m, n, len(coefficients) - 1)
        # Two real products spare a complex copy of the table.
        return np.asarray(sign * (coefficients.real @ table + 1j * (coefficients.imag @ table)))

    def correlation(self, spectrum: Array, m: int, n: int) -> Array:
        """Compute the correlation function, (n_angles,), of fields of spins m and n from their spectrum, (n_ell,)."""
        ell = np.arange(len(spectrum))
        return self.series(spectrum * (2 * ell + 1) / (4 * np.pi), m, n)
