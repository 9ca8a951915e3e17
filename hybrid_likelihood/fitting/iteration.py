"""Iterating the fiducial: fit a smooth spectrum to an estimate, and precompute again with it."""

from typing import Any

import numpy as np

from ..arrays import Array, safe_ratio
from ..bandpowers.estimate import Estimate
from ..config.experiment import Experiment
from ..errors import InputError
from ..foregrounds.model import KEY
from ..foregrounds.settings import by_name
from ..hybrid.operators import Operators
from ..hybrid.precompute import precompute
from ..likelihood.spectrum import SpectrumLikelihood
from ..model.sky_values import Sky
from ..remarks import warn
from ..spectra.theory import Theory
from .nuisance_fit import NuisanceFit
from .smooth import smooth_spectrum
from .smooth_tracers import smooth_tracers

MOST_ITERATIONS = 10


def _refitted_model(experiment: Experiment, estimate: Estimate) -> dict[str, Any]:
    """The setting `foreground_model` with its best values, from the differences between channels alone."""
    stored = experiment._described[KEY]
    given = {name.lower(): own for name, own in by_name(experiment._setting(KEY), "").items()}
    model = {
        name: own | {k: v for k, v in _keys(given[name.lower()]).items() if k == "class"}
        for name, own in stored.items()
    }
    for own in model.values():
        if isinstance(name := own.get("class"), str) and ".py:" in name:
            own["class"] = str(experiment.folder / name)
    fit = NuisanceFit(SpectrumLikelihood(estimate, "gaussian", foreground_model=model, calibration=None))
    for name, value in zip(fit.parameters, fit.best().point.tolist(), strict=True):
        for own in (own for own in model.values() if name in own):
            own[name] = own[name] | {"value": value}
    return model


def _keys(setting: Any) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in setting.items()} if isinstance(setting, dict) else {}


def _with_refitted_tracers(experiment: Experiment, estimate: Estimate) -> Experiment:
    """The CMB's own spectra stay as they are."""
    sky = experiment.analysis.fiducial
    theory, pairs = smooth_tracers(estimate, experiment.analysis.survey, sky), {}  # type: ignore[var-annotated]
    for name, spectrum in sky.spectra.items():
        if not spectrum.is_cmb or (name in theory and " " in name):
            pairs.setdefault(" x ".join(spectrum.pair), {"holds": "cl"})[spectrum.kind] = theory[name]
    common = {name: cl for name, cl in theory.items() if " " not in name}
    fiducial = common | {"holds": "cl"} if common else None
    return experiment.replace(fiducial=fiducial, pair_fiducials=pairs if len(sky.channels) > 1 else None)


def refit_fiducial(experiment: Experiment, estimate: Estimate) -> Experiment:
    """The experiment with a smooth fit to its estimate as the fiducial, ready to precompute again.

    One spectrum is fitted to all pairs of channels. Each of `pair_fiducials` keeps its excess over it. The
    parameters of a `foreground_model` are fitted first. Other tracers get a fit to each pair, and the CMB beside
    them stays as it is.
    """
    if estimate.fields != experiment.fields:
        raise InputError(
            f"The estimate is of {estimate.fields}, and the experiment of {experiment.fields}. Give its own."
        )
    if tuple(estimate.channels) != tuple(experiment.channels):
        ours, theirs = (", ".join(one.channels) for one in (estimate, experiment))
        raise InputError(f"The estimate has the channels {ours}, and the experiment {theirs}. Give its own.")
    if experiment.analysis.fiducial.tracers:
        return _with_refitted_tracers(experiment, estimate)
    if is_modelled := KEY in experiment._described:
        experiment = experiment.replace(foreground_model=_refitted_model(experiment, estimate))
    by_pair: dict[str, dict[str, Array | str]] = {}
    for name, values in smooth_spectrum(estimate, experiment.fiducial).items():
        pair, _, kind = name.rpartition(" ")
        by_pair.setdefault(pair, {"holds": "cl", "unit": "uK"})[kind] = values
    common = by_pair.pop("")
    return experiment.replace(fiducial=common, **({"pair_fiducials": by_pair} if by_pair and not is_modelled else {}))


def _movement(expected: Estimate, fiducial: Theory) -> float:
    """The largest relative change that a new fiducial would make to an auto-spectrum's error bar."""
    layout = expected.layout
    rows = np.array([spectrum.is_auto for spectrum in expected.spectra.values()])[layout.spectrum]
    change = safe_ratio(expected.mean(fiducial) - expected.vector, expected.vector + layout.join(expected.offset))
    return float(np.abs(change[rows]).max(initial=0))


def iterated(experiment: Experiment, operators: Operators, sky: Sky, count: int | None) -> Operators:
    """The operators after `count` refits, or with None after as many as move the errors by more than the tolerance."""
    tolerance = experiment.analysis.options.tolerance
    for done in range((MOST_ITERATIONS if count is None else count) + 1):
        experiment = refit_fiducial(experiment, operators.estimate(sky, check=False))
        movement = _movement(operators.expected, experiment.fiducial)
        if done == (MOST_ITERATIONS if count is None else count) or (count is None and movement < tolerance):
            break
        operators = precompute(experiment)
    if not movement < tolerance:
        remedy = (
            "Check the maps' beam and noise, or start from a closer fiducial" if count is None else "Use --iterate auto"
        )
        warn(
            f"The fiducial has not converged after {done} refit(s): another would change some errors by "
            f"{movement:.0%}. {remedy}."
        )
    return operators
