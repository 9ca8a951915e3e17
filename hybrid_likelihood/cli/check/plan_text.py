"""The plan of a precompute and its cost, in words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from ...covariance.correction.constants import LEAST_PROBES, MOST_PROBES
from ...hybrid.outline import Outline
from ...model.analysis import Analysis, WeightChoice
from ...parallel.runtime import available_memory, threads
from ...plan.engine import may_simulate
from ...plan.plan import Plan
from ..summary import describe_band_range

_PROBES_PER_STATED_PROBE = 1.25  # those that correct the covariance, and a quarter as many that check the result


def _duration(seconds: float) -> str:
    """A time to two digits, in the largest unit of which it has at least 1.5."""
    if seconds >= 1.5 * 3600:
        value, unit = seconds / 3600, "h"
    elif seconds >= 1.5 * 60:
        value, unit = seconds / 60, "min"
    else:
        value, unit = seconds, "s"
    rounded = float(f"{value:.2g}")
    return f"{rounded:g} {unit}"


def _least_probe_count(analysis: Analysis, plan: Plan) -> int:
    """How many probes of the covariance the precompute is sure to run."""
    setting = analysis.options.probes
    if not plan.is_analytic or setting == "none":
        return 0
    return max(LEAST_PROBES, round(_PROBES_PER_STATED_PROBE * (setting or 0)))


def _cost(outline: Outline) -> str:
    analysis = outline.analysis
    setup_seconds, probe_seconds = outline.seconds_needed()
    probe_count = outline.checked_covariances * _least_probe_count(analysis, outline.plan)
    gibibytes = outline.memory_needed() / 2**30
    text = f"memory: about {gibibytes:.2g} GiB; time: roughly {_duration(setup_seconds + probe_count * probe_seconds)}"

    setting = analysis.options.probes
    if probe_count and not isinstance(setting, int):  # the precompute then decides whether it needs more
        text += f", and {_duration(probe_seconds)} for each further probe"
        if setting is None:
            text += f", up to {MOST_PROBES}"
    return text


def _cost_with_leakage_weights(outline: Outline) -> Iterator[str]:
    """The cost if the precompute adds weights against leakage, which it decides only once it has measured that."""
    analysis = outline.analysis
    plan = outline.plan
    is_polarised = "U" in analysis.survey.stokes.name
    kinds: list[Literal["compensated", "pure_b"]] = []
    if not (is_polarised and plan.is_sampled):
        kinds.append("compensated")
    if is_polarised and (plan.is_sampled or may_simulate(outline.designed)):
        kinds.append("pure_b")

    lmax = analysis.options.lmax
    spans = dict.fromkeys([(max(lmax // 2, 2), lmax), (2, lmax)])
    for kind in kinds:
        added_weights = [WeightChoice(kind, span=span, purify=kind == "pure_b") for span in spans]
        options = replace(analysis.options, weights=(*plan.weights.values(), *added_weights))
        yield f"if the mask leaks enough to call for two {kind} weights:"
        yield f"    {_cost(Outline.of(replace(analysis, options=options)))}"


def _bands_line(outline: Outline) -> str:
    """The bands of the pair of channels that has the most."""
    plan = outline.plan
    widest = max((pair.solved.select(pair.reported) for pair in plan.pairs.values()), key=len)
    all_bands = plan.band_choice.bands  # a shared estimator is solved in narrower ones
    bands = widest if outline.sharing is None else all_bands.select(all_bands.within(widest.first[0], widest.lmax))
    noun = "bands" if len(bands) > 1 else "band"
    line = f"{len(bands)} {noun} {describe_band_range(bands)}"
    return f"{line}, for {len(plan.pairs)} pairs of channels" if len(plan.pairs) > 1 else line


def _sharing_lines(outline: Outline) -> Iterator[str]:
    names = outline.analysis.fiducial.channels
    for footprint in outline.sharing.footprints.values() if outline.sharing else ():
        yield f"one estimator for the channels {', '.join(names[channel] for channel in footprint.channels)}"
    if outline.terms is not None:
        yield f"    with {len(outline.terms.sky)} term(s) of the sky and {len(outline.terms.noise)} of the noise"


def plan_lines(outline: Outline, frame: str) -> Iterator[str]:
    """The lines that tell what a precompute would do, and what that would cost."""
    analysis = outline.analysis
    plan = outline.plan
    yield f"{analysis.survey.contents()} at {analysis.survey.describe_pixels()}, in {frame} coordinates"
    yield _bands_line(outline)
    if plan.band_reason:
        yield f"    chosen {plan.band_reason}"
    yield from _sharing_lines(outline)
    yield f"QML: to l = {plan.qml_lmax}" if plan.qml_lmax else "QML: none"
    yield f"PCL weights: {', '.join(plan.weights) or 'none'}"
    if plan.is_sampled:
        yield "covariance: from simulated skies"
    yield f"on {threads()} thread(s), with {available_memory() / 2**30:.3g} GiB of memory available:"
    yield f"    {_cost(outline)}"
    if analysis.options.weights is None and plan.weights:
        yield from _cost_with_leakage_weights(outline)
