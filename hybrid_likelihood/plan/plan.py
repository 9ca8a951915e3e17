"""The plan: the bands, weights and ranges of multipoles of an analysis, settled before any heavy work."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..model.analysis import Analysis, WeightChoice
from ..pcl.weights.automatic import automatic_weights
from ..pcl.weights.channel_noise import ChannelNoise, Noises
from ..pcl.weights.maps import weight_name
from ..qml.component import NAME as QML
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..spectra.ranges import Ranges
from .band_choice import BandChoice, choose_bands
from .engine import QML_MARGIN, default_qml_lmax, is_all_sampled
from .limits import signal_lmax
from .masks import band_widths
from .pairs import PairPlan, QmlRange, plan_pair, wanted_bands
from .precision import (
    LEAST_CONTRAST,
    allows_single_precision,
    channel_contrast,
    indistinct_channels,
    low_precision,
    map_precision,
)

_EXACT_LMAX = 40  # of the exact covariance, when there is no QML to set it
# The exact covariance follows the sky mode by mode up to a multiple of its own range, and a few multipoles more.
# The rest of the signal reaches it only through the masks' edges, and is taken as white noise there. Faint B
# needs more, which `exact_reach` measures.
_SKY_REACH_IN_T = 1.5
_SKY_REACH_POLARISED = 2
_SKY_MARGIN = 8
_UNCHECKED_SHARE = 0.1  # of the tolerance, by which the signal that the check leaves out may change an error bar
_WHOLE_SKY_REACH = 1.4  # a signal that ends within this multiple of that reach is followed to its end


@dataclass(frozen=True, eq=False)
class Plan:
    """Every choice that the precompute makes. The user's options are never changed."""

    pairs: dict[Pair, PairPlan]  # without the pairs of which nothing is wanted
    band_choice: BandChoice
    ranges: Ranges  # of what is reported
    weights: dict[str, WeightChoice]  # the PCL weights, by their components' names
    noises: Noises  # which inverse-variance weights follow
    exact_lmax: int  # of the QML's pseudo-a_lm and of the exact covariance
    sky_lmax: int  # the sky's multipoles up to here enter the exact covariance one by one
    signal_lmax: int  # the signal is taken as zero above
    probed_lmax: int  # and above here in the stochastic check, which needs it less exactly than the means do
    is_sampled: bool  # whether simulations give the covariance of the PCL weights
    has_patch_qml: bool  # whether any QML is in the basis of the patch, and so has sampled moments too
    is_qml_too_costly: bool  # whether the default gave the QML up for that reason
    allows_single: bool = False  # whether any step may be in single precision
    low_dtype: type[np.floating] = np.float64  # of the exact covariance
    map_dtype: type[np.floating] = np.float64  # of the transforms of weights and probes
    is_exact_block_rough: bool = False  # whether the sky above `sky_lmax` may spoil the QML's error bars on BB
    unpurified_loss: float = 0.0  # the share by which leaked E raises BB's errors, if pure B was too costly
    weight_ends: dict[str, int] = field(default_factory=dict)  # where each weight's spectrum is cut, once it has maps

    @property
    def band_reason(self) -> str | None:
        """Why the bands are as they are, if they were chosen for a patch."""
        return self.band_choice.reason

    @property
    def is_analytic(self) -> bool:
        """Whether a part of the covariance is analytic, and so approximate."""
        return not self.is_sampled and bool(self.weights) and self.lmax > self.exact_lmax

    @property
    def lmax(self) -> int:
        """The last multipole that any pair solves for."""
        return max(pair_plan.solved.lmax for pair_plan in self.pairs.values())

    @property
    def weight_lmax(self) -> int:
        """The range of the weights' spectra with which the coupling matrices are exact."""
        return self.lmax + self.signal_lmax

    @property
    def may_cut_weights(self) -> bool:
        """Whether the weights' spectra may stop sooner. Differences of channels, and pure B, would show the error."""
        return self.map_dtype is np.float32 and len(self.noises) == 1 and not self.is_sampled

    @property
    def exact_weights(self) -> list[str]:
        """The names of the weights that the hybrid uses within the range of the exact covariance."""
        if self.is_sampled:
            return []
        return [name for name, choice in self.weights.items() if (choice.lmin or 0) <= self.exact_lmax]

    @property
    def exact_components(self) -> list[str]:
        """The names of the components that have an exact covariance at low multipoles."""
        has_exact_qml = bool(self.qml_bands) and not self.has_patch_qml
        return [*self.exact_weights, QML] if has_exact_qml else self.exact_weights

    @property
    def qml_bands(self) -> dict[Pair, Bands]:
        """The bands that the QML solves for, in each pair that has it."""
        return {pair: plan.qml_bands for pair, plan in self.pairs.items() if plan.qml_bands is not None}

    @property
    def qml_lmax(self) -> int | None:
        """The last multipole that the QML reports in any pair."""
        return max((pair_plan.qml_lmax for pair_plan in self.pairs.values() if pair_plan.qml_lmax), default=None)


