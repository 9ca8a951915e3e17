"""The bands that each pair of channels solves for and reports, and each component's part in them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.analysis import Analysis, WeightChoice
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..qml.component import NAME as QML
from ..spectra.bands import Bands
from ..spectra.channels import Pair, pairs_of
from ..spectra.ranges import Ranges
from .band_choice import BandChoice, unfiltered_bands
from .engine import qml_margin
from .limits import resolved_lmax, usable_lmax

# The hybrid is solved past lmax, in bands that absorb the power which the mask brings down from above.
_LEAST_MARGIN = 24  # multipoles
_WIDEST_BAND_AS_MARGIN = 100  # the margin is also as wide as the last band, up to this
_MARGIN_BAND_WIDTH = 25  # at most, unless the mask needs wider bands
_FIRST_BAND_OVERSHOOT = 16  # the QML takes a first band that ends no further than this past its range


@dataclass(frozen=True, eq=False)
class ComponentRole:
    """What one component of the hybrid does for one pair of channels. Arrays hold numbers of solved bands."""

    reported: Array  # the bands of its own estimate
    used: Array  # the bands in which the hybrid uses it
    # Whether its maps are weighted by their inverse covariance, as in the QML. Its response is then a Fisher matrix,
    # and its covariance is never analytic. Otherwise it is the pseudo-spectrum of a weighted map.
    has_fisher_matrix: bool = False
    may_replace_hybrid: bool = False  # whether the hybrid may take rows from its own estimate


@dataclass(frozen=True, eq=False)
class PairPlan:
    """The bands of one pair of channels."""

    solved: Bands  # the reported bands, and others around them that absorb power from outside
    reported: Array  # numbers of solved bands
    roles: dict[str, ComponentRole]  # by the components' names
    qml_bands: Bands | None  # those that the QML solves for
    qml_count: int  # how many of them, from the first, lie in the QML's range
    removed: tuple[tuple[int, int], ...] = ()  # the ranges of multipoles that were wanted, and that a filter removes

    @property
    def qml_lmax(self) -> int | None:
        return None if self.qml_bands is None else int(self.qml_bands.last[self.qml_count - 1])


@dataclass(frozen=True)
class QmlRange:
    """How far the QML is to go."""

    requested: int | None  # by the user, or against a mask's leakage
    default: int = 0  # if nothing is requested; 0 for no QML


def wanted_bands(sky: SkyModel, ranges: Ranges, bands: Bands) -> dict[Pair, Array]:
    """For each pair, the numbers of the bands from the first to the last that any of its spectra wants."""
    wanted = {}
    for pair in pairs_of(len(sky.channels)):
        spans = [ranges.span(spectrum, bands) for spectrum in sky.spectra_of(pair).values()]
        spans = [span for span in spans if span]
        if spans:
            wanted[pair] = np.arange(min(span.start for span in spans), max(span.stop for span in spans))

    used = {channel for pair in wanted for channel in pair}
    unused = [name for channel, name in enumerate(sky.channels) if channel not in used]
    if unused:
        whose = f" of the channel '{unused[0]}'" if len(sky.channels) > 1 else ""
        raise InputError(f"lmin and ranges leave no whole band{whose}. Widen them, or use narrower bins.")
    return wanted


def _without_filtered_bands(
    survey: Survey, bands: Bands, wanted: Array
) -> tuple[Bands, Array, tuple[tuple[int, int], ...]]:
    """Drop the bands that the map-maker's filters remove, and those above the last wanted one.

    Returns the bands that are left, the numbers of the wanted ones among them, and the ranges of l that are lost.
    """
    left = unfiltered_bands(survey, bands.select(range(wanted[-1] + 1)))
    kept = np.intersect1d(wanted, left)
    if not kept.size:
        raise InputError(
            f"filter: it removes l = {bands.first[wanted[0]]} to {bands.last[wanted[-1]]}, which is all that is "
            "wanted. Check it, or change lmin and lmax."
        )
    below_and_above = wanted[wanted < left.start], wanted[wanted >= left.stop]
    removed = tuple((int(bands.first[lost[0]]), int(bands.last[lost[-1]])) for lost in below_and_above if lost.size)
    return bands.select(left), kept - left.start, removed


def _qml_count(analysis: Analysis, pair: Pair, bands: Bands, qml_range: QmlRange, is_qml_alone: bool) -> int:
    """How many bands the QML covers: those within its range, or else the first if that is affordable."""
    if not analysis.options.qml:
        return 0
    lmax = qml_range.requested or (bands.lmax if is_qml_alone else qml_range.default)
    if is_qml_alone and lmax < bands.lmax:
        raise InputError(f"qml.lmax is {lmax} and lmax is {bands.lmax}. With no PCL weight, make them equal.")

    survey = analysis.qml_survey.of(pair)
    limit = resolved_lmax(survey)
    if analysis.low_resolution is not None and lmax > limit:
        nside = survey.min_nside
        if qml_range.requested or is_qml_alone:
            raise InputError(
                f"The QML is to reach l = {lmax}, but its low_resolution map has nside {nside} and holds "
                f"l up to {limit}. Lower qml.lmax, or give a finer map."
            )
        lmax = 2 * nside

    count = len(bands.within(None, lmax))
    if count == 0 and lmax > 0 and bands.last[0] <= min(limit, lmax + _FIRST_BAND_OVERSHOOT):
        return 1
    return count


def _with_margin(survey: Survey, bands: Bands, min_band_width: int) -> Bands:
    """The bands, and above them those that the hybrid solves for and does not report."""
    last_width = max(min_band_width, int(np.diff(bands.edges)[-1]))
    margin = max(_LEAST_MARGIN, 3 * min_band_width, min(last_width, _WIDEST_BAND_AS_MARGIN))
    lmax = min(bands.lmax + margin, usable_lmax(survey, bands.lmax))
    return bands.extended(lmax, min(last_width, max(min_band_width, _MARGIN_BAND_WIDTH)))


def _with_qml_margin(survey: Survey, bands: Bands, min_band_width: int) -> Bands:
    """The bands in the QML's range, and above them those that it solves for and does not report."""
    lmax = min(bands.lmax + qml_margin(min_band_width), usable_lmax(survey, bands.lmax))
    return bands.extended(lmax, min_band_width)


