"""The analytic covariance of statistics whose filters act locally (equations 15a and 49 to 51).

With the filtered maps written as white fields, it is a sum of terms alpha(l) Xi(l, l') beta(l'), where Xi is that of
two products of weight and variance maps.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array
from ..filters.filter import Filter
from ..quadratic.statistic import Statistic, Term
from ..sphere.coupling import xi_matrix
from ..sphere.products import Key, PixelProducts
from .sources import Sources

_TOGETHER = 4  # Xi matrices that share their 3j symbols; more no longer fit in the cache


def product_lmax(lmax: int) -> int:
    """The band limit of the maps in Xi. The approximation itself is coarser than their far tails."""
    return min(2 * lmax, max(lmax, 600))


class XiMatrices:
    """Xi(l, l') of equation 10 for pairs of products of maps. It keeps the `capacity` that were used last."""

    def __init__(self, products: PixelProducts, lmax: int, capacity: int) -> None:
        self.products, self._lmax, self._capacity = products, lmax, capacity
        self._kept: OrderedDict[tuple[Key, ...], Array] = OrderedDict()

    def __call__(self, wanted: Sequence[tuple[Key, ...]]) -> list[Array]:
        missing = [maps for maps in wanted if maps not in self._kept]
        for start in range(0, len(missing), _TOGETHER):
            some = missing[start : start + _TOGETHER]
            spectra = np.array([self.products.spectrum(maps[0], maps[1], product_lmax(self._lmax)) for maps in some])
            self._kept |= zip(some, xi_matrix(spectra, self._lmax, self._lmax), strict=True)
        out = [self._kept.pop(maps) for maps in wanted]
        self._kept |= zip(wanted, out, strict=True)
        while len(self._kept) > self._capacity:
            self._kept.popitem(last=False)
        return out


@dataclass(frozen=True, eq=False)
class _Amplitudes:
    """alpha_kq(l) = (2l + 1) sum_ij c_ij A_k(i) A_q(j), over the terms of one spectrum that have two weights."""

    weights: tuple[Array, Array]
    places: Array  # the row of `values` for each (k, q), and -1 where alpha is zero
    values: Array

    @classmethod
    def of(cls, weights: tuple[Array, Array], terms: Sequence[Term], first: Sources, second: Sources) -> "_Amplitudes":
        length = len(terms[0].coefficient)
        left = np.array([first.amplitudes[:length, t.i, t.x] * t.coefficient[:, None] for t in terms])
        right = np.array([second.amplitudes[:length, t.j, t.y] for t in terms])
        k, q = np.nonzero(np.abs(left).max(axis=1).T @ np.abs(right).max(axis=1))
        places = np.full((left.shape[2], right.shape[2]), -1)
        places[k, q] = np.arange(len(k))
        values = np.einsum("tlk,tlk->kl", left[..., k], right[..., q]) * (2 * np.arange(length) + 1)
        return cls(weights, places, np.ascontiguousarray(values))


class ModelledStatistic:
    """A statistic in terms of the white fields."""

    def __init__(self, statistic: Statistic, filters: Sequence[Filter], sources: Sequence[Sources]) -> None:
        self.statistic, self.sources = statistic, sources
        #: for each spectrum, by the numbers of the two sets of sources
        self.amplitudes: list[dict[tuple[int, int], list[_Amplitudes]]] = [defaultdict(list) for _ in statistic.kinds]
        used, groups = np.array([one.amplitudes.any(axis=(0, 3)) for one in sources]), defaultdict(list)

        def weights(term: Term) -> tuple[Array, Array]:
            ends = (term.i, term.x), (term.j, term.y)
            left, right = (filters[n].transform.weights[statistic.stokes.field_of(row)] for n, row in ends)
            return left, right

        for term in statistic.terms:
            for g, h in np.argwhere(np.outer(used[:, term.i, term.x], used[:, term.j, term.y])).tolist():
                groups[term.spectrum, g, h, *map(id, weights(term))].append(term)
        for (s, g, h, *_), terms in groups.items():
            self.amplitudes[s][g, h].append(_Amplitudes.of(weights(terms[0]), terms, sources[g], sources[h]))


class AnalyticCovariance:
    """The covariance between two statistics, one pair of spectra at a time."""

    def __init__(self, left: ModelledStatistic, right: ModelledStatistic, xi: XiMatrices) -> None:
        self._left, self._right, self._shared = left, right, xi
        self._shape = left.statistic.bands.lmax + 1, right.statistic.bands.lmax + 1
        self._xi: dict[tuple[Key, ...], Array] = {}

    def _terms(self, s: int, t: int) -> dict[tuple[int, tuple[Key, ...]], list[tuple[Array, Array]]]:
        """The pairs (alpha, beta) that go with each part and each Xi: Wick's theorem on the white fields."""
        terms: dict[tuple[int, tuple[Key, ...]], list[tuple[Array, Array]]] = defaultdict(list)
        key = self._shared.products.key
        for (g, h), lefts in self._left.amplitudes[s].items():
            first, second = self._left.sources[g], self._left.sources[h]
            for swapped, partners in ((False, (g, h)), (True, (h, g))):
                for left, right in product(lefts, self._right.amplitudes[t].get(partners, [])):
                    places = right.places.T if swapped else right.places
                    if (shared := (left.places >= 0) & (places >= 0)).any():
                        ends = zip(left.weights, right.weights[:: -1 if swapped else 1], (first, second), strict=True)
                        maps = tuple(sorted(key([w, v, *source.variance]) for w, v, source in ends))
                        vectors = left.values[left.places[shared]], right.values[places[shared]]
                        terms[first.is_noise + second.is_noise, maps].append(vectors)
        return terms

    def block(self, s: int, t: int, nparts: int, length: int | None = None) -> Array:
        """sum alpha(l) Xi(l, l') beta(l') for the spectra s and t, as (part, l, l'). One part is the sum of all."""
        rows, columns = self._shape if length is None else (length, length)
        out, work = np.zeros((nparts, rows, columns)), np.empty((rows, columns))
        terms = self._terms(s, t)
        missing = list(dict.fromkeys(maps for _, maps in terms if maps not in self._xi))
        self._xi |= zip(missing, self._shared(missing), strict=True)
        for (part, maps), vectors in terms.items():
            alphas, betas = (np.concatenate(values) for values in zip(*vectors, strict=True))
            np.matmul(alphas.T[:rows], betas[:, :columns], out=work)
            work *= self._xi[maps][:rows, :columns]
            out[min(part, nparts - 1)] += work
        return out
