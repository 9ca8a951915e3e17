"""The estimators that were designed for the stand-ins, and what each pair of channels takes from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, rows_of_blocks
from ...bandpowers.shared.channel_beams import ChannelBeams, PairView
from ...bandpowers.shared.rebinning import Rebinning, covered_bands
from ...model.analysis import Analysis
from ...plan.plan import Plan, with_precision_of
from ...plan.shared.sharing import Sharing
from ...plan.shared.stand_in import held_above
from ...quadratic.component import Component
from ...quadratic.statistic import Statistic
from ...spectra.channels import Pair
from ..results import Combination, Components, Moments, Solution

HYBRID = "hybrid"
COMPONENT = "component"
CONVOLVED = "convolved"


@dataclass(frozen=True, eq=False)
class SharedEstimator:
    """One estimator of a pair of stand-ins: the `HYBRID`, or a `COMPONENT`, or a component that is still `CONVOLVED`.

    Attributes
    ----------
    role
    name
        The component's name. It is empty for the hybrid.
    solution
        In sub-bands.
    rebinning
    shares
        The part that each component has in each row of the solution.
    """

    role: str
    name: str
    solution: Solution
    rebinning: Rebinning
    shares: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Design:
    """An analysis, and the results of the stages for its reduced analysis."""

    analysis: Analysis
    sharing: Sharing
    plan: Plan
    filters: Components
    moments: Moments
    combination: Combination

    def _estimator(self, role: str, name: str, solution: Solution, shares: dict[str, Array]) -> SharedEstimator | None:
        """None if the solution's sub-bands fill no band."""
        is_convolved = role == CONVOLVED
        sub_bands = solution.layout.bands
        bands = sub_bands if is_convolved else covered_bands(self.sharing.band_choice.bands, sub_bands)
        if bands is None:
            return None
        variances = solution.parts.diagonal(0, 1, 2).sum(axis=0)
        rebinning = Rebinning.of(solution.layout, solution.windows, variances, bands, keeps_beams=is_convolved)
        return SharedEstimator(role, name, solution, rebinning, shares)

    @cached_property
    def estimators(self) -> dict[Pair, list[SharedEstimator]]:
        """For each pair of groups: the hybrid, and then the components, of which the QML is first."""
        by_pair = {}
        for pair, solved in self.combination.solutions.items():
            roles = self.plan.pairs[pair].roles
            names = sorted(solved.components, key=lambda name: not roles[name].has_fisher_matrix)
            estimators = [self._estimator(HYBRID, "", solved.hybrid, solved.shares)]
            for role, solutions in (COMPONENT, solved.components), (CONVOLVED, solved.convolved):
                for name in names:
                    shares = {name: np.ones(len(solutions[name].layout))}
                    estimators.append(self._estimator(role, name, solutions[name], shares))
            by_pair[pair] = [estimator for estimator in estimators if estimator is not None]
        return by_pair

    @cached_property
    def beams(self) -> dict[int, ChannelBeams]:
        """The beams of each group of several channels."""
        return {group: footprint.channel_beams() for group, footprint in self.sharing.footprints.items()}

    def _beam(self, channel: int, letter: str) -> Array:
        """A channel's beam over its stand-in's, (l,). A channel that is alone in its group has 1."""
        group, position = self.sharing.place(channel)
        length = self.plan.signal_lmax + 1
        if group not in self.beams:
            return np.ones(length)
        return held_above(self.beams[group].of_channel(position, letter), length)

    def view(self, pair: Pair) -> PairView:
        """How a pair of channels looks to its stand-ins' estimator."""
        reduced_pair, is_exchanged = self.sharing.reduced_pair(pair)
        kinds = self.sharing.reduced.survey.kinds(reduced_pair)
        first, second = pair[::-1] if is_exchanged else pair
        group, position = self.sharing.place(first)
        if first == second and group in self.beams:
            beams = self.beams[group].of_pair(position, position, kinds)
            beams = beams.take(np.arange(self.plan.signal_lmax + 1), axis=1, mode="clip")
        else:
            beams = np.array([self._beam(first, kind[0]) * self._beam(second, kind[1]) for kind in kinds])
        return PairView.of(self.analysis.survey.kinds(pair), kinds, is_exchanged, beams)

    def _split_weights(self, channel: int) -> Array:
        """The weight of each of a channel's maps in each map of its group in the reduced analysis."""
        group, position = self.sharing.place(channel)
        if group in self.sharing.footprints:
            return np.asarray(self.sharing.footprints[group].products[position].sum(axis=1)[None])
        return np.eye(len(self.analysis.survey.splits(channel)))

    def _statistic(self, pair: Pair, stand_in: Statistic) -> Statistic:
        """The statistic of the stand-ins, for the maps of a pair of channels."""
        survey = self.analysis.survey
        view = self.view(pair)
        _, is_exchanged = self.sharing.reduced_pair(pair)
        coefficients = stand_in.coefficients[view.places]
        if is_exchanged:
            coefficients = coefficients.swapaxes(2, 3)
        group, position = self.sharing.place(pair[0])
        if pair[0] == pair[1] and group in self.sharing.footprints:
            coefficients = coefficients * self.sharing.footprints[group].products[position]
        else:
            coefficients = self._split_weights(pair[0]).T @ coefficients @ self._split_weights(pair[1])
        splits = survey.splits(pair[0]), survey.splits(pair[1])
        band_weights = stand_in.band_weights[view.places]
        return Statistic(survey.between(pair), view.kinds, *splits, coefficients, stand_in.bands, band_weights)

    def for_channels(self, components: Components) -> Components:
        """The stand-ins' components, with a filter for each map and a statistic for each pair of the channels."""
        numbers = self.sharing.reduced_maps
        by_name = {}
        for name, component in components.items():
            statistics = {}
            for pair in self.sharing.pairs:
                reduced_pair, _ = self.sharing.reduced_pair(pair)
                if reduced_pair in component.statistics:
                    statistics[pair] = self._statistic(pair, component.statistics[reduced_pair])
            filters = tuple(component.filters[number] for number in numbers)
            by_name[name] = Component(name, tuple(range(len(numbers))), filters, statistics)
        return by_name

    def response(self, name: str, pair: Pair) -> Array:
        """The response of a component's statistic of a pair to that pair's spectra, (rows, nspectra, l)."""
        reduced_pair, _ = self.sharing.reduced_pair(pair)
        view = self.view(pair)
        stand_in_response = self.moments.means[name][reduced_pair].response
        nbands = len(stand_in_response) // len(view.sources)
        return view.response(stand_in_response[rows_of_blocks(nbands, view.places)])

    @cached_property
    def channel_plan(self) -> Plan:
        """The reduced analysis's plan, restated for all the maps and pairs of channels."""
        return with_precision_of(self.analysis, self.sharing.for_channels(self.plan))
