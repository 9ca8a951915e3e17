"""Two ways to apply the mode-coupling matrix M(l, l') between a pair of weights (Efstathiou 2004, equation 9).

A *symbol* names the product of Wigner 3j symbols in M, as `sphere.coupling.matrices.coupling_matrix` takes it.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..content import content_key
from ..model.survey import Survey
from ..parallel.tiles import in_strips
from ..quadratic.statistic import Statistic, Term
from ..reuse import reused
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.coupling.matrices import coupling_matrix
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts

WeightPair = frozenset[PixelMap]  # M does not depend on the order of the two weights, which may be equal


class TermFactors(NamedTuple):
    """What multiplies M(l, l') in the response of some products of maps i and j, which all belong to one spectrum.

    Attributes
    ----------
    shares : (n_terms, n_ell) array
        c_ij(l), the share of each product's pseudo-C_l in the statistic.
    beams : (n_terms, signal_lmax + 1) array
        b_i(l') b_j(l'), the two maps' transfer functions.
    """

    shares: Array
    beams: Array

    @classmethod
    def of(cls, terms: Sequence[Term], survey: Survey, signal_lmax: int) -> "TermFactors":
        map_numbers = {term.i for term in terms} | {term.j for term in terms}
        transfers = {number: survey[number].transfer(signal_lmax) for number in map_numbers}
        beams = [transfers[term.i][:, term.x] * transfers[term.j][:, term.y] for term in terms]
        return cls(np.array([share_of(term) for term in terms]), np.array(beams))

    def matrix(self, sky_multipoles: slice = slice(None)) -> Array:
        """Return sum_ij c_ij(l) b_i(l') b_j(l'), with a row for each l, and a column for each l' that is asked for."""
        return np.asarray(self.shares.T @ self.beams[:, sky_multipoles])


def share_of(term: Term) -> Array:
    """Return the factor on a term's pseudo-C_l, (n_ell,). The term's own coefficient is that on the sum over m."""
    mode_counts = 2 * np.arange(len(term.coefficient)) + 1
    return np.asarray(term.coefficient * mode_counts)


class Couplings(Protocol):
    """M(l, l') for l up to lmax and l' up to signal_lmax. The work for each pair of weights is cached."""

    def times(self, weights: WeightPair, symbol: str, spectrum: Array) -> Array:
        """Compute sum_l' M(l, l') C_l', from (signal_lmax + 1,) to (lmax + 1,)."""

    def in_bands(
        self, weights: WeightPair, symbol: str, factors: TermFactors, statistic: Statistic, spectrum_number: int
    ) -> Array:
        """Compute sum_(l in b) p_l M(l, l') sum_ij c_ij(l) b_i(l') b_j(l'), as (n_bands, signal_lmax + 1).

        The bands and their weights p_l are those of one of the statistic's spectra.
        """


def _weight_spectrum(weights: WeightPair, lmax: int, products: PixelProducts) -> Array:
    return products.spectrum([min(weights)], [max(weights)], lmax)


class MatrixCouplings:
    """`Couplings` that hold M as a matrix of single multipoles."""

    def __init__(self, lmax: int, signal_lmax: int, products: PixelProducts) -> None:
        @cache
        def matrix(weights: WeightPair, symbol: str) -> Array:
            weight_spectrum = _weight_spectrum(weights, lmax + signal_lmax, products)
            description = f"coupling {symbol} of {content_key(weight_spectrum)} to l = {lmax}, l' = {signal_lmax}"
            make = partial(coupling_matrix, weight_spectrum, lmax, signal_lmax, symbol)
            return reused(description, lmax * signal_lmax, make)

        self._matrix = matrix

    def times(self, weights: WeightPair, symbol: str, spectrum: Array) -> Array:
        return np.asarray(self._matrix(weights, symbol) @ spectrum)

    def in_bands(
        self, weights: WeightPair, symbol: str, factors: TermFactors, statistic: Statistic, spectrum_number: int
    ) -> Array:
        n_ell = factors.shares.shape[1]
        matrix = self._matrix(weights, symbol)[:n_ell]
        response = np.empty(matrix.shape)

        def fill(rows: slice) -> None:
            np.multiply(factors.shares.T[rows] @ factors.beams, matrix[rows], out=response[rows])

        in_strips(fill, response.shape)
        return statistic.bin(spectrum_number, response)


class IntegralCouplings:
    """`Couplings` as integrals over the angle between two points, which cost less than M itself for wide bands.

    The integrals give Xi(l, l') = M(l, l') / (2l' + 1) (Efstathiou 2004, equation 10).
    """

    def __init__(self, integrals: AngleIntegrals, lmax: int, signal_lmax: int, products: PixelProducts) -> None:
        @cache
        def measure(weights: WeightPair) -> Array:
            return integrals.measure(_weight_spectrum(weights, lmax + signal_lmax, products))

        self._measure = measure
        self._integrals = integrals
        self._mode_counts = 2 * np.arange(signal_lmax + 1) + 1

    def times(self, weights: WeightPair, symbol: str, spectrum: Array) -> Array:
        return self._integrals.times(self._measure(weights), symbol, self._mode_counts * spectrum)

    def in_bands(
        self, weights: WeightPair, symbol: str, factors: TermFactors, statistic: Statistic, spectrum_number: int
    ) -> Array:
        row_factors = factors.shares * statistic.band_weights[spectrum_number]
        xi_by_band = self._integrals.rows(self._measure(weights), symbol, row_factors, statistic.bands.edges)
        return np.asarray(np.einsum("btl,tl->bl", xi_by_band, factors.beams * self._mode_counts))
