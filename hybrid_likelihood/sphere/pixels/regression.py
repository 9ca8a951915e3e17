"""A straight-line fit to the pixels of a map, with an error that allows for the correlation of neighbours."""

import numpy as np

from ...arrays import Array

# The pixels are divided, in the order of the map, into this many bands of latitude, which scatter about independently.
_N_REGIONS = 12
#: A fit needs this many pixels that differ in x from the rest: three for each region.
FEWEST_PIXELS = 3 * _N_REGIONS


def slope_with_error(x: Array, y: Array, weights: Array | float = 1.0) -> tuple[float, float]:
    """Fit y = a + slope x by weighted least squares, with a jackknife that leaves out one region of the sky at a time.

    Parameters
    ----------
    x, y : (n_pixels,) arrays
        The values in some pixels, in the order of the map.
    weights : (n_pixels,) array or float

    Returns
    -------
    slope, error : float
        The jackknife's mean and error. They are 0 and infinity if too few pixels differ in x.
    """
    if np.count_nonzero(x != np.median(x)) < FEWEST_PIXELS:
        return 0.0, np.inf
    weights = np.broadcast_to(weights, x.shape)
    x = x - np.average(x, weights=weights)

    # Each region holds an equal share of the information about the slope.
    leverage = weights * x**2
    cumulative_share = np.cumsum(leverage) / leverage.sum()
    region = np.minimum(cumulative_share * _N_REGIONS, _N_REGIONS - 1).astype(int)

    def sums_without_each_region(values: Array | float) -> Array:
        region_sums = np.bincount(region, weights=weights * values, minlength=_N_REGIONS)
        return np.asarray(region_sums.sum() - region_sums)

    sum_weights = sums_without_each_region(1.0)
    sum_x = sums_without_each_region(x)
    sum_y = sums_without_each_region(y)
    sum_xx = sums_without_each_region(x * x)
    sum_xy = sums_without_each_region(x * y)
    slopes = (sum_weights * sum_xy - sum_x * sum_y) / (sum_weights * sum_xx - sum_x**2)
    return float(slopes.mean()), float(slopes.std() * np.sqrt(_N_REGIONS - 1))
