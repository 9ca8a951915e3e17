"""What a map of counts says about its own selection.

A mask with values between 0 and 1 may be the fraction of each pixel that the survey covers, or only a weight, such
as a taper. In the first case the expected count is proportional to it, and the counts themselves tell which it is.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere.pixels.grids import Healpix, PixelGrid
from ..sphere.pixels.regression import slope_with_error
from ..sphere.pixels.values import sample_step
from .pooling import sky_cells

_SIGNIFICANT = 5.0  # standard deviations
# A region in which this many objects are expected is not empty by chance, even if they cluster strongly.
_SURELY_OCCUPIED = 30


def _log_likelihood(counts: Array, selection: Array) -> float:
    """Poisson's, up to a constant, with the mean count at its best value."""
    return float(counts @ np.log(selection / selection.sum()))


def followed_fractions(counts: Array, selection: Array, fractions: Mapping[str, Array]) -> list[str]:
    """The names of those `fractions` by which the selection must be multiplied to fit the counts best.

    All arrays are (n_pixels,), over the pixels that are kept, where the selection and the fractions are above 0.
    """
    followed: list[str] = []
    while len(followed) < len(fractions):
        candidates = [name for name in fractions if name not in followed]
        fits = {name: _log_likelihood(counts, selection * fractions[name]) for name in candidates}
        best = max(fits, key=fits.__getitem__)
        if fits[best] <= _log_likelihood(counts, selection):
            break
        followed.append(best)
        selection = selection * fractions[best]
    return followed


def trend_with_mask(counts: Array, expected: Array, mask: Array) -> float:
    """The slope of counts / expected counts against the mask's value, or 0 if that slope is not significant.

    It is 1 if the counts are proportional to the mask and `expected` ignores that. Arrays are over the kept pixels.
    """
    density = counts / expected * (expected.sum() / counts.sum())
    slope, error = slope_with_error(mask.astype(float), density, expected)
    return slope if abs(slope) > _SIGNIFICANT * error else 0.0


def _neighbours(grid: PixelGrid, pixels: Array) -> Array:
    """The eight pixels around each of some, (n, 8). A pixel stands in for any neighbour that it lacks."""
    if isinstance(grid, Healpix):
        neighbours = grid.base.neighbors(pixels)
        return np.asarray(np.where(neighbours < 0, pixels[:, None], neighbours))
    rows, columns = np.unravel_index(pixels[:, None], grid.shape)
    row_steps, column_steps = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1)
    return np.asarray(np.ravel_multi_index((rows + row_steps, columns + column_steps), grid.shape, mode="clip"))


def trend_with_holes(counts: Array, expected: Array, mask: Array, kept: Array, grid: PixelGrid) -> float:
    """`trend_with_mask` for a mask's small scales alone, which shows a covered fraction that a taper multiplies.

    A smooth taper is the median of its neighbours, and a pixel with a hole falls below that median. Only the upper half
    of the mask's range is used, because a taper is far from straight near its foot. The arrays are maps, (npix,).
    """
    pixels = np.flatnonzero(kept & (mask > mask[kept].max() / 2))[:: sample_step(grid.npix)]
    if not counts[pixels].any():
        return 0.0
    surroundings = np.median(mask[_neighbours(grid, pixels)], axis=1)
    open_share = np.minimum(safe_ratio(mask[pixels], surroundings, 1.0), 1)
    return trend_with_mask(counts[pixels], expected[pixels], open_share)


def leaves_out_empty_pixels(counts: Array, object_weight: float) -> bool:
    """Whether a map's missing pixels, which are NaN, may just be those that hold no object.

    They cannot be if the map lists some zeros. Nor does it matter if hardly any pixel holds a single object: then fewer
    still hold none. To mask the empty pixels lowers the spectrum by the share of single ones, in units of the shot
    noise, which must be under a tenth of its error of sqrt(2 / pixels).
    """
    listed = counts[~np.isnan(counts)]
    if len(listed) == len(counts) or not (listed > 0).all():
        return False
    singles = np.count_nonzero(listed < 1.5 * object_weight)
    return bool(singles > 0.1 * np.sqrt(2 * len(listed)))


def empty_region(objects: Array, selection: Array, grid: PixelGrid) -> Array | None:
    """The pixels of the largest cell on the sky that holds no object though it surely should, if there is one.

    `objects` is the number in each pixel, (npix,), and `selection` is zero where none are expected.
    """
    kept = selection > 0
    expected = selection[kept] * (objects[kept].sum() / selection[kept].sum())
    for cells in sky_cells(grid, kept):
        is_empty = np.bincount(cells, objects[kept]) == 0
        suspects = np.flatnonzero(is_empty & (np.bincount(cells, expected) > _SURELY_OCCUPIED))
        if suspects.size:
            return np.asarray(np.flatnonzero(kept)[cells == suspects[0]])
    return None
