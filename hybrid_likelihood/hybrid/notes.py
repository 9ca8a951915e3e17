"""Where an analysis misses its tolerance, or leaves the ground that the validation covers."""

import numpy as np

from ..arrays import safe_ratio
from ..covariance.correction.self_check import SelfCheck
from ..covariance.sampled import Sampling
from ..model.analysis import Analysis, Options
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..plan.plan import Plan
from ..processing.filtering import LEAST_PASSED
from ..sphere.pixels.car import Car
from ..sphere.pixels.grids import PixelGrid
from .calibration import MOST_PROBES, Calibration

_MOST_LEAK = 0.9
_MOST_ALIASING = 0.5  # as a bias of an amplitude, in its standard deviations


def _missed(check: SelfCheck, options: Options) -> list[str]:
    """A note if a figure is outside the tolerance beyond doubt, or probably is when no number of probes was given."""
    if missed := check.beyond(options.tolerance):
        verdict, worst = "misses", missed[0]
    elif not isinstance(options.probes, int) and (unproven := check.off(2 * options.tolerance)):
        verdict, worst = "could not be shown to meet", max(unproven, key=lambda one: abs(one.ratio - 1))
    else:
        return []
    if isinstance(options.probes, str) or (options.probes is not None and options.probes < MOST_PROBES):
        remedy = "Set 'probes: auto'"
    elif options.weights and not any(choice.made for choice in options.weights):
        remedy = "Set 'weights: auto', or use wider 'bins'"
    else:
        remedy = f"Set 'probes: {4 * (options.probes or MOST_PROBES)}', or use wider 'bins'"
    return [f"The covariance {verdict} the tolerance of {options.tolerance:g}. {worst}. {remedy}."]


def _aliased_share(one: ObservedMap, fiducial: SkyModel, lmax: int) -> float:
    """The power that sampling would fold back from above l = 3 nside - 1, over a map's signal and noise at `lmax`.

    It is about white. The signal is continued, to twice as far, by the power law of its last fifth.
    """
    top = min(one.signal_lmax, 3 * one.nside - 1)
    near = int(0.8 * top)
    signal, ell = fiducial.signal_level(one, top), np.arange(top + 1, 2 * top + 1)
    slope = np.log(safe_ratio(signal[top], signal[near]).clip(1e-30, 1)) / np.log(top / near)
    level = (2 * ell + 1) @ (signal[top] * (ell[:, None] / top) ** slope) * one.grid.area / (4 * np.pi)
    return float(safe_ratio(level, fiducial.total_level(one, lmax)[-1]).max())


def _aliasing(analysis: Analysis, lmax: int) -> list[str]:
    grids = analysis.survey.grids
    ends = [lmax if lmax < 3 * grid.nside else 2 * grid.nside for grid in grids]
    return [note for grid, end in zip(grids, ends, strict=True) for note in _aliasing_on(grid, analysis, end)]


def _aliasing_on(grid: PixelGrid, analysis: Analysis, lmax: int) -> list[str]:
    nside, sampled = grid.nside, [one for one in analysis.survey if one.grid == grid and one.fine_nside is None]
    share = max((_aliased_share(one, analysis.fiducial, lmax) for one in sampled), default=0)
    if share * lmax / 2 < _MOST_ALIASING:  # an amplitude's relative error is about 2 / lmax on a masked sky
        return []
    averaged = "If the maps were averaged down from finer ones, give those maps' nside as 'averaged_from'. "
    cause = "sky has" if analysis.fiducial.tracers else "beam passes"
    if analysis.fiducial.tracers:
        averaged = f"If objects or finer maps were binned into the pixels, set 'averaged_from: {4 * nside}'. "
    return [
        f"Aliasing: the {cause} power above l = {3 * nside - 1}, which would add about {share:.1%} "
        f"at l = {lmax}. "
        + ("Give finer maps. " if isinstance(grid.whole, Car) else averaged)
        + "If they were made from a_lm, set 'signal_lmax' to where those end."
    ]


def is_masked(analysis: Analysis) -> bool:
    return any(np.ptp(mask.values) > 0 or mask.grid.has_edge(mask.values) for mask in analysis.survey.distinct_masks)


