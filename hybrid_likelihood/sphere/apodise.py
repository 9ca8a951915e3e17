"""Smooth edges for a mask."""

import ducc0
import numpy as np

from ..arrays import Array
from ..runtime import threads
from .pixels import nside_of

_CHUNK = 2**21


def _rim(keep: Array, base: ducc0.healpix.Healpix_Base) -> Array:
    """The masked pixels that touch a kept one."""
    masked = np.flatnonzero(~keep)
    rim = []
    for start in range(0, masked.size, _CHUNK):
        pixels = masked[start : start + _CHUNK]
        around = base.neighbors(pixels, nthreads=threads())
        rim.append(pixels[(keep[around] & (around >= 0)).any(axis=1)])
    return np.concatenate(rim)


def apodise(mask: Array, radius_deg: float) -> Array:
    """The mask times (1 - cos(pi d / radius)) / 2 where d, the distance to the nearest masked
    pixel, is below the radius. RING order in and out."""
    from scipy.spatial import KDTree

    keep = mask > 0
    out = mask.astype(np.float32)
    if keep.all():
        return out
    nside = nside_of(mask.size)
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    tree = KDTree(base.pix2vec(_rim(keep, base)), balanced_tree=False, compact_nodes=False, leafsize=32)
    radius = np.radians(radius_deg)

    def distance(points: Array, limit: float) -> Array:
        chord = tree.query(points, distance_upper_bound=2 * np.sin(min(limit, np.pi) / 2), workers=threads())[0]
        return np.asarray(2 * np.arcsin(np.minimum(chord / 2, 1)))

    # A coarse pass spares the search from the pixels that are far from every edge.
    nested = nside & (nside - 1) == 0
    if nested and nside > 64:
        coarse = ducc0.healpix.Healpix_Base(nside // 16, "NEST")
        farthest = radius + coarse.max_pixrad()
        parents = np.flatnonzero(distance(coarse.pix2vec(np.arange(coarse.npix())), farthest) < farthest)
        near = base.nest2ring((256 * parents[:, None] + np.arange(256)).ravel(), nthreads=threads())
        near = near[keep[near]]
    else:
        near = np.flatnonzero(keep)
    for start in range(0, near.size, _CHUNK):
        pixels = near[start : start + _CHUNK]
        fraction = distance(base.pix2vec(pixels, nthreads=threads()), radius) / radius
        out[pixels] *= (1 - np.cos(np.pi * np.minimum(fraction, 1))) / 2
    return out
