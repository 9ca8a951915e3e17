"""The stage "terms" by simulation, where the stand-in's own covariance needed simulations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from ....arrays import Array, consecutive_slices
from ....bandpowers.shared.source_covariance import term_pairs
from ....covariance.sampled import SumOfSquares, block_size, with_control_variates, with_known_block
from ....model.draws import SkyDraws
from ....parallel.sharing import run_share_of_rank, sum_over_ranks_in_place
from ....plan.weight_maps import transform_weights
from ....qml.component import NAME as QML
from ....quadratic.component import Component
from ....quadratic.stacks import (
    Stacks,
    between_independent_maps,
    stack_simulations,
    stack_size,
    statistic_of_products,
    summed_products,
)
from ....spectra.theory import stack_kinds
from ....sphere.pixels.products import PixelProducts
from ...filters import low_multipoles
from ...means import means_with_closed_form, weights_with_closed_form
from ..design import Design
from .closed_form import exact_blocks, qml_noise_terms
from .tensors import TermMoments, empty_tensors, propagated, rebinned_weights
from .terms import STAND_IN, Terms, for_maps


class _TermSampler:
    """Simulates each term, and adds up the samples of its mean and of the covariance of every two."""

    def __init__(self, design: Design, terms: Terms) -> None:
        self._terms = terms
        self._components: Sequence[Component] = list(design.moments.components.values())
        self._dtype = np.float32 if design.plan.allows_single else np.float64
        self._draws = [
            SkyDraws(terms.analysis([number]), design.plan.signal_lmax, stream=number + 1)
            for number in range(len(terms))
        ]
        self.rows = consecutive_slices({c.name: c.statistics[STAND_IN].size for c in self._components})
        self.nrows = sum(component.statistics[STAND_IN].size for component in self._components)
        self._squares = [SumOfSquares(self.nrows) for _ in term_pairs(len(terms))]
        self._sums = np.zeros((len(terms), self.nrows))

    def _block_size(self, nsimulations: int) -> int:
        words = np.dtype(self._dtype).itemsize // 4
        return block_size(
            words * len(self._terms) * stack_size(self._components), 2 * words * self.nrows, nsimulations, 0
        )

    def _next_maps(self, count: int) -> list[Iterator[list[Array]]]:
        """The next `count` simulations of each term, which are made as they are read."""
        by_term = zip(self._draws, self._terms.is_noise, strict=True)
        return [draws.noises(count) if is_noise else draws.signals(count) for draws, is_noise in by_term]

    def _simulate(self, number: int, maps: Iterator[list[Array]], count: int) -> Stacks:
        stacks = stack_simulations(self._components, maps, count, self._dtype)
        for component in self._components:
            products = summed_products(stacks[component.name], stacks[component.name])
            self._sums[number, self.rows[component.name]] += statistic_of_products(
                component.statistics[STAND_IN], products
            )
        return stacks

    def _add_block(self, maps_by_term: list[Iterator[list[Array]]], count: int) -> None:
        """Pair each of `count` simulations of each term with all the others."""
        stacks = [self._simulate(number, maps, count) for number, maps in enumerate(maps_by_term)]
        for squares, (g, h) in zip(self._squares, term_pairs(len(self._terms)), strict=True):
            samples = [
                between_independent_maps(
                    component.statistics[STAND_IN], stacks[g][component.name][0], stacks[h][component.name][0]
                )
                for component in self._components
            ]
            squares.add(np.concatenate(samples))

    def run(self, nsimulations: int) -> tuple[Array, list[Array]]:
        """The mean of each term, (nterms, rows), and the covariance (rows, rows) for each of `term_pairs`."""
        count = self._block_size(nsimulations)
        blocks = [self._next_maps(count) for _ in range(0, nsimulations, count)]
        run_share_of_rank(partial(self._add_block, count=count), blocks, "Simulating the terms", at_once=1)
        sum_over_ranks_in_place([self._sums])
        nsamples = len(blocks) * count * (count - 1)
        return self._sums / (len(blocks) * count), [squares.finish(1 / nsamples) for squares in self._squares]


def _predicted_means(design: Design, terms: Terms, number: int, products: PixelProducts) -> dict[str, Array]:
    """A term's mean in each component as the response gives it, or for a noise in closed form where there is one."""
    analysis = terms.analysis([number])
    if terms.is_noise[number]:
        components = {name: for_maps(component, 1, [STAND_IN]) for name, component in design.filters.items()}
        means = means_with_closed_form(analysis, replace(design.plan, weight_ends={}), components, products).means
        return {name: by_pair[STAND_IN].noise_bias for name, by_pair in means.items()}
    predicted = {}
    for name, component in design.moments.components.items():
        response = design.moments.means[name][STAND_IN].response
        spectra = stack_kinds(analysis.fiducial.of(STAND_IN), component.statistics[STAND_IN].kinds, response.shape[2])
        predicted[name] = np.tensordot(response, spectra, 2)
    return predicted


