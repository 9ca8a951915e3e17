"""What noise that differs between Q and U, or is correlated between them, adds to the analytic covariance.

With a = ((QQ - UU) / 2, QU) in a pixel, a mode at the angle phi gains the noise a . (cos 4 phi, sin 4 phi) in E, loses
as much in B, and gets the other component between E and B. Products of two such terms have the mean a . a' / 2 over
phi. A product of one with the isotropic covariance has none, and is left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..arrays import Array
from ..filters.filter import Filter
from ..model.survey import Survey
from ..quadratic.statistic import Statistic, Term
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import xi_matrix
from ..sphere.pixels.products import PixelProducts, Product

_LMAX = 600  # of the anisotropy times the weights; the whole term is a few per cent of a variance
_COUPLING = {"ee": (1, 0), "bb": (-1, 0), "eb": (0, 1), "be": (0, 1)}  # to the components along and across a mode

Side = tuple[Statistic, int, Sequence[Filter]]  # one spectrum of a statistic, and each map's filter
End = tuple[int, Product]  # a map, and the product of two of its weights


@dataclass(frozen=True, eq=False)
class NoiseAnisotropy:
    survey: Survey
    products: PixelProducts
    _alm: dict[End, Array] = field(default_factory=dict)

    @property
    def is_present(self) -> bool:
        return any(one.fields[-1].noise.anisotropy is not None for one in self.survey)

    def _end(self, number: int, left: Side, right: Side) -> End:
        weights = [filters[number].transform.weight_maps[-1] for *_, filters in (left, right)]
        if (end := (number, self.products.simplified(weights))) not in self._alm:
            one = self.survey[number]
            anisotropy = np.asarray(one.fields[-1].noise.anisotropy) * one.grid.area
            self._alm[end] = self.products.anisotropy_alm(weights, anisotropy, one.grid, min(_LMAX, 3 * one.nside))
        return end

    def _terms(self, side: Side) -> Iterator[Term]:
        for term in side[0].terms:
            noises = (self.survey[number].fields[-1].noise for number in (term.i, term.j))
            if term.spectrum == side[1] and all(noise.anisotropy is not None for noise in noises):
                yield term

    def add(self, out: Array, left: Side, right: Side) -> None:
        """Add the term between two spectra to a block (l, l')."""
        kind, other = left[0].kinds[left[1]], right[0].kinds[right[1]]
        if "t" in kind + other:
            return
        factors: dict[tuple[End, End], list[tuple[Array, Array]]] = {}
        for a, b, step in product(self._terms(left), self._terms(right), (1, -1)):
            one, two = (_COUPLING[x + y] for x, y in zip(kind, other[::step], strict=True))
            sign = np.dot(one, two)
            if sign and (a.i, a.j) == (b.i, b.j)[::step]:
                ends = self._end(a.i, left, right), self._end(a.j, left, right)
                factors.setdefault(ends, []).append((sign * a.coefficient[: len(out)], b.coefficient[: out.shape[1]]))
        rows, columns = (2 * np.arange(length) + 1 for length in out.shape)
        for (first, second), pairs in factors.items():
            spectrum = np.mean(list(map(harmonic.cross_spectrum, self._alm[first], self._alm[second])), axis=0)
            alphas, betas = map(np.array, zip(*pairs, strict=True))
            out += (alphas * rows).T @ (betas * columns) * xi_matrix(spectrum, len(rows) - 1, len(columns) - 1)
