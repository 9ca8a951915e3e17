"""The analytic covariance of statistics whose filters act locally (Efstathiou 2004, equations 15a and 49 to 51).

Each filtered map is modelled as a sum of independent white fields g_k (see `sources`):

    u_i(lm) = sum_k A_ik(l) [w_i sigma_k g_k](lm)

w_i is the map's weight, sigma_k^2 is the field's variance map, and the brackets are a harmonic transform. Wick's
theorem then makes the covariance of two statistics a sum of terms

    alpha_kq(l) Xi(l, l') beta_kq(l'),    alpha_kq(l) = (2l + 1) sum_ij c_ij(l) A_ik(l) A_jq(l)

where beta is the other statistic's alpha, and Xi couples by the cross-spectrum of w_i w_i' sigma_k^2 with
w_j w_j' sigma_q^2. Xi has the 3j symbols of the fields' spins, so the result is exact for white noise.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..filters.filter import Filter
from ..parallel.tiles import in_strips
from ..quadratic.statistic import Statistic, Term
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import Product
from .anisotropy import NoiseAnisotropy, WeightedSpectrum
from .sources import Sources
from .xi_matrices import Coupling, XiMatrices

_MATRIX_COST = 350  # the time for an element of Xi, and for the passes over it, in multiplications
_SYMBOLS_BY_POLARISED_ENDS = ("00", "02", "++")
_SYMBOLS_WITH_TWO_INTEGRALS = ("++", "--")


@dataclass(frozen=True, eq=False)
class _Amplitudes:
    """alpha_kq(l) for the terms of one spectrum that have the same two weights, with k and q each in one `Sources`.

    Attributes
    ----------
    weights
        w_i and w_j.
    places : (nfields, nfields') integer array
        The row of `values` for each k and q, or -1 if that alpha is zero.
    values : (n, lmax + 1) array
    """

    weights: tuple[PixelMap, PixelMap]
    places: Array
    values: Array

    @classmethod
    def of(
        cls, weights: tuple[PixelMap, PixelMap], terms: Sequence[Term], first: Sources, second: Sources
    ) -> "_Amplitudes":
        length = len(terms[0].coefficient)
        left = np.array([first.amplitudes[:length, term.i, term.x] * term.coefficient[:, None] for term in terms])
        right = np.array([second.amplitudes[:length, term.j, term.y] for term in terms])  # (term, l, q)
        k, q = np.nonzero(np.abs(left).max(axis=1).T @ np.abs(right).max(axis=1))
        places = np.full((left.shape[2], right.shape[2]), -1)
        places[k, q] = np.arange(len(k))
        values = np.einsum("tln,tln->nl", left[..., k], right[..., q]) * (2 * np.arange(length) + 1)
        return cls(weights, places, np.ascontiguousarray(values))

    def exchanged(self) -> "_Amplitudes":
        """Return the same amplitudes with the two ends of the spectrum exchanged."""
        return _Amplitudes((self.weights[1], self.weights[0]), self.places.T, self.values)


class ModelledStatistic:
    """A statistic, written in terms of the white fields.

    Attributes
    ----------
    statistic, filters
        The statistic, and each map's filter.
    sources
        The sets of white fields, with the amplitudes that they have in this statistic's component.
    amplitudes
        For each spectrum, its alphas. They are keyed by the positions in `sources` of the sets that hold k and q.
    """

    def __init__(self, statistic: Statistic, filters: Sequence[Filter], sources: Sequence[Sources]) -> None:
        self.statistic = statistic
        self.filters = filters
        self.sources = sources

        is_in_row = np.array([fields.amplitudes.any(axis=(0, 3)) for fields in sources])  # (set, map, row)
        grouped_terms = defaultdict(list)
        for term in statistic.terms:
            first_sets = np.flatnonzero(is_in_row[:, term.i, term.x]).tolist()
            second_sets = np.flatnonzero(is_in_row[:, term.j, term.y]).tolist()
            for sets in product(first_sets, second_sets):
                grouped_terms[term.spectrum, sets, self._weights(term)].append(term)

        self.amplitudes: list[dict[tuple[int, int], list[_Amplitudes]]] = [{} for _ in statistic.kinds]
        for (spectrum, sets, weights), terms in grouped_terms.items():
            alphas = _Amplitudes.of(weights, terms, sources[sets[0]], sources[sets[1]])
            self.amplitudes[spectrum].setdefault(sets, []).append(alphas)

    def _weights(self, term: Term) -> tuple[PixelMap, PixelMap]:
        first_field, second_field = self.statistic.stokes.fields_of(self.statistic.kinds[term.spectrum])
        first_weight = self.filters[term.i].transform.weight_maps[first_field]
        second_weight = self.filters[term.j].transform.weight_maps[second_field]
        return first_weight, second_weight

    def spectrum(self, number: int) -> WeightedSpectrum:
        """Return one of the statistic's spectra, with the filters of its maps."""
        terms = [term for term in self.statistic.terms if term.spectrum == number]
        return WeightedSpectrum(self.statistic.kinds[number], terms, self.filters)


def _couplings(left: str, right: str) -> list[tuple[str, int]]:
    """List the 3j symbols and signs with which two kinds of spectrum, such as "te" and "ee", are coupled.

    The first end of one spectrum meets the first end of the other, and the second meets the second. A weight keeps
    most of a white field's E as E. It also turns a part of E into B, and of B into minus E, which gives the "--".
    """
    meetings = [first + second for first, second in zip(left, right, strict=True)]
    polarised_ends = sum("t" not in meeting for meeting in meetings)
    couplings = [(_SYMBOLS_BY_POLARISED_ENDS[polarised_ends], 1)]
    if all(meeting in ("eb", "be") for meeting in meetings):
        couplings.append(("--", 1 if meetings[0] == meetings[1] else -1))
    return couplings


class _WickTerm(NamedTuple):
    """sum_n alpha_n(l) Xi(l, l') beta_n(l'), for one Xi in one part of the covariance."""

    part: int  # 0 for the signal, 1 for signal times noise, and 2 for the noise
    coupling: Coupling
    alphas: Array  # (n, lmax + 1)
    betas: Array  # (n, lmax' + 1)


class AnalyticCovariance:
    """The analytic covariance between two statistics, for one spectrum s of the left and t of the right at a time."""

    def __init__(
        self, left: ModelledStatistic, right: ModelledStatistic, xi: XiMatrices, anisotropy: NoiseAnisotropy
    ) -> None:
        self._left = left
        self._right = right
        self._xi = xi
        self._anisotropy = anisotropy
        self._shape = left.statistic.bands.lmax + 1, right.statistic.bands.lmax + 1
        # Every Xi that has been used, by its coupling and any shorter length. Many pairs of spectra share each.
        self._matrices: dict[tuple[Coupling, int | None], Array] = {}
        # The terms are large, so only those of the last two spectra are kept.
        self._last_terms: dict[tuple[int, int], list[_WickTerm]] = {}

    def _contractions(self, s: int, t: int) -> Iterator[tuple[tuple[int, int], _Amplitudes, _Amplitudes, str]]:
        """Yield Wick's pairings of the ends of the spectrum s with the ends of the spectrum t.

        Each is two sets of white fields, the left's amplitudes in those sets, and the right's amplitudes and kind of
        spectrum. The right's ends are in the order in which they meet the left's.
        """
        kind = self._right.statistic.kinds[t]
        right_amplitudes = self._right.amplitudes[t]
        for sets, left_amplitudes in self._left.amplitudes[s].items():
            for left, right in product(left_amplitudes, right_amplitudes.get(sets, [])):
                yield sets, left, right, kind
            for left, right in product(left_amplitudes, right_amplitudes.get((sets[1], sets[0]), [])):
                yield sets, left, right.exchanged(), kind[::-1]

    def _pattern(self, fields: Sources, weights: list[PixelMap]) -> Product:
        """Return the maps whose product is the local covariance of some white fields under two weights."""
        if fields.is_at_edges:
            weights = [self._xi.edges_of(weight) for weight in weights]
        return self._xi.products.simplified([*weights, *fields.variance])

    def _wick_terms(self, s: int, t: int) -> list[_WickTerm]:
        """Apply Wick's theorem to the white fields, and gather the terms that have the same part and Xi."""
        alphas = defaultdict(list)
        betas = defaultdict(list)
        for sets, left, right, right_kind in self._contractions(s, t):
            first, second = (self._left.sources[number] for number in sets)
            part = [first.is_noise, second.is_noise].count(True)
            for symbols, sign in _couplings(self._left.statistic.kinds[s], right_kind):
                right_places = right.places
                if symbols == "--":  # each white field of the left meets its partner in the right: E meets B
                    right_places = right_places[np.ix_(first.partners, second.partners)]
                is_shared = (left.places >= 0) & (right_places >= 0)
                if not is_shared.any():
                    continue
                first_maps = self._pattern(first, [left.weights[0], right.weights[0]])
                second_maps = self._pattern(second, [left.weights[1], right.weights[1]])
                key = part, Coupling(symbols, *sorted([first_maps, second_maps]))
                alphas[key].append(sign * left.values[left.places[is_shared]])
                betas[key].append(right.values[right_places[is_shared]])
        return [_WickTerm(*key, np.concatenate(alphas[key]), np.concatenate(betas[key])) for key in alphas]

    def _terms(self, s: int, t: int) -> list[_WickTerm]:
        if (s, t) not in self._last_terms:
            self._last_terms = {(s, t): self._wick_terms(s, t)}
        return self._last_terms[s, t]

    def is_quicker_in_bands(self, s: int, t: int) -> bool:
        """Tell whether `in_bands` can take the place of `block`, and needs fewer multiplications."""
        left = self._left.statistic
        right = self._right.statistic
        if self._anisotropy.affects(left.kinds[s], right.kinds[t]):
            return False

        nintegrals = 0
        cost_per_element = 0
        for term in self._terms(s, t):
            integrals_per_vector = 2 if term.coupling.symbols in _SYMBOLS_WITH_TWO_INTEGRALS else 1
            nintegrals += integrals_per_vector * len(term.alphas)
            cost_per_element += len(term.alphas) + _MATRIX_COST
        cost_per_integral = self._xi.integrals.count * (len(left.bands) * len(right.bands) + sum(self._shape))
        return nintegrals * cost_per_integral <= cost_per_element * math.prod(self._shape)

    def in_bands(self, s: int, t: int, nparts: int, scales: tuple[Array, Array]) -> Array:
        """Sum `block` over bands, by an integral over angles that never forms Xi.

        Parameters
        ----------
        s, t, nparts : int
            As in `block`.
        scales : two arrays
            Factors on the block's first rows, from l = 0, and on its first columns.

        Returns
        -------
        (nparts, nbands, nbands') array
        """
        left = self._left.statistic
        right = self._right.statistic
        row_scales, column_scales = scales
        row_weights = left.band_weights[s].copy()
        row_weights[: len(row_scales)] *= row_scales
        column_weights = right.band_weights[t].copy()
        column_weights[: len(column_scales)] *= column_scales

        integrals = self._xi.integrals
        edges = left.bands.edges, right.bands.edges
        covariance = np.zeros((nparts, len(left.bands), len(right.bands)))
        for term in self._terms(s, t):
            measure = integrals.measure(self._xi.spectrum(term.coupling))
            vectors = term.alphas * row_weights, term.betas * column_weights
            covariance[min(term.part, nparts - 1)] += integrals.between(measure, term.coupling.symbols, vectors, edges)
        return covariance

    def couplings(self) -> list[Coupling]:
        """List the matrices Xi that the blocks of all the spectra will need."""
        couplings = []
        for s, t in np.ndindex(len(self._left.statistic.kinds), len(self._right.statistic.kinds)):
            if not self.is_quicker_in_bands(s, t):
                couplings += [term.coupling for term in self._terms(s, t)]
        return couplings

    def _matrices_of(self, terms: Sequence[_WickTerm], length: int | None) -> list[Array]:
        """Return each term's Xi: whole, or with only `length` rows and columns."""
        couplings = dict.fromkeys(term.coupling for term in terms)
        missing = [coupling for coupling in couplings if (coupling, length) not in self._matrices]
        if length is None:
            new_matrices = self._xi.matrices(missing)
        else:
            new_matrices = [self._xi.corner(coupling, length) for coupling in missing]
        for coupling, matrix in zip(missing, new_matrices, strict=True):
            self._matrices[coupling, length] = matrix
        return [self._matrices[term.coupling, length] for term in terms]

    def block(self, s: int, t: int, nparts: int, length: int | None = None) -> Array:
        """Compute the covariance between two spectra by multipole (Efstathiou 2004, equations 15a and 49 to 51).

            Cov(q_l, q'_l') = sum alpha(l) Xi(l, l') beta(l')

        Parameters
        ----------
        s, t : int
            The spectrum of the left statistic and that of the right one, as positions in their `kinds`.
        nparts : int
            3 for the signal, signal-noise and noise terms apart, or 1 for their sum.
        length : int, optional
            How many multipoles are wanted, from l = 0. By default, all that the statistics have.

        Returns
        -------
        (nparts, lmax + 1, lmax' + 1) array
            In the square of the statistics' unit, which is uK^4 for the CMB.
        """
        nrows, ncolumns = (size if length is None else min(size, length) for size in self._shape)
        terms = self._terms(s, t)
        matrices = self._matrices_of(terms, length)
        covariance = np.zeros((nparts, nrows, ncolumns))

        def fill(rows: slice) -> None:
            for term, xi in zip(terms, matrices, strict=True):
                values = term.alphas.T[rows] @ term.betas[:, :ncolumns]
                values *= xi[rows, :ncolumns]
                covariance[min(term.part, nparts - 1), rows] += values

        in_strips(fill, (nrows, ncolumns))
        self._anisotropy.add_covariance(self._left.spectrum(s), self._right.spectrum(t), out=covariance[-1])
        return covariance
