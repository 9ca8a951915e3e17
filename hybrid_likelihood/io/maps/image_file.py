"""CAR maps: FITS images with a WCS, and arrays that carry one, as pixell's do."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...sphere.pixels.car import Lattice, read_wcs
from .map_values import bad_data, without_nulls

# What the leading axes of one image stand for. Below its diagonal, a matrix only repeats itself.
_PLANES = {
    (2,): ("Q", "U"),
    (3,): ("I", "Q", "U"),
    (2, 2): ("QQ", "QU", "UQ", "UU"),
    (3, 3): ("II", "IQ", "IU", "QI", "QQ", "QU", "UI", "UQ", "UU"),
}
_AXES = {"equatorial": ("RA--", "DEC-"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}


@dataclass(frozen=True, eq=False)
class Plane:
    name: str
    unit: str
    source: Any  # an array, or a FITS unit, whose data are read only when they are wanted
    index: tuple[int, ...]
    nulls: tuple[float, ...]  # the values that mark a missing pixel

    @property
    def values(self) -> Array:
        """The pixels, row after row, with the missing ones masked."""
        data = self.source if isinstance(self.source, np.ndarray) else self.source.data
        return without_nulls(data[self.index].ravel(), self.nulls)


@dataclass(frozen=True, eq=False)
class Image:
    lattice: Lattice
    cards: Mapping[str, Any]  # with COORDSYS, if the WCS tells it
    planes: list[Plane]


def _nulls(cards: Mapping[str, Any]) -> tuple[float, ...]:
    """The values of BAD_DATA and BLANK. astropy applies BLANK itself, but not to unsigned integers nor if it is 0."""
    if not isinstance(cards.get("BLANK"), int) or cards["BITPIX"] < 0:
        return bad_data(cards)
    return (*bad_data(cards), cards["BLANK"] * cards.get("BSCALE", 1) + cards.get("BZERO", 0))


def _planes(source: Any, name: str, unit: str, nulls: tuple[float, ...] = ()) -> list[Plane]:
    indices = list(np.ndindex(leading := source.shape[:-2]))
    names = _PLANES.get(tuple(size for size in leading if size > 1), [name * (len(indices) == 1)] * len(indices))
    return [Plane(label, unit, source, index, nulls) for label, index in zip(names, indices, strict=True)]


def array_image(values: Any) -> Image:
    lattice, frame = read_wcs(values.wcs, values.shape, "the array")
    return Image(lattice, {"COORDSYS": frame or ""}, _planes(values, "", ""))


def fits_image(units: Any, hdu: int | str | None, path: Path) -> Image | None:
    """The images of a file, or the one that is asked for. None if it has a HEALPix table, or no image."""
    try:
        chosen = list(units) if hdu is None else [units[hdu]]
    except (KeyError, IndexError):
        return None
    images = [unit for unit in chosen if unit.is_image and len(unit.shape) > 1]
    has_table = any(not unit.is_image for unit in chosen)
    if not images or (has_table and not str(images[0].header.get("CTYPE1", "")).endswith("CAR")):
        return None
    from astropy.wcs import WCS  # slow to import, and of no use to a HEALPix table

    grids = [read_wcs(WCS(unit.header), unit.shape, str(path)) for unit in images]
    if any(not lattice.is_same(grids[0][0]) for lattice, _ in grids):
        raise InputError(f"{path} has images with different pixels. Choose one with 'hdu'.")
    cards = {**units[0].header, **images[0].header, "COORDSYS": grids[0][1] or ""}
    planes = []
    for image in images:
        unit = image.header.get("BUNIT", cards.get("BUNIT", ""))
        planes += _planes(image, image.header.get("EXTNAME", ""), unit, _nulls(image.header))
    return Image(grids[0][0], cards, planes)


def write_image(path: Path, values: Array, lattice: Lattice, frame: str, cards: Mapping[str, Any]) -> None:
    """Maps (..., ny, nx), with the reference point on the equator and in the middle column."""
    from astropy.io import fits

    middle, axes = (lattice.nx - 1) / 2, _AXES[frame]
    header = {"CTYPE1": f"{axes[0]}-CAR", "CTYPE2": f"{axes[1]}-CAR", "CUNIT1": "deg", "CUNIT2": "deg"}
    numbers = {"CRVAL1": (lattice.lon + middle * lattice.dlon) % 360, "CRPIX1": middle + 1, "CDELT1": lattice.dlon}
    numbers |= {"CRVAL2": 0.0, "CRPIX2": 1 - lattice.lat / lattice.dlat, "CDELT2": lattice.dlat}
    fits.PrimaryHDU(values, fits.Header({**header, **numbers, **cards})).writeto(path, overwrite=True)
