"""What a map of counts is expected to hold: its selection, its mean, and the variance of its shot noise."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.pooling import ratio_map
from ...galaxies.selection import followed_fractions, trend_with_holes, trend_with_mask
from ...galaxies.self_pairs import SelfPairs, digest_of
from ...remarks import record_reading
from ...sphere.pixels.values import LARGEST_VALUE
from ...sphere.stokes import STOKES
from ..grids.sky_grid import MapEntry
from ..maps.count_maps import simulation_header, squared_weights, stated_dispersion
from ..maps.sky_maps import read_sky
from ..masks.coverage import Coverage, joint_fraction, mask_coverages

# The counts' trend with a mask is 0 if that mask is a weight, and 1 if it is a covered fraction. Real edges leave a
# small trend of their own, so only one that is a quarter of the way to the other reading fits neither.
_MAX_TREND = 0.25
_ROUNDING = 1e-3  # of a mask's value, or of a count
_MIN_FRACTION = 1e-7  # for a kept pixel whose sampled points all fell into holes


def range_text(values: Array, digits: int) -> str:
    """The range of some values, such as "1.2 to 1.5", or one number if its ends agree to so many digits."""
    lowest = f"{values.min():.{digits}g}"
    highest = f"{values.max():.{digits}g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _partial_masks(entry: MapEntry, kept: Array) -> dict[str, Coverage]:
    """The factors of the mask that vary over the kept pixels, by the names that messages give them."""
    coverages = mask_coverages(entry.masks, entry.grid)
    partial_masks = {}
    for number, coverage in enumerate(coverages, 1):
        if np.ptp(coverage.fraction[kept]) > _ROUNDING:
            name = f"{coverage.name} (factor {number})" if len(coverages) > 1 else coverage.name
            partial_masks[name] = coverage
    return partial_masks


def _with_covered_fractions(selection: Array, counts: Array, kept: Array, entry: MapEntry) -> Array:
    """The selection, times each mask that the counts show to be the covered fraction of a pixel.

    A mask's values between 0 and 1 may be the share of each pixel that was surveyed, and then the counts follow them.
    Or they may be a taper, which is only a weight. If no mask is followed, the selection itself is returned.
    """
    masks = _partial_masks(entry, kept)
    fractions = {name: np.maximum(mask.fraction[kept], _MIN_FRACTION) for name, mask in masks.items()}
    followed_names = followed_fractions(counts[kept], selection[kept], fractions)
    if followed_names:
        covered_fraction = joint_fraction([masks[name] for name in followed_names], entry.grid, kept)
        selection = selection * np.maximum(covered_fraction, _MIN_FRACTION)

    has_stated_selection = getattr(entry.spec, "selection", None) is not None
    for name, mask in masks.items():
        remaining_trends = [
            trend_with_mask(counts[kept], selection[kept], fractions[name]),
            trend_with_holes(counts, selection, mask.fraction, kept, entry.grid.pixels),
        ]
        if np.abs(remaining_trends).max() > _MAX_TREND and not has_stated_selection:
            raise InputError(
                f"the counts are neither proportional to the mask {name}, as for a covered fraction, nor independent "
                "of it, as for a taper. Give the map a 'selection' to which its expected counts are proportional."
            )
        if name in followed_names:
            record_reading(f"the counts follow the mask {name}, so its covered fraction is part of the selection")
        else:
            record_reading(f"the counts do not follow the mask {name}, so it is only a weight")
    return selection


def _dispersion(counts: Array, selection: Array, kept: Array, entry: MapEntry) -> Array | float:
    """sum w^2 / sum w in each pixel, or one number if it is uniform. It is 1 for objects with no weights."""
    dispersion = stated_dispersion(entry)
    if dispersion is not None:
        return dispersion

    squares = squared_weights(entry)
    if squares is not None:
        is_occupied = kept & (counts > 0)
        if not (squares[is_occupied] > 0).all():
            raise InputError("squared_weights is zero or missing in pixels that hold objects. Check its file.")
        return ratio_map(squares, counts, selection, entry.grid.pixels, kept)

    is_fractional = kept & (np.abs(counts - counts.round()) > _ROUNDING)
    if is_fractional.any() and not simulation_header(entry):
        raise InputError(
            f"the counts are not whole numbers (one is {counts[is_fractional][0]:.6g}), so their noise is not "
            "Poisson's. For weighted objects, give a map of each pixel's sum of w^2, as in "
            "'noise: {squared_weights: w2.fits}'; or 'noise: {dispersion: ...}', the sum of w^2 over that of w, if it "
            "is the same everywhere."
        )
    return 1.0


def _measured_mean(count_map: Array, selection: Array, mask: Array, name: str) -> float:
    """The mean count of a pixel of selection 1, in a map (1, npix). A map that holds no counts is refused."""
    _, mean_count = Counts(selection, mask).overdensity(count_map, name)
    return mean_count


def load_counts(
    entry: MapEntry, mask: Array, depth: Array | None, stated_mean: float | None, record: Callable[[str, object], None]
) -> Counts:
    """The model of a map of counts: what each pixel is expected to hold, and how much that scatters.

    Parameters
    ----------
    entry : MapEntry
        The map. If its file does not exist yet, `stated_mean` is needed.
    mask : (npix,) array
        The map's whole mask.
    depth : (npix,) array or None
        The user's `selection`.
    stated_mean : float or None
        The mean count of a pixel of selection 1. None takes the map's own.
    record : function
        Takes a key and a value on which the operators depend.
    """
    grid = entry.grid.pixels
    kept = mask > 0
    relative_areas = np.asarray(grid.areas / grid.area)
    selection: Array = np.broadcast_to(relative_areas if depth is None else depth * relative_areas, mask.shape)
    dispersion: Array | float
    if entry.header is None:
        if stated_mean is None:
            raise InputError("the mean count comes from the map, which has no file yet. Add it, or 'mean_count'.")
        mean_count = stated_mean
        dispersion = stated_dispersion(entry) or 1.0
    else:
        count_map, _ = read_sky(entry, STOKES["T"], [mask])
        mean_count = _measured_mean(count_map, selection, mask, entry.header.name)
        covered_selection = _with_covered_fractions(selection, count_map[0], kept, entry)
        if covered_selection is not selection:
            selection = covered_selection
            record("covered_fraction", selection * kept)
            mean_count = _measured_mean(count_map, selection, mask, entry.header.name)
        mean_count = stated_mean or mean_count
        dispersion = _dispersion(count_map[0], selection, kept, entry)

    largest_count = mean_count * selection.max()
    if largest_count > LARGEST_VALUE:
        raise InputError(f"it gives {largest_count:.3g} objects a pixel. Give at most {LARGEST_VALUE:g}.")

    kept_dispersion = np.broadcast_to(dispersion, mask.shape)[kept]
    dispersion_range = range_text(kept_dispersion, digits=4)
    variance_note = "" if dispersion_range == "1" else f", with {dispersion_range} times Poisson's variance"
    record_reading(f"{mean_count:.5g} objects in a pixel of selection 1{variance_note}")
    record("mean_count", f"{mean_count:.6g} {kept_dispersion.mean():.6g}")
    if np.ndim(dispersion):
        record("dispersion", dispersion)
    return Counts(np.asarray(mean_count * selection, float), mask, dispersion)


def count_self_pairs(entry: MapEntry, counts: Counts) -> SelfPairs | None:
    """The shot noise that a map's own weighted objects leave in its overdensity, if their sum of w^2 is known.

    Without weights, the counts themselves are that sum, and the noise model is already exact.
    """
    squares = squared_weights(entry)
    if squares is None or entry.header is None or stated_dispersion(entry) is not None:
        return None
    count_map, _ = read_sky(entry, STOKES["T"], [counts.mask])
    if np.array_equal(squares, count_map[0]):
        return None
    kept = counts.mask > 0
    to_overdensity = safe_ratio(kept.astype(float), counts.expected**2)
    measured_variance = squares * to_overdensity
    modelled_variance = counts.dispersion * count_map[0] * to_overdensity
    return SelfPairs(digest_of(count_map, kept), measured_variance, modelled_variance)
