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

# A trend counts if it is this many standard deviations from zero.
_SIGNIFICANT_SIGMAS = 5.0
# A region in which this many objects are expected is not empty by chance, even if they cluster strongly.
_SURELY_OCCUPIED = 30
# A pixel holds a single object if its count is below this many times one object's weight.
_SINGLE_OBJECT_BELOW = 1.5
# A bias of the spectrum matters if it is above this share of the spectrum's error.
_TOLERATED_BIAS = 0.1


def _log_likelihood(counts: Array, selection: Array) -> float:
    """Return the Poisson ln L of counts that follow a selection, up to a constant, at the best mean count."""
    return float(counts @ np.log(selection / selection.sum()))


def followed_fractions(counts: Array, selection: Array, fractions: Mapping[str, Array]) -> list[str]:
    """Name those `fractions` by which the selection must be multiplied to fit the counts best.

    The fractions are taken up one at a time, the best first, for as long as the fit improves. All arrays are
    (n_pixels,), over the pixels that are kept, where the selection and the fractions are above 0.
    """
    chosen_names: list[str] = []
    while len(chosen_names) < len(fractions):
        candidates = [name for name in fractions if name not in chosen_names]
        log_likelihoods = {name: _log_likelihood(counts, selection * fractions[name]) for name in candidates}
        best_name = max(candidates, key=lambda name: log_likelihoods[name])
        if log_likelihoods[best_name] <= _log_likelihood(counts, selection):
            break
        chosen_names.append(best_name)
        selection = selection * fractions[best_name]
    return chosen_names


def trend_with_mask(counts: Array, expected: Array, mask: Array) -> float:
    """Fit the slope of counts / expected counts against the mask's value, and return it, or 0 if it is not significant.

    The slope is about 1 if the counts are proportional to the mask and `expected` ignores that. The arrays are
    (n_pixels,), over the pixels that are kept.
    """
    density = counts / expected * (expected.sum() / counts.sum())
    slope, error = slope_with_error(mask.astype(float), density, expected)
    return slope if abs(slope) > _SIGNIFICANT_SIGMAS * error else 0.0


def _neighbours(grid: PixelGrid, pixels: Array) -> Array:
    """Return the eight pixels around each of some pixels, (n, 8). At a border, a nearby pixel is repeated."""
    if isinstance(grid, Healpix):
        neighbours = grid.base.neighbors(pixels)
        return np.asarray(np.where(neighbours < 0, pixels[:, None], neighbours))
    rows, columns = np.unravel_index(pixels[:, None], grid.shape)
    row_steps = np.array([-1, -1, -1, 0, 0, 1, 1, 1])
    column_steps = np.array([-1, 0, 1, -1, 1, -1, 0, 1])
    return np.asarray(np.ravel_multi_index((rows + row_steps, columns + column_steps), grid.shape, mode="clip"))


def trend_with_holes(counts: Array, expected: Array, mask: Array, kept: Array, grid: PixelGrid) -> float:
    """Apply `trend_with_mask` to a mask's small scales alone, which shows a covered fraction that a taper multiplies.

    A smooth taper is the median of its neighbours, and a pixel with a hole falls below that median. Only the upper half
    of the mask's range is used, because a taper is far from straight near its foot. The arrays are maps, (npix,).
    """
    is_in_upper_half = kept & (mask > mask[kept].max() / 2)
    pixels = np.flatnonzero(is_in_upper_half)[:: sample_step(grid.npix)]
    if not counts[pixels].any():
        return 0.0
    surroundings = np.median(mask[_neighbours(grid, pixels)], axis=1)
    open_share = np.minimum(safe_ratio(mask[pixels], surroundings, otherwise=1.0), 1)
    return trend_with_mask(counts[pixels], expected[pixels], open_share)


def leaves_out_empty_pixels(counts: Array, object_weight: float) -> bool:
    """Tell whether a map's missing pixels, which are NaN, may just be those that hold no object, and that matters.

    They cannot be if the map lists some zeros. Nor does it matter if hardly any pixel holds a single object, since
    fewer still then hold none. Masking the empty pixels lowers the spectrum, in units of the shot noise, by the share
    of pixels that hold a single object. That bias is compared with the spectrum's error, sqrt(2 / n_pixels).
    """
    listed_counts = counts[~np.isnan(counts)]
    n_listed = len(listed_counts)
    if n_listed == len(counts) or not (listed_counts > 0).all():
        return False
    n_singles = np.count_nonzero(listed_counts < _SINGLE_OBJECT_BELOW * object_weight)
    return bool(n_singles > _TOLERATED_BIAS * np.sqrt(2 * n_listed))


def empty_region(objects: Array, selection: Array, grid: PixelGrid) -> Array | None:
    """Return the pixels of the largest cell on the sky that holds no object though it surely should, or None.

    `objects` is the number in each pixel, (npix,), and `selection` is zero where none are expected.
    """
    kept = selection > 0
    expected = selection[kept] * (objects[kept].sum() / selection[kept].sum())
    for cells in sky_cells(grid, kept):
        is_empty = np.bincount(cells, weights=objects[kept]) == 0
        should_be_occupied = np.bincount(cells, weights=expected) > _SURELY_OCCUPIED
        suspect_cells = np.flatnonzero(is_empty & should_be_occupied)
        if suspect_cells.size > 0:
            return np.asarray(np.flatnonzero(kept)[cells == suspect_cells[0]])
    return None
