"""Small sets of points that hold a band-limited field on a patch of the sky.

The QML on a patch needs two such sets. `nyquist_points` sample the field, and so serve as the basis of the data. A
`strip` of quadrature rings is where the field is multiplied by a weight.
"""

from functools import lru_cache

import numpy as np

from ...arrays import Array
from .. import alm as harmonic
from ..grid import Grid, gauss_legendre
from .grids import PixelGrid

# The points of a patch reach past its edge by this many of their spacings.
_MARGIN_IN_SPACINGS = 1.5
# A weight that was cut off sharply in l would ring all over the sky. So past the last multipole that is needed, it
# falls smoothly to zero at this many times that multipole, plus a few more.
_ROLL_OFF_RATIO = 1.15
_ROLL_OFF_EXTRA_MULTIPOLES = 8
# A ring is left out if the weight on it is below this share of the peak. It would add the square to a covariance.
_NEGLIGIBLE_WEIGHT = 2e-3


def _unit_vectors(theta: Array, phi: Array) -> Array:
    """Turn colatitudes and longitudes in radians, each (n,), into unit vectors (n, 3)."""
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=1)


@lru_cache(maxsize=4)
def nyquist_points(lmax: int) -> Grid:
    """Cover the sphere with points about pi / lmax apart in both directions. They are samples, with an area of 0."""
    n_rings = lmax + 1
    theta = (np.arange(n_rings) + 0.5) * np.pi / n_rings
    nphi = (2 * n_rings * np.sin(theta) + 2).astype(np.uint64)
    rings = {"theta": theta, "nphi": nphi, "phi0": np.zeros(n_rings), "ringstart": np.cumsum(nphi) - nphi}
    return Grid(rings, int(nphi.sum()), 0.0)


def rings_and_longitudes(points: Grid) -> tuple[Array, Array]:
    """Return the index of each point's ring, and each point's longitude in radians. Both are (n_points,)."""
    ring_starts = points.rings["ringstart"].astype(int)
    positions = np.arange(points.npix) if points.placed is None else points.placed
    ring = np.searchsorted(ring_starts, positions, side="right") - 1
    position_in_ring = positions - ring_starts[ring]
    longitude = points.rings["phi0"][ring] + 2 * np.pi * position_in_ring / points.rings["nphi"][ring]
    return ring, longitude


class Patch:
    """The part of the sky in which a mask, (npix,) on `grid`, is above 0."""

    def __init__(self, grid: PixelGrid, mask: Array) -> None:
        from scipy.spatial import KDTree

        self._grid = grid
        self._is_kept = mask > 0
        self._edge_tree = KDTree(grid.rim(self._is_kept), balanced_tree=False, compact_nodes=False)

    def points(self, lmax: int) -> Array:
        """Return the rising indices of the `nyquist_points` that lie on the patch or just outside it."""
        whole_sky = nyquist_points(lmax)
        ring, longitude = rings_and_longitudes(whole_sky)
        vectors = _unit_vectors(whole_sky.rings["theta"][ring], longitude)
        margin = _MARGIN_IN_SPACINGS * np.pi / (lmax + 1)
        distances, _ = self._edge_tree.query(vectors, distance_upper_bound=margin)
        is_near_edge = np.isfinite(distances)
        is_on_patch = self._grid.sampled(self._is_kept, vectors)
        return np.flatnonzero(is_near_edge | is_on_patch)


def rolled_lmax(lmax: int) -> int:
    """Return the highest multipole of a weight that is `rolled_off` above `lmax`."""
    return int(_ROLL_OFF_RATIO * lmax) + _ROLL_OFF_EXTRA_MULTIPOLES


def rolled_off(alm: Array, lmax: int) -> Array:
    """Keep a weight's a_lm as they are up to `lmax`, and taper them as cos^2 from there to `rolled_lmax`."""
    last_ell = rolled_lmax(lmax)
    ell = np.arange(last_ell + 1)
    progress = np.clip((ell - lmax) / (last_ell + 1 - lmax), 0, None)
    return harmonic.scale(harmonic.resize(alm, last_ell), np.cos(np.pi / 2 * progress) ** 2)


def _strip_quadrature(lmax: int) -> Grid:
    """Make the rule on which a `rolled_off` weight couples l and l' exactly, as long as l + l' <= `lmax`."""
    return gauss_legendre(lmax + rolled_lmax(lmax))


def strip(lmax: int, rings: Array) -> Grid:
    """Make the grid on which to multiply by a `rolled_off` weight, between multipoles with l + l' <= `lmax`.

    The grid has only those rings of a Gauss-Legendre rule whose indices are `rings`, as `strip_rings` chooses them.
    """
    quadrature = _strip_quadrature(lmax)
    nphi = int(quadrature.rings["nphi"][0])
    geometry = {key: values[rings] for key, values in quadrature.rings.items()}
    geometry["ringstart"] = quadrature.rings["ringstart"][: len(rings)]
    point_area_by_ring = np.asarray(quadrature.area)[::nphi]
    return Grid(geometry, len(rings) * nphi, np.repeat(point_area_by_ring[rings], nphi))


def strip_rings(weight: Array, lmax: int) -> Array:
    """Choose the rings of a `strip` on which a weight, given by its a_lm (n_alm,), is not negligible."""
    quadrature = _strip_quadrature(lmax)
    n_rings = len(quadrature.rings["theta"])
    weight_map = quadrature.synthesis(rolled_off(weight[None], lmax), 0)
    ring_peaks = np.abs(weight_map).reshape(n_rings, -1).max(axis=1)
    return np.flatnonzero(ring_peaks > _NEGLIGIBLE_WEIGHT * ring_peaks.max())
