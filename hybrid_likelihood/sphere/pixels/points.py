"""Few points that hold a band-limited field on a patch: to sample it, or to multiply it by a weight."""

from functools import lru_cache

import numpy as np

from ...arrays import Array
from .. import alm as harmonic
from ..grid import Grid, gauss_legendre
from .grids import PixelGrid

_MARGIN = 1.5  # spacings, by which the points reach past a patch
_ROLL_OFF = 1.15  # past its last multipole a weight falls smoothly to zero at this many times that, and so stays local
_NEGLIGIBLE = 2e-3  # of a weight's peak: rings with less would add the square of this to a covariance


@lru_cache(maxsize=4)
def nyquist_points(lmax: int) -> Grid:
    """Points about pi / lmax apart in both directions, over the sphere. They have no area."""
    theta = (np.arange(lmax + 1) + 0.5) * np.pi / (lmax + 1)
    nphi = (2 * (lmax + 1) * np.sin(theta) + 2).astype(np.uint64)
    rings = {"theta": theta, "nphi": nphi, "phi0": np.zeros(len(theta)), "ringstart": np.cumsum(nphi) - nphi}
    return Grid(rings, int(nphi.sum()), 0.0)


def angles_of(points: Grid) -> tuple[Array, Array]:
    """The ring and the longitude of each point."""
    starts, places = points.rings["ringstart"].astype(int), points.placed
    places = np.arange(points.npix) if places is None else places
    ring = np.searchsorted(starts, places, "right") - 1
    return ring, points.rings["phi0"][ring] + 2 * np.pi * (places - starts[ring]) / points.rings["nphi"][ring]


class Patch:
    """The part of the sky that a mask keeps."""

    def __init__(self, grid: PixelGrid, mask: Array) -> None:
        from scipy.spatial import KDTree

        self._grid, self._keep = grid, mask > 0
        self._rim = KDTree(grid.rim(self._keep), balanced_tree=False, compact_nodes=False)

    def points(self, lmax: int) -> Array:
        """The numbers of the `nyquist_points` that lie on it or next to it."""
        ring, phi = angles_of(every := nyquist_points(lmax))
        theta = every.rings["theta"][ring]
        vectors = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=1)
        near = np.isfinite(self._rim.query(vectors, distance_upper_bound=_MARGIN * np.pi / (lmax + 1))[0])
        return np.flatnonzero(near | self._grid.sampled(self._keep, vectors))


def rolled_lmax(lmax: int) -> int:
    """How far a weight's a_lm are needed for `rolled_off`."""
    return int(_ROLL_OFF * lmax) + 8


def rolled_off(alm: Array, lmax: int) -> Array:
    """The a_lm as they are up to `lmax`, and tapered above."""
    share = ((np.arange((top := rolled_lmax(lmax)) + 1) - lmax) / (top + 1 - lmax)).clip(0)
    return harmonic.scale(harmonic.resize(alm, top), np.cos(np.pi / 2 * share) ** 2)


def strip(lmax: int, rings: Array) -> Grid:
    """Some rings of a quadrature rule on which a `rolled_off` weight couples l and l' exactly, if l + l' <= `lmax`."""
    whole = gauss_legendre(lmax + rolled_lmax(lmax))
    kept, nphi = {key: values[rings] for key, values in whole.rings.items()}, int(whole.rings["nphi"][0])
    kept["ringstart"] = whole.rings["ringstart"][: len(rings)]
    return Grid(kept, len(rings) * nphi, np.repeat(np.asarray(whole.area)[::nphi][rings], nphi))


def strip_rings(weight: Array, lmax: int) -> Array:
    """The rings of `strip` that a weight with these a_lm needs."""
    whole = gauss_legendre(lmax + rolled_lmax(lmax))
    peaks = (
        np.abs(whole.synthesis(rolled_off(weight[None], lmax), 0)).reshape(len(whole.rings["theta"]), -1).max(axis=1)
    )
    return np.flatnonzero(peaks > _NEGLIGIBLE * peaks.max())
