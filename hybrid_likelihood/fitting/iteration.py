"""`refit_fiducial`: fit a smooth spectrum to an estimate, so that the operators can be precomputed again with it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import safe_ratio
from ..bandpowers.estimate import Estimate
from ..config.experiment import Experiment
from ..errors import InputError
from ..foregrounds.model import KEY as FOREGROUND_MODEL
from ..foregrounds.settings import entries_by_name
from ..hybrid.operators import Operators
from ..likelihood.refit.rescaling import at_fiducial
from ..likelihood.refit.smooth import smooth_spectrum
from ..likelihood.spectrum import SpectrumLikelihood
from ..model.sky_values import Sky
from ..pipeline.precompute import precompute
from ..remarks import warn
from ..spectra.theory import Theory
from .nuisance_fit import NuisanceFit
from .smooth_tracers import smooth_tracers

_MOST_REFITS = 10


def _with_user_class(description: Mapping[str, Any], setting: Any, folder: Path) -> dict[str, Any]:
    """A foreground component's stored description, with its class as the user's `setting` gives it.

    The description holds only the name of a class that was given as an object. A class in a file, such as
    "dust.py:Dust", gets the file's full path.
    """
    component = dict(description)
    if isinstance(setting, dict):
        lower_case_setting = {str(key).lower(): value for key, value in setting.items()}
        if "class" in lower_case_setting:
            component["class"] = lower_case_setting["class"]
    user_class = component.get("class")
    if isinstance(user_class, str) and ".py:" in user_class:
        component["class"] = str(folder / user_class)
    return component


def _refitted_foreground_model(experiment: Experiment, estimate: Estimate) -> dict[str, Any]:
    """The setting `foreground_model` with its best values, which come from the differences between channels alone."""
    settings = entries_by_name(experiment._setting(FOREGROUND_MODEL), "")
    lower_case_settings = {name.lower(): setting for name, setting in settings.items()}
    model = {
        name: _with_user_class(description, lower_case_settings[name.lower()], experiment.folder)
        for name, description in experiment._described[FOREGROUND_MODEL].items()
    }
    likelihood = SpectrumLikelihood(estimate, "gaussian", foreground_model=model, calibration=None)
    fit = NuisanceFit(likelihood._at_the_data())
    best_values = fit.space.named(fit.best().point)

    refitted_model = {}
    for name, component in model.items():
        changes = {key: component[key] | {"value": value} for key, value in best_values.items() if key in component}
        refitted_model[name] = component | changes
    return refitted_model


def _with_refitted_cmb(experiment: Experiment, estimate: Estimate) -> Experiment:
    """An experiment of the CMB alone, with its foreground model and then its fiducial fitted to the estimate."""
    has_foreground_model = FOREGROUND_MODEL in experiment._described
    if has_foreground_model:
        experiment = experiment.replace(foreground_model=_refitted_foreground_model(experiment, estimate))
        # The covariance sets the weights that cancel the foregrounds, so it must have their fitted spectral shapes.
        estimate = at_fiducial(estimate, experiment.fiducial)

    conventions = {"holds": "cl", "unit": "uK"}
    fiducial: dict[str, Any] = dict(conventions)
    pair_fiducials: dict[str, dict[str, Any]] = {}
    for name, cl in smooth_spectrum(estimate, experiment.fiducial).items():
        pair, _, kind = name.rpartition(" ")
        if pair:
            pair_fiducials.setdefault(pair, dict(conventions))[kind] = cl
        else:
            fiducial[kind] = cl
    # A foreground model makes each pair's own spectra again from the new fiducial.
    if has_foreground_model or not pair_fiducials:
        return experiment.replace(fiducial=fiducial)
    return experiment.replace(fiducial=fiducial, pair_fiducials=pair_fiducials)


def _with_refitted_tracers(experiment: Experiment, estimate: Estimate) -> Experiment:
    """An experiment with large-scale structure, with its spectra fitted to the estimate. The CMB's stay as they are."""
    sky = experiment.analysis.fiducial
    theory = smooth_tracers(estimate, experiment.analysis.survey, sky)
    # The label of one pair's spectrum, such as "a x b 00", has spaces, and a key that all pairs share has none.
    common_spectra = {name: cl for name, cl in theory.items() if " " not in name}
    pair_fiducials: dict[str, dict[str, Any]] = {}
    for name, spectrum in sky.spectra.items():
        if name in theory and name not in common_spectra:
            pair_fiducials.setdefault(" x ".join(spectrum.pair), {"holds": "cl"})[spectrum.kind] = theory[name]
    return experiment.replace(
        fiducial={**common_spectra, "holds": "cl"} if common_spectra else None,
        pair_fiducials=pair_fiducials if len(sky.channels) > 1 else None,
    )


def refit_fiducial(experiment: Experiment, estimate: Estimate) -> Experiment:
    """Replace an experiment's fiducial by a smooth fit to its estimate.

    For the CMB, one spectrum is fitted to all pairs of channels, and each of `pair_fiducials` keeps its excess over
    that spectrum. The parameters of a `foreground_model` are fitted first. Other tracers get a fit to each pair of
    channels, and any CMB beside them stays as it is.

    Parameters
    ----------
    experiment
        The experiment whose fiducial is to change.
    estimate
        An estimate of that experiment's maps.

    Returns
    -------
    Experiment
        The experiment with the new fiducial, ready for `precompute`.
    """
    if estimate.fields != experiment.fields:
        raise InputError(
            f"The estimate is of {estimate.fields}, and the experiment of {experiment.fields}. Give its own."
        )
    if tuple(estimate.channels) != tuple(experiment.channels):
        raise InputError(
            f"The estimate has the channels {', '.join(estimate.channels)}, and the experiment "
            f"{', '.join(experiment.channels)}. Give its own."
        )
    if experiment.analysis.fiducial.tracers:
        return _with_refitted_tracers(experiment, estimate)
    return _with_refitted_cmb(experiment, estimate)


def _change_of_errors(expected: Estimate, fiducial: Theory) -> float:
    """The largest relative change that a new fiducial would make to an auto-spectrum's error bar.

    Such an error bar is proportional to the band power plus its offset.
    """
    layout = expected.layout
    is_auto = np.array([spectrum.is_auto for spectrum in expected.spectra.values()])[layout.spectrum]
    change = safe_ratio(expected.mean(fiducial) - expected.vector, expected.vector + layout.join(expected.offset))
    return float(np.abs(change[is_auto]).max(initial=0))


def iterate_fiducial(experiment: Experiment, operators: Operators, sky: Sky, count: int | None) -> Operators:
    """Refit the fiducial to some maps and precompute again, `count` times, and return the last operators.

    With a count of None, this goes on until another refit would change no error bar by more than the experiment's
    tolerance. A warning says if it still would at the end.
    """
    tolerance = experiment.analysis.options.tolerance
    most_refits = _MOST_REFITS if count is None else count
    for refit_count in range(most_refits + 1):
        experiment = refit_fiducial(experiment, operators.estimate(sky, check=False))
        change = _change_of_errors(operators.expected, experiment.fiducial)
        has_converged = change < tolerance
        if refit_count == most_refits or (has_converged and count is None):
            break
        operators = precompute(experiment)
    if not has_converged:
        remedy = "Use --iterate auto"
        if count is None:
            remedy = "Check the maps' beam and noise, or start from a closer fiducial"
        warn(
            f"The fiducial has not converged after {refit_count} refit(s): another would change some errors by "
            f"{change:.0%}. {remedy}."
        )
    return operators
