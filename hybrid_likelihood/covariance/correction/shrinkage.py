"""How much of each noisy estimate to believe, judged from the estimates that are like it.

This is adaptive shrinkage (Stephens 2017, Biostatistics 18, 275). The true values of a class are taken as drawn from a
mixture of normal distributions about zero, whose weights are fitted. A class of pure noise then shrinks to nothing,
and no threshold has to be chosen.
"""

import numpy as np

from ...arrays import Array, safe_ratio

_SIGNALS = np.r_[0, np.geomspace(0.5, 5e3, 9)]  # the mixture's variances, over the noise's
_PULLS = np.sinh(np.linspace(0, np.arcsinh(100), 160))  # the values to which |estimate| / error is rounded
_DOUBT = 2.0  # each class is taken to hold this many more estimates that are pure noise
_STEPS = 150
_LEAST = 1e-100  # of a weight or a density, which is as good as zero, and keeps their products from being subnormal
_EXPONENTS = -0.5 * _PULLS[:, None] ** 2 / (1 + _SIGNALS)
_DENSITIES = np.exp(_EXPONENTS.clip(np.log(_LEAST))) / np.sqrt(1 + _SIGNALS)


def shrunk(values: Array, variance: Array, classes: Array | int = 0, worth: Array | float = 1.0) -> Array:
    """The posterior mean of each estimate. `worth` is its share of an independent one; those with no variance are 0."""
    pulls = np.arcsinh(np.sqrt(safe_ratio(values**2, variance)).clip(0, _PULLS[-1]))
    cells = classes * len(_PULLS) + np.rint(pulls / np.arcsinh(_PULLS[1])).astype(np.intp)
    size = (np.max(classes) + 1) * len(_PULLS)
    counts = np.bincount(cells.ravel(), ((variance > 0) * worth * 1.0).ravel(), size).reshape(-1, len(_PULLS))
    weights = np.tile(np.r_[1.0, np.full(len(_SIGNALS) - 1, 0.01)], (len(counts), 1))
    for _ in range(_STEPS):  # expectation-maximisation
        weights *= counts / (weights @ _DENSITIES.T) @ _DENSITIES
        weights[:, 0] += _DOUBT
        weights /= weights.sum(axis=1, keepdims=True)
        np.maximum(weights, _LEAST, out=weights)
    shares = safe_ratio((weights * _SIGNALS / (1 + _SIGNALS)) @ _DENSITIES.T, weights @ _DENSITIES.T)
    return np.asarray(values * shares.ravel()[cells] * (variance > 0))
