"""A straight line through the pixels of a map, whose neighbours are not independent."""

import numpy as np

from ...arrays import Array

_REGIONS = 12  # bands of latitude, which scatter about independently
FEWEST_PIXELS = 3 * _REGIONS


def slope_with_error(x: Array, y: Array, weights: Array | float = 1.0) -> tuple[float, float]:
    """The least-squares slope of y against x, and its error from leaving out one region of the sky at a time.

    The arrays are (n_pixels,), in the order of the map. The error is infinite if too few pixels differ in x.
    """
    weights = np.broadcast_to(weights, x.shape)
    if np.count_nonzero(x != np.median(x)) < FEWEST_PIXELS:
        return 0.0, np.inf
    x = x - np.average(x, weights=weights)
    leverage = weights * x**2
    region = np.minimum(np.cumsum(leverage) / leverage.sum() * _REGIONS, _REGIONS - 1).astype(int)
    sums = np.array([np.bincount(region, weights * term, _REGIONS) for term in (1, x, y, x * x, x * y)])
    total, sum_x, sum_y, sum_xx, sum_xy = sums.sum(axis=1, keepdims=True) - sums
    slopes = (total * sum_xy - sum_x * sum_y) / (total * sum_xx - sum_x**2)
    return float(slopes.mean()), float(slopes.std() * np.sqrt(_REGIONS - 1))
