"""CAR (plate carree) pixels: rows of equal latitude, evenly spaced in both angles."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.ndimage

from ...arrays import Array
from ...errors import InputError
from .grids import PixelGrid

_FRAMES = {"RA": "equatorial", "GLON": "galactic", "ELON": "ecliptic"}  # by the start of CTYPE1
_SLACK = 0.01  # of a pixel, for the rounding of a header's numbers
# The pixel window is averaged over this many directions of a mode, and this many latitudes.
_WINDOW_DIRECTIONS = 12
_WINDOW_LATITUDES = 32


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
        """The number of pixels in a whole ring."""
        return round(360 / abs(self.dlon))

    @property
    def nside(self) -> int:
        """The nside of the HEALPix pixels that hold the same multipoles."""
        longer_side = max(abs(self.dlat), abs(self.dlon))
        return max(int(60 / longer_side + _SLACK), 1)

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{60 * abs(step):.4g}" for step in (self.dlat, self.dlon))
        return f"{self.ny} x {self.nx} CAR pixels of {' by '.join(sides)} arcmin"

    def places(self, latitudes: Array, longitudes: Array) -> tuple[Array, Array]:
        """The rows and the columns of some angles in degrees, not yet rounded."""
        rows = (latitudes - self.lat) / self.dlat
        columns = ((longitudes - self.lon) / self.dlon + 0.5) % self.nphi - 0.5
        return rows, columns

    def within(self, other: "Lattice") -> tuple[Array, Array] | None:
        """Where this lattice's rows and columns are in another, or -1. None if the two have different pixels."""
        if not np.allclose(np.abs([self.dlat, self.dlon]), np.abs([other.dlat, other.dlon]), 1e-4, 0):
            return None
        latitudes = self.lat + self.dlat * np.arange(self.ny)
        longitudes = self.lon + self.dlon * np.arange(self.nx)
        places = other.places(latitudes, longitudes)
        if any(np.abs(axis - axis.round()).max() > _SLACK for axis in places):
            return None
        rows, columns = (axis.round().astype(int) for axis in places)
        return np.where((rows >= 0) & (rows < other.ny), rows, -1), np.where(columns < other.nx, columns, -1)

    def is_same(self, other: "Lattice") -> bool:
        """Whether the two have the same pixels in the same order, to the rounding of a header."""
        if (self.ny, self.nx) != (other.ny, other.nx):
            return False
        places = self.within(other)
        return places is not None and all(np.array_equal(axis, np.arange(len(axis))) for axis in places)


def _projection_names(wcs: Any, name: str) -> list[str]:
    """CTYPE of the two axes of a celestial WCS, which must be CAR."""
    names = [str(ctype).upper() for ctype in wcs.wcs.ctype] if wcs.naxis == 2 else []
    if not names or not all(ctype.endswith("-CAR") for ctype in names):
        raise InputError(
            f"{name} is a flat image {f'with CTYPE {names}' if names else 'with no celestial WCS'}. Give a CAR map "
            "with its WCS, or project it onto HEALPix pixels."
        )
    return names


def _require_rows_of_equal_latitude(wcs: Any, name: str) -> None:
    """Ten degrees along each axis from the reference pixel must be ten degrees of longitude and of latitude."""
    reference_lon, reference_lat = wcs.wcs.crval
    trial_pixel = wcs.wcs.crpix - 1 + 10 / wcs.pixel_scale_matrix.diagonal()
    trial_lon, trial_lat = wcs.wcs_pix2world([trial_pixel], 0)[0]
    is_upright = np.allclose([(trial_lon - reference_lon) % 360, trial_lat], 10, 0, 1e-6)
    if wcs.wcs.lng != 0 or abs(reference_lat) > 1e-9 or not is_upright:
        raise InputError(
            f"{name} has rows that are not circles of latitude (CRVAL2 is {reference_lat:g}, or its axes are turned). "
            "Reproject it to CAR with CRVAL2 = 0 and longitude along the first FITS axis."
        )


def read_wcs(wcs: Any, shape: tuple[int, ...], name: str) -> tuple[Lattice, str | None]:
    """The lattice of an image with one of astropy's WCS, and its coordinates if they are known."""
    wcs = wcs.celestial
    frame = _FRAMES.get(_projection_names(wcs, name)[0].split("-")[0])
    wcs.wcs.set()
    _require_rows_of_equal_latitude(wcs, name)

    ny, nx = shape[-2:]
    lon_step, lat_step = wcs.pixel_scale_matrix.diagonal()
    ring_length = 360 / abs(lon_step)
    if abs(ring_length - round(ring_length)) > _SLACK or nx > round(ring_length):
        raise InputError(
            f"{name} has {nx} columns of {abs(lon_step):.8g} degrees, of which a ring holds {ring_length:.8g}. Give "
            "pixels that divide 360 degrees, with none repeated."
        )
    dlon = float(np.sign(lon_step) * 360 / round(ring_length))
    reference_column, reference_row = wcs.wcs.crpix - 1
    first_lat = float(-reference_row * lat_step)
    first_lon = float((wcs.wcs.crval[0] - reference_column * dlon) % 360)

    highest_lat = max(abs(first_lat), abs(first_lat + (ny - 1) * lat_step))
    if highest_lat > 90 + _SLACK * abs(lat_step):
        raise InputError(f"{name} has rows at a latitude of {highest_lat:g} degrees. Cut off those past the pole.")
    return Lattice(ny, nx, first_lat, float(lat_step), first_lon, dlon), frame


