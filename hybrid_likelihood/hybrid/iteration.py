"""Iterating the fiducial: fit a smooth spectrum to an estimate, and precompute again with it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, resized, safe_ratio
from ..errors import InputError
from ..model.sky_values import Sky
from ..model.theory import Theory, stacked
from ..remarks import warn
from .estimate import Estimate
from .operators import Operators
from .precompute import precompute

if TYPE_CHECKING:
    from ..config.experiment import Experiment

# The fit must be too stiff to follow the scatter: a fiducial that did would weight low points
# more than high ones, and so bias the estimate. The first knots are therefore far apart in modes.
_SECOND_KNOT, _KNOT_SPACING = 30, 60
# Priors on ln(C / fiducial), at a knot and from one knot to the next. They act only where noise dominates.
_LEVEL_PRIOR, _STEP_PRIOR = 2.0, 0.3
MOST_ITERATIONS = 10


def spline_basis(lmax: int, length: int) -> Array:
    """Natural cubic splines in sqrt(l), one a knot, (nknots, length). They sum to 1, and are flat above lmax."""
    knots = np.array([2.0, lmax])
    if lmax >= 1.5 * _SECOND_KNOT:
        knots = np.r_[2.0, np.linspace(_SECOND_KNOT, lmax, 1 + max(1, round((lmax - _SECOND_KNOT) / _KNOT_SPACING)))]
    if lmax <= 2:
        return np.ones((1, length))
    splines = CubicSpline(np.sqrt(knots), np.eye(len(knots)), bc_type="natural")
    return np.asarray(splines(np.sqrt(np.clip(np.arange(length), 2, lmax))).T)


def _scaled(fiducial: Theory, ratios: Mapping[str, Array]) -> dict[str, Array]:
    """Each pair's C^XY plus the common C^XY times (sqrt(r_XX r_YY) - 1).

    That keeps each pair's excess over the common spectrum. It keeps the TE correlation too, and so the matrix of
    spectra positive.
    """
    out = {}
    for name, values in fiducial.items():
        x, y = name[-2], name[-1]
        common = fiducial.get(x + y, fiducial.get(y + x, 0))
        out[name] = values - common + common * np.sqrt(ratios.get(2 * x, 1) * ratios.get(2 * y, 1))
    return out


def _weights(estimate: Estimate, kind: str, fiducial_mean: Array, model_mean: Array) -> Array:
    """The inverse variance of each row of one kind, rescaled to the model as (C_b + offset_b)^2; zero for other rows.

    Pairs see the same sky, so those in a band share the weight of one.
    """
    layout, offset = estimate.layout, estimate.layout.join(estimate.offset)
    used = np.array([spectrum.kind == kind for spectrum in estimate.spectra.values()])[layout.spectrum]
    variance = estimate.covariance.diagonal() * safe_ratio(model_mean + offset, fiducial_mean + offset, 1.0) ** 2
    return safe_ratio(used * 1.0, variance * np.bincount(layout.band, used)[layout.band])


def _slopes(estimate: Estimate, kind: str, changes: Array) -> Array:
    """How the band powers move, (nchanges, rows), when every pair's spectrum of a kind changes by (nchanges, l)."""
    spectra, windows = estimate.spectra.values(), estimate.windows
    return np.array([windows.apply(stacked({kind: change}, spectra, windows.lmax + 1)) for change in changes])


def smooth_spectrum(estimate: Estimate, fiducial: Theory) -> dict[str, Array]:
    """The theory whose common C_l = fiducial_l exp(sum_k a_k S_k(l)) best fits an estimate made with that fiducial.

    The a_k of TT, EE and BB come from Fisher scoring. The steps are linear in the data, so negative bands do no harm.
    """
    length = max(estimate.windows.lmax + 1, *(len(values) for values in fiducial.values()))
    fiducial = {name: resized(np.asarray(values, float), length) for name, values in fiducial.items()}
    basis = spline_basis(int(estimate.edges[-1] - 1), length)
    # A power law too, which the splines cannot follow between their first knots.
    basis = np.vstack([basis, np.log(np.arange(length).clip(2, estimate.edges[-1] - 1) / _SECOND_KNOT)])
    steps = np.diff(np.eye(len(basis))[:-1], axis=0)
    prior = np.eye(len(basis)) / _LEVEL_PRIOR**2 + steps.T @ steps / _STEP_PRIOR**2
    amplitudes = {kind: np.zeros(len(basis)) for kind in ("tt", "ee", "bb") if kind in fiducial}
    model, fiducial_mean = dict(fiducial), estimate.mean(fiducial)
    for _ in range(50):
        mean, largest = estimate.mean(model), 0.0
        for kind, a in amplitudes.items():
            slopes = _slopes(estimate, kind, model[kind] * basis)
            weighted = slopes * _weights(estimate, kind, fiducial_mean, mean)
            step = np.linalg.solve(weighted @ slopes.T + prior, weighted @ (estimate.vector - mean) - prior @ a)
            a += step / max(1.0, np.abs(step).max())  # the exponential makes a long step overshoot
            largest = max(largest, np.abs(step).max())
        model = _scaled(fiducial, {kind: np.exp(a @ basis) for kind, a in amplitudes.items()})
        if largest < 1e-4:
            break
    return model


def refit_fiducial(experiment: "Experiment", estimate: Estimate) -> "Experiment":
    """The experiment with a smooth fit to its estimate as the fiducial, ready to precompute again.

    One spectrum is fitted to all pairs of channels. Each of `pair_fiducials` keeps its excess over it.
    """
    if estimate.fields != experiment.fields:
        raise InputError(
            f"The estimate is of {estimate.fields}, and the experiment of {experiment.fields}. Give its own."
        )
    if tuple(estimate.channels) != tuple(experiment.channels):
        ours, theirs = (", ".join(one.channels) for one in (estimate, experiment))
        raise InputError(f"The estimate has the channels {ours}, and the experiment {theirs}. Give its own.")
    by_pair: dict[str, dict[str, Array | str]] = {}
    for name, values in smooth_spectrum(estimate, experiment.fiducial).items():
        pair, _, kind = name.rpartition(" ")
        by_pair.setdefault(pair, {"holds": "cl", "unit": "uK"})[kind] = values
    common = by_pair.pop("")
    return experiment.replace(fiducial=common, **({"pair_fiducials": by_pair} if by_pair else {}))


def _movement(expected: Estimate, fiducial: Theory) -> float:
    """The largest relative change that a new fiducial would make to an auto-spectrum's error bar."""
    layout = expected.layout
    rows = np.array([spectrum.is_auto for spectrum in expected.spectra.values()])[layout.spectrum]
    change = safe_ratio(expected.mean(fiducial) - expected.vector, expected.vector + layout.join(expected.offset))
    return float(np.abs(change[rows]).max(initial=0))


def iterated(experiment: "Experiment", operators: Operators, sky: Sky, count: int | None) -> Operators:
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