def channel_noises(analysis: Analysis) -> Noises:
    """The noise of each field of each channel, as its splits combine at the channel's last multipole."""
    fiducial = analysis.fiducial
    options = analysis.options
    noises = []
    for channel in range(len(fiducial.channels)):
        lmax = analysis.lmax_of(channel)
        splits = analysis.survey.of([channel])
        fields = range(len(splits.stokes.spins))
        noises.append([ChannelNoise(splits, field, fiducial, lmax, options.auto_spectra) for field in fields])
    return noises


def _first_weights(analysis: Analysis, noises: Noises) -> Sequence[WeightChoice]:
    """The user's PCL weights, or else the automatic ones before any leakage has been measured."""
    options = analysis.options
    if any(observed.noise_covariance is not None for observed in analysis.survey):
        if options.weights or not options.qml:
            raise InputError(
                "A map with a full noise covariance can be analysed by the QML only. Remove 'weights' and "
                "'qml: false', or give it as the 'low_resolution' map of a full-resolution one."
            )
        return ()
    if options.weights is None:
        return automatic_weights(analysis.survey, noises, options.lmax)
    if not options.weights and not options.qml:
        raise InputError("weights is none and qml is false, which leaves no estimator. Turn one of them on.")
    for choice in options.weights:
        if choice.span[1] > options.lmax:
            raise InputError(
                f"weights: {choice.kind} is {list(choice.span)}, past lmax = {options.lmax}. Lower its end."
            )
    return options.weights


def _by_name(choices: Sequence[WeightChoice]) -> dict[str, WeightChoice]:
    """The weights under the names of their components. A name that is taken gets a number."""
    weights: dict[str, WeightChoice] = {}
    for choice in choices:
        name = weight_name(choice)
        number = 1
        while name in weights or name == QML:
            number += 1
            name = f"{weight_name(choice)}_{number}"
        weights[name] = replace(choice, name=name)
    return weights


def _exact_lmax(analysis: Analysis, pairs: dict[Pair, PairPlan]) -> int:
    qml_ends = [pair_plan.qml_bands.lmax for pair_plan in pairs.values() if pair_plan.qml_bands is not None]
    if qml_ends:
        return min(max(qml_ends) + QML_MARGIN, analysis.qml_survey.signal_lmax)
    return min(_EXACT_LMAX, max(pair_plan.solved.lmax for pair_plan in pairs.values()))


def _signal_ends(analysis: Analysis, pairs: dict[Pair, PairPlan], exact_lmax: int) -> tuple[int, int]:
    """Where the signal may be cut off in the means, and where in the stochastic check of the covariance."""
    options = analysis.options
    for_means = []
    for_check = []
    for channel in range(len(analysis.fiducial.channels)):
        solved_lmax = max(pair_plan.solved.lmax for pair, pair_plan in pairs.items() if channel in pair)
        lmax = max(solved_lmax, exact_lmax)
        splits = analysis.survey.of([channel])
        amplitude_error = np.sqrt(2) / lmax
        for_means.append(signal_lmax(splits, analysis.fiducial, lmax, options.most_bias * amplitude_error))
        for_check.append(signal_lmax(splits, analysis.fiducial, lmax, _UNCHECKED_SHARE * options.tolerance))
    return max(for_means), min(max(for_check), max(for_means))


def sky_end(needed_lmax: int, last_signal: int) -> int:
    """The `sky_lmax` that reaches at least to some multipole, or else to the signal's end."""
    return last_signal if last_signal < _WHOLE_SKY_REACH * needed_lmax else needed_lmax


