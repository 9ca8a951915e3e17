"""A ratio of two sums over objects, measured in groups of pixels that are as small as the data can justify.

The shot noise of weighted objects is set by sum w^2 / sum w, and shape noise by sum w^2 |e|^2 / sum w^2. Both can
change over a survey. A pixel's own ratio will not serve, because it is correlated with that pixel's noise, and an
estimator that is weighted by it is biased. So the pixels are pooled: in cells on the sky, or in classes of like depth.
"""

from collections.abc import Iterable, Iterator

import ducc0
import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere.pixels.grids import PixelGrid

# Smaller groups are taken if they predict better by this many standard deviations, which chance seldom gives.
_SIGNIFICANT_GAIN = 3.0
# The depth changes smoothly from one class to the next, so more classes would gain nothing.
_CLASS_COUNTS = (2, 4, 8, 16, 32, 64)


def sky_cells(grid: PixelGrid, kept: Array) -> Iterator[Array]:
    """For ever smaller HEALPix cells, from nside 1 to about the grid's: the cell that holds each kept pixel."""
    finest_order = grid.nside.bit_length() - 1
    finest = ducc0.healpix.Healpix_Base(2**finest_order, "NEST")
    cells = np.concatenate([finest.vec2pix(vectors) for vectors in grid.vector_chunks()])[kept]
    for order in range(finest_order + 1):
        yield cells >> 2 * (finest_order - order)


def classes_of(values: Array) -> Iterator[Array]:
    """For ever more classes of equal size: the class of each value. Equal values share a class."""
    for count in _CLASS_COUNTS:
        edges = np.quantile(values, np.arange(1, count) / count)
        yield np.searchsorted(edges, values)


def _prediction_errors(top: Array, bottom: Array, groups: Array) -> Array:
    """The squared error of each pixel's `top`, predicted by the rest of its group; or if it is alone, by all others."""
    has_company = np.bincount(groups, bottom > 0)[groups] > 1
    other_top = np.where(has_company, np.bincount(groups, top)[groups], top.sum()) - top
    other_bottom = np.where(has_company, np.bincount(groups, bottom)[groups], bottom.sum()) - bottom
    return safe_ratio((top - safe_ratio(other_top, other_bottom) * bottom) ** 2, bottom)


def pooled_ratio(top: Array, bottom: Array, groupings: Iterable[Array], least_pixels: float = 1) -> Array | float:
    """sum(top) / sum(bottom) in each pixel's group, for the grouping that cross-validation prefers.

    Parameters
    ----------
    top, bottom : (n_pixels,) arrays
        Each pixel's sums over its objects, which are zero where it has none.
    groupings : iterable of (n_pixels,) integer arrays
        The number of each pixel's group, from the coarsest grouping to the finest.
    least_pixels : float
        The fewest pixels that a group may have on average.

    Returns
    -------
    (n_pixels,) array or float
        One number if no grouping does significantly better than the mean of all pixels.
    """
    overall = float(top.sum() / bottom.sum())
    if np.allclose(top, overall * bottom, rtol=1e-6, atol=0):
        return overall
    best_groups = None
    best_errors = _prediction_errors(top, bottom, np.zeros(len(top), int))
    for groups in groupings:
        if len(groups) < least_pixels * np.count_nonzero(np.bincount(groups)):
            break
        errors = _prediction_errors(top, bottom, groups)
        gains = best_errors - errors
        if gains.sum() > _SIGNIFICANT_GAIN * np.sqrt(gains @ gains):
            best_groups, best_errors = groups, errors
    if best_groups is None:
        return overall
    return np.asarray(safe_ratio(np.bincount(best_groups, top), np.bincount(best_groups, bottom), overall)[best_groups])


def ratio_map(
    top: Array, bottom: Array, depth: Array, grid: PixelGrid, kept: Array, least_pixels: float = 1
) -> Array | float:
    """A map of top / bottom that follows first the survey's `depth`, and then the position on the sky.

    The arrays are maps (npix,), and only the `kept` pixels count. The result is one number if the ratio is uniform.
    """
    top, bottom = top[kept], bottom[kept]
    by_depth = pooled_ratio(top, bottom, classes_of(depth[kept]), least_pixels)
    by_position = pooled_ratio(top, by_depth * bottom, sky_cells(grid, kept), least_pixels)
    if np.ndim(by_depth) == 0 and np.ndim(by_position) == 0:
        return by_depth
    ratio = np.full(grid.npix, top.sum() / bottom.sum())
    ratio[kept] = by_depth * by_position
    return ratio