@dataclass(frozen=True, eq=False)
class Car(PixelGrid):
    """CAR pixels, which run row after row as in the image. `area` is that of a pixel at the equator."""

    lattice: Lattice

    @property
    def _layout(self) -> str:
        return repr(self.lattice)

    @cached_property
    def density(self) -> Array:
        half_height = np.radians(abs(self.lattice.dlat)) / 2
        north_edges = (self.rings["theta"] - half_height).clip(0)
        south_edges = (self.rings["theta"] + half_height).clip(None, np.pi)
        by_row = (np.cos(north_edges) - np.cos(south_edges)) / (2 * half_height)
        return np.repeat(by_row, self.lattice.nx)

    def describe(self) -> str:
        return str(self.lattice)

    def name_pixels(self, pixels: Array) -> str:
        return f"the rows and columns {np.column_stack(np.divmod(pixels, self.lattice.nx)).tolist()}"

    def _centres(self, rows: Array, columns: Array) -> Array:
        lat = np.radians(self.lattice.lat + rows * self.lattice.dlat)
        lon = np.radians(self.lattice.lon + columns * self.lattice.dlon)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)

    def _local_vectors(self, pixels: Array) -> Array:
        return self._centres(*np.divmod(pixels, self.lattice.nx))

    def _locate_local(self, vectors: Array) -> Array:
        lattice = self.lattice
        x, y, z = np.moveaxis(vectors, -1, 0)
        places = lattice.places(np.degrees(np.arcsin(z.clip(-1, 1))), np.degrees(np.arctan2(y, x)))
        rows, columns = (np.floor(axis + 0.5).astype(int) for axis in places)
        is_on_grid = (rows >= 0) & (rows < lattice.ny) & (columns < lattice.nx)
        return np.where(is_on_grid, rows * lattice.nx + columns, -1)

    def _local_rim(self, keep: Array) -> Array:
        lattice = self.lattice
        image = np.pad(keep.reshape(self.shape), ((1, 1), (0, 0)))
        image = np.pad(image, ((0, 0), (1, 1)), "wrap" if lattice.nx == lattice.nphi else "constant")
        padded_rows, padded_columns = np.nonzero(scipy.ndimage.maximum_filter(image, 3, mode="constant") & ~image)
        rows = padded_rows - 1
        columns = padded_columns - 1
        is_on_sphere = np.abs(lattice.lat + rows * lattice.dlat) <= 90 + _SLACK * abs(lattice.dlat)
        return self._centres(rows[is_on_sphere], columns[is_on_sphere])

    def window(self, lmax: int, spin: int, mask: Array) -> Array:
        """The rms of a rectangle's Fourier transform, over the directions of a mode and over the mask's rows."""
        row_weights = (mask.astype(float) ** 2 * self.density).reshape(self.shape).sum(axis=1)
        cumulative = np.cumsum(row_weights)
        quantiles = (np.arange(_WINDOW_LATITUDES) + 0.5) / _WINDOW_LATITUDES
        typical_rows = np.searchsorted(cumulative, quantiles * cumulative[-1])
        widths = self.lattice.dlon * np.sin(self.rings["theta"][typical_rows])  # in degrees
        directions = (np.arange(_WINDOW_DIRECTIONS) + 0.5) * np.pi / 2 / _WINDOW_DIRECTIONS

        ell = np.arange(lmax + 1)
        cycles_per_degree = np.sqrt((ell * (ell + 1) - spin**2).clip(0))[:, None, None] / 360
        east_west = np.sinc(cycles_per_degree * widths[:, None] * np.cos(directions))
        north_south = np.sinc(cycles_per_degree * self.lattice.dlat * np.sin(directions))
        mean_square = ((east_west * north_south) ** 2).mean(axis=(1, 2))
        return np.where(ell >= spin, np.sqrt(mean_square), 0.0)


@lru_cache(maxsize=4)
def car(lattice: Lattice) -> Car:
    ny, nx, nphi = lattice.ny, lattice.nx, lattice.nphi
    rings = {
        "theta": np.radians(90 - lattice.lat - lattice.dlat * np.arange(ny)).clip(0, np.pi),
        "nphi": np.full(ny, nphi, np.uint64),
        "phi0": np.full(ny, np.radians(lattice.lon)),
        "ringstart": np.arange(ny, dtype=np.uint64) * np.uint64(nphi),
    }
    placed = None
    if nx < nphi or lattice.dlon < 0:
        places_in_ring = np.arange(nx) * int(np.sign(lattice.dlon)) % nphi
        placed = np.add.outer(nphi * np.arange(ny), places_in_ring).ravel()
    area = float(np.radians(lattice.dlat) * np.radians(lattice.dlon))
    return Car(rings, ny * nx, abs(area), lattice.nside, (ny, nx), lattice, placed=placed)
