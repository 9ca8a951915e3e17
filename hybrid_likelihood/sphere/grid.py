"""Spherical transforms as plain sums over the points of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array, complex_type
from ..parallel.runtime import threads
from . import alm as harmonic
from .ring_blocks import RingBlocks
from .stokes import Stokes

_BLOCK_POINTS, _BLOCK_RINGS = 2**23, 256  # rings that are partly used are transformed in blocks of this size
# `RingBlocks` pays from so many points, in all and on a ring, and from so many rings for each multipole.
_LARGE, _LONG_RING, _SPARE_RINGS = 2**21, 512, 1.4

ByField = Sequence[Sequence[Array]]  # for each field, the maps that multiply it


def _options(rings: dict[str, Array], lmax: int) -> dict[str, Any]:
    # With more rings than multipoles, it pays to interpolate between fewer. That is good to 1e-11.
    interpolate = lmax > 1000 and len(rings["theta"]) > 1.5 * lmax
    return {"lmax": lmax, "nthreads": threads(), "theta_interpol": interpolate, **rings}


@dataclass(frozen=True, eq=False)
class Grid:
    """Points on rings, each with an area: pixels, or a quadrature rule."""

    rings: dict[str, Array]
    npix: int
    area: Array | float
    #: where each point lies in the rings laid end to end, unless they are all used in order; ring after ring
    placed: Array | None = field(default=None, kw_only=True)

    @cached_property
    def _blocks(self) -> list[tuple[dict[str, Array], slice, Array]]:
        """Some rings, the points that lie on them, and where."""
        assert self.placed is not None
        starts, out = self.rings["ringstart"], []
        ring = np.searchsorted(starts.astype(int), self.placed, "right") - 1
        count = max(_BLOCK_RINGS, _BLOCK_POINTS // int(self.rings["nphi"].max()))
        for first in range(0, len(starts), count):
            rings = {key: values[first : first + count] for key, values in self.rings.items()}
            points = slice(*np.searchsorted(ring, [first, first + count]))
            rings["ringstart"] = rings["ringstart"] - starts[first]
            out.append((rings, points, self.placed[points] - int(starts[first])))
        return out

    def subset(self, points: Array) -> "Grid":
        """Some points, by their rising numbers, on only the rings that hold them."""
        places, starts = points if self.placed is None else self.placed[points], self.rings["ringstart"].astype(int)
        used, ring = np.unique(np.searchsorted(starts, places, "right") - 1, return_inverse=True)
        rings = {key: values[used] for key, values in self.rings.items()}
        rings["ringstart"] = np.cumsum(rings["nphi"]) - rings["nphi"]
        placed = places - starts[used][ring] + rings["ringstart"].astype(int)[ring]
        return Grid(
            rings, len(points), self.area[points] if isinstance(self.area, np.ndarray) else self.area, placed=placed
        )

    @cached_property
    def _ring_blocks(self) -> RingBlocks:
        return RingBlocks(self.rings)

    def goes_by_blocks(self, lmax: int) -> bool:
        """Whether `RingBlocks` is quicker. It is as exact."""
        count = len(self.rings["theta"])
        return self.placed is None and self.npix >= max(_LARGE, _LONG_RING * count) and count >= _SPARE_RINGS * lmax

    def synthesis(self, alm: Array, spin: int, out: Array | None = None, factors: Sequence[Array] = ()) -> Array:
        """sum_lm a_lm Y_lm(i), times some maps: from ([n,] 1 or 2, nalm) to ([n,] 1 or 2, npix).

        It works in the precision of any `out`.
        """
        out = np.empty((*alm.shape[:-1], self.npix), alm.real.dtype) if out is None else out
        lmax = max(harmonic.lmax_of(alm), spin)
        alm = harmonic.resize(alm.astype(np.result_type(out, 1j), copy=False), lmax)
        if self.goes_by_blocks(lmax):
            for index in np.ndindex(alm.shape[:-2]):
                self._ring_blocks.synthesis(alm[index], spin, lmax, factors, out[index])
            return out
        if self.placed is None:
            ducc0.sht.synthesis(alm=alm, map=out, spin=spin, **_options(self.rings, lmax))
        else:
            for index, (rings, points, places) in product(np.ndindex(alm.shape[:-2]), self._blocks):
                values = ducc0.sht.synthesis(alm=alm[index], spin=spin, **_options(rings, lmax))
                out[index][:, points] = values.take(places, axis=1)
        for factor in factors:
            out *= factor
        return out

    def adjoint(
        self, maps: Array, spin: int, lmax: int, out: Array | None = None, factors: Sequence[Array] = ()
    ) -> Array:
        """sum_i x_i Y*_lm(i), with no area, ring weight or iteration: the transpose of `synthesis`.

        It works in the precision of any `out`, and else in that of the maps.
        """
        out = np.empty((*maps.shape[:-1], harmonic.size(lmax)), np.result_type(maps, 1j)) if out is None else out
        if self.goes_by_blocks(lmax):
            for index in np.ndindex(maps.shape[:-2]):
                self._ring_blocks.adjoint(maps[index], spin, lmax, factors, out[index])
            return out
        maps = maps.astype(out.real.dtype, copy=bool(factors))
        for factor in factors:
            maps *= factor
        if self.placed is None:
            return np.asarray(ducc0.sht.adjoint_synthesis(map=maps, alm=out, spin=spin, **_options(self.rings, lmax)))
        out[:] = 0
        for rings, points, places in self._blocks:
            values = np.zeros((maps.shape[-2], int(rings["nphi"].sum())), maps.dtype)
            for index in np.ndindex(maps.shape[:-2]):
                for row, own in zip(values, maps[index], strict=True):
                    row[places] = own[points]
                out[index] += ducc0.sht.adjoint_synthesis(map=values, spin=spin, **_options(rings, lmax))
        return out

    def to_maps(self, alm: Array, stokes: Stokes, dtype: Any = float, factors: ByField = ()) -> Array:
        """Synthesis of every field: from (..., nrows, nalm) to (..., nrows, npix)."""
        maps = np.empty((*alm.shape[:-1], self.npix), dtype)
        for f, (spin, rows) in enumerate(stokes.spins):
            self.synthesis(alm[..., rows, :], spin, maps[..., rows, :], factors[f] if factors else ())
        return maps

    def to_alm(self, maps: Array, stokes: Stokes, lmax: int, dtype: Any = float, factors: ByField = ()) -> Array:
        """The transpose of `to_maps`. The result has the precision of the real `dtype`."""
        alm = np.empty((*maps.shape[:-1], harmonic.size(lmax)), complex_type(dtype))
        for f, (spin, rows) in enumerate(stokes.spins):
            self.adjoint(maps[..., rows, :], spin, lmax, alm[..., rows, :], factors[f] if factors else ())
        return alm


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
    """Maps (..., nrows, npix) times one factor a field, in double precision or in that of `out`.

    `anisotropy`, of shape (2, npix), adds the traceless matrix [[s0, s1], [s1, -s0]] acting on (Q, U).
    """
    out = np.empty(maps.shape) if out is None else out
    for (spin, rows), factor in zip(stokes.spins, factors, strict=True):
        np.multiply(maps[..., rows, :], factor, out=out[..., rows, :], dtype=out.dtype)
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
    return grid, grid.synthesis(harmonic.resize(alm, lmax), spin, None, [np.asarray(grid.area)])
