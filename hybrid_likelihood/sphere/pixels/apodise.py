"""Smooth edges for a mask."""

from collections.abc import Callable

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from .grids import Healpix, PixelGrid, healpix_of

_CHUNK = 2**21


def _near(keep: Array, grid: PixelGrid, distance: Callable[[Array, float], Array], radius: float) -> Array:
    """The kept pixels, less any that a coarse pass shows to be far from every edge."""
    if not isinstance(grid, Healpix) or grid.nside & (grid.nside - 1) or grid.nside <= 64:
        return np.flatnonzero(keep)
    coarse = ducc0.healpix.Healpix_Base(grid.nside // 16, "NEST")
    farthest = radius + coarse.max_pixrad()
    parents = np.flatnonzero(distance(coarse.pix2vec(np.arange(coarse.npix())), farthest) < farthest)
    near = grid.base.nest2ring((256 * parents[:, None] + np.arange(256)).ravel(), nthreads=threads())
    return np.asarray(near[keep[near]])


def apodise(mask: Array, radius_deg: float, grid: PixelGrid | None = None) -> Array:
    """The mask times (1 - cos(pi d / radius)) / 2 where d, the distance to the nearest masked pixel, is below the
    radius. The grid is HEALPix's by default."""
    from scipy.spatial import KDTree

    grid, keep, out = grid or healpix_of(mask), mask > 0, mask.astype(np.float32)
    if not grid.has_edge(mask):
        return out
    tree = KDTree(grid.rim(keep), balanced_tree=False, compact_nodes=False, leafsize=32)
    radius = np.radians(radius_deg)

    def distance(points: Array, limit: float) -> Array:
        chord = tree.query(points, distance_upper_bound=2 * np.sin(min(limit, np.pi) / 2), workers=threads())[0]
        return np.asarray(2 * np.arcsin(np.minimum(chord / 2, 1)))

    near = _near(keep, grid, distance, radius)
    for start in range(0, near.size, _CHUNK):
        pixels = near[start : start + _CHUNK]
        fraction = distance(grid.vectors(pixels), radius) / radius
        out[pixels] *= (1 - np.cos(np.pi * np.minimum(fraction, 1))) / 2
    return out
