"""CAR maps: FITS images with a WCS, and arrays that carry one, as pixell's do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...sphere.pixels.car import Lattice, read_wcs
from ..sources import MapSource
from .map_header import Column, Header, make_header
from .map_values import as_rows, bad_data, without_nulls

# The names of an image's planes, by the shape of its leading axes. A noise matrix has two such axes.
_PLANE_NAMES = {
    (2,): ("Q", "U"),
    (3,): ("I", "Q", "U"),
    (2, 2): ("QQ", "QU", "UQ", "UU"),
    (3, 3): ("II", "IQ", "IU", "QI", "QQ", "QU", "UI", "UQ", "UU"),
}
_AXIS_NAMES = {"equatorial": ("RA--", "DEC-"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}


@dataclass(frozen=True, eq=False)
class _Plane:
    """One map (ny, nx) within an image."""

    name: str
    unit: str
    source: Any  # an array, or an HDU, whose data are read only when they are wanted
    index: tuple[int, ...]  # along the leading axes
    nulls: tuple[float, ...]  # the values that mark a missing pixel

    def values(self) -> Array:
        """The pixels, row after row, with the missing ones masked."""
        data = self.source if isinstance(self.source, np.ndarray) else self.source.data
        return without_nulls(data[self.index].ravel(), self.nulls)


@dataclass(frozen=True, eq=False)
class CarImage:
    """The reader of a CAR map. Its columns are the planes of its images."""

    header: Header
    planes: list[_Plane]

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        return as_rows([self.planes[number].values() for number in numbers], self.header, dtype)


def _planes(source: Any, name: str, unit: str, nulls: tuple[float, ...] = ()) -> list[_Plane]:
    """The planes of an array or HDU. `name` is used only if it has just one."""
    leading_shape = source.shape[:-2]
    indices = list(np.ndindex(leading_shape))
    if len(indices) == 1:
        return [_Plane(name, unit, source, indices[0], nulls)]
    long_axes = tuple(size for size in leading_shape if size > 1)
    names = _PLANE_NAMES.get(long_axes, [""] * len(indices))
    return [_Plane(plane_name, unit, source, index, nulls) for plane_name, index in zip(names, indices, strict=True)]


def _car_image(
    spec: MapSource, name: str, planes: list[_Plane], lattice: Lattice, cards: Mapping[str, Any], *, is_file: bool
) -> CarImage:
    if spec.ordering == "nested":
        raise InputError(f"ordering is nested, and {name} is a CAR map. Remove it.")
    columns = [Column(name, number, plane.name, str(plane.unit)) for number, plane in enumerate(planes)]
    header = make_header(spec, columns, lattice.nside, {**cards, "ORDERING": "ring"}, is_file=is_file)
    return CarImage(replace(header, lattice=lattice), planes)


def array_image(spec: MapSource, values: Any) -> CarImage:
    """The reader of an array that has the attribute `wcs`."""
    lattice, frame = read_wcs(values.wcs, values.shape, "the array")
    return _car_image(spec, "the array", _planes(values, "", ""), lattice, {"COORDSYS": frame or ""}, is_file=False)


def _nulls(cards: Mapping[str, Any]) -> tuple[float, ...]:
    """The values of BAD_DATA and BLANK. astropy applies BLANK itself, but not to unsigned integers nor if it is 0."""
    holds_integers = cards["BITPIX"] > 0
    if not holds_integers or not isinstance(cards.get("BLANK"), int):
        return bad_data(cards)
    scaled_blank = cards["BLANK"] * cards.get("BSCALE", 1) + cards.get("BZERO", 0)
    return (*bad_data(cards), scaled_blank)


def _image_hdus(hdus: Any, choice: int | str | None) -> list[Any]:
    """The images of a file, or the one that the user chose. Beside a table, only a CAR image counts as the map."""
    try:
        candidates = list(hdus) if choice is None else [hdus[choice]]
    except (KeyError, IndexError):
        return []  # the reader of tables lists the choices
    images = [hdu for hdu in candidates if hdu.is_image and len(hdu.shape) > 1]
    has_table = any(not hdu.is_image for hdu in candidates)
    if images and has_table and not str(images[0].header.get("CTYPE1", "")).endswith("CAR"):
        return []
    return images


def fits_image(spec: MapSource, hdus: Any, path: Path) -> CarImage | None:
    """The reader of a FITS file's images, or None if its map is not an image."""
    images = _image_hdus(hdus, spec.hdu)
    if not images:
        return None
    from astropy.wcs import WCS  # slow to import, and of no use to a HEALPix table

    geometries = [read_wcs(WCS(image.header), image.shape, str(path)) for image in images]
    lattice, frame = geometries[0]
    if not all(other.is_same(lattice) for other, _ in geometries):
        raise InputError(f"{path} has images with different pixels. Choose one with 'hdu'.")

    cards = {**hdus[0].header, **images[0].header, "COORDSYS": frame or ""}
    planes = []
    for image in images:
        unit = image.header.get("BUNIT", cards.get("BUNIT", ""))
        planes += _planes(image, image.header.get("EXTNAME", ""), unit, _nulls(image.header))
    return _car_image(spec, str(path), planes, lattice, cards, is_file=True)


def write_image(path: Path, values: Array, lattice: Lattice, frame: str, cards: Mapping[str, Any]) -> None:
    """Write maps (..., ny, nx) with further `cards`. The reference point is on the equator, in the middle column."""
    from astropy.io import fits

    longitude_axis, latitude_axis = _AXIS_NAMES[frame]
    middle_column = (lattice.nx - 1) / 2
    equator_row = -lattice.lat / lattice.dlat
    wcs_cards = {
        "CTYPE1": f"{longitude_axis}-CAR",
        "CTYPE2": f"{latitude_axis}-CAR",
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CRVAL1": (lattice.lon + middle_column * lattice.dlon) % 360,
        "CRPIX1": middle_column + 1,  # FITS counts pixels from 1
        "CDELT1": lattice.dlon,
        "CRVAL2": 0.0,
        "CRPIX2": equator_row + 1,
        "CDELT2": lattice.dlat,
    }
    fits.PrimaryHDU(values, fits.Header({**wcs_cards, **cards})).writeto(path, overwrite=True)
