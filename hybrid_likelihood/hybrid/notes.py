"""Notes on where an analysis misses its tolerance, or leaves the ground that the validation covers."""

from collections.abc import Iterator

import numpy as np

from ..arrays import safe_ratio
from ..covariance.correction.constants import MOST_PROBES
from ..covariance.correction.self_check import SelfCheck
from ..covariance.sampled import Sampling
from ..model.analysis import Analysis, Options
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..plan.masks import has_masked_sky, largest_mask
from ..plan.plan import Plan
from ..plan.shared.sharing import Sharing
from ..plan.sky_properties import is_seen_through_beams
from ..processing.filtering import MIN_TRANSFER
from ..sphere.pixels.car import Car
from ..sphere.pixels.grids import PixelGrid
from .results import Combination

_UNCANCELLED_SHARE = 0.01  # of a foreground's power, about, between channels that are filtered differently


def _missing_qml(plan: Plan) -> str:
    if plan.is_qml_too_costly:
        return "The QML is not used, as on this patch it would need simulations up to lmax. Set 'qml.lmax' to have it."
    last = next(iter(plan.pairs.values())).solved.last[0]
    return f"The first band ends at l = {last}, past the QML's range, so the QML is not used."


def _filtered_bands(plan: Plan, channels: tuple[str, ...]) -> Iterator[str]:
    """A note for each set of bands that the map-maker's filters remove."""
    pairs_by_ranges: dict[str, list[str]] = {}
    for (first_channel, second_channel), pair_plan in plan.pairs.items():
        if pair_plan.removed:
            ranges = " and ".join(f"{first}-{last}" for first, last in pair_plan.removed)
            pairs_by_ranges.setdefault(ranges, []).append(f"{channels[first_channel]} x {channels[second_channel]}")
    for ranges, pairs in pairs_by_ranges.items():
        whose = f" of {', '.join(pairs)}" if len(pairs) < len(plan.pairs) else ""
        yield (
            f"The filter leaves under {MIN_TRANSFER:.0%} of the amplitude, so the bands{whose} at "
            f"l = {ranges} are dropped."
        )


def _aliased_share(observed: ObservedMap, fiducial: SkyModel, lmax: int) -> float:
    """The power that sampling would fold back from above l = 3 nside - 1, over a map's signal and noise at `lmax`.

    The folded power is about white. The signal is continued, to twice as far, by the power law of its last fifth.
    """
    last = min(observed.signal_lmax, 3 * observed.grid.nside - 1)
    start = int(0.8 * last)
    signal = fiducial.signal_level(observed, last)
    slope = np.log(safe_ratio(signal[last], signal[start]).clip(1e-30, 1)) / np.log(last / start)
    ell = np.arange(last + 1, 2 * last + 1)
    variance = (2 * ell + 1) @ (signal[last] * (ell[:, None] / last) ** slope) / (4 * np.pi)
    return float(safe_ratio(variance * observed.grid.area, fiducial.total_level(observed, lmax)[-1]).max())


def _aliasing(analysis: Analysis, grid: PixelGrid, lmax: int) -> Iterator[str]:
    """A note on the maps of one grid, if their aliasing would bias a fit."""
    if lmax >= 3 * grid.nside:  # the spectra of such a coarse map end sooner
        lmax = max(analysis.lmax_of(observed.channel) for observed in analysis.survey if observed.grid == grid)
    maps = [observed for observed in analysis.survey if observed.grid == grid and observed.fine_nside is None]
    share = max((_aliased_share(observed, analysis.fiducial, lmax) for observed in maps), default=0)
    amplitude_error = np.sqrt(2 / largest_mask(analysis.survey).sky_fraction) / lmax
    if share < analysis.options.most_bias * amplitude_error:
        return

    if is_seen_through_beams(analysis.fiducial):
        cause = "beam passes"
        remedy = "If the maps were averaged down from finer ones, give those maps' nside as 'averaged_from'."
    else:
        cause = "sky has"
        remedy = f"If objects or finer maps were binned into the pixels, set 'averaged_from: {4 * grid.nside}'."
    if isinstance(grid.whole, Car):
        remedy = "Give finer maps."
    yield (
        f"Aliasing: the {cause} power above l = {3 * grid.nside - 1}, which would add about {share:.1%} "
        f"at l = {lmax}. {remedy} If they were made from a_lm, set 'signal_lmax' to where those end."
    )


def plan_notes(analysis: Analysis, plan: Plan, lmax: int) -> list[str]:
    """The notes that follow from the plan alone, for an estimate that ends at `lmax`."""
    notes = []
    if analysis.options.qml and not plan.qml_bands:
        notes.append(_missing_qml(plan))
    if plan.unpurified_loss:
        notes.append(
            f"E that leaks into B raises the errors of BB above the QML's range by up to {plan.unpurified_loss:.0%}. "
            "Pure B needs simulations, which cost too much here or do not go with these inputs. For B modes, use a "
            "lower lmax or wider 'bins', or list 'pure_b' under 'weights'."
        )
    notes += _filtered_bands(plan, analysis.fiducial.channels)
    if not analysis.options.is_band_limited:
        for grid in analysis.survey.grids:
            notes += _aliasing(analysis, grid, lmax)
    return notes


