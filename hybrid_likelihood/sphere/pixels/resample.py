"""Moving RING-ordered maps between resolutions, and averaging a function of direction over pixels."""

from collections.abc import Callable
from functools import lru_cache

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from .car import Car, Lattice
from .grids import PixelGrid, healpix
from .values import nside_of

_POINTS_AT_ONCE = 2**20


@lru_cache(maxsize=2)
def parent_pixels(nside: int, low_nside: int) -> Array:
    """For each pixel, the low-resolution pixel that holds its centre."""
    parents = np.empty(12 * nside**2, np.int32)
    for start in range(0, parents.size, _POINTS_AT_ONCE):
        pixels = np.arange(start, min(start + _POINTS_AT_ONCE, parents.size))
        parents[pixels] = healpix(low_nside).locate(healpix(nside).vectors(pixels))
    return parents


def degrade(maps: Array, low_nside: int) -> Array:
    """The mean of each row of (n, npix) over each low-resolution pixel, with no copy of a whole row."""
    parents = parent_pixels(nside_of(maps.shape[1]), low_nside)
    sums = np.zeros((len(maps), 12 * low_nside**2))
    counts = np.zeros(12 * low_nside**2)
    for start in range(0, parents.size, _POINTS_AT_ONCE):
        piece = slice(start, start + _POINTS_AT_ONCE)
        pixels = parents[piece].astype(np.intp)
        np.add.at(counts, pixels, 1.0)
        for total, row in zip(sums, maps, strict=True):
            np.add.at(total, pixels, row[piece].astype(float, copy=False))
    return sums / counts


def upgrade(maps: Array, nside: int) -> Array:
    """Maps (..., npix) with each pixel copied into the finer ones that it holds."""
    low_nside = nside_of(maps.shape[-1])
    return maps if low_nside == nside else maps[..., parent_pixels(nside, low_nside)]


def resample(maps: Array, nside: int) -> Array:
    """Maps (n, npix) averaged or copied into other pixels, in their own type."""
    return degrade(maps, nside).astype(maps.dtype) if maps.shape[1] > 12 * nside**2 else upgrade(maps, nside)


def _points_in_healpix(nside: int, pixels: Array, side: int) -> Array:
    """The centres of the finer HEALPix pixels within some RING pixels, as unit vectors (npixels, side^2, 3)."""
    fine = ducc0.healpix.Healpix_Base(nside * side, "RING")
    corners = ducc0.healpix.Healpix_Base(nside, "RING").pix2xyf(pixels) * [side, side, 1]
    steps = np.indices((side, side, 1)).reshape(3, -1).T
    fine_pixels = fine.xyf2pix(corners[:, None] + steps, nthreads=threads())
    return np.asarray(fine.pix2vec(fine_pixels, nthreads=threads()))


def _points_in_car(lattice: Lattice, pixels: Array, side: int) -> Array:
    """Points that stand for equal areas of some CAR pixels, as unit vectors (npixels, side^2, 3)."""
    rows, columns = np.divmod(pixels[:, None], lattice.nx)
    across, along = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    edges = lattice.lat + lattice.dlat * np.array([rows - 0.5, rows + 0.5])
    first_z, last_z = np.sin(np.radians(edges.clip(-90, 90)))
    z = first_z + across * (last_z - first_z)
    longitude = np.radians(lattice.lon + lattice.dlon * (columns - 0.5 + along))
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), z], axis=-1)


def area_mean(function: Callable[[Array], Array], grid: PixelGrid, side: int, chosen: Array | None = None) -> Array:
    """The mean over side x side points in each pixel, (..., npix), of a function from vectors (n, 3) to (..., n).

    With `chosen`, the result is for those pixels alone.
    """
    means = []
    pixels_at_once = max(_POINTS_AT_ONCE // side**2, 1)
    count = grid.npix if chosen is None else len(chosen)
    for start in range(0, count, pixels_at_once):
        stop = min(start + pixels_at_once, count)
        pixels = np.arange(start, stop) if chosen is None else chosen[start:stop]
        if isinstance(grid, Car):
            points = _points_in_car(grid.lattice, pixels, side)
        else:
            points = _points_in_healpix(grid.nside, pixels, side)
        values = function(points.reshape(-1, 3))
        means.append(values.reshape(*values.shape[:-1], len(pixels), side**2).mean(axis=-1, dtype=float))
    return np.concatenate(means, axis=-1)
