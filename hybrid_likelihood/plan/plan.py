"""The bands, weights and multipole ranges of an analysis, settled before any heavy work."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.analysis import Analysis, Options, WeightChoice
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..pcl.weights import ChannelNoise, Noises, automatic_weights, weight_name
from ..qml.component import NAME as QML
from ..spectra.bands import Bands
from ..spectra.channels import Pair, pairs_of
from ..spectra.ranges import Ranges
from .band_choice import choose_bands, passed_bands
from .engine import DEFAULT_QML_LMAX, MOST_EXACT_LMAX, QML_MARGIN, is_sampled, patch_qml_lmax, qml_margin
from .limits import channel_contrast, mask_widths, signal_lmax, usable_lmax
from .precision import has_moderate_power, low_precision, map_precision

_EXACT_LMAX = 40  # of the exact covariance, when there is no QML to set it
_MARGIN = 24  # the hybrid is solved this far past lmax
_LEAST_CONTRAST = 1e-15  # below this `channel_contrast`, double precision cannot tell the pairs apart
_SINGLE_CONTRAST = 1e-4  # the least `channel_contrast` that is ten times the rounding of single precision


@dataclass(frozen=True, eq=False)
class PairPlan:
    """`solved` holds a pair's reported bands, and others around them that absorb power from outside."""

    solved: Bands
    reported: Array  # numbers of solved bands
    qml_bands: Bands | None  # those that the QML solves for
    qml_count: int  # how many of them, from the first, it reports
    removed: tuple[tuple[int, int], ...] = ()  # the ranges of multipoles that were wanted, and that a filter removes

    @property
    def qml_lmax(self) -> int | None:
        return None if self.qml_bands is None else int(self.qml_bands.last[self.qml_count - 1])

    @property
    def qml_reported(self) -> Array:
        return self.reported[self.reported < self.qml_count]

    def weight_reported(self, choice: WeightChoice) -> Array:
        """The bands that a weight reports. A compensated one has no exact covariance below its range."""
        if choice.kind != "compensated":
            return self.reported
        return np.intersect1d(self.reported, self.solved.within(choice.lmin, None))

    def weight_bands(self, choice: WeightChoice, low_resolution: bool) -> Array:
        """The numbers of the solved bands in which the hybrid uses a weight.

        Where the QML has maps of its own, the others' noise is not to be relied on, so they start above it.
        """
        last = self.solved.last[self.reported[-1]]
        inside = self.solved.within(choice.lmin, None if choice.lmax is None or choice.lmax >= last else choice.lmax)
        return inside[inside >= self.qml_count] if low_resolution else inside


@dataclass(frozen=True, eq=False)
class Plan:
    pairs: dict[Pair, PairPlan]  # without those of which nothing is wanted
    ranges: Ranges  # of what is reported
    weights: dict[str, WeightChoice]  # by their components' names
    noises: Noises  # which inverse-variance weights follow
    exact_lmax: int  # of the QML's pseudo-a_lm and of the exact covariance
    sky_lmax: int  # the sky's multipoles up to here enter the exact covariance one by one
    signal_lmax: int
    allows_single: bool  # whether the channels differ enough, and their unit suits, for any step in single precision
    low_dtype: type[np.floating]  # of the exact covariance
    map_dtype: type[np.floating]  # of the transforms of weights and probes
    is_sampled: bool = False  # whether simulations give the covariance, with the QML in the basis of the patch
    band_reason: str | None = None
    is_qml_too_costly: bool = False  # whether the default gave it up for that reason

    @property
    def is_analytic(self) -> bool:
        """Whether some of the covariance is."""
        return not self.is_sampled and bool(self.weights) and self.lmax > self.exact_lmax

    @property
    def lmax(self) -> int:
        """The last multipole that any pair solves for."""
        return max(plan.solved.lmax for plan in self.pairs.values())

    @property
    def weight_lmax(self) -> int:
        """Of the weights' spectra, with which the coupling matrices are exact."""
        return self.lmax + self.signal_lmax

    @property
    def may_cut_weights(self) -> bool:
        """Whether those may stop sooner. Differences of channels, and pure B, would show the error."""
        return self.map_dtype is np.float32 and len(self.noises) == 1 and not self.is_sampled

    @property
    def exact_weights(self) -> list[str]:
        """Those that the hybrid uses within the exact block."""
        return [name for name, choice in self.weights.items() if (choice.lmin or 0) <= self.exact_lmax]

    @property
    def qml_bands(self) -> dict[Pair, Bands]:
        return {pair: plan.qml_bands for pair, plan in self.pairs.items() if plan.qml_bands is not None}

    @property
    def qml_lmax(self) -> int | None:
        return max((plan.qml_lmax for plan in self.pairs.values() if plan.qml_lmax), default=None)


