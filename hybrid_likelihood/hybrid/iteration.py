"""Iterating the fiducial: fit a smooth spectrum to an estimate, and precompute again with it."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, resized
from ..config.experiment import Experiment
from ..errors import InputError
from ..model.survey import Theory
from .estimate import Estimate

# The fit must be too stiff to follow the scatter: a fiducial that did would weight low points
# more than high ones, and so bias the estimate. The first knots are therefore far apart in modes.
_SECOND_KNOT, _KNOT_SPACING = 30, 60
# Priors on ln(C / fiducial), at a knot and from one knot to the next. They act only where noise dominates.
_LEVEL_PRIOR, _STEP_PRIOR = 2.0, 0.3


def spline_basis(lmax: int, length: int) -> Array:
    """Natural cubic splines in sqrt(l), one a knot, (nknots, length). They sum to 1, and are flat above lmax."""
    knots = np.array([2.0, lmax])
    if lmax >= 1.5 * _SECOND_KNOT:
        knots = np.r_[2.0, np.linspace(_SECOND_KNOT, lmax, 1 + max(1, round((lmax - _SECOND_KNOT) / _KNOT_SPACING)))]
    if lmax <= 2:
        return np.ones((1, length))
    splines = CubicSpline(np.sqrt(knots), np.eye(len(knots)), bc_type="natural")
    return np.asarray(splines(np.sqrt(np.clip(np.arange(length), 2, lmax))).T)


def _scaled(fiducial: Theory, ratios: dict[str, Array]) -> dict[str, Array]:
    """C^XY sqrt(r_XX r_YY), which keeps the TE correlation, and so the matrix of spectra positive."""
    return {
        name: values * np.sqrt(resized(ratios[name[0] * 2] * ratios[name[1] * 2], len(values)))
        for name, values in fiducial.items()
        if name[0] * 2 in ratios and name[1] * 2 in ratios
    }


def smooth_spectrum(estimate: Estimate, fiducial: Theory) -> dict[str, Array]:
    """The spectra C_l = fiducial_l exp(sum_k a_k S_k(l)) that best fit an estimate made with that fiducial.

    The a_k of TT, EE and BB come from Fisher scoring, with each band's variance rescaled to the
    model as (C_b + offset_b)^2. The steps are linear in the data, so negative bands do no harm.
    """
    names = [name for name in estimate.cl if name in estimate.offset]
    length = max(estimate.windows.lmax + 1, *(len(values) for values in fiducial.values()))
    fiducial = {name: resized(np.asarray(values, float), length) for name, values in fiducial.items()}
    basis = spline_basis(int(estimate.edges[-1] - 1), length)
    steps = np.diff(np.eye(len(basis)), axis=0)
    prior = np.eye(len(basis)) / _LEVEL_PRIOR**2 + steps.T @ steps / _STEP_PRIOR**2
    zero, reference = dict.fromkeys(estimate.cl, np.zeros(length)), estimate.predict(fiducial)

    amplitudes = {name: np.zeros(len(basis)) for name in names}
    model = _scaled(fiducial, dict.fromkeys(names, np.ones(length)))
    for _ in range(50):
        predicted, largest = estimate.predict(model), 0.0
        for name, a in amplitudes.items():
            offset = estimate.offset[name]
            sigma = estimate.errors[name] * np.abs((predicted[name] + offset) / (reference[name] + offset))
            design = np.array([estimate.predict({**zero, name: model[name] * s})[name] for s in basis]) / sigma
            score = design @ ((estimate.cl[name] - predicted[name]) / sigma) - prior @ a
            step = np.linalg.solve(design @ design.T + prior, score)
            a += step / max(1.0, np.abs(step).max())  # the exponential makes a long step overshoot
            largest = max(largest, np.abs(step).max())
        model = _scaled(fiducial, {name: np.exp(a @ basis) for name, a in amplitudes.items()})
        if largest < 1e-4:
            break
    return model


def refit_fiducial(experiment: Experiment, estimate: Estimate) -> Experiment:
    """The experiment with a smooth fit to its estimate as the fiducial, ready to precompute again."""
    if estimate.fields != experiment.fields:
        raise InputError(
            f"The estimate is of {estimate.fields}, and the experiment of {experiment.fields}. Give its own."
        )
    return experiment.replace(fiducial=smooth_spectrum(estimate, experiment.fiducial))
