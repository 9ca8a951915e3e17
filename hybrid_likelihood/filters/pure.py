"""A weighted transform whose B modes take in little or no E (Smith 2006, Phys. Rev. D 74, 083002)."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from .weighted import WeightedTransform

_Q_AND_U = slice(-2, None)  # their rows, in a map of QU or of TQU
_B = -1  # its row of a_lm


def spin_factors(lmax: int) -> Array:
    """Compute the factor f_k(l) on the part of a pure B_lm that comes from the weight of spin k.

        f_0 = 1,    f_1 = 2 / sqrt((l - 1) (l + 2)),    f_2 = 1 / sqrt((l - 1) l (l + 1) (l + 2)).

    Returns
    -------
    (3, lmax + 1) array
        The factors, with zeros below l = 2.
    """
    ell = np.arange(2.0, lmax + 1)
    factors = np.zeros((3, lmax + 1))
    factors[0, 2:] = 1
    factors[1, 2:] = 2 / np.sqrt((ell - 1) * (ell + 2))
    factors[2, 2:] = 1 / np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))
    return factors


@dataclass(frozen=True, eq=False, kw_only=True)
class PureTransform(WeightedTransform):
    """A `WeightedTransform` whose B is purified. Its T and E are unchanged.

        B_lm = sum_k f_k(l) [the curl part of conj(W_k) (Q + iU)]_lm,    for k = 0, 1 and 2.

    The weight W_k has spin k, so each product is a field of spin 2 - k. W_0 is the plain weight. If W_1 and W_2 are its
    derivatives, and all three fall to zero at the mask's edges, then no E is left in B.

    Attributes
    ----------
    spin_weights : (4, npix) array
        The real and imaginary parts of W_1, and then those of W_2.
    """

    spin_weights: Array

    @classmethod
    def of(cls, plain: WeightedTransform, spin_weights: Array) -> "PureTransform":
        """Add the weights of spin 1 and 2, (4, npix), to a plain transform."""
        attributes = {field.name: getattr(plain, field.name) for field in fields(WeightedTransform)}
        return cls(**attributes, spin_weights=spin_weights)

    def apply(self, values: Array, dtype: Any = float) -> Array:
        alm, template_amplitudes = self._apply_and_fit(values, dtype)
        polarisation = values[_Q_AND_U]
        if len(self.templates):
            polarisation = polarisation - np.tensordot(template_amplitudes, self.templates[:, _Q_AND_U], axes=1)
        q, u = polarisation * self.grid.areas
        real_1, imag_1, real_2, imag_2 = self.spin_weights
        factors = spin_factors(self.lmax)

        spin_1_field = np.array([real_1 * q + imag_1 * u, real_1 * u - imag_1 * q], float)
        _, curl_alm = self.grid.adjoint(spin_1_field, 1, self.lmax)
        alm[_B] += harmonic.scale(curl_alm, factors[1])
        del spin_1_field

        # At spin 0, the curl part is minus the imaginary part.
        curl_field = np.array([imag_2 * q - real_2 * u], float)
        (curl_alm,) = self.grid.adjoint(curl_field, 0, self.lmax)
        alm[_B] += harmonic.scale(curl_alm, factors[2])
        return alm

    def adjoint(self, alm: Array, dtype: Any = float) -> Array:
        real_1, imag_1, real_2, imag_2 = self.spin_weights
        factors = spin_factors(self.lmax)

        spin_1_alm = np.array([np.zeros_like(alm[_B]), harmonic.scale(alm[_B], factors[1])])
        field_real, field_imag = self.grid.synthesis(spin_1_alm, 1)
        (curl_field,) = self.grid.synthesis(harmonic.scale(alm[None, _B], factors[2]), 0)
        polarisation = np.array(
            [
                real_1 * field_real - imag_1 * field_imag + imag_2 * curl_field,
                imag_1 * field_real + real_1 * field_imag - real_2 * curl_field,
            ]
        )
        polarisation = polarisation * self.grid.areas

        # `apply` subtracts the fitted templates before it uses W_1 and W_2, so their terms enter the fit's transpose.
        template_overlaps = np.tensordot(self.templates[:, _Q_AND_U], polarisation, axes=2)
        overlaps = np.concatenate([np.zeros(self.n_lowest_modes), template_overlaps])
        values = self._adjoint_with_overlaps(alm, overlaps, dtype)
        values[_Q_AND_U] += polarisation
        return values
