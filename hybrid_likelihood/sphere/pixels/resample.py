"""Moving HEALPix maps in RING order between resolutions, and averaging a function of direction over pixels."""

from collections.abc import Callable
from functools import lru_cache

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from .car import Car, Lattice
from .grids import PixelGrid, healpix
from .values import nside_of

# This limits the size of temporary arrays.
_POINTS_AT_ONCE = 2**20


@lru_cache(maxsize=2)
def parent_pixels(nside: int, low_nside: int) -> Array:
    """For each pixel at `nside`, (npix,), find the pixel at `low_nside` that holds its centre."""
    parents = np.empty(12 * nside**2, np.int32)
    for start in range(0, parents.size, _POINTS_AT_ONCE):
        pixels = np.arange(start, min(start + _POINTS_AT_ONCE, parents.size))
        centres = healpix(nside).vectors(pixels)
        parents[pixels] = healpix(low_nside).locate(centres)
    return parents


def degrade(maps: Array, low_nside: int) -> Array:
    """Average maps (n_maps, npix) over larger pixels, to give (n_maps, 12 low_nside^2) in double precision.

    Unlike `healpy.ud_grade`, this takes any nside and makes no copy of a whole map.
    """
    parents = parent_pixels(nside_of(maps.shape[1]), low_nside)
    low_npix = 12 * low_nside**2
    sums = np.zeros((len(maps), low_npix))
    counts = np.zeros(low_npix)
    for start in range(0, parents.size, _POINTS_AT_ONCE):
        piece = slice(start, start + _POINTS_AT_ONCE)
        low_pixels = parents[piece].astype(np.intp)
        np.add.at(counts, low_pixels, 1.0)
        for map_sums, values in zip(sums, maps, strict=True):
            np.add.at(map_sums, low_pixels, values[piece].astype(float, copy=False))
    return sums / counts


def upgrade(maps: Array, nside: int) -> Array:
    """Copy each pixel of maps (..., npix) into the finer pixels that it holds. At their own nside, no copy is made."""
    low_nside = nside_of(maps.shape[-1])
    if low_nside == nside:
        return maps
    return maps[..., parent_pixels(nside, low_nside)]


def resample(maps: Array, nside: int) -> Array:
    """Take maps (n_maps, npix) to another nside by `degrade` or `upgrade`, and keep their type."""
    if maps.shape[1] > 12 * nside**2:
        return degrade(maps, nside).astype(maps.dtype)
    return upgrade(maps, nside)


def _points_in_healpix(nside: int, pixels: Array, side: int) -> Array:
    """Return the centres of the side^2 finer pixels within some RING pixels, as unit vectors (n_pixels, side^2, 3)."""
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    fine_base = ducc0.healpix.Healpix_Base(nside * side, "RING")
    # ducc0 gives a pixel's position as (x, y, face), where the face is one of the 12 base pixels.
    corners = base.pix2xyf(pixels) * [side, side, 1]
    steps = np.indices((side, side, 1)).reshape(3, -1).T
    fine_pixels = fine_base.xyf2pix(corners[:, None] + steps, nthreads=threads())
    return np.asarray(fine_base.pix2vec(fine_pixels, nthreads=threads()))


def _points_in_car(lattice: Lattice, pixels: Array, side: int) -> Array:
    """Return points that stand for equal areas of some CAR pixels, as unit vectors (n_pixels, side^2, 3)."""
    rows, columns = np.divmod(pixels[:, None], lattice.nx)
    latitude_shares, longitude_shares = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    edge_latitudes = lattice.lat + lattice.dlat * np.array([rows - 0.5, rows + 0.5])
    first_z, last_z = np.sin(np.radians(edge_latitudes.clip(-90, 90)))
    z = first_z + latitude_shares * (last_z - first_z)
    longitude = np.radians(lattice.lon + lattice.dlon * (columns - 0.5 + longitude_shares))
    sin_theta = np.sqrt(1 - z**2)
    return np.stack([sin_theta * np.cos(longitude), sin_theta * np.sin(longitude), z], axis=-1)


def area_mean(function: Callable[[Array], Array], grid: PixelGrid, side: int, chosen: Array | None = None) -> Array:
    """Average a function of direction over the area of each pixel.

    Parameters
    ----------
    function : callable
        Takes unit vectors (n, 3) and returns values (..., n).
    grid : PixelGrid
        A whole HEALPix or CAR grid.
    side : int
        The mean is over side x side points in each pixel, which stand for equal areas.
    chosen : (n_pixels,) integer array, optional
        The pixels that are wanted. By default all are.

    Returns
    -------
    (..., n_pixels) array
    """
    n_pixels = grid.npix if chosen is None else len(chosen)
    pixels_at_once = max(_POINTS_AT_ONCE // side**2, 1)
    means = []
    for start in range(0, n_pixels, pixels_at_once):
        stop = min(start + pixels_at_once, n_pixels)
        pixels = np.arange(start, stop) if chosen is None else chosen[start:stop]
        if isinstance(grid, Car):
            points = _points_in_car(grid.lattice, pixels, side)
        else:
            points = _points_in_healpix(grid.nside, pixels, side)
        values = function(points.reshape(-1, 3))
        values_by_pixel = values.reshape(*values.shape[:-1], len(pixels), side**2)
        means.append(values_by_pixel.mean(axis=-1, dtype=float))
    return np.concatenate(means, axis=-1)
