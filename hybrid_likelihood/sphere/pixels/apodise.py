"""Smooth edges for a mask."""

from typing import Any

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from .grids import Healpix, PixelGrid, healpix_of

# These change only the speed and the memory. Above the nside, a first pass on coarser pixels finds where edges are.
_PIXELS_AT_ONCE = 2**21
_COARSE_PASS_ABOVE_NSIDE = 64
_COARSENING = 16


def _distance_to_edge(edge_tree: Any, vectors: Array, limit: float) -> Array:
    """Find the angle in radians from each unit vector to the nearest point of a KDTree, or pi if it is over `limit`."""
    longest_chord = 2 * np.sin(min(limit, np.pi) / 2)
    chords, _ = edge_tree.query(vectors, distance_upper_bound=longest_chord, workers=threads())
    return np.asarray(2 * np.arcsin(np.minimum(chords / 2, 1)))


def _pixels_to_taper(is_kept: Array, grid: PixelGrid, edge_tree: Any, radius: float) -> Array:
    """List the kept pixels, less any that a coarse pass shows to be more than `radius` radians from every edge."""
    can_be_nested = grid.nside.bit_count() == 1
    if not isinstance(grid, Healpix) or not can_be_nested or grid.nside <= _COARSE_PASS_ABOVE_NSIDE:
        return np.flatnonzero(is_kept)
    coarse_base = ducc0.healpix.Healpix_Base(grid.nside // _COARSENING, "NEST")
    coarse_centres = coarse_base.pix2vec(np.arange(coarse_base.npix()))
    reach = radius + coarse_base.max_pixrad()
    parents = np.flatnonzero(_distance_to_edge(edge_tree, coarse_centres, reach) < reach)
    n_children = _COARSENING**2
    nested_pixels = n_children * parents[:, None] + np.arange(n_children)
    pixels = grid.base.nest2ring(nested_pixels.ravel(), nthreads=threads())
    return np.asarray(pixels[is_kept[pixels]])


def apodise(mask: Array, radius_deg: float, grid: PixelGrid | None = None) -> Array:
    """Taper a mask to zero at its edges.

    A pixel whose distance d to the nearest masked pixel is below the radius is multiplied by
    (1 - cos(pi d / radius)) / 2. The border of a grid that covers part of the sky counts as an edge.

    Parameters
    ----------
    mask : (npix,) array
        Pixels above 0 are kept.
    radius_deg : float
        The width of the taper, in degrees.
    grid : PixelGrid, optional
        The mask's pixels. By default the mask is a HEALPix map in RING order.

    Returns
    -------
    (npix,) float32 array
    """
    from scipy.spatial import KDTree

    if grid is None:
        grid = healpix_of(mask)
    tapered_mask = mask.astype(np.float32)
    if not grid.has_edge(mask):
        return tapered_mask

    is_kept = mask > 0
    radius = np.radians(radius_deg)
    edge_tree = KDTree(grid.rim(is_kept), balanced_tree=False, compact_nodes=False, leafsize=32)
    candidates = _pixels_to_taper(is_kept, grid, edge_tree, radius)
    for start in range(0, candidates.size, _PIXELS_AT_ONCE):
        pixels = candidates[start : start + _PIXELS_AT_ONCE]
        distance = _distance_to_edge(edge_tree, grid.vectors(pixels), radius)
        tapered_mask[pixels] *= (1 - np.cos(np.pi * np.minimum(distance / radius, 1))) / 2
    return tapered_mask
