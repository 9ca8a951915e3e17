"""Samples of a posterior in some tens of dimensions, by an adaptive Metropolis chain."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..parallel.runtime import track

_KEPT, _BATCHES = 2000, 20
_ACCEPTED, _ADAPTING = 0.25, 5
_STEPS = 40  # times the square of the dimension, in the first run that is kept
_MOST_DOUBLINGS = 4
WANTED_ERROR = 0.07  # of each parameter's mean, in its standard deviations


def _run(
    chi2: Callable[[Array], float], point: Array, root: Array, steps: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """About `_KEPT` evenly spaced points, and the share of the steps that were taken."""
    value, stride, kept, taken = chi2(point), -(-steps // _KEPT), [], 0
    for _ in range(steps // stride):
        for move, luck in zip(
            rng.standard_normal((stride, len(point))) @ root.T, rng.exponential(2, stride), strict=True
        ):
            if (new := chi2(point + move)) < value + luck:
                point, value, taken = point + move, new, taken + 1
        kept.append(point)
    return np.array(kept), taken / (len(kept) * stride)


def _error(points: Array) -> float:
    """The rms over parameters of the Monte Carlo error of the mean, from the scatter of batches."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(points, _BATCHES)])
    return float(np.sqrt(np.mean(means.var(axis=0, ddof=1) / points.var(axis=0).clip(1e-300)) / _BATCHES))


def sample(chi2: Callable[[Array], float], start: Array, covariance: Array, seed: int = 0) -> tuple[Array, float]:
    """Points from exp(-chi2 / 2), and the error of their mean. The proposal is learnt first, and then held."""
    rng, size = np.random.default_rng(seed), len(start)
    steps, scale, points = max(_STEPS * size**2, 5 * _KEPT), 1 / np.sqrt(size), start[None]
    for _ in track(range(_ADAPTING), "Learning the nuisance parameters' posterior"):
        points, rate = _run(chi2, points[-1], scale * np.linalg.cholesky(covariance), steps // 4, rng)
        share = rate / (rate + 0.05)  # a chain that hardly moved says little
        covariance = share * np.atleast_2d(np.cov(points.T)) + (1 - share) * covariance
        scale *= np.clip(np.sqrt(rate / _ACCEPTED), 0.3, 1.6)
    root, points = scale * np.linalg.cholesky(covariance), points[-1:]
    for doubling in track(range(_MOST_DOUBLINGS + 1), "Sampling the nuisance parameters"):
        more = _run(chi2, points[-1], root, steps * 2 ** max(doubling - 1, 0), rng)[0]
        points = np.vstack([points, more])[::2] if doubling else more
        if _error(points) < WANTED_ERROR:
            break
    return points, _error(points)
