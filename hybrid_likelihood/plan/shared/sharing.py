"""Which channels share an estimator, and the smaller analysis in which each footprint is one map."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...arrays import Array
from ...content import content_key
from ...model.analysis import Analysis, Options
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...model.survey import Survey
from ...spectra.bands import Bands
from ...spectra.channels import Pair, Selector, in_cmb_letters, pairs_of
from ...spectra.ranges import Limit, Ranges
from ...sphere.stokes import StokesPair
from ..band_choice import BandChoice
from ..pairs import wanted_bands
from ..plan import Plan, plan_bands
from .footprint import SharedFootprint
from .redshift_bins import typical_bin
from .stand_in import held_above, stand_in_map, weights_of_one_channel
from .sub_bands import sub_bands

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Sharing:
    """How the channels of an analysis share their estimators.

    Attributes
    ----------
    groups
        The channels that each channel of `reduced` stands for. A group of one channel is that channel itself.
    footprints
        Each group of several channels, by its position in `groups`.
    weights
        For each of those, the factors on its channels' a_lm that give its stand-in, (l, nrows, nchannels).
    reduced
        The analysis of the groups, in sub-bands.
    reduced_maps
        For each map, the number in `reduced` of the map whose filters it gets.
    band_choice, ranges
        The bands and the ranges that are reported.
    pairs
        The pairs of channels of which a band is wanted.
    """

    groups: tuple[tuple[int, ...], ...]
    footprints: dict[int, SharedFootprint]
    weights: dict[int, Array]
    reduced: Analysis
    reduced_maps: tuple[int, ...]
    band_choice: BandChoice
    ranges: Ranges
    pairs: tuple[Pair, ...]

    @cached_property
    def group_of(self) -> dict[int, int]:
        """The position in `groups` of each channel."""
        return {channel: number for number, group in enumerate(self.groups) for channel in group}

    def place(self, channel: int) -> tuple[int, int]:
        """A channel's group, and its position there."""
        group = self.group_of[channel]
        return group, self.groups[group].index(channel)

    def reduced_pair(self, pair: Pair) -> tuple[Pair, bool]:
        """The pair of groups whose estimator serves a pair of channels, and whether its two ends are exchanged."""
        first, second = (self.group_of[channel] for channel in pair)
        return ((first, second), False) if first <= second else ((second, first), True)

    def for_channels(self, plan: Plan) -> Plan:
        """Restate the reduced analysis's plan for all the maps, and for all the pairs of channels."""

        def for_each_map(by_reduced_map: tuple[Item, ...]) -> tuple[Item, ...]:
            return tuple(by_reduced_map[number] for number in self.reduced_maps) if by_reduced_map else ()

        weights = {
            name: replace(choice, made=for_each_map(choice.made), spin_weights=for_each_map(choice.spin_weights))
            for name, choice in plan.weights.items()
        }
        pairs = {pair: plan.pairs[self.reduced_pair(pair)[0]] for pair in self.pairs}
        return replace(plan, pairs=pairs, weights=weights, band_choice=self.band_choice, ranges=self.ranges)


def _estimator_key(analysis: Analysis, number: int) -> Hashable:
    """A value that is equal for two maps if one filter can serve both, and does the same to their skies."""
    observed = analysis.survey[number]
    user_weights = [choice.maps[number] for choice in analysis.options.weights or () if choice.maps]
    return (
        observed.footprint,
        observed.removed_modes_key,
        observed.tracer.kind,
        observed.fine_nside,
        observed.filtering,
        observed.noise_simulations is None,
        tuple(content_key(weight) for by_field in user_weights for weight in by_field),
    )


def _alike_channels(analysis: Analysis) -> list[tuple[int, ...]]:
    """Sort the channels into those whose maps could all have one filter."""
    groups: dict[Hashable, list[int]] = {}
    for channel in range(len(analysis.fiducial.channels)):
        keys = frozenset(_estimator_key(analysis, number) for number in analysis.survey.splits(channel))
        can_share = len(keys) == 1 and analysis.low_resolution is None
        groups.setdefault(keys if can_share else channel, []).append(channel)
    return [tuple(channels) for channels in groups.values()]


def _stand_in_weights(footprint: SharedFootprint, tolerance: float) -> Array | None:
    """The weights of a footprint's stand-in, or None if its channels do better with an estimator each."""
    if footprint.maps[0].tracer.is_cmb:
        return footprint.cleaning_weights
    position = typical_bin(footprint, tolerance)
    return None if position is None else weights_of_one_channel(footprint, position)


