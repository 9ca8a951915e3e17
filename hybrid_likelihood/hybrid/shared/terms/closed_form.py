"""The stage "terms" in closed form: exact at low multipoles, and analytic above."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....arrays import Array
from ....bandpowers.shared.source_covariance import term_pairs
from ....covariance.anisotropy import NoiseAnisotropy
from ....covariance.exact import ExactBlock, Parts, exact_moments, exact_response
from ....covariance.joint import CovarianceModel, JointCovariance
from ....covariance.sources import white_sources
from ....covariance.xi_matrices import XiMatrices, product_lmax
from ....filters.covariance import PseudoCovariance
from ....filters.low_multipoles import LowMultipoles
from ....filters.weighted import WeightedTransform
from ....model.analysis import Analysis
from ....parallel.sharing import map_over_ranks
from ....plan.memory import xi_capacity
from ....plan.weight_maps import transform_weights
from ....qml.response import qml_noise_biases
from ....quadratic.component import Component, CoupledPower, Mean
from ....quadratic.folding import with_folded_power
from ....sphere.pixels.products import PixelProducts
from ...filters import low_multipoles
from ...means import means_of_all_weights
from ...results import CouplingMeans
from ..design import Design
from .tensors import TermMoments, empty_tensors, propagated, rebinned_weights
from .terms import STAND_IN, Terms, for_maps

#: The pair of an analysis of two terms.
BETWEEN_TERMS = (0, 1)

_Variances = dict[int, dict[str, Array]]  # of each term's own statistic in each component, (rows,)


def exact_blocks(design: Design, terms: Terms, low: LowMultipoles) -> dict[tuple[str, str], ExactBlock]:
    """The exact covariance of the stand-in's statistics, with a part for each two terms. `low` has a map of each."""

    def covariance(
        term: int, left: WeightedTransform, _: int, right: WeightedTransform, __: int
    ) -> PseudoCovariance | None:
        return (low.noise if terms.is_noise[term] else low.signal)(left, term, right, term)

    places = {pair: place for place, pair in enumerate(term_pairs(len(terms)))}
    parts = Parts([partial(covariance, term) for term in range(len(terms))], places, has_independent_ends=True)
    _, blocks = exact_moments([design.filters[name] for name in design.plan.exact_components], low, parts)
    return blocks


def _of_two_maps(power: CoupledPower, first: int, second: int) -> CoupledPower:
    """The coupled spectra of independent copies of two maps."""

    def of_copies(spectra: Mapping[tuple[int, int], Array]) -> dict[tuple[int, int], Array]:
        return {
            (0, 0): spectra[first, first],
            (0, 1): np.zeros_like(spectra[first, first]),
            (1, 1): spectra[second, second],
        }

    noise = {0: power.noise[first], 1: power.noise[second]}
    pseudo_noise = {0: power.pseudo_noise[first], 1: power.pseudo_noise[second]}
    return CoupledPower(of_copies(power.signal), of_copies(power.leaked_e), noise, pseudo_noise)


@dataclass(frozen=True, eq=False)
class _TermCovariance:
    """Makes the covariance of the stand-in's statistics between a source of one term and a source of another."""

    design: Design
    terms: Terms
    exact: Mapping[tuple[str, str], ExactBlock]
    coupled_power: Mapping[str, CoupledPower]
    xi: XiMatrices

    def blocks(self, g: int, h: int) -> dict[tuple[str, str], Array]:
        """The blocks (rows, rows') between the components."""
        place = term_pairs(len(self.terms)).index((g, h))
        corners = {
            ((a, BETWEEN_TERMS), (b, BETWEEN_TERMS)): block.values[place : place + 1]
            for (a, b), block in self.exact.items()
        }
        survey = self.terms.analysis([g, h]).survey
        products = self.xi.products
        powers = [_of_two_maps(power, g, h) for power in self.coupled_power.values()]
        sources = white_sources(survey, powers, products) if powers else []
        model = CovarianceModel(corners, dict(zip(self.coupled_power, sources, strict=True)))

        components = [for_maps(component, 2, [BETWEEN_TERMS]) for component in self.design.moments.components.values()]
        means = {component.name: {BETWEEN_TERMS: Mean(np.zeros(0), np.zeros(0))} for component in components}
        joint = JointCovariance(components, means, model, self.xi, NoiseAnisotropy(survey, products))
        names = list(self.design.plan.pairs[STAND_IN].roles)
        return {key: block[0] for key, block in joint.of_pair(names, BETWEEN_TERMS, 1).items()}

    def results(self, two_terms: tuple[int, int]) -> tuple[list[Array], dict[str, Array]]:
        """T^gh of each estimator, and the variances of each component's statistic."""
        g, h = two_terms
        blocks = self.blocks(g, h)
        tensors = []
        for estimator in self.design.estimators[STAND_IN]:
            # The analytic model of the noise alone is exact. It does not need the weights that make up for leaked sky.
            weights = estimator.solution.weights if self.terms.is_noise[g] else estimator.solution.covariance_weights
            tensors.append(propagated(rebinned_weights(estimator, weights), blocks))
        return tensors, {a: block.diagonal().copy() for (a, b), block in blocks.items() if a == b}