def _weight_role(choice: WeightChoice, solved: Bands, reported: Array, first_band: int | None) -> ComponentRole:
    """The role of a PCL weight. `first_band` bars it from the bands below, unless it is None."""
    reaches_end = choice.lmax is None or choice.lmax >= solved.last[reported[-1]]
    used = solved.within(choice.lmin, None if reaches_end else choice.lmax)
    if first_band is not None:
        used = used[used >= first_band]

    is_compensated = choice.kind == "compensated"
    if is_compensated:  # it has no exact covariance below its range
        reported = np.intersect1d(reported, solved.within(choice.lmin, None))
    is_restricted = first_band is not None or choice.lmax or (choice.lmin and not is_compensated)
    return ComponentRole(reported, used, may_replace_hybrid=not is_restricted)


def _require_coverage(solved: Bands, qml_count: int, weight_roles: Mapping[str, ComponentRole]) -> None:
    covered = np.concatenate([role.used for role in weight_roles.values()])
    gap = np.setdiff1d(np.arange(qml_count, len(solved)), covered)
    if gap.size:
        raise InputError(
            f"weights: no weight covers l = {solved.first[gap[0]]} to {solved.last[gap[-1]]} in whole "
            "bands. Widen the lmin or lmax of one of them."
        )


def plan_pair(
    analysis: Analysis,
    pair: Pair,
    band_choice: BandChoice,
    wanted: Array,
    weights: Mapping[str, WeightChoice],
    qml_range: QmlRange,
) -> PairPlan:
    """The plan of one pair of channels, which is to report the `wanted` ones of the common bands."""
    survey = analysis.survey.of(pair)
    width = band_choice.min_band_width
    bands, reported, removed = _without_filtered_bands(survey, band_choice.bands, wanted)
    solved = _with_margin(survey, bands, width)

    qml_count = _qml_count(analysis, pair, bands, qml_range, is_qml_alone=not weights)
    qml_bands = None
    qml_roles = {}
    if qml_count:
        qml_bands = _with_qml_margin(analysis.qml_survey.of(pair), bands.select(range(qml_count)), width)
        used = np.arange(qml_count)
        if qml_count == len(bands):
            # Further bands would have only the PCL weights to measure them, and would add their noise.
            solved = qml_bands
            used = np.arange(len(solved))
        qml_roles[QML] = ComponentRole(
            reported[reported < qml_count], used, has_fisher_matrix=True, may_replace_hybrid=True
        )

    # Where the QML has maps of its own, the noise of the others is not to be relied on, so they start above it.
    first_band = None if analysis.low_resolution is None else qml_count
    weight_roles = {name: _weight_role(choice, solved, reported, first_band) for name, choice in weights.items()}
    if weights:
        _require_coverage(solved, qml_count, weight_roles)
    return PairPlan(solved, reported, weight_roles | qml_roles, qml_bands, qml_count, removed)
