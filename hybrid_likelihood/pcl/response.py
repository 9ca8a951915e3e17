"""The mean of the pseudo-C_l (equations 8 and 46), before any mode is projected out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.tiles import in_strips
from ..quadratic.component import Component, CoupledPower, Mean
from ..quadratic.statistic import Statistic, Term
from ..spectra.channels import Pair
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.coupling.matrices import coupling_matrix
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts, variance_on
from ..sphere.stokes import StokesPair

_ROW_COST = 6  # the time of one band of one term as an integral, in that of a row of 3j symbols


def sources_of(kind: str) -> list[tuple[str, str, int]]:
    """The theory spectra that a pseudo-spectrum responds to, each with its kind of 3j symbol and its sign."""
    if "t" in kind:
        return [(kind, "00" if kind == "tt" else "02", 1)]
    return [(kind, "++", 1), (kind.translate(str.maketrans("eb", "be")), "--", 1 if kind[0] == kind[1] else -1)]


def white_noise_bias(one: ObservedMap, weights: Sequence[PixelMap], products: PixelProducts) -> Array:
    """N_l = sum_i sigma_i^2 w_i^2 Omega_i^2 / (4 pi), equation 48, for each row of a map."""
    levels = [
        products.mean([w, w], variance_on(one.grid, field.noise.variance))
        for w, field in zip(weights, one.fields, strict=True)
    ]
    return np.array([levels[one.stokes.field_of(x)] * one.grid.area for x in range(len(one.stokes))])


def _beam_vectors(terms: Sequence[Term], survey: Survey, signal_lmax: int) -> tuple[Array, Array]:
    """(2l + 1) c_ij(l) and b_i(l') b_j(l') of each term."""
    beams = [survey[t.i].transfer(signal_lmax)[:, t.x] * survey[t.j].transfer(signal_lmax)[:, t.y] for t in terms]
    coefficients = np.array([term.coefficient for term in terms])
    return coefficients * (2 * np.arange(coefficients.shape[1]) + 1), np.array(beams)


def beam_factor(terms: Sequence[Term], survey: Survey, signal_lmax: int) -> Array:
    """(2l + 1) sum_ij c_ij(l) b_i(l') b_j(l') over some terms of one spectrum, as (l, l')."""
    coefficients, beams = _beam_vectors(terms, survey, signal_lmax)
    return np.asarray(coefficients.T @ beams)


@dataclass(eq=False)
class _Couplings(ABC):
    """M(l, l') of equation 9 between the weights of some maps, each made when it is first needed."""

    transforms: Sequence[WeightedTransform]  # of each map
    signal_lmax: int
    products: PixelProducts

    def __post_init__(self) -> None:
        self._made: dict[tuple[object, ...], Array] = {}

    def _between(self, i: int, j: int) -> StokesPair:
        return StokesPair(self.transforms[i].stokes, self.transforms[j].stokes)

    def weights(self, i: int, j: int, kind: str) -> list[PixelMap]:
        """The two weights in a spectrum of the maps i and j."""
        first, second = self._between(i, j).fields_of(kind)
        return [self.transforms[i].weight_maps[first], self.transforms[j].weight_maps[second]]

    def _of(self, i: int, j: int, kind: str, make: Callable[..., Array], *arguments: object) -> Array:
        """What `make` gives for the two weights' spectrum."""
        first, second = sorted(self.weights(i, j, kind))
        if (key := (first, second, *arguments)) not in self._made:
            spectrum = self.products.spectrum([first], [second], self.transforms[i].lmax + self.signal_lmax)
            self._made[key] = make(spectrum, *arguments)
        return self._made[key]

    @abstractmethod
    def _times(self, i: int, j: int, kind: str, symbol: str, spectrum: Array) -> Array:
        """M C."""

    @abstractmethod
    def response(self, statistic: Statistic, terms: Sequence[Term], symbol: str, survey: Survey) -> Array:
        """M times `beam_factor`, in bands of l, for some terms that have the same two weights."""

    def coupled(self, i: int, j: int, spectra: Array) -> Array:
        """M S / <w w'> for the spectra S between the maps i and j, (l, X, Y)."""
        stokes, out = self._between(i, j), np.zeros((self.transforms[i].lmax + 1, *spectra.shape[1:]))
        for kind in stokes.cross_spectra:
            for source, symbol, sign in sources_of(kind):
                if (values := spectra[:, *stokes.rows_of(source)]).any():
                    area = max(self.products.mean(self.weights(i, j, kind)), 1e-30)
                    out[:, *stokes.rows_of(kind)] += self._times(i, j, kind, symbol, sign * values / area)
        return out

    def noise(self, i: int, one: ObservedMap) -> tuple[list[Array], Array]:
        """The coupled spectrum of each coloured part of a map's noise, and the pseudo-spectrum of all its noise.

        Each is (l, nrows).
        """
        transform = self.transforms[i]
        total = np.tile(white_noise_bias(one, transform.weight_maps, self.products), (transform.lmax + 1, 1))
        coupled = []
        for source in one.noise.coloured:
            couplings, place = self, i
            if not source.is_even:
                couplings, place = replace(self, transforms=[transform.after(source.envelopes, self.products)]), 0
            coupled.append(couplings.coupled(place, place, source.matrices(self.signal_lmax)).diagonal(0, 1, 2))
            norms = [self.products.mean(couplings.weights(place, place, 2 * x)) for x in one.stokes.harmonics]
            total += coupled[-1] * norms
        return coupled, total


class _Matrices(_Couplings):
    """As matrices of single multipoles."""

    def _matrix(self, i: int, j: int, kind: str, symbol: str) -> Array:
        return self._of(i, j, kind, coupling_matrix, self.transforms[i].lmax, self.signal_lmax, symbol)

    def _times(self, i: int, j: int, kind: str, symbol: str, spectrum: Array) -> Array:
        return np.asarray(self._matrix(i, j, kind, symbol) @ spectrum)

    def response(self, statistic: Statistic, terms: Sequence[Term], symbol: str, survey: Survey) -> Array:
        (s, i, _, j, _, _), (coefficients, beams) = terms[0], _beam_vectors(terms, survey, self.signal_lmax)
        matrix = self._matrix(i, j, statistic.kinds[s], symbol)[: coefficients.shape[1]]
        out = np.empty(matrix.shape)
        in_strips(lambda rows: np.multiply(coefficients.T[rows] @ beams, matrix[rows], out=out[rows]), out.shape)
        return statistic.bin(s, out)


@dataclass(eq=False)
class _Integrals(_Couplings):
    """As integrals over angles, which cost less for wide bands."""

    integrals: AngleIntegrals

    def _times(self, i: int, j: int, kind: str, symbol: str, spectrum: Array) -> Array:
        measure = self._of(i, j, kind, self.integrals.measure)
        return self.integrals.times(measure, symbol, (2 * np.arange(len(spectrum)) + 1) * spectrum)

    def response(self, statistic: Statistic, terms: Sequence[Term], symbol: str, survey: Survey) -> Array:
        (s, i, _, j, _, _), (coefficients, beams) = terms[0], _beam_vectors(terms, survey, self.signal_lmax)
        measure = self._of(i, j, statistic.kinds[s], self.integrals.measure)
        rows = self.integrals.rows(measure, symbol, coefficients * statistic.band_weights[s], statistic.bands.edges)
        return np.asarray(np.einsum("btl,tl->bl", rows, beams * (2 * np.arange(beams.shape[1]) + 1)))


def _add_response(
    out: Array, statistic: Statistic, among: set[WeightedTransform], couplings: _Couplings, survey: Survey
) -> None:
    """Add M(l, l') times the beams, equation 8, for the terms whose two filters are just those in `among`."""
    filters, groups = couplings.transforms, {}  # type: ignore[var-annotated]
    for term in statistic.terms:
        if {filters[term.i], filters[term.j]} == among:
            groups.setdefault((term.spectrum, filters[term.i]), []).append(term)
    for (s, _), terms in groups.items():
        kinds = statistic.kinds
        for source, symbol, sign in sources_of(kinds[s]):
            target = out[statistic.block(s), kinds.index(source if source in kinds else source[::-1])]
            (np.add if sign > 0 else np.subtract)(
                target, couplings.response(statistic, terms, symbol, survey), out=target
            )


def _noise_bias(statistic: Statistic, levels: Mapping[int, Array]) -> Array:
    """The mean of the statistic from noise with each map's pseudo-spectra (l, nrows): equation 47."""
    out = np.zeros(statistic.band_weights.shape)
    for s, i, x, j, y, coefficient in statistic.terms:
        if (i, x) == (j, y):
            out[s] += coefficient * (2 * np.arange(len(coefficient)) + 1) * levels[i][: len(coefficient), x]
    return statistic.bin_all(out)


def _filter_pairs(
    filters: Sequence[WeightedTransform],
) -> Iterator[tuple[set[WeightedTransform], list[tuple[int, int]]]]:
    """Each set of one or two filters, with the maps i <= j that have them."""
    maps = list(combinations_with_replacement(range(len(filters)), 2))
    for among in map(set, combinations_with_replacement(dict.fromkeys(filters), 2)):
        yield among, [(i, j) for i, j in maps if {filters[i], filters[j]} == among]


def pcl_means(
    component: Component,
    survey: Survey,
    fiducial: SkyModel,
    signal_lmax: int,
    products: PixelProducts,
) -> tuple[dict[Pair, Mean], CoupledPower]:
    """Each pair's response and noise bias, and the coupled spectra from which the covariance is modelled."""
    statistics = component.statistics
    responses = {pair: np.zeros((s.size, len(s.kinds), signal_lmax + 1)) for pair, s in statistics.items()}
    signal, noise, levels = {}, {}, {}
    patches, transforms = set(survey.patches()), [f.transform for f in component.filters]
    lmax, rows = transforms[0].lmax, max(len(s.bands) * len(s.terms) / len(s.kinds) for s in statistics.values())
    integrals = AngleIntegrals(lmax, signal_lmax, lmax + signal_lmax) if _ROW_COST * rows < lmax else None
    for among, maps in _filter_pairs(transforms):
        given = transforms, signal_lmax, products
        couplings = _Matrices(*given) if integrals is None else _Integrals(*given, integrals)
        for pair, statistic in statistics.items():
            _add_response(responses[pair], statistic, among, couplings, survey)
        for i, j in maps:
            if i == j or {i, j} <= patches:
                signal[i, j] = couplings.coupled(i, j, fiducial.seen(survey[i], survey[j], signal_lmax))
            if i == j:
                noise[i], levels[i] = couplings.noise(i, survey[i])
    means = {pair: Mean(responses[pair], _noise_bias(statistic, levels)) for pair, statistic in statistics.items()}
    return means, CoupledPower(signal, noise, levels)
