"""The report of `check`: what was understood, what would be done, and what is amiss."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from ..config.experiment import Experiment
from ..config.inspection import Inspected, inspect_maps
from ..covariance.correction.outliers import OUTLIER_PROBES
from ..errors import AnalysisWarning, InputError, under
from ..hybrid.calibration import FIRST_CHECK, FITS_CHECK, MOST_PROBES
from ..hybrid.notes import plan_notes
from ..io import outputs
from ..io.printable import printable
from ..io.text import read_yaml
from ..model.analysis import Analysis, WeightChoice
from ..model.cropping import cropped
from ..parallel.runtime import available_memory, threads
from ..pcl.weights import weight_maps
from ..plan.duration import seconds_needed
from ..plan.memory import check_memory, memory_needed
from ..plan.plan import Plan, make_plan
from ..remarks import collecting, warn
from . import console


def _duration(seconds: float) -> str:
    size, unit = next(pair for pair in ((3600, "h"), (60, "min"), (1, "s")) if seconds >= 1.5 * pair[0] or pair[0] == 1)
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def _cost(analysis: Analysis, plan: Plan) -> str:
    (setup, probe), stated = seconds_needed(analysis, plan), analysis.options.probes
    is_probed = plan.is_analytic and stated != "none"
    for_fits = FITS_CHECK + 2 * OUTLIER_PROBES * (len(plan.pairs) > 1)
    count = is_probed * (for_fits if isinstance(stated, str) else max(FIRST_CHECK, round(1.25 * (stated or 0))))
    text = f"memory: about {memory_needed(analysis, plan) / 2**30:.2g} GiB; time: roughly "
    further = f", and {_duration(probe)} for each further probe" + f", up to {MOST_PROBES}" * (stated is None)
    return text + _duration(setup + count * probe) + further * (is_probed and not isinstance(stated, int))


def _plan_lines(experiment: Experiment, analysis: Analysis, plan: Plan) -> Iterator[str]:
    options = analysis.options
    bands = max((own.solved.select(own.reported) for own in plan.pairs.values()), key=len)
    widths = " to ".join(map(str, sorted({np.diff(bands.edges).min(), np.diff(bands.edges).max()})))
    pixels = analysis.survey.describe_pixels()
    yield f"{analysis.survey.contents()} at {pixels}, in {experiment.coordinates} coordinates"
    pairs = f", for {len(plan.pairs)} pairs of channels" * (len(plan.pairs) > 1)
    yield f"{len(bands)} band{'s' * (len(bands) > 1)} over l = {bands.edges[0]}-{bands.lmax}, of width {widths}{pairs}"
    yield from [f"    chosen {plan.band_reason}"] if plan.band_reason else ()
    yield f"QML: to l = {plan.qml_lmax}" if plan.qml_lmax else "QML: none"
    yield f"PCL weights: {', '.join(plan.weights) or 'none'}"
    yield from ["covariance: from simulated skies"] if plan.is_sampled else ()
    yield f"on {threads()} thread(s), with {available_memory() / 2**30:.3g} GiB of memory available:"
    yield f"    {_cost(analysis, plan)}"
    if options.weights is None and plan.weights:
        kind: Literal["pure_b", "compensated"] = (
            "pure_b" if plan.is_sampled and "U" in analysis.survey.stokes.name else "compensated"
        )
        spans = [(max(options.lmax // 2, 2), options.lmax), (2, options.lmax)]
        weights = (
            *plan.weights.values(),
            *(WeightChoice(kind, span=span, purify=kind == "pure_b") for span in dict.fromkeys(spans)),
        )
        more = replace(analysis, options=replace(options, weights=weights))
        yield f"if the mask leaks enough to call for two {kind} weights:"
        yield f"    {_cost(more, make_plan(more))}"


def _draw_map(found: Inspected, experiment: Experiment, folder: Path) -> Path:
    from ..plotting.figures import save
    from ..plotting.inputs import map_figure

    signal = experiment.analysis.fiducial.signal_level(found.model, min(experiment.lmax, found.model.signal_lmax))
    figure = map_figure(f"{found.key}, in {experiment.coordinates} coordinates", found.model, found.values, signal)
    return save(figure, folder / f"check_{'_'.join(re.findall(r'[a-z0-9]+', found.key))}.png")


def _draw_weights(analysis: Analysis, plan: Plan, folder: Path) -> Iterator[Path]:
    """Those of each map that has its own. Those that are solved for take a long step to make, and are left out."""
    from ..plotting.figures import save
    from ..plotting.inputs import weight_figure

    survey, choices = analysis.survey, {name: one for name, one in plan.weights.items() if not one.span[1]}
    made = {name: weight_maps(one, survey, plan.noises, analysis.options.tolerance) for name, one in choices.items()}
    for i in sorted(set(survey.patches())) if made else ():
        figure = weight_figure(
            f"The weights of maps[{i}]", {name: own[i] for name, own in made.items()}, survey[i].stokes, survey[i].grid
        )
        yield save(figure, folder / f"check_weights_{i}.png")


def _check_pictures(folder: Path) -> None:
    """Refuse a folder in which a picture, of whichever map, would replace another file."""
    from ..plotting.figures import PLOT

    names = re.compile(r"check_(maps_\d+(_low_resolution)?|weights_\d+)\.png")
    existing = [path for path in sorted(folder.glob("check_*.png")) if names.fullmatch(path.name)]
    outputs.check_outputs(dict.fromkeys([folder / "check_maps_0.png", *existing], PLOT))


def _say(sections: Mapping[str, list[str]]) -> None:
    for key, lines in sections.items():
        console.say("\n".join(map(printable, [key, *(f"    {line}" for line in lines)])))


def _in_order(readings: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Each map's keys together."""
    return dict(sorted(readings.items(), key=lambda item: [part.zfill(2) for part in re.split(r"(\d+)", item[0])]))


def run_check(path: Path, folder: Path | None) -> None:
    """Print the report, and draw into `folder`. Faults end it only after all that could be read has been shown."""
    settings, faults, plan_lines, drawn = read_yaml(path), [], [], []
    if folder is not None:
        _check_pictures(folder)
    with under(path), collecting() as remarks, warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)  # they are listed at the end
        try:
            experiment = Experiment._read(settings, path.expanduser().parent, is_quick=True)
            for found in inspect_maps(experiment):
                faults += [found.fault] if found.fault else []
                drawn += [_draw_map(found, experiment, folder)] if folder else []
            plan = make_plan(analysis := cropped(experiment.analysis))
            plan_lines = list(_plan_lines(experiment, analysis, plan))
            for note in plan_notes(analysis, plan, experiment.lmax):
                warn(note)
            drawn += _draw_weights(analysis, plan, folder) if folder else []
            check_memory(analysis, plan)
        except InputError as error:
            faults.append(str(error))
    _say(_in_order(remarks.readings) | ({"Plan": plan_lines} if plan_lines else {}))
    for note in remarks.notes:
        console.say(printable(f"Warning: {note}"))
    console.wrote(*drawn)
    if faults:
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults))
    console.say(f"Found no fault, and {len(remarks.notes) or 'no'} warning(s).")
