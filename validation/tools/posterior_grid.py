"""Posteriors with flat priors, on grids."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import hybrid_likelihood as hl
from validation.tools.cases import tilted


def amplitude_tilt_grid(expected: hl.Estimate, *, pivot: float, sigmas: float, points: int, lmax: int | None = None):
    """The axes, out to `sigmas` Fisher errors in ln(amplitude) and tilt, and the theory at each point."""
    used = expected.ell <= (lmax or np.inf)
    slopes = (expected.cl["tt"] * [np.ones(len(used)), np.log(expected.ell / pivot)])[:, used]
    sigma = np.sqrt(
        np.linalg.inv(slopes @ np.linalg.solve(expected.covariance[np.ix_(used, used)], slopes.T)).diagonal()
    )
    steps = np.linspace(-sigmas, sigmas, points)
    axes = [np.exp(sigma[0] * steps), sigma[1] * steps]
    return axes, [tilted(expected.fiducial, amplitude, tilt, pivot) for amplitude in axes[0] for tilt in axes[1]]


def marginals(axes, log_likelihood: np.ndarray):
    """For each parameter, a fine axis and the normalised density on it."""
    values, fine = log_likelihood.reshape([len(axis) for axis in axes]), []
    for k, axis in enumerate(axes):
        fine.append(np.linspace(axis[0], axis[-1], 200 if len(axes) > 1 else 2000))
        values = CubicSpline(axis, values, axis=k)(fine[-1])
    density = np.exp(values - values.max())
    sums = [density.sum(axis=tuple(j for j in range(len(axes)) if j != k)) for k in range(len(axes))]
    return [(x, p / np.trapezoid(p, x)) for x, p in zip(fine, sums, strict=True)]


def moments(axes, log_likelihood: np.ndarray) -> np.ndarray:
    """(mean and width, parameter)."""
    out = []
    for x, p in marginals(axes, log_likelihood):
        mean = np.trapezoid(x * p, x)
        out.append([mean, np.sqrt(np.trapezoid((x - mean) ** 2 * p, x))])
    return np.array(out).T


def quantiles(axes, log_likelihood: np.ndarray, truth) -> list[float]:
    """The posterior probability below each true value."""
    pairs = zip(marginals(axes, log_likelihood), truth, strict=True)
    return [float(np.interp(value, x, cumulative_trapezoid(p, x, initial=0))) for (x, p), value in pairs]