def _named_weights(survey: Survey, noises: Noises, options: Options) -> dict[str, WeightChoice]:
    if any(one.noise_covariance is not None for one in survey):
        if options.weights or not options.qml:
            raise InputError(
                "A map with a full noise covariance can be analysed by the QML only. Remove 'weights' and "
                "'qml: false', or give it as the 'low_resolution' map of a full-resolution one."
            )
        return {}
    choices = automatic_weights(survey, noises, options.lmax) if options.weights is None else options.weights
    if not choices and not options.qml:
        raise InputError("weights is none and qml is false, which leaves no estimator. Turn one of them on.")
    named: dict[str, WeightChoice] = {}
    for choice in choices:
        if choice.span[1] > options.lmax:
            raise InputError(
                f"weights: {choice.kind} is {list(choice.span)}, past lmax = {options.lmax}. Lower its end."
            )
        name, repeat = weight_name(choice), 1
        while name in named or name == QML:
            repeat += 1
            name = f"{weight_name(choice)}_{repeat}"
        named[name] = replace(choice, name=name)
    return named


def _qml_count(analysis: Analysis, pair: Pair, bands: Bands, alone: bool, default: int) -> int:
    """How many bands the QML covers: those within its lmax, or else the first if that is affordable."""
    survey, asked = analysis.qml_survey.of(pair), analysis.options.qml_lmax
    limit = min(survey.signal_lmax, 3 * survey.min_nside - 1)
    wanted = asked or (bands.lmax if alone else default)
    if alone and wanted < bands.lmax:
        raise InputError(f"qml.lmax is {wanted} and lmax is {bands.lmax}. With no PCL weight, make them equal.")
    if analysis.low_resolution is not None and wanted > limit:
        if asked or alone:
            raise InputError(
                f"The QML is to reach l = {wanted}, but its low_resolution map has nside {survey.min_nside} and holds "
                f"l up to {limit}. Lower qml.lmax, or give a finer map."
            )
        wanted = 2 * survey.min_nside
    return len(bands.within(None, wanted)) or int(wanted > 0 and bands.last[0] <= min(limit, wanted + 16))


def _pair_plan(
    analysis: Analysis, pair: Pair, bands: Bands, reported: Array, *, comfortable: int, alone: bool, qml_default: int
) -> PairPlan:
    """For the bands up to the pair's last reported one."""
    width = max(comfortable, int(np.diff(bands.edges)[-1]))
    top = min(
        bands.lmax + max(_MARGIN, 3 * comfortable, min(width, 100)), usable_lmax(analysis.survey.of(pair), bands.lmax)
    )
    solved = bands.extended(top, min(width, max(comfortable, 25)))
    if not (count := _qml_count(analysis, pair, bands, alone, qml_default) if analysis.options.qml else 0):
        return PairPlan(solved, reported, None, 0)
    lmax = int(bands.last[count - 1])
    top = min(lmax + qml_margin(comfortable), usable_lmax(analysis.qml_survey.of(pair), lmax))
    qml_bands = bands.select(range(count)).extended(top, comfortable)
    # If the QML covers all that is reported, further bands would have only the PCL to measure them, and add its noise.
    return PairPlan(qml_bands if count == len(bands) else solved, reported, qml_bands, count)


def _passed(survey: Survey, bands: Bands, wanted: Array) -> tuple[Bands, Array, tuple[tuple[int, int], ...]]:
    """The bands up to the last wanted one that the maps' filters leave; the wanted among them; and what is lost."""
    passed = passed_bands(survey, bands.select(range(wanted[-1] + 1)))
    if not (kept := np.intersect1d(wanted, passed)).size:
        raise InputError(
            f"filter: it removes l = {bands.first[wanted[0]]} to {bands.last[wanted[-1]]}, which is all that is "
            "wanted. Check it, or change lmin and lmax."
        )
    lost = (own for own in (wanted[wanted < passed.start], wanted[wanted >= passed.stop]) if own.size)
    removed = tuple((int(bands.first[own[0]]), int(bands.last[own[-1]])) for own in lost)
    return bands.select(passed), kept - passed.start, removed


def _default_qml_lmax(analysis: Analysis, comfortable: int, sampled: bool) -> int:
    """0 for a small patch that is not sampled, if the margin would cost far more than its few bands gain."""
    survey, lmax = analysis.qml_survey, analysis.options.lmax
    if not analysis.options.qml or analysis.options.qml_lmax:
        return 0
    if sampled:
        return patch_qml_lmax(survey, lmax, comfortable)
    reach = min(min(DEFAULT_QML_LMAX, lmax) + qml_margin(comfortable) + QML_MARGIN, survey.signal_lmax)
    is_affordable = survey.most_rows * reach**2 <= 3 * MOST_EXACT_LMAX**2
    return DEFAULT_QML_LMAX if is_affordable or analysis.low_resolution is not None else 0


