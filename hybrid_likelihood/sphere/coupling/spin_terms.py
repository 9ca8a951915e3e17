"""Pseudo-a_lm through weights of any spin, as sums of terms whose correlation functions factorise.

A field g of spin s has g = -sum (E + iB)_lm sY_lm, or sum a_lm Y_lm for s = 0. The rotational mean of g g'* is
sum (2l + 1) / 4 pi S_l d^l_ss', and that of a weight times a sky is the product of theirs.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import ducc0
import numpy as np

from ...arrays import Array
from .matrices import wigner_d

#: A map's weights are these real fields: T's weight, W_0, and the gradient and curl parts of W_1 and of W_2.
NWEIGHTS = 6


class SpinTerm(NamedTuple):
    """coefficient f_k(l) times the (l, m) coefficient of a weight times a field of the sky."""

    coefficient: complex
    k: int
    sky_spin: int
    sky: Array  # that field's coefficients, from those of T, E and B
    weight_spin: int
    weight: Array  # the weight's, from the real fields

    @property
    def spin(self) -> int:
        return self.sky_spin + self.weight_spin


def _weight(spin: int) -> Array:
    """W_k for a spin of k, and its conjugate for -k."""
    out, k = np.zeros(NWEIGHTS, complex), abs(spin)
    if k:
        out[2 * k : 2 * k + 2] = -np.array([1, 1j]) if spin > 0 else -((-1) ** k) * np.array([1, -1j])
    else:
        out[1] = 1
    return out


def spin_terms(letter: str) -> list[SpinTerm]:
    """Of the row "t", "e" or "b" of a `PureTransform`."""
    if letter == "t":
        return [SpinTerm(1, 0, 0, np.array([1, 0, 0j]), 0, np.eye(NWEIGHTS, dtype=complex)[0])]
    own, conjugate = (-0.5, -0.5) if letter == "e" else (0.5j, -0.5j)
    return [
        term
        for k in range(1 if letter == "e" else 3)
        for term in (
            SpinTerm(own, k, 2, -np.array([0, 1, 1j]), -k, _weight(-k)),
            SpinTerm(conjugate * (-1) ** k, k, -2, -np.array([0, 1, -1j]), k, _weight(k)),
        )
    ]


@dataclass(eq=False)
class Angles:
    """A Gauss-Legendre rule that is exact for three d functions whose degrees sum to 2 `lmax`."""

    lmax: int
    _tables: dict[tuple[int, int], Array] = field(default_factory=dict)

    @property
    def weights(self) -> Array:
        """Of an integral over the sphere."""
        return np.asarray(ducc0.misc.GL_weights(self.lmax + 1, 1))

    def table(self, m: int, n: int, lmax: int) -> tuple[int, Array]:
        """d^l_mn, (lmax + 1, angles), as a sign times one of few tables."""
        sign = 1
        if abs(n) > abs(m):
            m, n, sign = n, m, (-1) ** abs(m - n)
        if m < 0:
            m, n, sign = -m, -n, sign * (-1) ** abs(m - n)
        if (m, n) not in self._tables:
            self._tables[m, n] = wigner_d(m, n, np.cos(ducc0.misc.GL_thetas(self.lmax + 1)), self.lmax)
        return sign, self._tables[m, n][: lmax + 1]

    def series(self, coefficients: Array, m: int, n: int) -> Array:
        """sum_l c_l d^l_mn, for complex c."""
        sign, table = self.table(m, n, len(coefficients) - 1)
        return np.asarray(sign * (coefficients.real @ table + 1j * (coefficients.imag @ table)))

    def correlation(self, spectrum: Array, m: int, n: int) -> Array:
        return self.series(spectrum * (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi), m, n)
