"""A smooth spectrum that all pairs of channels share, fitted to an estimate."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, resized, safe_ratio
from ..bandpowers.estimate import Estimate
from ..spectra.theory import Theory, stacked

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
    """The theory whose common C_l = fiducial_l exp(sum_k a_k S_k(l)) best fits an estimate.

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
    model, fiducial_mean = dict(fiducial), estimate.mean(estimate.fiducial)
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
