"""The pixels of a map: HEALPix's, and any grid cut down to some of its pixels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import ducc0
import numpy as np

from ...arrays import Array
from ...content import content_key
from ...parallel.runtime import threads
from ..frames import FrameChange
from ..grid import Grid
from ..stokes import Stokes
from .values import nside_of
from .window import pixel_window, window_change

_PIXELS_AT_ONCE = 2**20  # which bounds the memory of their unit vectors


@dataclass(frozen=True, eq=False)
class PixelGrid(Grid, ABC):
    """The pixels of a map. Their areas are `area` times `density`, and they need not cover the sphere.

    A map's values always stay in its own pixels and coordinates, with Q and U along its own meridians. All that
    the grid gives or takes as a_lm or as unit vectors is in the coordinates of the analysis. So the rest of the
    package can combine maps of any grids and frames without asking which they have.

    Attributes
    ----------
    nside
        The grid holds multipoles up to 3 nside - 1.
    shape
        The shape of one row of a map, as users hold it.
    frame_change
        From the pixels' coordinates to those of the analysis, if the two differ.
    """

    area: float
    nside: int
    shape: tuple[int, ...]
    frame_change: FrameChange | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def _layout(self) -> str:
        """Text that fixes where the pixels lie in their own coordinates."""

    @cached_property
    def key(self) -> str:
        """Text that is equal for two grids if, and only if, they have the same pixels at the same places on the sky."""
        return f"{self._layout}, {self.frame_change}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PixelGrid) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def rotated(self, frame_change: FrameChange | None) -> Self:
        """A grid of these pixels for an analysis in other coordinates."""
        return self if frame_change == self.frame_change else replace(self, frame_change=frame_change)

    def synthesis(self, alm: Array, spin: int, out: Array | None = None, factors: Sequence[Array] = ()) -> Array:
        if self.frame_change is not None:
            alm = self.frame_change.to_source(alm)
        return super().synthesis(alm, spin, out, factors)

    def adjoint(
        self, maps: Array, spin: int, lmax: int, out: Array | None = None, factors: Sequence[Array] = ()
    ) -> Array:
        alm = super().adjoint(maps, spin, lmax, out, factors)
        if self.frame_change is not None:
            alm[...] = self.frame_change.to_target(alm)
        return alm

    @property
    def density(self) -> Array | None:
        """Each pixel's area over `area`, (npix,). It is None if all pixels have one area."""
        return None

    @cached_property
    def areas(self) -> Array | float:
        """Omega_i, the solid angle of each pixel in steradians."""
        return self.area if self.density is None else self.area * self.density

    @property
    def whole(self) -> "PixelGrid":
        """The grid of the users' maps, of which this one may keep only a part."""
        return self

    def with_density(self, *factors: Array) -> tuple[Array, ...]:
        """The factors and the pixels' density: all that an integral over the sky needs, apart from `area`."""
        return factors if self.density is None else (*factors, self.density)

    def crop(self, maps: Array) -> Array:
        """Maps (..., npix) on the `whole` grid, as maps on this one."""
        return maps

    def expand(self, maps: Array) -> Array:
        """The transpose of `crop`."""
        return maps

    def mean(self, values: Array, step: int = 1) -> float:
        """The mean over the sphere of a map that is zero off the grid, given at every `step`-th pixel."""
        weighted = values if self.density is None else values * self.density[::step]
        return float(np.mean(weighted, dtype=float) * (self.npix * self.area / (4 * np.pi)))

    def sky_fraction(self, mask: Array) -> float:
        """The share of the sphere in which a mask is above zero."""
        return self.mean(mask > 0)

    def has_edge(self, mask: Array) -> bool:
        """Whether some of the sphere is masked, or is off the grid."""
        return not mask.all() or self.sky_fraction(mask) < 1 - 1e-9

    @abstractmethod
    def describe(self) -> str:
        """The grid's size, as messages give it."""

    @abstractmethod
    def name_pixels(self, pixels: Array) -> str:
        """Some pixels, as messages give them."""

    @abstractmethod
    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        """The mean pixel window p_l under a mask, (lmax + 1,)."""

    @abstractmethod
    def _local_vectors(self, pixels: Array) -> Array:
        """`vectors`, in the pixels' own coordinates."""

    @abstractmethod
    def _locate_local(self, vectors: Array) -> Array:
        """`locate`, for vectors in the pixels' own coordinates."""

    @abstractmethod
    def _local_rim(self, keep: Array) -> Array:
        """`rim`, in the pixels' own coordinates."""

    def _to_analysis_frame(self, vectors: Array) -> Array:
        """Vectors (..., 3) in the pixels' own coordinates, in those of the analysis."""
        return vectors if self.frame_change is None else vectors @ self.frame_change.matrix.T

    def vectors(self, pixels: Array) -> Array:
        """The unit vectors, (n, 3), of some pixels' centres."""
        return self._to_analysis_frame(self._local_vectors(pixels))

    def locate(self, vectors: Array) -> Array:
        """The pixel in each direction (n, 3), or -1 off the grid."""
        return self._locate_local(vectors if self.frame_change is None else vectors @ self.frame_change.matrix)

    def rim(self, keep: Array) -> Array:
        """The unit vectors, (n, 3), of the pixels on the grid or off it that are not kept and touch one that is."""
        return self._to_analysis_frame(self._local_rim(keep))

    def vector_chunks(self) -> Iterator[Array]:
        """The unit vectors of all the pixels in order, a million at a time."""
        for start in range(0, self.npix, _PIXELS_AT_ONCE):
            yield self.vectors(np.arange(start, min(start + _PIXELS_AT_ONCE, self.npix)))

    def sampled(self, values: Array, vectors: Array) -> Array:
        """A map's value in each direction (n, 3), with zero off the grid."""
        pixels = self.locate(vectors)
        return np.asarray(np.where(pixels >= 0, values[pixels], values.dtype.type(0)))


