"""Moving RING-ordered maps between resolutions."""

from functools import lru_cache

import numpy as np

from ..arrays import Array
from .pixel_grid import healpix
from .pixels import nside_of


@lru_cache(maxsize=2)
def parent_pixels(nside: int, low_nside: int) -> Array:
    """For each pixel, the low-resolution pixel that holds its centre."""
    coarse = healpix(low_nside)
    return np.concatenate([coarse.locate(v).astype(np.int32) for v in healpix(nside).vector_chunks()])


def degrade(maps: Array, low_nside: int) -> Array:
    """The mean of each row of (n, npix) over each low-resolution pixel."""
    pixels = parent_pixels(nside_of(maps.shape[1]), low_nside)
    return np.array([np.bincount(pixels, row) for row in maps]) / np.bincount(pixels)


def upgrade(maps: Array, nside: int) -> Array:
    """Maps (..., npix) with each pixel copied into the finer ones that it holds."""
    low_nside = nside_of(maps.shape[-1])
    return maps if low_nside == nside else maps[..., parent_pixels(nside, low_nside)]


def resample(maps: Array, nside: int) -> Array:
    """Maps (n, npix) averaged or copied into other pixels, in their own type."""
    return degrade(maps, nside).astype(maps.dtype) if maps.shape[1] > 12 * nside**2 else upgrade(maps, nside)
