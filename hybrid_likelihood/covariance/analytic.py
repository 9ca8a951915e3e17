"""The analytic covariance of statistics whose filters act locally (equations 15a and 49 to 51).

With the filtered maps written as white fields, it is a sum of terms alpha(l) Xi(l, l') beta(l'), where Xi is that of
two products of weight and variance maps.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Array
from ..filters.filter import Filter
from ..quadratic.statistic import Statistic
from ..sphere.coupling import xi_matrix
from ..sphere.products import Key, PixelProducts
from .sources import Sources


def product_lmax(lmax: int) -> int:
    """The band limit of the maps in Xi. The approximation itself is coarser than their far tails."""
    return min(2 * lmax, max(lmax, 600))


class XiMatrices:
    """Xi(l, l') of equation 10 for pairs of products of maps. It keeps the `capacity` that were used last."""

    def __init__(self, products: PixelProducts, lmax: int, capacity: int) -> None:
        self.products, self._lmax, self._capacity = products, lmax, capacity
        self._kept: OrderedDict[tuple[Key, ...], Array] = OrderedDict()

    def __call__(self, maps: tuple[Key, ...]) -> Array:
        if (matrix := self._kept.pop(maps, None)) is None:
            spectrum = self.products.spectrum(maps[0], maps[1], product_lmax(self._lmax))
            matrix = xi_matrix(spectrum, self._lmax, self._lmax)
        self._kept[maps] = matrix
        if len(self._kept) > self._capacity:
            self._kept.popitem(last=False)
        return matrix


@dataclass(frozen=True, eq=False)
class _Amplitudes:
    """alpha_kq(l) = (2l + 1) sum_ij c_ij A_k(i) A_q(j), over the terms of one spectrum that have two weights."""

    weights: tuple[Array, Array]
    values: dict[tuple[int, int], Array]  # for each (k, q) for which it is not zero

    @cached_property
    def swapped(self) -> dict[tuple[int, int], Array]:
        return {(q, k): values for (k, q), values in self.values.items()}


class ModelledStatistic:
    """A statistic in terms of the white fields."""

    def __init__(self, statistic: Statistic, filters: Sequence[Filter], sources: Sequence[Sources]) -> None:
        self.statistic, self.sources = statistic, sources
        #: for each spectrum, by the numbers of the two sets of sources
        self.amplitudes: list[dict[tuple[int, int], list[_Amplitudes]]] = [defaultdict(list) for _ in statistic.kinds]
        used, made = [np.abs(one.amplitudes).max(axis=0) for one in sources], {}
        for (s, i, x, j, y, coefficient), g, h in product(statistic.terms, range(len(sources)), range(len(sources))):
            left, right = (filters[n].transform.weights[statistic.stokes.field_of(r)] for n, r in ((i, x), (j, y)))
            ell = np.arange(len(coefficient))
            for k, q in product(np.flatnonzero(used[g][i, x]).tolist(), np.flatnonzero(used[h][j, y]).tolist()):
                if (key := (s, g, h, id(left), id(right))) not in made:
                    made[key] = _Amplitudes((left, right), {})
                    self.amplitudes[s][g, h].append(made[key])
                term = (
                    (2 * ell + 1)
                    * coefficient
                    * sources[g].amplitudes[ell, i, x, k]
                    * sources[h].amplitudes[ell, j, y, q]
                )
                made[key].values[k, q] = made[key].values.get((k, q), 0) + term


class AnalyticCovariance:
    """The covariance between two statistics, one pair of spectra at a time."""

    def __init__(self, left: ModelledStatistic, right: ModelledStatistic, xi: XiMatrices) -> None:
        self._left, self._right, self._shared = left, right, xi
        self._shape = left.statistic.bands.lmax + 1, right.statistic.bands.lmax + 1
        self._xi: dict[tuple[Key, ...], Array] = {}

    def _xi_matrix(self, maps: tuple[Key, ...]) -> Array:
        if maps not in self._xi:
            self._xi[maps] = self._shared(maps)[: self._shape[0], : self._shape[1]]
        return self._xi[maps]

    def _terms(self, s: int, t: int) -> dict[tuple[int, tuple[Key, ...]], list[tuple[Array, Array]]]:
        """The pairs (alpha, beta) that go with each part and each Xi: Wick's theorem on the white fields."""
        terms: dict[tuple[int, tuple[Key, ...]], list[tuple[Array, Array]]] = defaultdict(list)
        key = self._shared.products.key
        for (g, h), lefts in self._left.amplitudes[s].items():
            first, second = self._left.sources[g], self._left.sources[h]
            for swapped, partners in ((False, (g, h)), (True, (h, g))):
                for left, right in product(lefts, self._right.amplitudes[t].get(partners, [])):
                    betas = right.swapped if swapped else right.values
                    if shared := sorted(left.values.keys() & betas.keys()):
                        ends = zip(left.weights, right.weights[:: -1 if swapped else 1], (first, second), strict=True)
                        maps = tuple(sorted(key([w, v, *source.variance]) for w, v, source in ends))
                        terms[first.is_noise + second.is_noise, maps] += [(left.values[kq], betas[kq]) for kq in shared]
        return terms

    def variance(self, s: int, length: int) -> Array:
        """The diagonal of `block(s, s)` for the lowest multipoles, summed over the parts."""
        out = np.zeros(length)
        for (_, maps), vectors in self._terms(s, s).items():
            out += (np.prod(vectors, axis=1).sum(axis=0) * self._xi_matrix(maps).diagonal())[:length]
        return out

    def block(self, s: int, t: int, nparts: int) -> Array:
        """sum alpha(l) Xi(l, l') beta(l') for the spectra s and t, as (part, l, l'). One part is the sum of all."""
        out, work = np.zeros((nparts, *self._shape)), np.empty(self._shape)
        for (part, maps), vectors in self._terms(s, t).items():
            alphas, betas = (np.array(values) for values in zip(*vectors, strict=True))
            np.matmul(alphas.T, betas, out=work)
            work *= self._xi_matrix(maps)
            out[min(part, nparts - 1)] += work
        return out
