"""The dipole of a map of spin 0, by generalised least squares with its monopole and templates."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, safe_ratio
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...parallel.runtime import track
from ...sphere import alm as harmonic

_MOST_STEPS = 200
_PATIENCE = 10  # steps, whose gains together show what is left to gain


@dataclass(frozen=True, eq=False)
class DipoleFit:
    """D = weights @ map."""

    weights: Array  # (3, npix)
    covariance: Array


def fit_dipole(one: ObservedMap, fiducial: SkyModel, tolerance: float) -> DipoleFit:
    """The weights a that make a^T C a least, given that they see one dipole and no other fitted map.

    Conjugate gradients keep to that condition at each step, so the fit is unbiased and its covariance exact however
    soon they stop.
    """
    grid, lmax, transfer = one.grid, one.signal_lmax, one.fields[0].transfer
    spectrum = fiducial.between(one.channel, one.channel, lmax)[:, 0, 0]
    dipoles = grid.vectors(np.arange(grid.npix)).T * (transfer[1] or transfer[2])
    fitted = np.vstack([dipoles, np.ones(grid.npix), one.templates[:, 0]])
    level = fiducial.signal_level(one, lmax)[2:, 0] + one.noise_spectrum(lmax)[2:, 0]
    smooth = np.exp(np.log(level[level > 0]).mean()) / grid.area if level.any() else 0.0
    diagonal = safe_ratio((one.masks[0] > 0) * grid.areas / grid.area, one.pixel_variance(0) + smooth)
    weighted = fitted * diagonal
    inverse_gram = np.linalg.inv(weighted @ fitted.T)

    def covariance_times(values: Array) -> Array:
        sky = harmonic.scale(one.gather(values[None], lmax), spectrum)
        return np.asarray(one.observe(sky)[0] + one.apply_noise(values[None])[0])

    def allowed(gradient: Array) -> Array:
        return np.asarray(diagonal * gradient - inverse_gram @ (weighted @ gradient) @ weighted)

    def best(weights: Array) -> Array:
        gains: list[float] = []
        gradient = covariance_times(weights)
        direction = allowed(gradient)
        size = gradient @ direction
        while len(gains) < _MOST_STEPS and size > 0:
            change = covariance_times(direction)
            step = size / (direction @ change)
            weights, gradient = weights - step * direction, gradient - step * change
            gains.append(step * size)
            if sum(gains[-_PATIENCE:]) < tolerance / _PATIENCE * (weights @ gradient):
                break
            new = allowed(gradient)
            direction, size = new + (gradient @ new) / size * direction, gradient @ new
        return weights

    weights = np.array([best(start) for start in track(list(inverse_gram[:3] @ weighted), "Fitting the dipole")])
    covariance = weights @ np.transpose([covariance_times(row) for row in weights])
    return DipoleFit(weights, (covariance + covariance.T) / 2)
