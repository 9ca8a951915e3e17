"""Posteriors with flat priors, from ln L on a grid.

A grid is a list of axes, one for each parameter. The values of ln L on it are flattened, with the last axis running
fastest.
"""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import hybrid_likelihood as hl
from validation.tools.cases import Spectra, tilted

#: How far below its peak ln L is cut off. A spline cannot pass through minus infinity.
MAX_DROP = 500


def amplitude_tilt_grid(
    expected: hl.Estimate, *, pivot: float, sigmas: float, points: int, lmax: int | None = None
) -> tuple[list[np.ndarray], list[Spectra]]:
    """Lay a grid over the amplitude A and the tilt n of the spectra A (l / pivot)^n C_l.

    Parameters
    ----------
    expected : Estimate
        The expected estimate, whose fiducial is C_l and whose TT errors set the grid's size.
    pivot : float
        The multipole at which the tilt changes nothing.
    sigmas : float
        The grid's half width, in Fisher errors of ln A and of n.
    points : int
        The number of points on each axis.
    lmax : int, optional
        The last multipole that enters the Fisher errors.

    Returns
    -------
    axes : list of two (points,) arrays
        The amplitudes and the tilts.
    theories : list of points^2 dicts
        The spectra at each point.
    """
    is_used = expected.ell <= (lmax or np.inf)
    cl = expected.cl["tt"][is_used]
    slopes = np.array([cl, cl * np.log(expected.ell[is_used] / pivot)])
    covariance = expected.covariance[np.ix_(is_used, is_used)]
    fisher = slopes @ np.linalg.solve(covariance, slopes.T)
    log_amplitude_error, tilt_error = np.sqrt(np.linalg.inv(fisher).diagonal())

    steps = np.linspace(-sigmas, sigmas, points)
    amplitudes = np.exp(log_amplitude_error * steps)
    tilts = tilt_error * steps
    theories = [tilted(expected.fiducial, amplitude, tilt, pivot) for amplitude in amplitudes for tilt in tilts]
    return [amplitudes, tilts], theories


def with_floor(log_likelihood: np.ndarray) -> np.ndarray:
    """Return ln L, raised where it is more than MAX_DROP below its peak."""
    return np.maximum(log_likelihood, log_likelihood.max() - MAX_DROP)


def marginals(axes: Sequence[np.ndarray], log_likelihood: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each parameter, a fine axis and the normalised marginal posterior on that axis."""
    fine_points = 200 if len(axes) > 1 else 2000
    fine_axes = [np.linspace(axis[0], axis[-1], fine_points) for axis in axes]
    log_density = log_likelihood.reshape([len(axis) for axis in axes])
    for index, axis in enumerate(axes):
        log_density = CubicSpline(axis, log_density, axis=index)(fine_axes[index])
    density = np.exp(log_density - log_density.max())

    curves = []
    for index, fine_axis in enumerate(fine_axes):
        other_axes = tuple(other for other in range(len(axes)) if other != index)
        marginal = density.sum(axis=other_axes)
        curves.append((fine_axis, marginal / np.trapezoid(marginal, fine_axis)))
    return curves


def moments(axes: Sequence[np.ndarray], log_likelihood: np.ndarray) -> np.ndarray:
    """Return the posterior's means and its standard deviations, with shape (2, n_parameters)."""
    means = []
    widths = []
    for axis, density in marginals(axes, log_likelihood):
        mean = np.trapezoid(axis * density, axis)
        variance = np.trapezoid((axis - mean) ** 2 * density, axis)
        means.append(mean)
        widths.append(np.sqrt(variance))
    return np.array([means, widths])


def quantiles(axes: Sequence[np.ndarray], log_likelihood: np.ndarray, truth: Sequence[float]) -> list[float]:
    """Return, for each parameter, the posterior probability below its true value."""
    probabilities = []
    for (axis, density), true_value in zip(marginals(axes, log_likelihood), truth, strict=True):
        cumulative = cumulative_trapezoid(density, axis, initial=0)
        probabilities.append(float(np.interp(true_value, axis, cumulative)))
    return probabilities
