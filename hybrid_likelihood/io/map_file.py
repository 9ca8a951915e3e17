"""Maps from files or arrays, as rows with NaN in the bad pixels: in RING order, or a CAR image's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..runtime import threads
from ..sphere.car import Lattice, car
from ..sphere.frames import frame_name
from ..sphere.pixel_grid import PixelGrid, healpix
from ..sphere.pixels import LARGEST_VALUE, bad_pixels, nside_of
from .fits_file import column_number, open_fits, read_npy, signature, table_units
from .image_file import Image, array_image, fits_image
from .map_columns import Choice, Layout, Wanted, kind_of
from .sources import MapSource, path_of

MOST_NSIDE = 8192
SIMULATED = "hybrid-likelihood simulate"  # the ORIGIN of our own skies


@dataclass(frozen=True)
class Column:
    file: str
    number: int  # in its file
    name: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Header:
    """What is known of a map without its values."""

    name: str
    nside: int
    columns: tuple[Column, ...]
    frame: str | None = None
    convention: str | None = None
    nested: bool = False
    is_file: bool = False
    lattice: Lattice | None = None  # of a CAR map

    @property
    def pixels(self) -> PixelGrid:
        return healpix(self.nside) if self.lattice is None else car(self.lattice)


@dataclass(frozen=True, eq=False)
class Loaded:
    header: Header  # with the columns that were read
    values: Array  # (ncolumns, npix)
    kinds: Layout

    @property
    def units(self) -> list[str]:
        return [column.unit for column in self.header.columns]

    def __str__(self) -> str:
        header = self.header
        columns = (f"{c.name or c.number} as {kind}" for c, kind in zip(header.columns, self.kinds, strict=True))
        pixels = header.lattice or f"nside {header.nside}, {'NESTED' if header.nested else 'RING'}"
        grid = f"{pixels}, {header.frame or 'no'} coordinates"
        files = ", ".join(dict.fromkeys(Path(column.file).name for column in header.columns))
        return f"{files}: column {', '.join(columns)}; {grid}"


def _agreed(key: str, stated: str | None, found: str | None, name: str) -> str | None:
    if stated and found and stated != found:
        raise InputError(
            f"{key} is {stated}, but the header of {name} says {found}. Remove the key, or mend the header."
        )
    return stated or found


def _header(spec: MapSource, columns: Sequence[Column], nside: int, cards: Any, is_file: bool) -> Header:
    name = columns[0].file
    if not 1 <= nside <= MOST_NSIDE:
        raise InputError(f"{name} has nside {nside}, and the limit is {MOST_NSIDE}. Degrade it.")
    found = {"ring": "ring", "nest": "nested"}.get(str(cards.get("ORDERING", "")).strip().lower()[:4])
    ordering = _agreed("ordering", spec.ordering, found, name)
    if cards and ordering is None:
        raise InputError(f"{name} has no ORDERING of RING or NESTED in its header. Add 'ordering: ring' or 'nested'.")
    if ordering == "nested" and nside & (nside - 1):
        raise InputError(f"{name} is NESTED with nside {nside}, which is not a power of 2. Check its ordering.")
    sign = str(cards.get("POLCCONV", cards.get("POLCONV", ""))).strip().lower()
    if sign not in ("", "cosmo", "iau", "unknown") and not spec.polarisation_convention:
        raise InputError(f"{name} has POLCCONV = '{sign}'. Add 'polarisation_convention: cosmo' or 'iau'.")
    sign_found = sign if sign in ("cosmo", "iau") else None
    convention = _agreed("polarisation_convention", spec.polarisation_convention, sign_found, name)
    frames = (frame_name(str(cards.get(key, ""))) for key in ("COORDSYS", "SKYCOORD"))
    frame = _agreed("coordinates", spec.coordinates, next(filter(None, frames), None), name)
    return Header(name, nside, tuple(columns), frame, convention, ordering == "nested", is_file)


def _image_header(spec: MapSource, image: Image, name: str, is_file: bool) -> Header:
    if spec.ordering == "nested":
        raise InputError(f"ordering is nested, and {name} is a CAR map. Remove it.")
    columns = [Column(name, k, plane.name, str(plane.unit)) for k, plane in enumerate(image.planes)]
    header = _header(spec, columns, min(image.lattice.nside, MOST_NSIDE), {**image.cards, "ORDERING": "ring"}, is_file)
    return replace(header, nside=image.lattice.nside, lattice=image.lattice)


def _image_rows(image: Image, numbers: Sequence[int], dtype: Any) -> Array:
    planes = [image.planes[k].values for k in numbers]
    with np.errstate(over="ignore", invalid="ignore"):
        out = np.array(planes, dtype or np.result_type(np.float32, *planes)).reshape(len(planes), -1)
    if (bad := bad_pixels(out)) is not None:
        out[bad] = np.nan
    return out


def _is_explicit(table: Any) -> bool:
    return str(table.header.get("INDXSCHM", "")).strip() == "EXPLICIT" or table.columns.names[0].upper() == "PIXEL"


def _table_header(spec: MapSource, units: Any, path: Path) -> tuple[Any, Header]:
    table = table_units(units, spec.hdu, path)[0]
    cards, skipped = {**units[0].header, **table.header}, int(_is_explicit(table))
    nside = int(cards["NSIDE"]) if "NSIDE" in cards else nside_of(table.data.field(0).size, str(path))
    columns = [
        Column(str(path), k, str(column.name), str(column.unit or table.header.get("BUNIT", "")))
        for k, column in enumerate(table.columns[skipped:])
    ]
    if not columns:
        raise InputError(f"{path} lists pixels, but no values. Check that it is the right file.")
    return table, _header(spec, columns, nside, cards, True)


def _rows(spec: MapSource, source: Any, folder: Path) -> tuple[Array, Header] | None:
    """An array or a NumPy file as rows; None for a FITS file."""
    if isinstance(source, str):
        if signature(path := path_of(source, folder)) != "npy":
            return None
        values, name = read_npy(path), str(path)
    else:
        values, name = source, "the array"
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{name} has the shape {values.shape}. Give (npix,) or (ncolumns, npix), or add a WCS.")
    nside = nside_of(values.shape[-1], name)
    rows = np.atleast_2d(np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values)
    return rows, _header(spec, [Column(name, k) for k in range(len(rows))], nside, {}, isinstance(source, str))


def sources_of(spec: MapSource) -> list[Any]:
    """The files, or the one array."""
    return spec.file if isinstance(spec.file, list) else [spec.file]


def _source_header(spec: MapSource, source: Any, folder: Path) -> Header:
    if hasattr(source, "wcs"):
        return _image_header(spec, array_image(source), "the array", False)
    if (plain := _rows(spec, source, folder)) is not None:
        return plain[1]
    with open_fits(path := path_of(source, folder)) as units:
        if image := fits_image(units, spec.hdu, path):
            return _image_header(spec, image, str(path), True)
        return _table_header(spec, units, path)[1]


def read_header(spec: MapSource, folder: Path) -> Header:
    """Several files count as one that has all their columns."""
    headers = [_source_header(spec, source, folder) for source in sources_of(spec)]
    if len({header.name for header in headers}) < len(headers):
        raise InputError(f"file is {spec.file}, which names one file twice. Give each once.")
    shared: dict[str, Any] = {}
    if len({header.lattice for header in headers}) > 1:
        raise InputError(f"the files {spec.file} differ in their pixels. Bring them to the same.")
    for key, what in {"nside": "nside", "frame": "coordinates", "convention": "sign of U"}.items():
        found = {value: header.name for header in headers if (value := getattr(header, key))}
        if len(found) > 1:
            sides = " and ".join(f"{value} in {name}" for value, name in found.items())
            raise InputError(f"the files differ in their {what}: {sides}. Bring them to one.")
        shared[key] = next(iter(found), None)
    columns = tuple(column for header in headers for column in header.columns)
    return replace(headers[0], name=", ".join(header.name for header in headers), columns=columns, **shared)


def is_simulation(path: Path) -> bool:
    """Whether `simulate` wrote this file."""
    if signature(path) != "fits":
        return False
    with open_fits(path) as units:
        return any(unit.header.get("ORIGIN") == SIMULATED for unit in units[:2])


def choose_columns(spec: MapSource, header: Header, wanted: Wanted) -> Choice:
    """Those that the settings name, or else those that are found. Of several files, each may have one named."""
    files = {c.file: [own for own in header.columns if own.file == c.file] for c in header.columns}
    # healpy calls any lone column T, so among several files that name says nothing.
    lone = [own[0] for own in files.values() if len(files) > 1 and len(own) == 1 and kind_of(own[0].name) == "T"]
    names = ["" if column in lone else column.name for column in header.columns]
    if spec.column is None:
        return wanted.find(names, header.name)
    if len(files) > 1 and len(spec.column) in (1, len(files)):
        both = zip(files.items(), list(spec.column) * len(files), strict=False)
        chosen = [own[column_number(given, [c.name for c in own], file)] for (file, own), given in both]
        return wanted.assign([header.columns.index(column) for column in chosen], names, header.name)
    numbers = [column_number(given, [c.name for c in header.columns], header.name) for given in spec.column]
    return wanted.assign(numbers, names, header.name)


def _ring_ordered(columns: Sequence[Array], header: Header, pixels: Array | None, dtype: Any) -> Array:
    npix = 12 * header.nside**2
    if header.nested:
        base = ducc0.healpix.Healpix_Base(header.nside, "RING")
        pixels = base.nest2ring(np.arange(npix) if pixels is None else pixels, nthreads=threads())
    out = np.empty((len(columns), npix), dtype or np.result_type(np.float32, *(c.dtype for c in columns)))
    with np.errstate(over="ignore", invalid="ignore"):
        for row, column in zip(out, columns, strict=True):
            if column.size < npix:
                row[:] = np.nan
            row[slice(None) if pixels is None else pixels] = column.ravel()
            if (bad := bad_pixels(row)) is not None:
                row[bad] = np.nan
    return out


def _pixel_numbers(table: Any, header: Header, count: int) -> Array | None:
    """The pixels that a partial-sky table holds; None if it holds all, in order."""
    npix, first = 12 * header.nside**2, int(table.header.get("FIRSTPIX", 0))
    if _is_explicit(table):
        pixels = table.data.field(0).ravel().astype(np.int64)
    elif count == npix:
        return None
    elif table.header.get("LASTPIX") == first + count - 1:
        pixels = first + np.arange(count)
    else:
        raise InputError(f"{header.name} has {count} values, but nside {header.nside} needs {npix}. Copy it again.")
    if not pixels.size or pixels.min() < 0 or pixels.max() >= npix or len(pixels) != count:
        raise InputError(f"{header.name} lists pixels that nside {header.nside} does not have. Check its NSIDE.")
    return pixels


def _read_columns(spec: MapSource, source: Any, folder: Path, numbers: Sequence[int], dtype: Any) -> Array:
    if hasattr(source, "wcs"):
        return _image_rows(array_image(source), numbers, dtype)
    if (plain := _rows(spec, source, folder)) is not None:
        return _ring_ordered([plain[0][k] for k in numbers], plain[1], None, dtype)
    with open_fits(path := path_of(source, folder)) as units:
        if image := fits_image(units, spec.hdu, path):
            return _image_rows(image, numbers, dtype)
        table, header = _table_header(spec, units, path)
        columns = [np.asarray(table.data.field(k + _is_explicit(table))) for k in numbers]
        if any(column.dtype.kind not in "biuf" or column.size != columns[0].size for column in columns):
            raise InputError(f"{path} has a column that does not hold a number a pixel. Choose another with 'column'.")
        values = _ring_ordered(columns, header, _pixel_numbers(table, header, columns[0].size), dtype)
        if isinstance(bad := table.header.get("BAD_DATA"), int | float) and 1 < abs(bad) < LARGEST_VALUE:
            values[values == bad] = np.nan
        return values


def read_columns(spec: MapSource, folder: Path, header: Header, choice: Choice, dtype: Any = None) -> Loaded:
    """Some of the columns that `read_header` found."""
    columns, parts = tuple(header.columns[k] for k in choice[0]), {}
    for source, file in zip(sources_of(spec), dict.fromkeys(c.file for c in header.columns), strict=True):
        if places := tuple(k for k, column in enumerate(columns) if column.file == file):
            parts[places] = _read_columns(spec, source, folder, [columns[k].number for k in places], dtype)
    rows = {k: row for places, part in parts.items() for k, row in zip(places, part, strict=True)}
    values = next(iter(parts.values())) if len(parts) == 1 else np.array([rows[k] for k in range(len(rows))])
    return Loaded(replace(header, columns=columns), values, choice[1])


def read_map(spec: MapSource, folder: Path, wanted: Wanted, dtype: Any = None) -> Loaded:
    header = read_header(spec, folder)
    return read_columns(spec, folder, header, choose_columns(spec, header, wanted), dtype)


def require_good(values: Array, mask: Array, grid: PixelGrid, what: str, good: Array | None = None) -> None:
    """Refuse a map with bad pixels outside the mask."""
    pixels = np.flatnonzero(~(np.isfinite(values) if good is None else good) & (mask > 0))
    if pixels.size:
        kinds = "NaN, UNSEEN, huge or missing" + ("" if good is None else " or negative")
        raise InputError(
            f"{what} has {pixels.size} bad pixels ({kinds}) outside the mask, such as "
            f"{grid.name_pixels(pixels[:5])}. Add them to the mask."
        )
