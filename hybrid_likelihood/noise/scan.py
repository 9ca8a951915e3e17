"""The Planck-like scan of Efstathiou (2004), and the hit counts that it gives.

The spin axis goes once round the ecliptic, at the latitude 5 degrees x sin(2 longitude). One detector points 85 degrees
from the spin axis, and so sweeps a ring on the sky for each position of the axis.
"""

from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import wigner_d
from ..sphere.frames import rotation
from ..sphere.grid import Grid
from ..sphere.pixels.grids import healpix

_PRECESSION = np.radians(5)
_BORESIGHT = np.radians(85)
# The hit counts are summed up to 8 nside, but no further than l = 1024. The ring is blurred by a Gaussian that is four
# sigma down at that multipole: over about a pixel, or 0.5 degrees if that is more.
_LMAX_PER_NSIDE = 8
_HIGHEST_LMAX = 1024
_SIGMAS_AT_LMAX = 4


def _even_angles(count: int) -> Array:
    """Divide a full turn into `count` equal steps, and return their midpoints in radians."""
    return 2 * np.pi * (np.arange(count) + 0.5) / count


def _spin_axes(count: int, frame: str) -> Array:
    """Return the spin axis at `count` even steps of ecliptic longitude, as unit vectors (count, 3) in `frame`."""
    longitude = _even_angles(count)
    latitude = _PRECESSION * np.sin(2 * longitude)
    ecliptic_axes = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return np.asarray(rotation("ecliptic", frame) @ ecliptic_axes).T


def scan_rings(nrings: int, nsamples: int, frame: str = "galactic") -> Array:
    """Return where the detector points, as unit vectors (nrings, nsamples, 3) in the coordinates `frame`."""
    axes = _spin_axes(nrings, frame)
    ecliptic_pole = rotation("ecliptic", frame)[:, 2]
    east = np.cross(ecliptic_pole, axes)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north = np.cross(axes, east)

    phase = _even_angles(nsamples)
    circle = np.sin(_BORESIGHT) * np.column_stack([np.cos(phase), np.sin(phase)])
    across_axis = circle @ np.stack([east, north], axis=1)
    return np.asarray(np.cos(_BORESIGHT) * axes[:, None] + across_axis)


def _path_alm(lmax: int, frame: str) -> Array:
    """Return the a_lm, (1, n_alm), of the time that the spin axis spends in each direction, with a mean of 1."""
    n_steps = 2 * lmax
    x, y, z = _spin_axes(n_steps, frame).T
    # Each position of the axis is a ring of one point.
    rings = {
        "theta": np.arccos(z),
        "nphi": np.ones(n_steps, np.uint64),
        "phi0": np.arctan2(y, x),
        "ringstart": np.arange(n_steps, dtype=np.uint64),
    }
    return Grid(rings, n_steps, 1.0).adjoint(np.full((1, n_steps), 4 * np.pi / n_steps), 0, lmax)


@lru_cache(maxsize=2)
def planck_like_hits(nside: int, frame: str = "galactic") -> Array:
    """Compute the scan's hit counts over their mean, as a read-only float32 HEALPix map in RING order.

    The counts are the path of the spin axis convolved with the detector's ring. In harmonic space, that is the path's
    a_lm times P_l(cos 85 degrees).
    """
    lmax = min(_LMAX_PER_NSIDE * nside, _HIGHEST_LMAX)
    ring = wigner_d(0, 0, np.cos([_BORESIGHT]), lmax)[:, 0]
    blur = np.exp(-0.5 * (_SIGMAS_AT_LMAX * np.arange(lmax + 1) / lmax) ** 2)
    hits_alm = harmonic.scale(_path_alm(lmax, frame), ring * blur)
    hits = healpix(nside).synthesis(hits_alm.astype(np.complex64), 0)[0]
    hits /= np.float32(hits.mean(dtype=float))
    hits.flags.writeable = False
    return hits