def _sky_lmax(analysis: Analysis, exact_lmax: int, last_signal: int) -> int:
    reach = _SKY_REACH_IN_T if analysis.survey.stokes.name == "T" else _SKY_REACH_POLARISED
    return sky_end(int(reach * exact_lmax) + _SKY_MARGIN, last_signal)


def with_precision_of(analysis: Analysis, plan: Plan) -> Plan:
    """The plan with the precisions that an analysis's maps allow. Channels that are too alike for any are refused."""
    maps = analysis.maps
    fiducial = analysis.fiducial
    contrast = channel_contrast(analysis.survey, fiducial, analysis.options.lmax)
    if len(plan.pairs) > 1 and contrast < LEAST_CONTRAST:
        raise indistinct_channels()
    if not allows_single_precision(maps, fiducial, plan.lmax, contrast):
        return replace(plan, allows_single=False, low_dtype=np.float64, map_dtype=np.float64)
    low_dtype = low_precision(maps, fiducial, plan.exact_lmax)
    map_dtype = map_precision(maps, fiducial, plan.lmax, plan.exact_lmax)
    return replace(plan, allows_single=True, low_dtype=low_dtype, map_dtype=map_dtype)


def _plan_estimators(
    analysis: Analysis,
    band_choice: BandChoice,
    ranges: Ranges,
    noises: Noises,
    choices: Sequence[WeightChoice],
    qml_lmax: int | None,
) -> Plan:
    """The ranges and precisions that follow from the bands, the PCL weights and any requested range of the QML."""
    fiducial = analysis.fiducial
    weights = _by_name(choices)
    has_patch_qml = is_all_sampled(analysis, choices, qml_lmax, band_choice.min_band_width)
    is_qml_range_open = analysis.options.qml and not qml_lmax
    default = default_qml_lmax(analysis, band_choice.min_band_width, has_patch_qml) if is_qml_range_open else 0
    pairs = {
        pair: plan_pair(analysis, pair, band_choice, wanted, weights, QmlRange(qml_lmax, default))
        for pair, wanted in wanted_bands(fiducial, ranges, band_choice.bands).items()
    }
    exact_lmax = _exact_lmax(analysis, pairs)
    last_signal, probed_lmax = _signal_ends(analysis, pairs, exact_lmax)

    plan = Plan(
        pairs=pairs,
        band_choice=band_choice,
        ranges=ranges,
        weights=weights,
        noises=noises,
        exact_lmax=exact_lmax,
        sky_lmax=0 if has_patch_qml else _sky_lmax(analysis, exact_lmax, last_signal),
        signal_lmax=last_signal,
        probed_lmax=probed_lmax,
        is_sampled=has_patch_qml or any(choice.purify for choice in choices),
        has_patch_qml=has_patch_qml,
        is_qml_too_costly=is_qml_range_open and not default,
    )
    return with_precision_of(analysis, plan)


def plan_bands(analysis: Analysis) -> tuple[BandChoice, Ranges]:
    """The bands that all pairs share, and the range that is reported of each spectrum."""
    options = analysis.options
    first_edge = options.bins[0] if isinstance(options.bins, tuple) else 2
    ranges = options.ranges.within(max(options.lmin, first_edge), None)
    single_multipoles = Bands(np.arange(2, options.lmax + 2))
    pairs = list(wanted_bands(analysis.fiducial, ranges, single_multipoles))
    band_choice = choose_bands(analysis.survey, options, band_widths(analysis, pairs))
    return band_choice, ranges.within(band_choice.lmin, None)


def make_plan(analysis: Analysis) -> Plan:
    """Settle all that takes no long transform, and refuse what cannot work.

    The weights have no maps yet. `plan.leaks.complete_plan` makes those, and measures how much they leak.
    """
    noises = channel_noises(analysis)
    choices = _first_weights(analysis, noises)
    band_choice, ranges = plan_bands(analysis)
    return _plan_estimators(analysis, band_choice, ranges, noises, choices, analysis.options.qml_lmax)


def with_estimators(analysis: Analysis, plan: Plan, choices: Sequence[WeightChoice], qml_lmax: int | None) -> Plan:
    """A plan with the same bands, for other PCL weights and another range of the QML."""
    return _plan_estimators(analysis, plan.band_choice, plan.ranges, plan.noises, choices, qml_lmax)