def _reduced_sky(fiducial: SkyModel, groups: list[tuple[int, ...]], sky_weights: dict[int, Array]) -> SkyModel:
    """The sky of the groups. `sky_weights`, (l, nrows, nchannels), give each stand-in's from its channels' skies."""
    first_channels = [group[0] for group in groups]
    sky = SkyModel(
        stokes=fiducial.stokes,
        channels=tuple(fiducial.channels[channel] for channel in first_channels),
        theory={},
        tracers=tuple(fiducial.tracers[channel] for channel in first_channels) if fiducial.tracers else (),
        channel_fields=tuple(fiducial.stokes_of(channel) for channel in first_channels),
    )
    length = max(len(cl) for cl in fiducial.theory.values())

    def weights_of(group: int) -> Array:
        if group in sky_weights:
            return held_above(sky_weights[group], length)
        return np.ones((length, len(sky.stokes_of(group)), 1))

    theory = {}
    for first, second in pairs_of(len(groups)):
        spectra = [[fiducial.between(a, b, length - 1) for b in groups[second]] for a in groups[first]]
        matrix = np.einsum("lxa,ablxy,lyb->lxy", weights_of(first), np.array(spectra), weights_of(second))
        stokes = StokesPair(sky.stokes_of(first), sky.stokes_of(second))
        for kind, spectrum in sky.spectra_of((first, second)).items():
            cl = matrix[:, *stokes.rows_of(in_cmb_letters(kind))]
            theory[spectrum.label] = cl.clip(0) if spectrum.is_auto else cl
    return replace(sky, theory=theory)


def _reduced_ranges(names: tuple[str, ...], wanted: dict[Pair, list[int]], bands: Bands) -> Ranges:
    """For each pair of groups, the range that covers the `wanted` bands of all its pairs of channels."""
    limits = []
    for pair in pairs_of(len(names)):
        selector = Selector((names[pair[0]], names[pair[1]]))
        if pair in wanted:
            limits.append(Limit(selector, int(bands.first[min(wanted[pair])]), int(bands.last[max(wanted[pair])])))
        else:
            limits.append(Limit(selector, None, 0))
    return Ranges(tuple(limits))


def _reduced_options(options: Options, numbers: list[int], edges: Array, ranges: Ranges) -> Options:
    """The settings for the maps that stand for those with these `numbers`."""
    weights = options.weights and tuple(
        replace(choice, maps=tuple(choice.maps[number] for number in numbers) if choice.maps else ())
        for choice in options.weights
    )
    return replace(options, bins=tuple(edges.tolist()), ranges=ranges, weights=weights)


def _reduced_maps(
    survey: Survey, groups: list[tuple[int, ...]], footprints: dict[int, SharedFootprint], weights: dict[int, Array]
) -> dict[int, ObservedMap]:
    """The maps of the groups, each under the number of the first map that it stands for."""
    maps = {}
    for group, channels in enumerate(groups):
        numbers = survey.splits(channels[0])
        if group in footprints:
            maps[numbers[0]] = stand_in_map(footprints[group], weights[group], group)
        else:
            maps |= {number: replace(survey[number], channel=group) for number in numbers}
    return maps


def plan_sharing(analysis: Analysis) -> Sharing | None:
    """Find the channels that are to share an estimator. It is None if no two are."""
    options = analysis.options
    groups: list[tuple[int, ...]] = []
    footprints = {}
    weights = {}
    for channels in _alike_channels(analysis):
        footprint = SharedFootprint.of(analysis, channels)
        stand_in_weights = _stand_in_weights(footprint, options.tolerance) if len(channels) > 1 else None
        if stand_in_weights is None:
            groups += [(channel,) for channel in channels]
        else:
            footprints[len(groups)] = footprint
            weights[len(groups)] = stand_in_weights
            groups.append(channels)
    if not footprints:
        return None

    band_choice, ranges = plan_bands(analysis)
    bands = band_choice.bands
    wanted = wanted_bands(analysis.fiducial, ranges, bands)
    group_of = {channel: number for number, group in enumerate(groups) for channel in group}
    wanted_by_groups: dict[Pair, list[int]] = {}
    for pair, numbers in wanted.items():
        first, second = sorted(group_of[channel] for channel in pair)
        wanted_by_groups.setdefault((first, second), []).extend(numbers)

    sky_weights = {group: weights[group] * footprints[group].beams[: len(weights[group])] for group in footprints}
    sky = _reduced_sky(analysis.fiducial, groups, sky_weights)
    maps = _reduced_maps(analysis.survey, groups, footprints, weights)
    reported = bands.select(bands.within(band_choice.lmin, None))
    edges = sub_bands(list(footprints.values()), reported, band_choice.min_band_width, options.tolerance).edges
    reduced_ranges = _reduced_ranges(sky.channels, wanted_by_groups, bands)
    reduced = Analysis(Survey(tuple(maps.values())), sky, _reduced_options(options, list(maps), edges, reduced_ranges))
    reduced_maps = []
    for number, observed in enumerate(analysis.survey):
        group = group_of[observed.channel]
        reduced_maps.append(reduced.survey.splits(group)[0] if group in footprints else list(maps).index(number))
    return Sharing(tuple(groups), footprints, weights, reduced, tuple(reduced_maps), band_choice, ranges, tuple(wanted))