def _wanted_bands(sky: SkyModel, ranges: Ranges, bands: Bands) -> dict[Pair, Array]:
    """For each pair, the numbers of the bands from the first to the last that one of its spectra wants."""
    wanted = {}
    for pair in pairs_of(len(sky.channels)):
        if spans := [span for spectrum in sky.spectra_of(pair).values() if (span := ranges.span(spectrum, bands))]:
            wanted[pair] = np.arange(min(s.start for s in spans), max(s.stop for s in spans))
    for channel in set(range(len(sky.channels))) - {channel for pair in wanted for channel in pair}:
        whose = f" of the channel '{sky.channels[channel]}'" if len(sky.channels) > 1 else ""
        raise InputError(f"lmin and ranges leave no whole band{whose}. Widen them, or use narrower bins.")
    return wanted


def _check_coverage(plan: PairPlan, weights: dict[str, WeightChoice], low_resolution: bool) -> None:
    covered = np.arange(len(plan.solved)) < plan.qml_count
    for choice in weights.values():
        covered[plan.weight_bands(choice, low_resolution)] = True
    if weights and not covered.all():
        gap = np.flatnonzero(~covered)
        raise InputError(
            f"weights: no weight covers l = {plan.solved.first[gap[0]]} to {plan.solved.last[gap[-1]]} in whole "
            "bands. Widen the lmin or lmax of one of them."
        )


def _channel_noises(survey: Survey, fiducial: SkyModel, options: Options, ranges: Ranges) -> Noises:
    out = []
    for channel in range(len(fiducial.channels)):
        spectra = [s for s in fiducial.spectra.values() if fiducial.channels[channel] in s.pair]
        lmax = max(ranges.of(spectrum, options.lmax)[1] for spectrum in spectra)
        fields = range(len(fiducial.stokes_of(channel).spins))
        out.append([ChannelNoise(survey.of([channel]), f, fiducial, lmax, options.auto_spectra) for f in fields])
    return out


def make_plan(analysis: Analysis) -> Plan:
    """Settle what the analysis leaves open, and refuse what cannot work."""
    survey, fiducial, options = analysis.survey, analysis.fiducial, analysis.options
    ranges = options.ranges.within(max(options.lmin, options.bins[0] if isinstance(options.bins, tuple) else 2), None)
    noises = _channel_noises(survey, fiducial, options, ranges)
    weights = _named_weights(survey, noises, options)
    candidates = list(_wanted_bands(fiducial, ranges, Bands(np.arange(2, options.lmax + 2))))
    comfortable, least = mask_widths(survey, candidates, fiducial.channels, options.auto_spectra)
    chosen, pairs = choose_bands(survey, options, comfortable, least), {}
    sampled = is_sampled(analysis, comfortable, not weights)
    ranges, default = ranges.within(chosen.lmin, None), _default_qml_lmax(analysis, comfortable, sampled)
    for pair, wanted in _wanted_bands(fiducial, ranges, chosen.bands).items():
        bands, reported, removed = _passed(survey.of(pair), chosen.bands, wanted)
        own = _pair_plan(
            analysis, pair, bands, reported, comfortable=comfortable, alone=not weights, qml_default=default
        )
        pairs[pair] = replace(own, removed=removed)
        _check_coverage(pairs[pair], weights, analysis.low_resolution is not None)

    tops = [max(plan.solved.lmax for pair, plan in pairs.items() if c in pair) for c in range(len(fiducial.channels))]
    exact_lmax = min(_EXACT_LMAX, max(tops))
    if qml_lmax := max((plan.qml_bands.lmax for plan in pairs.values() if plan.qml_bands is not None), default=0):
        exact_lmax = min(qml_lmax + QML_MARGIN, analysis.qml_survey.signal_lmax)
    last = max(
        signal_lmax(survey.of([c]), fiducial, max(top, exact_lmax), options.most_bias) for c, top in enumerate(tops)
    )
    sky_lmax = int((1.5 if survey.stokes.name == "T" else 2) * exact_lmax) + 8
    contrast = channel_contrast(survey, fiducial, options.lmax)
    if len(pairs) > 1 and contrast < _LEAST_CONTRAST:
        raise InputError(
            "The covariance between pairs is singular: two channels are the same but for too little noise. State "
            "the maps' noise, or make them splits of one channel."
        )
    allows_single = contrast > _SINGLE_CONTRAST and has_moderate_power(analysis.maps, fiducial, max(tops))
    return Plan(
        pairs=pairs,
        ranges=ranges,
        weights=weights,
        noises=noises,
        exact_lmax=exact_lmax,
        sky_lmax=0 if sampled else last if last < 1.4 * sky_lmax else sky_lmax,
        signal_lmax=last,
        allows_single=allows_single,
        low_dtype=low_precision(analysis.maps, fiducial, exact_lmax) if allows_single else np.float64,
        map_dtype=map_precision(analysis.maps, fiducial, max(tops), exact_lmax) if allows_single else np.float64,
        is_sampled=sampled,
        band_reason=chosen.reason,
        is_qml_too_costly=options.qml and not (options.qml_lmax or default),
    )