def _with_exact_qml(
    design: Design, terms: Terms, covariances: list[Array], rows: slice, products: PixelProducts
) -> tuple[list[Array], dict[int, Array]]:
    """The covariances with the QML's exact ones in its `rows`, and the QML's exact mean of each noise term."""
    qml = design.filters[QML]
    low = low_multipoles(terms.analysis(range(len(terms))), design.plan, products)
    corners = exact_blocks(design, terms, low)[QML, QML].values
    exact = [qml.statistics[STAND_IN].bin_both(corner) for corner in corners]
    variances = {g: block.diagonal() for (g, h), block in zip(term_pairs(len(terms)), exact, strict=True) if g == h}
    improved = [
        with_known_block(sampled, np.r_[rows], block) for sampled, block in zip(covariances, exact, strict=True)
    ]
    return improved, qml_noise_terms(qml, terms, low, variances)


def sampled_terms(design: Design, terms: Terms, products: PixelProducts) -> TermMoments:
    """`closed_form_terms` from as many simulations of each term as the stand-in needed."""
    assert design.combination.sampling is not None
    sampler = _TermSampler(design, terms)
    means, covariances = sampler.run(design.combination.sampling.skies)
    rows = sampler.rows
    transform_weights(terms.reduced, design.plan, products)
    known_names = weights_with_closed_form(terms.reduced.survey, design.plan)
    qml_biases: dict[int, Array] = {}
    if QML in design.plan.exact_components:
        with_exact_qml, qml_biases = _with_exact_qml(design, terms, covariances, rows[QML], products)
        if not design.plan.is_exact_block_rough:
            covariances = with_exact_qml
        known_names.append(QML)

    tensors = empty_tensors(design, len(terms))
    for place, covariance in enumerate(covariances):
        blocks = {(a, b): covariance[rows[a], rows[b]] for a, b in combinations_with_replacement(rows, 2)}
        for stack, estimator in zip(tensors, design.estimators[STAND_IN], strict=True):
            stack[place] = propagated(rebinned_weights(estimator, estimator.solution.weights), blocks)

    shifts: dict[str, dict[int, Array]] = {name: {} for name in rows}
    for number, mean in enumerate(means):
        predicted = _predicted_means(design, terms, number, products)
        if number in qml_biases:
            predicted[QML] = qml_biases[number]
        if known_names:
            known_rows = np.r_[*(rows[name] for name in known_names)]
            covariance = covariances[term_pairs(len(terms)).index((number, number))]
            known = np.concatenate([predicted[name] for name in known_names])
            (mean,) = with_control_variates(mean[None], covariance, known_rows, known[None])
        for name in rows:
            true_mean = predicted[name] if name in known_names else mean[rows[name]]
            shifts[name][number] = true_mean if terms.is_noise[number] else true_mean - predicted[name]
    return TermMoments(tensors, shifts)
