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
# Ratios that agree to this share differ only by the rounding of single precision.
_ROUNDING = 1e-6


def sky_cells(grid: PixelGrid, kept: Array) -> Iterator[Array]:
    """Group the `kept` pixels into ever smaller HEALPix cells, from nside 1 to about the grid's own.

    Each array that is yielded, (n_kept,), holds the NESTED index of each kept pixel's cell.
    """
    finest_order = grid.nside.bit_length() - 1
    finest_base = ducc0.healpix.Healpix_Base(2**finest_order, "NEST")
    finest_cells = np.concatenate([finest_base.vec2pix(vectors) for vectors in grid.vector_chunks()])[kept]
    for order in range(finest_order + 1):
        yield finest_cells // 4 ** (finest_order - order)


def quantile_classes(values: Array) -> Iterator[Array]:
    """Group values (n,) into ever more classes of equal size, and yield each value's class. Equal values share one."""
    for n_classes in _CLASS_COUNTS:
        edges = np.quantile(values, np.arange(1, n_classes) / n_classes)
        yield np.searchsorted(edges, values)


def _prediction_errors(top: Array, bottom: Array, groups: Array) -> Array:
    """Predict each pixel's `top` from the ratio in the rest of its group, and return the squared errors over `bottom`.

    Where a group has no more than one pixel with objects, all the other pixels serve as the rest of the group.
    """
    n_occupied = np.bincount(groups, weights=bottom > 0)
    has_company = n_occupied[groups] > 1

    def sum_over_others(values: Array) -> Array:
        group_sums = np.bincount(groups, weights=values)
        return np.asarray(np.where(has_company, group_sums[groups], values.sum()) - values)

    predicted_top = safe_ratio(sum_over_others(top), sum_over_others(bottom)) * bottom
    return safe_ratio((top - predicted_top) ** 2, bottom)


def pooled_ratio(top: Array, bottom: Array, groupings: Iterable[Array], least_pixels: float = 1) -> Array | float:
    """Compute sum(top) / sum(bottom) in each pixel's group, for the grouping that cross-validation prefers.

    Parameters
    ----------
    top, bottom : (n_pixels,) arrays
        Each pixel's sums over its objects, which are zero where it has none.
    groupings : iterable of (n_pixels,) integer arrays
        The index of each pixel's group, from the coarsest grouping to the finest.
    least_pixels : float
        The fewest pixels that a group may have on average.

    Returns
    -------
    (n_pixels,) array or float
        One number if no grouping does significantly better than the mean of all pixels.
    """
    overall_ratio = float(top.sum() / bottom.sum())
    if np.allclose(top, overall_ratio * bottom, rtol=_ROUNDING, atol=0):
        return overall_ratio

    best_groups = None
    best_errors = _prediction_errors(top, bottom, groups=np.zeros(len(top), int))
    for groups in groupings:
        n_groups = np.count_nonzero(np.bincount(groups))
        if len(groups) < least_pixels * n_groups:
            break
        errors = _prediction_errors(top, bottom, groups)
        gains = best_errors - errors
        if gains.sum() > _SIGNIFICANT_GAIN * np.sqrt(gains @ gains):
            best_groups = groups
            best_errors = errors
    if best_groups is None:
        return overall_ratio

    group_tops = np.bincount(best_groups, weights=top)
    group_bottoms = np.bincount(best_groups, weights=bottom)
    return np.asarray(safe_ratio(group_tops, group_bottoms, otherwise=overall_ratio)[best_groups])


def ratio_map(
    top: Array, bottom: Array, depth: Array, grid: PixelGrid, kept: Array, least_pixels: float = 1
) -> Array | float:
    """Model top / bottom as a function of the survey's depth, times a function of the position on the sky.

    Parameters
    ----------
    top, bottom : (npix,) arrays
        Each pixel's sums over its objects.
    depth : (npix,) array
        Any quantity that the ratio may follow.
    grid : PixelGrid
    kept : (npix,) boolean array
        The pixels that count.
    least_pixels : float
        The fewest pixels that a group may have on average.

    Returns
    -------
    (npix,) array or float
        One number if the ratio is uniform. In a map, the pixels that are not kept have the mean ratio.
    """
    kept_top = top[kept]
    kept_bottom = bottom[kept]
    by_depth = pooled_ratio(kept_top, kept_bottom, quantile_classes(depth[kept]), least_pixels)
    by_position = pooled_ratio(kept_top, by_depth * kept_bottom, sky_cells(grid, kept), least_pixels)
    if np.ndim(by_depth) == 0 and np.ndim(by_position) == 0:
        return by_depth
    ratio = np.full(grid.npix, kept_top.sum() / kept_bottom.sum())
    ratio[kept] = by_depth * by_position
    return ratio
