"""CAR pixels: rows of equal latitude, evenly spaced in both angles."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.ndimage

from ...arrays import Array
from ...errors import InputError
from .grids import PixelGrid

_FRAMES = {"RA": "equatorial", "GLON": "galactic", "ELON": "ecliptic"}
_SLACK = 0.01  # of a pixel, for the rounding of a header's numbers
_DIRECTIONS, _LATITUDES = 12, 32  # over which the pixel window is averaged


@dataclass(frozen=True)
class Lattice:
    """The centre of the pixel [j, i] has the latitude lat + j dlat and the longitude lon + i dlon, in degrees."""

    ny: int
    nx: int
    lat: float
    dlat: float
    lon: float
    dlon: float

    @property
    def nphi(self) -> int:
        """The pixels in a whole ring."""
        return round(360 / abs(self.dlon))

    @property
    def nside(self) -> int:
        """That of HEALPix pixels which hold the same multipoles."""
        return max(int(60 / max(abs(self.dlat), abs(self.dlon)) + _SLACK), 1)

    def __str__(self) -> str:
        sizes = " by ".join(dict.fromkeys(f"{60 * abs(step):.4g}" for step in (self.dlat, self.dlon)))
        return f"{self.ny} x {self.nx} CAR pixels of {sizes} arcmin"

    def places(self, latitudes: Array, longitudes: Array) -> tuple[Array, Array]:
        """The rows and columns of some angles, not yet rounded."""
        columns = ((longitudes - self.lon) / self.dlon + 0.5) % self.nphi - 0.5
        return (latitudes - self.lat) / self.dlat, columns

    def within(self, other: "Lattice") -> tuple[Array, Array] | None:
        """Where its rows and columns are in another lattice, or -1. None if the two have different pixels."""
        sizes = np.abs([[self.dlat, self.dlon], [other.dlat, other.dlon]])
        angles = self.lat + self.dlat * np.arange(self.ny), self.lon + self.dlon * np.arange(self.nx)
        places = other.places(*angles)
        if not np.allclose(sizes[0], sizes[1], 1e-4, 0) or any(np.abs(x - x.round()).max() > _SLACK for x in places):
            return None
        rows, columns = (x.round().astype(int) for x in places)
        return np.where((rows >= 0) & (rows < other.ny), rows, -1), np.where(columns < other.nx, columns, -1)

    def is_same(self, other: "Lattice") -> bool:
        if (self.ny, self.nx) != (other.ny, other.nx) or (places := self.within(other)) is None:
            return False
        return all(np.array_equal(x, np.arange(len(x))) for x in places)


def read_wcs(wcs: Any, shape: tuple[int, ...], name: str) -> tuple[Lattice, str | None]:
    """The lattice of an image with one of astropy's WCS, and its coordinates if they are known."""
    wcs = wcs.celestial
    kinds = [str(kind).upper() for kind in wcs.wcs.ctype] if wcs.naxis == 2 else []
    if not kinds or not all(kind.endswith("-CAR") for kind in kinds):
        raise InputError(
            f"{name} is a flat image {f'with CTYPE {kinds}' if kinds else 'with no celestial WCS'}. Give a CAR map "
            "with its WCS, or project it onto HEALPix pixels."
        )
    wcs.wcs.set()
    scale, (ny, nx), (lon, lat), pixel = wcs.pixel_scale_matrix, shape[-2:], wcs.wcs.crval, wcs.wcs.crpix - 1
    steps = scale.diagonal()
    trial = wcs.wcs_pix2world([pixel + 10 / steps], 0)[0]
    if wcs.wcs.lng != 0 or abs(lat) > 1e-9 or not np.allclose([(trial[0] - lon) % 360, trial[1]], 10, 0, 1e-6):
        raise InputError(
            f"{name} has rows that are not circles of latitude (CRVAL2 is {lat:g}, or its axes are turned). Reproject "
            "it to CAR with CRVAL2 = 0 and longitude along the first FITS axis."
        )
    if abs((count := 360 / abs(steps[0])) - round(count)) > _SLACK or nx > round(count):
        raise InputError(
            f"{name} has {nx} columns of {abs(steps[0]):.8g} degrees, of which a ring holds {count:.8g}. Give pixels "
            "that divide 360 degrees, with none repeated."
        )
    dlon = float(np.sign(steps[0]) * 360 / round(count))
    lattice = Lattice(ny, nx, float(-pixel[1] * steps[1]), float(steps[1]), float((lon - pixel[0] * dlon) % 360), dlon)
    if (reach := max(abs(lattice.lat), abs(lattice.lat + (ny - 1) * lattice.dlat))) > 90 + _SLACK * abs(lattice.dlat):
        raise InputError(f"{name} has rows at a latitude of {reach:g} degrees. Cut off those past the pole.")
    return lattice, _FRAMES.get(kinds[0].split("-")[0])


