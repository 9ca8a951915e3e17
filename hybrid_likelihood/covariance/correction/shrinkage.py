"""How much of each noisy estimate to believe, judged from the estimates that are like it.

This is adaptive shrinkage (Stephens 2017, Biostatistics 18, 275). The true values of a class are taken as drawn from a
mixture of normal distributions about zero, whose weights are fitted. A class of pure noise then shrinks to nothing.
"""

import numpy as np

from ...arrays import Array, safe_ratio
from .constants import DOUBT, MIXTURE_STEPS, PULLS, SIGNAL_VARIANCES

_TINY = 1e-100  # as good as zero, and keeps products from being subnormal
_EXPONENTS = -0.5 * PULLS[:, None] ** 2 / (1 + SIGNAL_VARIANCES)
_DENSITIES = np.exp(_EXPONENTS.clip(np.log(_TINY))) / np.sqrt(1 + SIGNAL_VARIANCES)  # of each pull in each normal


def shrunk(values: Array, variances: Array, classes: Array | int = 0, worth: Array | float = 1.0) -> Array:
    """The posterior mean of each estimate. `worth` is its share of an independent one. One with no variance is 0."""
    pulls = np.sqrt(safe_ratio(values**2, variances))
    cells = classes * len(PULLS) + np.searchsorted((PULLS[1:] + PULLS[:-1]) / 2, pulls)
    ncells = (np.max(classes) + 1) * len(PULLS)
    counts = np.bincount(cells.ravel(), np.where(variances > 0, worth, 0.0).ravel(), ncells).reshape(-1, len(PULLS))
    weights = np.tile(np.where(SIGNAL_VARIANCES > 0, 0.01, 1), (len(counts), 1))
    for _ in range(MIXTURE_STEPS):  # expectation-maximisation
        weights *= counts / (weights @ _DENSITIES.T) @ _DENSITIES
        weights[:, 0] += DOUBT
        weights = np.maximum(weights / weights.sum(axis=1, keepdims=True), _TINY)
    wiener_factors = SIGNAL_VARIANCES / (1 + SIGNAL_VARIANCES)
    factors = safe_ratio((weights * wiener_factors) @ _DENSITIES.T, weights @ _DENSITIES.T)
    return np.asarray(values * factors.ravel()[cells] * (variances > 0))
