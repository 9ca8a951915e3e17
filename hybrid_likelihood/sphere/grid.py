"""Spherical transforms as plain sums over the points of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array
from ..runtime import threads
from . import alm as harmonic
from .pixels import nside_of
from .stokes import Stokes


@dataclass(frozen=True, eq=False)
class Grid:
    """Points on rings, each with an area: HEALPix pixels in RING order, or a quadrature rule."""

    rings: dict[str, Array]
    npix: int
    area: Array | float

    def _options(self, lmax: int) -> dict[str, Any]:
        # With more rings than multipoles, it pays to interpolate between fewer. That is good to 1e-11.
        interpolate = lmax > 1000 and len(self.rings["theta"]) > 1.5 * lmax
        return {"lmax": lmax, "nthreads": threads(), "theta_interpol": interpolate, **self.rings}

    def synthesis(self, alm: Array, spin: int, out: Array | None = None) -> Array:
        """sum_lm a_lm Y_lm(i): from ([n,] 1 or 2, nalm) to ([n,] 1 or 2, npix)."""
        lmax = harmonic.lmax_of(alm)
        if lmax < spin:
            alm, lmax = harmonic.resize(alm, spin), spin
        return np.asarray(ducc0.sht.synthesis(alm=alm, map=out, spin=spin, **self._options(lmax)))

    def adjoint(self, maps: Array, spin: int, lmax: int, out: Array | None = None) -> Array:
        """sum_i x_i Y*_lm(i), with no area, ring weight or iteration: the transpose of synthesis."""
        options = self._options(lmax)
        return np.asarray(ducc0.sht.adjoint_synthesis(map=maps, alm=out, spin=spin, **options))

    def to_maps(self, alm: Array, stokes: Stokes) -> Array:
        """Synthesis of every field: from (..., nrows, nalm) to (..., nrows, npix)."""
        maps = np.empty((*alm.shape[:-1], self.npix))
        for spin, rows in stokes.spins:
            self.synthesis(alm[..., rows, :], spin, maps[..., rows, :])
        return maps

    def to_alm(self, maps: Array, stokes: Stokes, lmax: int) -> Array:
        """The transpose of `to_maps`."""
        alm = np.empty((*maps.shape[:-1], harmonic.size(lmax)), complex)
        for spin, rows in stokes.spins:
            self.adjoint(maps[..., rows, :], spin, lmax, alm[..., rows, :])
        return alm


@lru_cache(maxsize=16)
def healpix(nside: int) -> Grid:
    """The centres of the HEALPix pixels."""
    npix = 12 * nside**2
    return Grid(ducc0.healpix.Healpix_Base(nside, "RING").sht_info(), npix, 4 * np.pi / npix)


def grid_of(values: Array) -> Grid:
    """The grid of a map, or of a stack of them."""
    return healpix(nside_of(values.shape[-1]))


def gauss_legendre(degree: int) -> Grid:
    """A grid that integrates exactly every function with multipoles up to `degree`."""
    nring, nphi = degree // 2 + 1, ducc0.fft.good_size(degree + 1, True)
    rings = {
        "theta": ducc0.misc.GL_thetas(nring),
        "nphi": np.full(nring, nphi, np.uint64),
        "phi0": np.zeros(nring),
        "ringstart": np.arange(nring, dtype=np.uint64) * np.uint64(nphi),
    }
    return Grid(rings, nring * nphi, np.repeat(ducc0.misc.GL_weights(nring, nphi), nphi))


def multiply(
    maps: Array,
    stokes: Stokes,
    factors: Sequence[Array | float],
    anisotropy: Array | None = None,
    out: Array | None = None,
) -> Array:
    """Maps (..., nrows, npix) times one factor a field.

    `anisotropy`, of shape (2, npix), adds the traceless matrix [[s0, s1], [s1, -s0]] acting on (Q, U).
    """
    out = np.empty(maps.shape) if out is None else out
    for (spin, rows), factor in zip(stokes.spins, factors, strict=True):
        np.multiply(maps[..., rows, :], factor, out=out[..., rows, :], dtype=float)
        if spin and anisotropy is not None:
            q, u = maps[..., rows.start, :], maps[..., rows.start + 1, :]
            out[..., rows.start, :] += anisotropy[0] * q + anisotropy[1] * u
            out[..., rows.start + 1, :] += anisotropy[1] * q - anisotropy[0] * u
    return out


def band_limited(alm: Array, lmax: int, spin: int = 0) -> tuple[Grid, Array]:
    """A quadrature grid, and on it Omega w, for a weight map w given by its (1 or 2, nalm) a_lm.

    Between multipoles with l + l' <= `lmax`, multiplication by w involves no higher multipole of
    w. So this small grid reproduces exactly the sum over any number of pixels.
    """
    grid = gauss_legendre(2 * lmax)
    return grid, grid.synthesis(harmonic.resize(alm, lmax), spin) * grid.area