def unshared_foreground_notes(analysis: Analysis, sharing: Sharing | None) -> list[str]:
    """A note if a channel with bright foregrounds does not share its estimator with all the others."""
    fiducial = analysis.fiducial
    if not is_seen_through_beams(fiducial) or len(fiducial.channels if sharing is None else sharing.groups) == 1:
        return []
    lmax = analysis.options.lmax
    for observed in analysis.survey:
        cmb = observed.stokes.matrix(fiducial.theory, lmax + 1).diagonal(0, 1, 2) * observed.transfer(lmax) ** 2
        without_foregrounds = cmb + observed.noise.level(lmax)
        ratio = safe_ratio(fiducial.total_level(observed, lmax), without_foregrounds)[max(analysis.options.lmin, 2) :]
        if _UNCANCELLED_SHARE * ratio.max() > analysis.options.grave_error and cmb.any():
            return [
                f"The foregrounds of {fiducial.channels[observed.channel]} are up to {ratio.max():.0f} times its "
                "CMB and noise. They do not cancel exactly between channels whose masks, pixels, templates or filters "
                "differ, which can raise the CMB's errors many times. Give all channels the same ones."
            ]
    return []


def _missed_tolerance(check: SelfCheck, options: Options, subject: str = "The covariance") -> Iterator[str]:
    """A note if an error is outside the tolerance beyond doubt, or probably is."""
    certain = check.beyond(options.tolerance)
    possible = [figure for figure in check.figures if abs(figure.ratio - 1) > options.tolerance + 2 * figure.error]
    if certain:
        verdict = "misses"
        worst = certain[0]
    elif possible:
        verdict = "could not be shown to meet"
        worst = max(possible, key=lambda figure: abs(figure.ratio - 1))
    else:
        return

    if isinstance(options.probes, int) and options.probes < MOST_PROBES:
        remedy = "Set 'probes: auto'"
    elif options.weights:
        remedy = "Set 'weights: auto', or use wider 'bins'"
    else:
        remedy = f"Set 'probes: {4 * (options.probes or MOST_PROBES)}', or use wider 'bins'"
    yield f"{subject} {verdict} the tolerance of {options.tolerance:g}. {worst}. {remedy}."


def _large_leak(analysis: Analysis, leak: float) -> str:
    finding = (
        f"In some bands {leak:.0%} of the power has leaked from other multipoles, or from E to B, so their errors are "
        "far above cosmic variance."
    )
    if has_masked_sky(analysis.survey):
        return f"{finding} A wider apodisation or a lower lmax would help."
    return (
        f"{finding} The sky is whole, but the beam leaves so little there that sums over pixels, and any uneven "
        "weight, mix in more. Lower lmax."
    )


def _covariance_notes(analysis: Analysis, plan: Plan, combination: Combination) -> Iterator[str]:
    options = analysis.options
    if combination.self_check is not None:
        yield from _missed_tolerance(combination.self_check, options)
    elif plan.is_analytic and options.probes == "none":
        yield "The covariance is analytic and unchecked, and can be far off. Set 'probes: auto' before a fit."
    if plan.is_exact_block_rough and not plan.is_sampled:
        yield (
            "So much E leaks into B through the mask's edges that the QML's error bars on BB may miss the tolerance. "
            "Simulations would mend that, but cost too much here or do not go with these inputs. Apodise the mask."
        )
    for name, check in combination.component_checks:
        yield from _missed_tolerance(check, options, f"The covariance of the component '{name}'")
    is_verified = combination.sampling or (
        combination.self_check and combination.self_check.is_within(options.tolerance)
    )
    if 2 * combination.join_repair > options.tolerance and not is_verified:
        yield (
            f"The exact and the analytic covariance disagree where they meet, so the errors next to l = "
            f"{plan.exact_lmax} may be too large, by up to about {2 * combination.join_repair:.0%}. Use wider 'bins', "
            "or other 'weights'."
        )
    leak = max(solution.leak for solution in combination.solutions.values())
    if leak > options.grave_error * (1 - leak):  # the errors rise by the leaked power over the band's own
        yield _large_leak(analysis, leak)


def _simulation_notes(analysis: Analysis, sampling: Sampling | None) -> Iterator[str]:
    """Notes where too few simulations, ours or the user's, leave the error bars or the noise bias uncertain."""
    survey = analysis.survey
    tolerance = analysis.options.tolerance
    if sampling is not None and sampling.largest_error > tolerance:
        yield (
            f"After {sampling.skies} skies some error bars are still uncertain by {sampling.largest_error:.0%}, as "
            "their bands hold few modes. Use wider 'bins', or a higher 'lmin'."
        )

    has_unsplit_channel = any(len(survey.splits(observed.channel)) == 1 for observed in survey)
    has_noise_bias = analysis.options.auto_spectra or has_unsplit_channel
    has_modelled_noise = any(observed.has_noise and not observed.is_noise_measured for observed in survey)
    if survey.example_count and has_noise_bias and has_modelled_noise:
        yield (
            "The noise goes through a filter that was fitted to skies, so its bias is only approximate. Give two "
            "splits, or 'noise: {simulations: ...}'."
        )

    count = min((len(observed.noise_simulations) for observed in survey if observed.noise_simulations), default=0)
    error = (count * (count - 1)) ** -0.5 if count else 0.0
    if error > tolerance:
        yield (
            f"With {count} noise simulations, error bars that noise dominates are uncertain by {error:.0%} or more. "
            f"Give {int(1 / tolerance) + 1} or more."
        )


def result_notes(analysis: Analysis, plan: Plan, combination: Combination) -> list[str]:
    """All the notes on a finished precompute."""
    lmax = max(hybrid.layout.bands.lmax for hybrid in combination.hybrids.values())
    return [
        *plan_notes(analysis, plan, lmax),
        *_covariance_notes(analysis, plan, combination),
        *_simulation_notes(analysis, combination.sampling),
    ]
