"""Quick questions about the values of a map: its resolution, its bad pixels, and whether it equals another map."""

from math import isqrt

import numpy as np

from ...arrays import Array
from ...errors import InputError

#: A value of this magnitude or more marks a missing pixel. HEALPix marks them with -1.6375e30.
LARGEST_VALUE = 1e15
# A sample of a large map has about half this many pixels, and never more than this.
_MAX_SAMPLE_SIZE = 2**19
# Two maps that differ usually do so among their pixels at this stride.
_GLANCE_STRIDE = 97
# Weights whose rms scatter is below this share of their mean gain under 0.3% on equal weights.
_UNEVEN_SCATTER = 0.05


def nside_of(npix: int, name: str = "the map") -> int:
    """Return the nside of a HEALPix map with `npix` pixels. If there is none, the error calls the map `name`."""
    nside = isqrt(npix // 12)
    if nside == 0 or 12 * nside**2 != npix:
        raise InputError(f"{name} has {npix} pixels, which is not 12 nside^2. Give a HEALPix map.")
    return nside


def bad_pixels(values: Array) -> Array | None:
    """Flag the values that are NaN, UNSEEN or huge. If none is, return None without making a temporary array."""
    if values.min() > -LARGEST_VALUE and values.max() < LARGEST_VALUE:
        return None
    is_good = np.abs(values) < LARGEST_VALUE
    return np.asarray(~is_good)


def sample_step(npix: int) -> int:
    """Return an odd stride that leaves a few hundred thousand evenly spread pixels of a large map."""
    return 1 + 2 * (npix // _MAX_SAMPLE_SIZE)


def sample(values: Array, mask: Array) -> Array:
    """Pick evenly spread values of a map (npix,) from the pixels in which the mask is above 0.

    If the stride misses all of those pixels, they are all returned.
    """
    step = sample_step(mask.size)
    sampled_values = values[::step][mask[::step] > 0]
    if sampled_values.size > 0:
        return sampled_values
    return values[mask > 0]


def are_equal(first: Array, second: Array, rtol: float = 0.0) -> bool:
    """Tell whether two maps agree in every pixel, to a relative tolerance. A few pixels are compared first."""
    if first is second:
        return True
    if first.shape != second.shape:
        return False
    if not np.allclose(first[..., ::_GLANCE_STRIDE], second[..., ::_GLANCE_STRIDE], rtol=rtol, atol=0):
        return False
    return np.allclose(first, second, rtol=rtol, atol=0)


class DistinctMaps(list[Array]):
    """A list of maps without repeats. Equal maps become one array, and so share their memory and their transforms."""

    def add(self, values: Array, rtol: float = 0.0) -> Array:
        """Return the listed map that equals `values`. If there is none, list `values` and return it."""
        for listed_map in self:
            if are_equal(values, listed_map, rtol):
                return listed_map
        self.append(values)
        return values


def is_uneven(weights: Array) -> bool:
    """Tell whether some weights scatter enough to be worth using in the place of equal weights."""
    return bool(np.std(weights) > _UNEVEN_SCATTER * np.mean(weights))