@dataclass(frozen=True, eq=False)
class Healpix(PixelGrid):
    """All the HEALPix pixels of one nside, in RING order."""

    @property
    def _layout(self) -> str:
        return f"HEALPix {self.nside}"

    @property
    def base(self) -> ducc0.healpix.Healpix_Base:
        return ducc0.healpix.Healpix_Base(self.nside, "RING")

    def describe(self) -> str:
        return f"nside {self.nside}"

    def name_pixels(self, pixels: Array) -> str:
        return f"the RING pixels {pixels.tolist()}"

    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        return np.asarray(pixel_window(self.nside, lmax, spin) * np.sqrt(window_change(mask, mask, lmax)))

    def _local_vectors(self, pixels: Array) -> Array:
        return np.asarray(self.base.pix2vec(pixels, nthreads=threads()))

    def _locate_local(self, vectors: Array) -> Array:
        rounded = np.round(vectors, 14)  # ducc fails on a longitude of -1e-16, as 360 degrees gives
        return np.asarray(self.base.vec2pix(rounded, nthreads=threads()))

    def _local_rim(self, keep: Array) -> Array:
        # The rim is sought from whichever side of it has fewer pixels.
        from_kept_side = 2 * np.count_nonzero(keep) < keep.size
        side = np.flatnonzero(keep == from_kept_side)
        rim_pixels = [np.zeros(0, int)]
        for start in range(0, side.size, _PIXELS_AT_ONCE):
            pixels = side[start : start + _PIXELS_AT_ONCE]
            neighbours = self.base.neighbors(pixels, nthreads=threads())
            is_across = (keep[neighbours] != from_kept_side) & (neighbours >= 0)
            rim_pixels.append(neighbours[is_across] if from_kept_side else pixels[is_across.any(axis=1)])
        return self._local_vectors(np.unique(np.concatenate(rim_pixels)))


@lru_cache(maxsize=16)
def healpix(nside: int) -> Healpix:
    npix = 12 * nside**2
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return Healpix(rings, npix, 4 * np.pi / npix, nside, (npix,))


def healpix_of(values: Array) -> Healpix:
    """The grid of a HEALPix map, or of a stack of them."""
    return healpix(nside_of(values.shape[-1]))


@dataclass(frozen=True, eq=False)
class Cropped(PixelGrid):
    """Some pixels of another grid. Work on maps goes as their number, and a transform as that of their rings."""

    parent: PixelGrid
    pixels: Array  # their numbers in the parent, rising

    @classmethod
    def of(cls, parent: PixelGrid, pixels: Array) -> "Cropped":
        points = parent.subset(pixels)
        return cls(
            points.rings,
            points.npix,
            parent.area,
            parent.nside,
            parent.shape,
            parent,
            pixels,
            placed=points.placed,
            frame_change=parent.frame_change,
        )

    @property
    def _layout(self) -> str:
        return f"{self.parent._layout}, pixels {content_key(self.pixels)}"

    @cached_property
    def density(self) -> Array | None:
        return None if self.parent.density is None else self.parent.density[self.pixels]

    @property
    def whole(self) -> PixelGrid:
        return self.parent

    def crop(self, maps: Array) -> Array:
        return maps.take(self.pixels, axis=-1)

    def expand(self, maps: Array) -> Array:
        whole_maps = np.zeros((*maps.shape[:-1], self.parent.npix), maps.dtype)
        whole_maps[..., self.pixels] = maps
        return whole_maps

    def describe(self) -> str:
        return self.parent.describe()

    def name_pixels(self, pixels: Array) -> str:
        return self.parent.name_pixels(self.pixels[pixels])

    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        return self.parent.window(lmax, spin, self.expand(mask))

    def _local_vectors(self, pixels: Array) -> Array:
        return self.parent._local_vectors(self.pixels[pixels])

    def _locate_local(self, vectors: Array) -> Array:
        parent_pixels = self.parent._locate_local(vectors)
        places = np.searchsorted(self.pixels, parent_pixels).clip(0, self.npix - 1)
        return np.asarray(np.where(self.pixels[places] == parent_pixels, places, -1))

    def _local_rim(self, keep: Array) -> Array:
        return self.parent._local_rim(self.expand(keep))


def pseudo_alm(values: Array, grid: PixelGrid, stokes: Stokes, weights: Sequence[Array], lmax: int) -> Array:
    """The a_lm of a weighted map, sum_i x_i w_i Omega_i Y*_lm(i) (Efstathiou 2004, equation 3).

    Parameters
    ----------
    values : (..., nrows, npix) array
        The map x, or a stack of maps.
    grid, stokes
        Its pixels and its rows.
    weights : sequence of (npix,) arrays
        The weight w of each field.
    lmax : int

    Returns
    -------
    (..., nrows, nalm) array
    """
    factors = [grid.with_density(weight) for weight in weights]
    return grid.to_alm(values, stokes, lmax, float, factors) * grid.area
