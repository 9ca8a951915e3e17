"""The dipole of a map of spin 0, by generalised least squares with its monopole and templates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, safe_ratio
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...parallel.runtime import track
from ...sphere import alm as harmonic

_MOST_STEPS = 200
_PATIENCE = 10  # steps, whose gains together show what is left to gain

_LinearMap = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class DipoleFit:
    """The dipole's three components are `weights @ map`."""

    weights: Array  # (3, npix)
    covariance: Array  # (3, 3)


def _least_variance(start: Array, covariance_times: _LinearMap, precondition: _LinearMap, tolerance: float) -> Array:
    """Lower a^T C a from the weights `start`, by conjugate gradients along the changes that `precondition` allows.

    The steps end when the variance stops falling. SciPy's `cg` cannot test that: it tests the gradient, which does not
    go to zero under a constraint.
    """
    weights = start
    gradient = covariance_times(weights)
    direction = precondition(gradient)
    slope = gradient @ direction
    gains: list[float] = []
    while len(gains) < _MOST_STEPS and slope > 0:
        gradient_change = covariance_times(direction)
        step = slope / (direction @ gradient_change)
        weights = weights - step * direction
        gradient = gradient - step * gradient_change
        gains.append(step * slope)
        variance = weights @ gradient
        if sum(gains[-_PATIENCE:]) < tolerance / _PATIENCE * variance:
            break
        preconditioned = precondition(gradient)
        new_slope = gradient @ preconditioned
        direction = preconditioned + new_slope / slope * direction
        slope = new_slope
    return weights


def _inverse_variances(observed: ObservedMap, fiducial: SkyModel) -> Array:
    """A diagonal stand-in for C^-1, (npix,), which takes the signal as white noise at its typical level."""
    grid = observed.grid
    lmax = observed.signal_lmax
    power = fiducial.signal_level(observed, lmax)[2:, 0] + observed.noise.spectrum(lmax)[2:, 0]
    typical_power = np.exp(np.log(power[power > 0]).mean()) if power.any() else 0.0
    areas = np.where(observed.masks[0] > 0, grid.areas / grid.area, 0.0)
    return safe_ratio(areas, observed.noise.pixel_variance(0) + typical_power / grid.area)


def fit_dipole(observed: ObservedMap, fiducial: SkyModel, tolerance: float) -> DipoleFit:
    """For each dipole, the weights a with the least variance a^T C a that see it and no other fitted map.

    Every step of the search keeps to that condition, so the fit is unbiased and its covariance exact however soon
    the search stops.
    """
    grid = observed.grid
    lmax = observed.signal_lmax
    spectrum = fiducial.between(observed.channel, observed.channel, lmax)[:, 0, 0]
    transfer = observed.fields[0].transfer
    dipoles = grid.vectors(np.arange(grid.npix)).T * (transfer[1] or transfer[2])
    fitted_maps = np.vstack([dipoles, np.ones(grid.npix), observed.templates[:, 0]])
    inverse_variances = _inverse_variances(observed, fiducial)
    weighted_maps = fitted_maps * inverse_variances
    inverse_gram = np.linalg.inv(weighted_maps @ fitted_maps.T)

    def covariance_times(values: Array) -> Array:
        sky = harmonic.scale(observed.observe_adjoint(values[None], lmax), spectrum)
        return np.asarray(observed.observe(sky)[0] + observed.noise.apply(values[None])[0])

    def precondition(gradient: Array) -> Array:
        """A change of the weights that none of the fitted maps would feel."""
        return np.asarray(inverse_variances * gradient - inverse_gram @ (weighted_maps @ gradient) @ weighted_maps)

    starts = track(list(inverse_gram[:3] @ weighted_maps), "Fitting the dipole")
    weights = np.array([_least_variance(start, covariance_times, precondition, tolerance) for start in starts])
    covariance = weights @ np.transpose([covariance_times(row) for row in weights])
    return DipoleFit(weights, (covariance + covariance.T) / 2)
