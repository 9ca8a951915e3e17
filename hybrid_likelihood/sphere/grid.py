"""Spherical harmonic transforms as plain sums over the points of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import ducc0
import numpy as np

from ..arrays import Array, complex_type
from ..parallel.runtime import threads
from . import alm as harmonic
from .ring_blocks import RingBlocks
from .stokes import Stokes

# Rings that are partly used are transformed in groups of about this many points, or of this many rings if that is
# more. This bounds the memory that the unused points take.
_GROUP_POINTS = 2**23
_GROUP_RINGS = 256
# `RingBlocks` is quicker than ducc's own transform from these sizes up.
_LEAST_POINTS = 2**21
_LEAST_POINTS_PER_RING = 512
_LEAST_RINGS_PER_MULTIPOLE = 1.4

ByField = Sequence[Sequence[Array]]  # for each field, the maps that multiply it


def _ducc_options(rings: dict[str, Array], lmax: int) -> dict[str, Any]:
    # With more rings than multipoles, it pays to interpolate between fewer rings. That is good to 1e-11.
    interpolate = lmax > 1000 and len(rings["theta"]) > 1.5 * lmax
    return {"lmax": lmax, "nthreads": threads(), "theta_interpol": interpolate, **rings}


class _RingGroup(NamedTuple):
    """Some consecutive rings of a grid that does not use all of their points."""

    rings: dict[str, Array]
    points: slice  # the grid's points that lie on these rings
    places: Array  # where each of those lies in the rings laid end to end


@dataclass(frozen=True, eq=False)
class Grid:
    """Points on rings of equal latitude, each with an area: pixels, or a quadrature rule.

    Attributes
    ----------
    rings
        ducc's description of the rings: `theta`, `nphi`, `phi0` and `ringstart`, each (nrings,).
    npix
        The number of points.
    area
        The solid angle of each point, in steradians: one number, or (npix,).
    placed
        Where each point lies in the rings laid end to end, (npix,), or None if they are all used in order. The
        points must come ring after ring.
    """

    rings: dict[str, Array]
    npix: int
    area: Array | float
    placed: Array | None = field(default=None, kw_only=True)

    @cached_property
    def _ring_groups(self) -> list[_RingGroup]:
        assert self.placed is not None
        starts = self.rings["ringstart"]
        ring_of_point = np.searchsorted(starts.astype(int), self.placed, "right") - 1
        group_size = max(_GROUP_RINGS, _GROUP_POINTS // int(self.rings["nphi"].max()))
        groups = []
        for first in range(0, len(starts), group_size):
            rings = {key: values[first : first + group_size] for key, values in self.rings.items()}
            rings["ringstart"] = rings["ringstart"] - starts[first]
            points = slice(*np.searchsorted(ring_of_point, [first, first + group_size]))
            groups.append(_RingGroup(rings, points, self.placed[points] - int(starts[first])))
        return groups

    def subset(self, points: Array) -> "Grid":
        """A grid of some of the points, given by their rising numbers. It has only the rings that hold them."""
        places = points if self.placed is None else self.placed[points]
        starts = self.rings["ringstart"].astype(int)
        old_ring = np.searchsorted(starts, places, "right") - 1
        used_rings, new_ring = np.unique(old_ring, return_inverse=True)

        rings = {key: values[used_rings] for key, values in self.rings.items()}
        rings["ringstart"] = np.cumsum(rings["nphi"]) - rings["nphi"]
        new_places = places - starts[old_ring] + rings["ringstart"].astype(int)[new_ring]
        area = self.area[points] if isinstance(self.area, np.ndarray) else self.area
        return Grid(rings, len(points), area, placed=new_places)

    @cached_property
    def _ring_blocks(self) -> RingBlocks:
        return RingBlocks(self.rings)

    def goes_by_blocks(self, lmax: int) -> bool:
        """Whether transforms to `lmax` go through `RingBlocks`, which is as exact as ducc and quicker on large maps."""
        nrings = len(self.rings["theta"])
        is_large = self.npix >= max(_LEAST_POINTS, _LEAST_POINTS_PER_RING * nrings)
        return self.placed is None and is_large and nrings >= _LEAST_RINGS_PER_MULTIPOLE * lmax

    def synthesis(self, alm: Array, spin: int, out: Array | None = None, factors: Sequence[Array] = ()) -> Array:
        """x_i = f_i sum_lm a_lm Y_lm(i) at each point i.

        Parameters
        ----------
        alm : ([n,] 1 or 2, nalm) array
            One row for spin 0, and the gradient (E) and curl (B) rows otherwise.
        spin : int
        out : ([n,] 1 or 2, npix) array, optional
            Where the maps go. The transform is done in its precision, or else in that of `alm`.
        factors : sequence of (npix,) arrays
            The maps whose product is f.

        Returns
        -------
        ([n,] 1 or 2, npix) array
        """
        if out is None:
            out = np.empty((*alm.shape[:-1], self.npix), alm.real.dtype)
        lmax = max(harmonic.lmax_of(alm), spin)
        alm = harmonic.resize(alm.astype(np.result_type(out, 1j), copy=False), lmax)
        if self.goes_by_blocks(lmax):
            for index in np.ndindex(alm.shape[:-2]):
                self._ring_blocks.synthesis(alm[index], spin, lmax, factors, out[index])
            return out

        if self.placed is None:
            ducc0.sht.synthesis(alm=alm, map=out, spin=spin, **_ducc_options(self.rings, lmax))
        else:
            for index in np.ndindex(alm.shape[:-2]):
                for group in self._ring_groups:
                    whole_rings = ducc0.sht.synthesis(alm=alm[index], spin=spin, **_ducc_options(group.rings, lmax))
                    out[index][:, group.points] = whole_rings.take(group.places, axis=1)
        for factor in factors:
            out *= factor
        return out

    def adjoint(
        self, maps: Array, spin: int, lmax: int, out: Array | None = None, factors: Sequence[Array] = ()
    ) -> Array:
        """a_lm = sum_i f_i x_i Y*_lm(i), the transpose of `synthesis`. It has no area, ring weight or iteration.

        Parameters
        ----------
        maps : ([n,] 1 or 2, npix) array
        spin, lmax : int
        out : ([n,] 1 or 2, nalm) array, optional
            Where the a_lm go. The transform is done in its precision, or else in that of `maps`.
        factors : sequence of (npix,) arrays
            The maps whose product is f.

        Returns
        -------
        ([n,] 1 or 2, nalm) array
        """
        if out is None:
            out = np.empty((*maps.shape[:-1], harmonic.size(lmax)), np.result_type(maps, 1j))
        if self.goes_by_blocks(lmax):
            for index in np.ndindex(maps.shape[:-2]):
                self._ring_blocks.adjoint(maps[index], spin, lmax, factors, out[index])
            return out

        maps = maps.astype(out.real.dtype, copy=bool(factors))
        for factor in factors:
            maps *= factor
        if self.placed is None:
            ducc0.sht.adjoint_synthesis(map=maps, alm=out, spin=spin, **_ducc_options(self.rings, lmax))
            return out

        out[:] = 0
        for group in self._ring_groups:
            options = _ducc_options(group.rings, lmax)
            whole_rings = np.zeros((maps.shape[-2], int(group.rings["nphi"].sum())), maps.dtype)
            for index in np.ndindex(maps.shape[:-2]):
                for ring_values, map_values in zip(whole_rings, maps[index], strict=True):
                    ring_values[group.places] = map_values[group.points]
                out[index] += ducc0.sht.adjoint_synthesis(map=whole_rings, spin=spin, **options)
        return out

    def to_maps(self, alm: Array, stokes: Stokes, dtype: Any = float, factors: ByField = ()) -> Array:
        """`synthesis` of every field of a map: from (..., nrows, nalm) to (..., nrows, npix) of the real `dtype`."""
        maps = np.empty((*alm.shape[:-1], self.npix), dtype)
        for number, (spin, rows) in enumerate(stokes.spins):
            self.synthesis(alm[..., rows, :], spin, maps[..., rows, :], factors[number] if factors else ())
        return maps

    def to_alm(self, maps: Array, stokes: Stokes, lmax: int, dtype: Any = float, factors: ByField = ()) -> Array:
        """The transpose of `to_maps`: from (..., nrows, npix) to (..., nrows, nalm), in the precision of `dtype`."""
        alm = np.empty((*maps.shape[:-1], harmonic.size(lmax)), complex_type(dtype))
        for number, (spin, rows) in enumerate(stokes.spins):
            self.adjoint(maps[..., rows, :], spin, lmax, alm[..., rows, :], factors[number] if factors else ())
        return alm


def gauss_legendre(degree: int) -> Grid:
    """A grid that integrates exactly every function with multipoles up to `degree`."""
    nrings = degree // 2 + 1
    nphi = ducc0.fft.good_size(degree + 1, True)
    rings = {
        "theta": ducc0.misc.GL_thetas(nrings),
        "nphi": np.full(nrings, nphi, np.uint64),
        "phi0": np.zeros(nrings),
        "ringstart": np.arange(nrings, dtype=np.uint64) * np.uint64(nphi),
    }
    return Grid(rings, nrings * nphi, np.repeat(ducc0.misc.GL_weights(nrings, nphi), nphi))


def multiply(
    maps: Array,
    stokes: Stokes,
    factors: Sequence[Array | float],
    anisotropy: Array | None = None,
    out: Array | None = None,
) -> Array:
    """Maps (..., nrows, npix) times one factor for each field, in double precision or in that of `out`.

    `anisotropy` = (s0, s1), of shape (2, npix), adds the traceless matrix [[s0, s1], [s1, -s0]] acting on (Q, U).
    """
    if out is None:
        out = np.empty(maps.shape)
    for (spin, rows), factor in zip(stokes.spins, factors, strict=True):
        np.multiply(maps[..., rows, :], factor, out=out[..., rows, :], dtype=out.dtype)
        if spin and anisotropy is not None:
            q = maps[..., rows.start, :]
            u = maps[..., rows.start + 1, :]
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
