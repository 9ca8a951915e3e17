"""Maps from files or arrays, as rows with NaN in the bad pixels: in RING order, or a CAR image's own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...sphere.pixels.grids import PixelGrid
from ...sphere.pixels.sparse import SparseMap
from ...sphere.pixels.values import nside_of
from ..fits_file import column_number, open_fits, read_npy, signature, table_units
from ..sources import MapSource, path_of
from .alm_file import AlmFile, is_alm
from .healpix_table import HealpixTable
from .healsparse_file import HealSparseFile, is_healsparse
from .image_file import Image, array_image, fits_image
from .map_columns import Choice, Layout, Wanted, kind_of
from .map_header import Column, Header, make_header
from .map_values import as_rows
from .moc_file import MocFile, is_moc

SIMULATED = "hybrid-likelihood simulate"  # the ORIGIN of our own skies


@dataclass(frozen=True, eq=False)
class Loaded:
    header: Header  # with the columns that were read
    values: Array  # (ncolumns, npix)
    kinds: Layout

    @property
    def units(self) -> list[str]:
        return [column.unit for column in self.header.columns]

    def __str__(self) -> str:
        return self.header.describe(self.header.columns, self.kinds)


class _Reader(Protocol):
    """One open file or array, of any format."""

    @property
    def header(self) -> Header: ...

    def read(self, numbers: Sequence[int], pixels: Header, dtype: Any) -> Array:
        """Some columns, (ncolumns, npix). `pixels` tells a_lm, which have no pixels, where to be evaluated."""


class _Rows:
    """An array or a NumPy file."""

    def __init__(self, spec: MapSource, values: Array, name: str, *, is_file: bool) -> None:
        if values.ndim not in (1, 2) or not values.size:
            raise InputError(f"{name} has the shape {values.shape}. Give (npix,) or (ncolumns, npix), or add a WCS.")
        self.rows = np.atleast_2d(values)
        columns = [Column(name, number) for number in range(len(self.rows))]
        self.header = make_header(spec, columns, nside_of(values.shape[-1], name), {}, is_file=is_file)
        self.header.require_whole_sky()

    def read(self, numbers: Sequence[int], pixels: Header, dtype: Any) -> Array:
        return as_rows([self.rows[number] for number in numbers], self.header, dtype)


class _Planes:
    """A CAR image."""

    def __init__(self, spec: MapSource, image: Image, name: str, *, is_file: bool) -> None:
        if spec.ordering == "nested":
            raise InputError(f"ordering is nested, and {name} is a CAR map. Remove it.")
        self.planes = image.planes
        columns = [Column(name, number, plane.name, str(plane.unit)) for number, plane in enumerate(image.planes)]
        header = make_header(spec, columns, image.lattice.nside, {**image.cards, "ORDERING": "ring"}, is_file=is_file)
        self.header = replace(header, lattice=image.lattice)

    def read(self, numbers: Sequence[int], pixels: Header, dtype: Any) -> Array:
        return as_rows([self.planes[number].values for number in numbers], self.header, dtype)


def _fits_reader(spec: MapSource, units: Any, path: Path) -> _Reader:
    if is_healsparse(units):
        return HealSparseFile(spec, units, path)
    image = fits_image(units, spec.hdu, path)
    if image:
        return _Planes(spec, image, str(path), is_file=True)
    tables = table_units(units, spec.hdu, path)
    cards = {**units[0].header, **tables[0].header}
    if is_moc(cards):
        return MocFile(spec, tables[0], cards, path)
    if is_alm(tables[0]):
        return AlmFile(spec, tables, cards, path)
    return HealpixTable(spec, tables[0], cards, path)


@contextmanager
def _opened(spec: MapSource, source: Any, folder: Path) -> Iterator[_Reader]:
    if hasattr(source, "wcs"):
        yield _Planes(spec, array_image(source), "the array", is_file=False)
        return
    if not isinstance(source, str):
        yield _Rows(spec, source, "the array", is_file=False)
        return
    path = path_of(source, folder)
    if signature(path) == "npy":
        yield _Rows(spec, read_npy(path), str(path), is_file=True)
        return
    with open_fits(path) as units:
        yield _fits_reader(spec, units, path)


def sources_of(spec: MapSource) -> list[Any]:
    """The files, or the one array."""
    return spec.file if isinstance(spec.file, list) else [spec.file]


def _source_header(spec: MapSource, source: Any, folder: Path) -> Header:
    with _opened(spec, source, folder) as reader:
        return reader.header


def read_header(spec: MapSource, folder: Path) -> Header:
    """Several files count as one that has all their columns."""
    headers = [_source_header(spec, source, folder) for source in sources_of(spec)]
    if len(headers) == 1:
        return headers[0]
    for header in headers:
        if header.alm_lmax is not None:
            raise InputError(f"{header.name} holds a_lm, and is one of several files. Put T, E and B in one file.")
    if len({header.name for header in headers}) < len(headers):
        raise InputError(f"file is {spec.file}, which names one file twice. Give each once.")
    frequencies = {header.frequency_ghz for header in headers} - {None}
    shared: dict[str, Any] = {"frequency_ghz": frequencies.pop() if len(frequencies) == 1 else None}
    shared["sparse_format"] = None  # joined columns are held for the whole sky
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


def simulation_cards(path: Path) -> Mapping[str, Any]:
    """The header of a file that `simulate` wrote. It is empty for any other file."""
    if signature(path) != "fits":
        return {}
    with open_fits(path) as units:
        return next((dict(unit.header) for unit in units[:2] if unit.header.get("ORIGIN") == SIMULATED), {})


def is_simulation(path: Path) -> bool:
    """Whether `simulate` wrote this file."""
    return bool(simulation_cards(path))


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


def read_columns(spec: MapSource, folder: Path, header: Header, choice: Choice, dtype: Any = None) -> Loaded:
    """Some of the columns that `read_header` found, for the whole sky."""
    header.require_whole_sky()
    columns = tuple(header.columns[number] for number in choice[0])
    files = dict.fromkeys(column.file for column in header.columns)
    parts, places = [], []
    for source, file in zip(sources_of(spec), files, strict=True):
        wanted = [place for place, column in enumerate(columns) if column.file == file]
        if wanted:
            with _opened(spec, source, folder) as reader:
                parts.append(reader.read([columns[place].number for place in wanted], header, dtype))
            places += wanted
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(places)]
    return Loaded(replace(header, columns=columns), values, choice[1])


def read_sparse(spec: MapSource, folder: Path, number: int) -> SparseMap:
    """One column of a file whose header has a `sparse_format`."""
    with _opened(spec, sources_of(spec)[0], folder) as reader:
        assert isinstance(reader, HealpixTable | HealSparseFile | MocFile)
        return reader.sparse(number)


def require_good(values: Array, mask: Array, grid: PixelGrid, what: str, good: Array | None = None) -> None:
    """Refuse a map with bad pixels outside the mask."""
    pixels = np.flatnonzero(~(np.isfinite(values) if good is None else good) & (mask > 0))
    if pixels.size:
        kinds = "NaN, UNSEEN, huge or missing" + ("" if good is None else " or negative")
        raise InputError(
            f"{what} has {pixels.size} bad pixels ({kinds}) outside the mask, such as "
            f"{grid.name_pixels(pixels[:5])}. Add them to the mask."
        )