def _leak(analysis: Analysis, leak: float) -> str:
    start, end = f"In some bands {leak:.0%} of the power has leaked", "so their errors are far above cosmic variance"
    if is_masked(analysis):
        return f"{start} from other multipoles, or from E to B, {end}. A wider apodisation or a lower lmax would help."
    return (
        f"{start} from other multipoles, or from E to B, {end}. The sky is whole, but the beam leaves so little there "
        "that sums over pixels, and any uneven weight, mix in more. Lower lmax."
    )


def plan_notes(analysis: Analysis, plan: Plan, lmax: int) -> list[str]:
    """The notes that need no matrix."""
    notes, options = [], analysis.options
    if not plan.qml_bands and options.qml:
        last = next(iter(plan.pairs.values())).solved.last[0]
        notes.append(
            "The QML is not used, as on this patch it would need simulations up to lmax. Set 'qml.lmax' to have it."
            if plan.is_qml_too_costly
            else f"The first band ends at l = {last}, past the QML's range, so the QML is not used."
        )
    removed: dict[str, list[str]] = {}
    for pair, own in plan.pairs.items():
        if own.removed:
            ranges = " and ".join(f"{first}-{last}" for first, last in own.removed)
            removed.setdefault(ranges, []).append(" x ".join(analysis.fiducial.channels[c] for c in pair))
    for ranges, pairs in removed.items():
        whose = f" of {', '.join(pairs)}" * (len(pairs) < len(plan.pairs))
        notes.append(
            f"The filter leaves under {LEAST_PASSED:.0%} of the amplitude, so the bands{whose} at "
            f"l = {ranges} are dropped."
        )
    return notes if options.is_band_limited else notes + _aliasing(analysis, lmax)


def sampling_notes(analysis: Analysis, sampling: Sampling | None) -> list[str]:
    """Where too few skies, of ours or of the user's, leave the error bars uncertain."""
    tolerance, notes = analysis.options.tolerance, []
    if sampling is not None and sampling.largest_error > 1.5 * tolerance:
        notes.append(
            f"After {sampling.skies} skies some error bars are still uncertain by {sampling.largest_error:.0%}, as "
            "their bands hold few modes. Use wider 'bins', or a higher 'lmin'."
        )
    survey = analysis.survey
    is_biased = analysis.options.auto_spectra or any(len(survey.splits(one.channel)) == 1 for one in survey)
    if survey.example_count and is_biased and any(one.has_noise and not one.is_noise_measured for one in survey):
        notes.append(
            "The noise goes through a filter that was fitted to skies, so its bias is only approximate. Give two "
            "splits, or 'noise: {simulations: ...}'."
        )
    count = min((len(one.noise_simulations) for one in analysis.survey if one.noise_simulations), default=0)
    if count and (error := (count * (count - 1)) ** -0.5) > tolerance:
        notes.append(
            f"With {count} noise simulations, error bars that noise dominates are uncertain by {error:.0%} or more. "
            f"Give {int(1 / tolerance) + 1} or more."
        )
    return notes


def validity_notes(
    analysis: Analysis, plan: Plan, *, lmax: int, leak: float, join: float, calibration: Calibration
) -> list[str]:
    """The notes for an estimate that ends at `lmax`, with this largest share of leaked power, and this repair of
    the join between the exact and the analytic covariance."""
    notes, options = plan_notes(analysis, plan, lmax), analysis.options
    if calibration.check is not None:
        notes += _missed(calibration.check, options)
    elif plan.is_analytic and options.probes == "none":
        notes.append("The covariance is analytic and unchecked, and can be far off. Set 'probes: auto' before a fit.")
    if join > 5 * options.tolerance:
        notes.append(
            f"The exact and the analytic covariance disagree where they meet, so the errors next to l = "
            f"{plan.exact_lmax} may be too large, by up to about {2 * join:.0%}. Use wider 'bins', or other 'weights'."
        )
    if leak > _MOST_LEAK:
        notes.append(_leak(analysis, leak))
    return notes
