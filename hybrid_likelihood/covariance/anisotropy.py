"""What noise that differs between Q and U, or is correlated between them, adds to the analytic covariance.

Let a = ((QQ - UU) / 2, QU) in a pixel. A mode at the angle phi gains the noise a . (cos 4 phi, sin 4 phi) in E, and
loses as much in B. The other component of a appears between its E and its B. A product of two such terms has the mean
a . a' / 2 over phi. A product of one of them with the isotropic covariance has a mean of zero, and is left out.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..filters.filter import Filter
from ..model.survey import Survey
from ..quadratic.statistic import Term
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import xi_matrix
from ..sphere.pixels.products import PixelProducts, Product

# The last multipole of the anisotropy times the weights. The whole term is only a few per cent of a variance.
_LMAX = 600
# The noise between two rows of a mode's a_lm, as multiples of the components of a along the mode and across it.
_DIRECTIONS = {"ee": (1, 0), "bb": (-1, 0), "eb": (0, 1), "be": (0, 1)}


class WeightedSpectrum(NamedTuple):
    """One spectrum of a statistic: its kind, such as "eb", its terms, and the filter of each map."""

    kind: str
    terms: Sequence[Term]
    filters: Sequence[Filter]


class _WeightedAnisotropy(NamedTuple):
    """The anisotropy of the map with this number, times the product of two of the map's weights."""

    number: int
    weights: Product


def _sign(left: str, right: str) -> int:
    """Return 1, -1 or 0: the sign of the term in which the two ends of one kind of spectrum meet another's in order."""
    first_direction = _DIRECTIONS[left[0] + right[0]]
    second_direction = _DIRECTIONS[left[1] + right[1]]
    return int(np.dot(first_direction, second_direction))


class NoiseAnisotropy:
    """The term that the Q-U anisotropy of a survey's white noise adds to the covariance of its polarised spectra."""

    def __init__(self, survey: Survey, products: PixelProducts) -> None:
        self._survey = survey
        self._products = products
        self._anisotropic_maps = {
            number for number, observed in enumerate(survey) if observed.noise.anisotropy is not None
        }
        self._transforms: dict[_WeightedAnisotropy, Array] = {}

    def affects(self, left_kind: str, right_kind: str) -> bool:
        """Tell whether the covariance between two kinds of spectrum may have such a term."""
        return bool(self._anisotropic_maps) and "t" not in left_kind + right_kind

    def _weighted(self, number: int, left: WeightedSpectrum, right: WeightedSpectrum) -> _WeightedAnisotropy:
        polarisation_weights = [spectrum.filters[number].transform.weight_maps[-1] for spectrum in (left, right)]
        return _WeightedAnisotropy(number, self._products.simplified(polarisation_weights))

    def _alm(self, weighted: _WeightedAnisotropy) -> Array:
        """Return the spin-4 coefficients, (2, nalm), of w w' a Omega. Each is transformed once."""
        if weighted not in self._transforms:
            observed = self._survey[weighted.number]
            anisotropy = np.asarray(observed.noise.anisotropy) * observed.grid.area
            lmax = min(_LMAX, 3 * observed.nside)
            alm = self._products.anisotropy_alm(weighted.weights, anisotropy, observed.grid, lmax)
            self._transforms[weighted] = alm
        return self._transforms[weighted]

    def _cross_spectrum(self, first: _WeightedAnisotropy, second: _WeightedAnisotropy) -> Array:
        """Compute the spectrum of a . a' / 2 between two weighted anisotropies."""
        rows = zip(self._alm(first), self._alm(second), strict=True)
        return np.asarray(np.mean([harmonic.cross_spectrum(row, other_row) for row, other_row in rows], axis=0))

    def add_covariance(self, left: WeightedSpectrum, right: WeightedSpectrum, out: Array) -> None:
        """Add the term between two spectra to their covariance `out`, which is indexed by l and l' from 0."""
        if not self.affects(left.kind, right.kind):
            return
        nrows, ncolumns = out.shape
        left_terms = [term for term in left.terms if {term.i, term.j} <= self._anisotropic_maps]
        direct_sign = _sign(left.kind, right.kind)
        exchanged_sign = _sign(left.kind, right.kind[::-1])

        # Noise joins only a map with itself, so the two terms must multiply the same two maps, in either order.
        alphas = defaultdict(list)
        betas = defaultdict(list)
        for term, other in product(left_terms, right.terms):
            for sign, other_maps in ((direct_sign, (other.i, other.j)), (exchanged_sign, (other.j, other.i))):
                if sign != 0 and (term.i, term.j) == other_maps:
                    ends = self._weighted(term.i, left, right), self._weighted(term.j, left, right)
                    alphas[ends].append(sign * term.coefficient[:nrows] * (2 * np.arange(nrows) + 1))
                    betas[ends].append(other.coefficient[:ncolumns] * (2 * np.arange(ncolumns) + 1))

        for ends in alphas:
            xi = xi_matrix(self._cross_spectrum(*ends), nrows - 1, ncolumns - 1)
            out += np.transpose(alphas[ends]) @ np.array(betas[ends]) * xi
