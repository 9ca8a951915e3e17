"""Moving RING-ordered maps between resolutions."""

from collections.abc import Iterator
from functools import lru_cache

import ducc0
import numpy as np

from ..arrays import Array
from ..runtime import threads
from .pixels import nside_of

_CHUNK = 2**20


def pixel_chunks(nside: int) -> Iterator[Array]:
    """The unit vectors of all the pixels in order, a million at a time."""
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    for start in range(0, base.npix(), _CHUNK):
        yield base.pix2vec(np.arange(start, min(start + _CHUNK, base.npix())), nthreads=threads())


@lru_cache(maxsize=2)
def parent_pixels(nside: int, low_nside: int) -> Array:
    """For each pixel, the low-resolution pixel that holds its centre."""
    coarse = ducc0.healpix.Healpix_Base(low_nside, "RING")
    return np.concatenate([coarse.vec2pix(v, nthreads=threads()).astype(np.int32) for v in pixel_chunks(nside)])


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