def qml_noise_terms(
    qml: Component, terms: Terms, low: LowMultipoles, variances: Mapping[int, Array]
) -> dict[int, Array]:
    """The mean of each noise term in the QML's statistic, given each term's `variances` (rows,) in that statistic."""
    numbers = np.flatnonzero(terms.is_noise).tolist()
    if not numbers:
        return {}
    of_terms = for_maps(qml, len(terms), [(number, number) for number in numbers])
    most_bias = terms.reduced.options.most_bias
    allowed = {(number, number): most_bias * np.sqrt(variances[number]) for number in numbers}
    by_pair = qml_noise_biases(of_terms, exact_response(of_terms, low), low, allowed)
    return {number: by_pair[number, number][0] for number in numbers}


def _noise_biases(
    design: Design, terms: Terms, low: LowMultipoles, coupling: CouplingMeans, variances: _Variances
) -> dict[str, dict[int, Array]]:
    """The mean of each noise term's statistic in each component."""
    numbers = np.flatnonzero(terms.is_noise).tolist()
    biases: dict[str, dict[int, Array]] = {}
    for name, component in design.filters.items():
        if name in coupling.means:
            biases[name] = {number: coupling.means[name][number, number].noise_bias for number in numbers}
        else:
            by_term = {number: variances[number][name] for number in numbers}
            biases[name] = qml_noise_terms(component, terms, low, by_term)
    return biases


def _folded_power(design: Design, terms: Terms, variances: _Variances) -> dict[str, dict[int, Array]]:
    """What the response misses of each sky term's power that the averaging of pixels has folded back."""
    numbers = range(len(terms.sky))
    analysis = terms.analysis(numbers)
    pairs = [(number, number) for number in numbers]
    components = [for_maps(component, len(numbers), pairs) for component in design.moments.components.values()]
    means = {}
    allowed = []
    for component in components:
        response = design.moments.means[component.name][STAND_IN].response
        means[component.name] = dict.fromkeys(pairs, Mean(response, np.zeros(len(response))))
        # No combination of the maps has less noise than their coaddition.
        noise_variances = [
            variances[len(numbers) + place][component.name] / np.sum(1 / term.levels[term.levels > 0]) ** 2
            for place, term in enumerate(terms.noise)
        ]
        floor = np.min(noise_variances, axis=0) / len(noise_variances) ** 2 if noise_variances else 0
        errors = {(number, number): np.sqrt(variances[number][component.name] + floor) for number in numbers}
        allowed.append({pair: analysis.options.most_bias * sigma for pair, sigma in errors.items()})
    means = with_folded_power(components, means, analysis.survey, analysis.fiducial, allowed)
    return {name: {pair[0]: mean.noise_bias for pair, mean in by_pair.items()} for name, by_pair in means.items()}


def _coupling_means(design: Design, terms: Terms, analysis: Analysis, products: PixelProducts) -> CouplingMeans:
    """Each PCL weight's coupled spectra of all the terms, and its means of the noise terms."""
    pairs = [(number, number) for number in np.flatnonzero(terms.is_noise).tolist()] or [STAND_IN]
    components = {name: for_maps(component, len(terms), pairs) for name, component in design.filters.items()}
    transform_weights(terms.reduced, design.plan, products)
    return means_of_all_weights(analysis, replace(design.plan, weight_ends={}), components, products)


def closed_form_terms(design: Design, terms: Terms, products: PixelProducts) -> TermMoments:
    """The covariance between the sources of every two terms, and the means that the response does not give."""
    plan = design.plan
    analysis = terms.analysis(range(len(terms)))
    coupling = _coupling_means(design, terms, analysis, products)
    low = low_multipoles(analysis, plan, products)
    xi = XiMatrices(products, plan.lmax, xi_capacity(plan))
    covariance = _TermCovariance(design, terms, exact_blocks(design, terms, low), coupling.coupled_power, xi)
    products.trim(product_lmax(plan.lmax))

    tensors = empty_tensors(design, len(terms))
    variances: _Variances = {}
    pairs = term_pairs(len(terms))
    results = map_over_ranks(covariance.results, pairs, "Covariance of the terms")
    for place, ((g, h), (by_estimator, by_component)) in enumerate(zip(pairs, results, strict=True)):
        for stack, tensor in zip(tensors, by_estimator, strict=True):
            stack[place] = tensor
        if g == h:
            variances[g] = by_component

    shifts = _noise_biases(design, terms, low, coupling, variances)
    stand_in = terms.reduced.survey[0]
    if stand_in.fine_nside and terms.sky:
        for name, by_term in _folded_power(design, terms, variances).items():
            shifts[name] |= by_term
    return TermMoments(tensors, shifts, shift_lmin=3 * stand_in.nside)
