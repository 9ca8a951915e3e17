"""The pixels of a map: HEALPix's, and any grid cut down to some of its pixels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from ..grid import Grid
from ..stokes import Stokes
from .values import nside_of
from .window import pixel_window

_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class PixelGrid(Grid, ABC):
    """Pixels whose areas are `area` times `density`. They need not cover the sphere."""

    area: float
    nside: int  # the grid holds multipoles up to 3 nside - 1
    shape: tuple[int, ...]  # of a map, as users hold it

    @property
    def density(self) -> Array | None:
        """None if all pixels have one area."""
        return None

    @cached_property
    def areas(self) -> Array | float:
        return self.area if self.density is None else self.area * self.density

    @property
    def whole(self) -> "PixelGrid":
        """The grid of the users' maps."""
        return self

    def with_density(self, *factors: Array) -> tuple[Array, ...]:
        """The factors of a sum over pixels, but for `area`."""
        return factors if self.density is None else (*factors, self.density)

    def crop(self, maps: Array) -> Array:
        """From (..., npix) of the whole grid to this one."""
        return maps

    def expand(self, maps: Array) -> Array:
        """The transpose of `crop`."""
        return maps

    def mean(self, values: Array, step: int = 1) -> float:
        """The mean over the sphere of a map that is zero off the grid, given at every `step`-th pixel."""
        weighted = values if self.density is None else values * self.density[::step]
        return float(np.mean(weighted, dtype=float) * (self.npix * self.area / (4 * np.pi)))

    def sky_fraction(self, mask: Array) -> float:
        return self.mean(mask > 0)

    def has_edge(self, mask: Array) -> bool:
        return not mask.all() or self.sky_fraction(mask) < 1 - 1e-9

    @abstractmethod
    def describe(self) -> str:
        """Its size, as messages give it."""

    @abstractmethod
    def name_pixels(self, pixels: Array) -> str:
        """Some pixels, as messages give them."""

    @abstractmethod
    def vectors(self, pixels: Array) -> Array:
        """The unit vectors, (n, 3), of some pixels' centres."""

    @abstractmethod
    def locate(self, vectors: Array) -> Array:
        """The pixel in each direction, or -1."""

    @abstractmethod
    def rim(self, keep: Array) -> Array:
        """The unit vectors of the pixels, on the grid or off it, that are not kept and touch one that is."""

    @abstractmethod
    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        """The mean pixel window p_l under a mask."""

    def vector_chunks(self) -> Iterator[Array]:
        """The unit vectors of all the pixels in order, a million at a time."""
        for start in range(0, self.npix, _CHUNK):
            yield self.vectors(np.arange(start, min(start + _CHUNK, self.npix)))

    def sampled(self, values: Array, vectors: Array) -> Array:
        """A map's value in each direction, with zero off the grid."""
        pixels = self.locate(vectors)
        return np.asarray(np.where(pixels >= 0, values[pixels], values.dtype.type(0)))


@dataclass(frozen=True, eq=False)
class Healpix(PixelGrid):
    """In RING order."""

    @property
    def base(self) -> ducc0.healpix.Healpix_Base:
        return ducc0.healpix.Healpix_Base(self.nside, "RING")

    def describe(self) -> str:
        return f"nside {self.nside}"

    def name_pixels(self, pixels: Array) -> str:
        return f"the RING pixels {pixels.tolist()}"

    def vectors(self, pixels: Array) -> Array:
        return np.asarray(self.base.pix2vec(pixels, nthreads=threads()))

    def locate(self, vectors: Array) -> Array:
        rounded = np.round(vectors, 14)  # ducc fails on a longitude of -1e-16, as 360 degrees gives
        return np.asarray(self.base.vec2pix(rounded, nthreads=threads()))

    def rim(self, keep: Array) -> Array:
        """It is sought from whichever side has fewer pixels."""
        from_kept = 2 * np.count_nonzero(keep) < keep.size
        side, found = np.flatnonzero(keep == from_kept), [np.zeros(0, int)]
        for start in range(0, side.size, _CHUNK):
            pixels = side[start : start + _CHUNK]
            around = self.base.neighbors(pixels, nthreads=threads())
            across = (keep[around] != from_kept) & (around >= 0)
            found.append(around[across] if from_kept else pixels[across.any(axis=1)])
        return self.vectors(np.unique(np.concatenate(found)))

    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        return pixel_window(self.nside, lmax, spin)


@lru_cache(maxsize=16)
def healpix(nside: int) -> Healpix:
    npix = 12 * nside**2
    return Healpix(ducc0.healpix.Healpix_Base(nside, "RING").sht_info(), npix, 4 * np.pi / npix, nside, (npix,))


def healpix_of(values: Array) -> Healpix:
    """The grid of a HEALPix map, or of a stack of them."""
    return healpix(nside_of(values.shape[-1]))


@dataclass(frozen=True, eq=False)
class Cropped(PixelGrid):
    """Some pixels of another grid. Work on maps goes as their number, and a transform as that of their rings."""

    parent: PixelGrid
    pixels: Array  # rising

    @classmethod
    def of(cls, parent: PixelGrid, pixels: Array) -> "Cropped":
        own = parent.subset(pixels)
        return cls(own.rings, own.npix, parent.area, parent.nside, parent.shape, parent, pixels, placed=own.placed)

    @cached_property
    def density(self) -> Array | None:
        return None if self.parent.density is None else self.parent.density[self.pixels]

    @property
    def whole(self) -> PixelGrid:
        return self.parent

    def crop(self, maps: Array) -> Array:
        return maps.take(self.pixels, axis=-1)

    def expand(self, maps: Array) -> Array:
        out = np.zeros((*maps.shape[:-1], self.parent.npix), maps.dtype)
        out[..., self.pixels] = maps
        return out

    def describe(self) -> str:
        return self.parent.describe()

    def name_pixels(self, pixels: Array) -> str:
        return self.parent.name_pixels(self.pixels[pixels])

    def vectors(self, pixels: Array) -> Array:
        return self.parent.vectors(self.pixels[pixels])

    def locate(self, vectors: Array) -> Array:
        found = self.parent.locate(vectors)
        places = np.searchsorted(self.pixels, found).clip(0, self.npix - 1)
        return np.asarray(np.where(self.pixels[places] == found, places, -1))

    def rim(self, keep: Array) -> Array:
        return self.parent.rim(self.expand(keep))

    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        return self.parent.window(lmax, spin, self.expand(mask))


def pseudo_alm(values: Array, grid: PixelGrid, stokes: Stokes, weights: Sequence[Array], lmax: int) -> Array:
    """a_lm = sum_i x_i w_i Omega_i Y*_lm(i), equation 3: from (..., nrows, npix) to (..., nrows, nalm)."""
    return grid.to_alm(values, stokes, lmax, float, [grid.with_density(w) for w in weights]) * grid.area