@dataclass(frozen=True, eq=False)
class Car(PixelGrid):
    """Its pixels run row after row, as in the image. `area` is that of one at the equator."""

    lattice: Lattice

    @cached_property
    def density(self) -> Array:
        half, theta = np.radians(abs(self.lattice.dlat)) / 2, self.rings["theta"]
        heights = np.cos((theta - half).clip(0)) - np.cos((theta + half).clip(None, np.pi))
        return np.repeat(heights / (2 * half), self.lattice.nx)

    def describe(self) -> str:
        return str(self.lattice)

    def name_pixels(self, pixels: Array) -> str:
        return f"the rows and columns {np.column_stack(np.divmod(pixels, self.lattice.nx)).tolist()}"

    def _vectors(self, rows: Array, columns: Array) -> Array:
        own = self.lattice
        lat, lon = np.radians(own.lat + rows * own.dlat), np.radians(own.lon + columns * own.dlon)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)

    def vectors(self, pixels: Array) -> Array:
        return self._vectors(*np.divmod(pixels, self.lattice.nx))

    def locate(self, vectors: Array) -> Array:
        own, (x, y, z) = self.lattice, np.moveaxis(vectors, -1, 0)
        places = own.places(np.degrees(np.arcsin(z.clip(-1, 1))), np.degrees(np.arctan2(y, x)))
        rows, columns = (np.floor(place + 0.5).astype(int) for place in places)
        return np.where((rows >= 0) & (rows < own.ny) & (columns < own.nx), rows * own.nx + columns, -1)

    def rim(self, keep: Array) -> Array:
        own = self.lattice
        image = np.pad(keep.reshape(self.shape), ((1, 1), (0, 0)))
        image = np.pad(image, ((0, 0), (1, 1)), "wrap" if own.nx == own.nphi else "constant")
        rows, columns = np.nonzero(scipy.ndimage.maximum_filter(image, 3, mode="constant") & ~image)
        on_sphere = np.abs(own.lat + (rows - 1) * own.dlat) <= 90 + _SLACK * abs(own.dlat)
        return self._vectors(rows[on_sphere] - 1, columns[on_sphere] - 1)

    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        """The rms, over directions and over the mask's rows, of a rectangle's Fourier transform."""
        own = self.lattice
        shares = np.cumsum((mask.astype(float) ** 2 * self.density).reshape(self.shape).sum(axis=1))
        rows = np.searchsorted(shares, (np.arange(_LATITUDES) + 0.5) / _LATITUDES * shares[-1])
        angles, ell = (np.arange(_DIRECTIONS) + 0.5) * np.pi / 2 / _DIRECTIONS, np.arange(lmax + 1)
        turns = np.sqrt((ell * (ell + 1) - spin**2).clip(0))[:, None, None] / 360
        across = np.sinc(turns * own.dlon * np.sin(self.rings["theta"][rows])[:, None] * np.cos(angles))
        squares = (across * np.sinc(turns * own.dlat * np.sin(angles))) ** 2
        return np.asarray(np.sqrt(squares.mean(axis=(1, 2))) * (ell >= spin))


@lru_cache(maxsize=4)
def car(lattice: Lattice) -> Car:
    ny, nx, nphi = lattice.ny, lattice.nx, lattice.nphi
    rings = {
        "theta": np.radians(90 - lattice.lat - lattice.dlat * np.arange(ny)).clip(0, np.pi),
        "nphi": np.full(ny, nphi, np.uint64),
        "phi0": np.full(ny, np.radians(lattice.lon)),
        "ringstart": np.arange(ny, dtype=np.uint64) * np.uint64(nphi),
    }
    columns = np.arange(nx) * int(np.sign(lattice.dlon)) % nphi
    placed = None if nx == nphi and lattice.dlon > 0 else np.add.outer(nphi * np.arange(ny), columns).ravel()
    area = float(np.radians(lattice.dlat) * np.radians(lattice.dlon))
    return Car(rings, ny * nx, abs(area), lattice.nside, (ny, nx), lattice, placed=placed)
