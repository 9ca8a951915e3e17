"""What a map of counts is expected to hold: its selection, its mean, and the variance of its shot noise."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.pooling import ratio_map
from ...galaxies.selection import followed_fractions, trend_with_holes, trend_with_mask
from ...galaxies.self_pairs import SelfPairs, digest_of
from ...remarks import understood
from ...sphere.pixels.values import LARGEST_VALUE
from ...sphere.stokes import STOKES
from ..maps.sky_grid import MapEntry
from ..maps.sky_maps import read_sky
from ..masks.coverage import Coverage, joint_fraction, mask_coverages
from .count_maps import simulation_of, squared_weights, stated_dispersion

# The counts' trend with a mask is 0 if that mask is a weight, and 1 if it is a covered fraction. Real edges leave a
# small trend of their own, so only one that is a quarter of the way to the other reading fits neither.
_MOST_TREND = 0.25
_ROUNDING = 1e-3  # of a mask's value, or of a count
_LEAST_FRACTION = 1e-7  # for a kept pixel whose sampled points all fell into holes


def _partial_masks(entry: MapEntry, kept: Array) -> dict[str, Coverage]:
    """The factors of the mask that vary over the kept pixels, by the names that messages give them."""
    coverages = mask_coverages(entry.masks, entry.grid)
    partial = {}
    for number, coverage in enumerate(coverages, 1):
        if np.ptp(coverage.fraction[kept]) > _ROUNDING:
            name = f"{coverage.name} (factor {number})" if len(coverages) > 1 else coverage.name
            partial[name] = coverage
    return partial


def _with_covered_fractions(selection: Array, counts: Array, kept: Array, entry: MapEntry) -> Array:
    """The selection, times each mask that the counts show to be the covered fraction of a pixel."""
    masks = _partial_masks(entry, kept)
    fractions = {name: np.maximum(mask.fraction[kept], _LEAST_FRACTION) for name, mask in masks.items()}
    followed = followed_fractions(counts[kept], selection[kept], fractions)
    if followed:
        covered = joint_fraction([masks[name] for name in followed], entry.grid, kept)
        selection = selection * np.maximum(covered, _LEAST_FRACTION)
    for name, mask in masks.items():
        trends = [
            trend_with_mask(counts[kept], selection[kept], fractions[name]),
            trend_with_holes(counts, selection, mask.fraction, kept, entry.grid.pixels),
        ]
        if np.abs(trends).max() > _MOST_TREND and getattr(entry.spec, "selection", None) is None:
            raise InputError(
                f"the counts are neither proportional to the mask {name}, as for a covered fraction, nor independent "
                "of it, as for a taper. Give the map a 'selection' to which its expected counts are proportional."
            )
        if name in followed:
            understood(f"the counts follow the mask {name}, so its covered fraction is part of the selection")
        else:
            understood(f"the counts do not follow the mask {name}, so it is only a weight")
    return selection


def _dispersion(counts: Array, selection: Array, kept: Array, entry: MapEntry) -> Array | float:
    """sum w^2 / sum w in each pixel, or one number if it is uniform. It is 1 for objects with no weights."""
    stated = stated_dispersion(entry)
    if stated is not None:
        return stated
    squares = squared_weights(entry)
    if squares is not None:
        if not (squares[kept & (counts > 0)] > 0).all():
            raise InputError("squared_weights is zero or missing in pixels that hold objects. Check its file.")
        return ratio_map(squares, counts, selection, entry.grid.pixels, kept)
    fractional = counts[kept & (np.abs(counts - counts.round()) > _ROUNDING)]
    if fractional.size and not simulation_of(entry):
        raise InputError(
            f"the counts are not whole numbers (one is {fractional[0]:.6g}), so their noise is not Poisson's. For "
            "weighted objects, give a map of each pixel's sum of w^2, as in 'noise: {squared_weights: w2.fits}'; or "
            "'noise: {dispersion: ...}', the sum of w^2 over that of w, if it is the same everywhere."
        )
    return 1.0


def load_counts(
    entry: MapEntry, mask: Array, depth: Array | None, stated_mean: float | None, record: Callable[[str, object], None]
) -> Counts:
    """The model of a map of counts.

    Parameters
    ----------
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
    relative_areas = np.asarray(grid.areas / grid.area)
    selection: Array = np.broadcast_to(relative_areas if depth is None else depth * relative_areas, mask.shape)
    dispersion: Array | float
    if entry.header is None:
        if stated_mean is None:
            raise InputError("the mean count comes from the map, which has no file yet. Add it, or 'mean_count'.")
        mean = stated_mean
        dispersion = stated_dispersion(entry) or 1.0
    else:
        values = read_sky(entry, STOKES["T"], [mask])[0]
        Counts(selection, mask).overdensity(values, entry.header.name)  # which refuses a map that holds no counts
        covered = _with_covered_fractions(selection, values[0], mask > 0, entry)
        if covered is not selection:
            record("covered_fraction", covered * (mask > 0))
        selection = covered
        mean = stated_mean or Counts(selection, mask).overdensity(values, entry.header.name)[1]
        dispersion = _dispersion(values[0], selection, mask > 0, entry)

    if mean * selection.max() > LARGEST_VALUE:
        raise InputError(f"it gives {mean * selection.max():.3g} objects a pixel. Give at most {LARGEST_VALUE:g}.")
    kept_dispersion = np.broadcast_to(dispersion, mask.shape)[mask > 0]
    sizes = dict.fromkeys(f"{size:.4g}" for size in (kept_dispersion.min(), kept_dispersion.max()))
    variance = "" if list(sizes) == ["1"] else f", with {' to '.join(sizes)} times Poisson's variance"
    understood(f"{mean:.5g} objects in a pixel of selection 1{variance}")
    record("mean_count", f"{mean:.6g} {kept_dispersion.mean():.6g}")
    if np.ndim(dispersion):
        record("dispersion", dispersion)
    return Counts(np.asarray(mean * selection, float), mask, dispersion)


def count_self_pairs(entry: MapEntry, counts: Counts) -> SelfPairs | None:
    """For weighted objects whose sum of w^2 is known. Without weights, the counts themselves are that sum."""
    squares = squared_weights(entry)
    if squares is None or entry.header is None or stated_dispersion(entry) is not None:
        return None
    values = read_sky(entry, STOKES["T"], [counts.mask])[0]
    if np.array_equal(squares, values[0]):
        return None
    kept = counts.mask > 0
    to_overdensity = safe_ratio(1.0 * kept, counts.expected**2)
    return SelfPairs(digest_of(values, kept), squares * to_overdensity, counts.dispersion * values[0] * to_overdensity)
