"""The Planck-like scan of Efstathiou (2004).

The spin axis goes once round the ecliptic, at the latitude 5 degrees x sin(2 longitude). One
detector points 85 degrees from it.
"""

from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import wigner_d
from ..sphere.frames import rotation
from ..sphere.grid import Grid
from ..sphere.pixels.grids import healpix

_PRECESSION, _BORESIGHT = np.radians(5), np.radians(85)
_FINEST_LMAX = 1024


def _spin_axes(count: int, frame: str) -> Array:
    longitude = 2 * np.pi * (np.arange(count) + 0.5) / count
    latitude = _PRECESSION * np.sin(2 * longitude)
    axes = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return np.asarray(rotation("ecliptic", frame) @ axes).T


def scan_rings(nrings: int, nsamples: int, frame: str = "galactic") -> Array:
    """The detector's unit vectors, (nrings, nsamples, 3)."""
    axes = _spin_axes(nrings, frame)
    across = np.cross(rotation("ecliptic", frame)[:, 2], axes)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    phase = 2 * np.pi * (np.arange(nsamples) + 0.5) / nsamples
    circle = np.sin(_BORESIGHT) * np.c_[np.cos(phase), np.sin(phase)]
    return np.asarray(np.cos(_BORESIGHT) * axes[:, None] + circle @ np.stack([across, np.cross(axes, across)], axis=1))


@lru_cache(maxsize=2)
def planck_like_hits(nside: int, frame: str = "galactic") -> Array:
    """The hit counts over their mean, float32.

    They are the spin axis's path convolved with a ring, which is a product in harmonic space. The
    ring is blurred over about a pixel, or 0.5 degrees if that is more.
    """
    lmax = min(8 * nside, _FINEST_LMAX)
    x, y, z = _spin_axes(2 * lmax, frame).T
    one = np.ones(len(z), np.uint64)
    path = {"theta": np.arccos(z), "nphi": one, "phi0": np.arctan2(y, x), "ringstart": np.cumsum(one) - one}
    alm = Grid(path, len(z), 1.0).adjoint(np.full((1, len(z)), 4 * np.pi / len(z)), 0, lmax)
    ring = wigner_d(0, 0, np.cos([_BORESIGHT]), lmax)[:, 0] * np.exp(-0.5 * (4 * np.arange(lmax + 1) / lmax) ** 2)
    hits = healpix(nside).synthesis(harmonic.scale(alm, ring).astype(np.complex64), 0)[0]
    hits /= np.float32(hits.mean(dtype=float))
    hits.flags.writeable = False
    return hits
