"""The analytic covariance of statistics whose filters act locally (equations 15a and 49 to 51).

With the filtered maps written as white fields, it is a sum of terms alpha(l) Xi(l, l') beta(l'), where Xi is that of
two products of weight and variance maps. It has the 3j symbols of the fields' spins, so for white noise it is exact.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array
from ..filters.filter import Filter
from ..parallel.tiles import in_strips
from ..quadratic.statistic import Statistic, Term
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.coupling.matrices import xi_matrix
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts, Product
from .anisotropy import NoiseAnisotropy
from .sources import Sources

_MATRIX_COST = 350  # of an element of Xi and of the passes over it, in multiplications
_TOGETHER = 4  # Xi matrices that share their 3j symbols; more no longer fit in the cache


def product_lmax(lmax: int) -> int:
    """The band limit of the maps in Xi. The approximation itself is coarser than their far tails."""
    return min(2 * lmax, max(lmax, 600))


Coupling = tuple[str, Product, Product]  # a kind of 3j symbols, and two products of maps
_Terms = dict[tuple[int, Coupling], tuple[Array, Array]]  # the stacks of alpha and beta for each part and each Xi


class XiMatrices:
    """Xi(l, l') of equation 10 for pairs of products of maps. It keeps the `capacity` that were used last."""

    def __init__(self, products: PixelProducts, lmax: int, capacity: int) -> None:
        self.products, self._lmax, self._capacity = products, lmax, capacity
        self._kept: OrderedDict[Coupling, Array] = OrderedDict()
        self._expected: list[Coupling] = []
        self.integrals = AngleIntegrals(lmax, lmax, product_lmax(lmax), products.dtype)

    def spectrum(self, coupling: Coupling) -> Array:
        return self.products.spectrum(*coupling[1:], product_lmax(self._lmax))

    def expect(self, couplings: Iterable[Coupling]) -> None:
        """Name those that are wanted next. They fill the batches up, since the 3j symbols cost most."""
        self._expected = list(dict.fromkeys(couplings)) if self._capacity else []

    def __call__(self, wanted: Sequence[Coupling]) -> list[Array]:
        self._expected = [coupling for coupling in self._expected if coupling not in wanted]
        for symbol in {coupling[0] for coupling in wanted}:
            missing, later = (
                [c for c in own if c[0] == symbol and c not in self._kept] for own in (wanted, self._expected)
            )
            if len(wanted) + _TOGETHER <= self._capacity:
                missing += later[: -len(missing) % _TOGETHER]
            for start in range(0, len(missing), _TOGETHER):
                some = missing[start : start + _TOGETHER]
                spectra = np.array([self.spectrum(coupling) for coupling in some])
                self._kept |= zip(some, xi_matrix(spectra, self._lmax, self._lmax, symbol), strict=True)
        out = [self._kept.pop(coupling) for coupling in wanted]
        self._kept |= zip(wanted, out, strict=True)
        while len(self._kept) > self._capacity:
            self._kept.popitem(last=False)
        return out


@dataclass(frozen=True, eq=False)
class _Amplitudes:
    """alpha_kq(l) = (2l + 1) sum_ij c_ij A_k(i) A_q(j), over the terms of one spectrum that have two weights."""

    weights: tuple[PixelMap, PixelMap]
    places: Array  # the row of `values` for each (k, q), and -1 where alpha is zero
    values: Array

    @classmethod
    def of(
        cls, weights: tuple[PixelMap, PixelMap], terms: Sequence[Term], first: Sources, second: Sources
    ) -> "_Amplitudes":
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
        self.statistic, self.filters, self.sources = statistic, filters, sources
        #: for each spectrum, by the numbers of the two sets of sources
        self.amplitudes: list[dict[tuple[int, int], list[_Amplitudes]]] = [defaultdict(list) for _ in statistic.kinds]
        used, groups = np.array([one.amplitudes.any(axis=(0, 3)) for one in sources]), defaultdict(list)

        def weights(term: Term) -> tuple[PixelMap, PixelMap]:
            left, right = statistic.stokes.fields_of(statistic.kinds[term.spectrum])
            return filters[term.i].transform.weight_maps[left], filters[term.j].transform.weight_maps[right]

        for term in statistic.terms:
            for g, h in np.argwhere(np.outer(used[:, term.i, term.x], used[:, term.j, term.y])).tolist():
                groups[term.spectrum, g, h, weights(term)].append(term)
        for (s, g, h, *_), terms in groups.items():
            self.amplitudes[s][g, h].append(_Amplitudes.of(weights(terms[0]), terms, sources[g], sources[h]))


def _couplings(left: str, right: str) -> list[tuple[str, int]]:
    """The 3j symbols and signs with which the two ends of one kind of spectrum meet those of another, in order.

    A weight turns a part of each white field's E into its B, and of its B into minus its E.
    """
    ends = list(zip(left, right, strict=True))
    kept = ("00", "02", "++")[sum("t" not in both for both in ends)], 1
    is_turned = all(set(both) == {"e", "b"} for both in ends)
    return [kept, ("--", 1 if left[0] == left[1] else -1)] if is_turned else [kept]


class AnalyticCovariance:
    """The covariance between two statistics, one pair of spectra at a time."""

    def __init__(
        self, left: ModelledStatistic, right: ModelledStatistic, xi: XiMatrices, anisotropy: NoiseAnisotropy
    ) -> None:
        self._left, self._right, self._shared, self._anisotropy = left, right, xi, anisotropy
        self._shape = left.statistic.bands.lmax + 1, right.statistic.bands.lmax + 1
        self._xi: dict[tuple[Coupling, int | None], Array] = {}
        self._last: tuple[tuple[int, int], _Terms] | None = None

    def _terms(self, s: int, t: int) -> _Terms:
        if self._last is None or self._last[0] != (s, t):
            self._last = (s, t), self._wick_terms(s, t)
        return self._last[1]

    def _wick_terms(self, s: int, t: int) -> _Terms:
        """Wick's theorem on the white fields."""
        terms: dict[tuple[int, Coupling], list[tuple[Array, Array]]] = defaultdict(list)
        key, ours, theirs = (
            self._shared.products.simplified,
            self._left.statistic.kinds[s],
            self._right.statistic.kinds[t],
        )
        for ((g, h), lefts), step in product(self._left.amplitudes[s].items(), (1, -1)):
            first, second = self._left.sources[g], self._left.sources[h]
            rights = self._right.amplitudes[t].get((g, h) if step > 0 else (h, g), [])
            for left, right, (symbol, sign) in product(lefts, rights, _couplings(ours, theirs[::step])):
                places = right.places if step > 0 else right.places.T
                places = places[np.ix_(first.partners, second.partners)] if symbol == "--" else places
                if (shared := (left.places >= 0) & (places >= 0)).any():
                    ends = zip(left.weights, right.weights[::step], (first, second), strict=True)
                    a, b = sorted(key([w, v, *source.variance]) for w, v, source in ends)
                    vectors = sign * left.values[left.places[shared]], right.values[places[shared]]
                    terms[first.is_noise + second.is_noise, (symbol, a, b)].append(vectors)
        return {
            key: (np.concatenate([a for a, _ in own]), np.concatenate([b for _, b in own]))
            for key, own in terms.items()
        }

    def is_quicker_in_bands(self, s: int, t: int) -> bool:
        """Whether `in_bands` can take the place of `block`, and takes fewer multiplications."""
        terms, (left, right) = self._terms(s, t), (self._left.statistic, self._right.statistic)
        if "t" not in left.kinds[s] + right.kinds[t] and self._anisotropy.is_present:
            return False
        integrals = sum(len(alphas) * (1 + (key[1][0] in ("++", "--"))) for key, (alphas, _) in terms.items())
        each = self._shared.integrals.count * (len(left.bands) * len(right.bands) + sum(self._shape))
        return integrals * each <= sum(len(alphas) + _MATRIX_COST for alphas, _ in terms.values()) * math.prod(
            self._shape
        )

    def in_bands(self, s: int, t: int, nparts: int, scales: tuple[Array, Array]) -> Array:
        """`block`, with its first rows and columns scaled, and summed over bands."""
        left, right, integrals = self._left.statistic, self._right.statistic, self._shared.integrals
        down, across = left.band_weights[s].copy(), right.band_weights[t].copy()
        down[: len(scales[0])] *= scales[0]
        across[: len(scales[1])] *= scales[1]
        out, edges = np.zeros((nparts, len(left.bands), len(right.bands))), (left.bands.edges, right.bands.edges)
        for (part, coupling), (alphas, betas) in self._terms(s, t).items():
            measure = integrals.measure(self._shared.spectrum(coupling))
            out[min(part, nparts - 1)] += integrals.between(
                measure, coupling[0], (alphas * down, betas * across), edges
            )
        return out

    def couplings(self) -> list[Coupling]:
        """Those whose matrices its blocks need."""
        spectra = product(range(len(self._left.statistic.kinds)), range(len(self._right.statistic.kinds)))
        return [coupling for s, t in spectra if not self.is_quicker_in_bands(s, t) for _, coupling in self._terms(s, t)]

    def block(self, s: int, t: int, nparts: int, length: int | None = None) -> Array:
        """sum alpha(l) Xi(l, l') beta(l') for the spectra s and t, as (part, l, l'). One part is the sum of all."""
        rows, columns = (min(own, length or own) for own in self._shape)
        out, terms = np.zeros((nparts, rows, columns)), self._terms(s, t)
        missing = list(dict.fromkeys(coupling for _, coupling in terms if (coupling, length) not in self._xi))
        if length is None:
            found = self._shared(missing)
        else:
            found = [xi_matrix(self._shared.spectrum(own), length - 1, length - 1, own[0]) for own in missing]
        self._xi |= {(coupling, length): matrix for coupling, matrix in zip(missing, found, strict=True)}

        def fill(strip: slice) -> None:
            for (part, coupling), (alphas, betas) in terms.items():
                values = alphas.T[strip] @ betas[:, :columns]
                values *= self._xi[coupling, length][strip, :columns]
                out[min(part, nparts - 1), strip] += values

        in_strips(fill, (rows, columns))
        left, right = self._left, self._right
        self._anisotropy.add(out[-1], (left.statistic, s, left.filters), (right.statistic, t, right.filters))
        return out
