"""Reading a map from files or an array, whatever its format.

There are three steps: `read_header` finds the pixels and the columns, `choose_columns` picks those that are wanted, and
`read_columns` reads them. The values are in RING order, or in a CAR image's own, with NaN in the bad pixels.
"""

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
from ..fits_file import column_number, open_fits, read_npy, signature, table_hdus
from ..sources import MapSource, path_of
from .alm_file import AlmFile, is_alm
from .healpix_table import HealpixTable
from .healsparse_file import HealSparseFile, is_healsparse
from .image_file import array_image, fits_image
from .map_columns import Choice, Layout, WantedColumns, kind_of
from .map_header import Column, Header, joined_header, make_header
from .map_values import as_rows
from .moc_file import MocFile, is_moc

SIMULATED = "hybrid-likelihood simulate"  # the ORIGIN card of our own simulations


@dataclass(frozen=True, eq=False)
class LoadedMap:
    """Some columns of a map, as they were read."""

    header: Header  # whose columns are those that were read
    values: Array  # (n_columns, npix)
    kinds: Layout  # what each column holds, such as "Q" or "hits"

    @property
    def units(self) -> list[str]:
        return [column.unit for column in self.header.columns]

    def __str__(self) -> str:
        return self.header.describe(self.header.columns, self.kinds)


class _Reader(Protocol):
    """An open file or array. Each format has such a class, and a line in `_open` or `_fits_reader`."""

    @property
    def header(self) -> Header: ...

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        """Some columns, (n_columns, npix). A file of a_lm has no pixels, and is evaluated on those of `target`."""


class _HealpixArray:
    """HEALPix maps in an array, or in a NumPy file."""

    def __init__(self, spec: MapSource, values: Array, name: str, *, is_file: bool) -> None:
        if values.ndim not in (1, 2) or not values.size:
            raise InputError(f"{name} has the shape {values.shape}. Give (npix,) or (ncolumns, npix), or add a WCS.")
        self._rows = np.atleast_2d(values)
        columns = [Column(name, number) for number in range(len(self._rows))]
        self.header = make_header(spec, columns, nside_of(values.shape[-1], name), {}, is_file=is_file)
        self.header.require_whole_sky()

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        return as_rows([self._rows[number] for number in numbers], self.header, dtype)


def _fits_reader(spec: MapSource, hdus: Any, path: Path) -> _Reader:
    if is_healsparse(hdus):
        return HealSparseFile(spec, hdus, path)
    image = fits_image(spec, hdus, path)
    if image is not None:
        return image
    tables = table_hdus(hdus, spec.hdu, path)
    cards = {**hdus[0].header, **tables[0].header}
    if is_moc(cards):
        return MocFile(spec, tables[0], cards, path)
    if is_alm(tables[0]):
        return AlmFile(spec, tables, cards, path)
    return HealpixTable(spec, tables[0], cards, path)


@contextmanager
def _open(spec: MapSource, source: Any, folder: Path) -> Iterator[_Reader]:
    """Give the reader of one source: an array, or a file's name relative to `folder`."""
    if hasattr(source, "wcs"):
        yield array_image(spec, source)
    elif not isinstance(source, str):
        yield _HealpixArray(spec, source, "the array", is_file=False)
    else:
        path = path_of(source, folder)
        if signature(path) == "npy":
            yield _HealpixArray(spec, read_npy(path), str(path), is_file=True)
        else:
            with open_fits(path) as hdus:
                yield _fits_reader(spec, hdus, path)


def sources_of(spec: MapSource) -> list[Any]:
    """The names of a map's files, or its one array."""
    return spec.file if isinstance(spec.file, list) else [spec.file]


def read_header(spec: MapSource, folder: Path) -> Header:
    """What is known of a map without reading its values. Several files count as one that has all their columns."""
    headers = []
    for source in sources_of(spec):
        with _open(spec, source, folder) as reader:
            headers.append(reader.header)
    return headers[0] if len(headers) == 1 else joined_header(spec, headers)


def _columns_by_file(header: Header) -> dict[str, list[Column]]:
    columns: dict[str, list[Column]] = {}
    for column in header.columns:
        columns.setdefault(column.file, []).append(column)
    return columns


def _telling_names(header: Header) -> list[str]:
    """The columns' names. healpy calls any lone column T, so among several files that name counts as none."""
    columns_by_file = _columns_by_file(header)
    names = []
    for column in header.columns:
        is_lone = len(columns_by_file) > 1 and len(columns_by_file[column.file]) == 1
        names.append("" if is_lone and kind_of(column.name) == "T" else column.name)
    return names


def _stated_columns(stated: Sequence[int | str], header: Header) -> list[int]:
    """The numbers of the columns that the user named. Of several files, one name may serve all, or each have one."""
    columns_by_file = _columns_by_file(header)
    file_count = len(columns_by_file)
    if file_count == 1 or len(stated) not in (1, file_count):
        names = [column.name for column in header.columns]
        return [column_number(name, names, header.name) for name in stated]

    stated_by_file = list(stated) * file_count if len(stated) == 1 else stated
    numbers = []
    for (file, columns), name in zip(columns_by_file.items(), stated_by_file, strict=True):
        number_in_file = column_number(name, [column.name for column in columns], file)
        numbers.append(header.columns.index(columns[number_in_file]))
    return numbers


def choose_columns(spec: MapSource, header: Header, wanted: WantedColumns) -> Choice:
    """The columns to read, and what each holds. They are those that the settings name, or else those that fit."""
    names = _telling_names(header)
    if spec.column is None:
        return wanted.find(names, header.name)
    return wanted.assign(_stated_columns(spec.column, header), names, header.name)


def read_columns(spec: MapSource, folder: Path, header: Header, choice: Choice, dtype: Any = None) -> LoadedMap:
    """Some of the columns that `read_header` found, for the whole sky. By default they keep the file's precision."""
    header.require_whole_sky()
    numbers, kinds = choice
    columns = tuple(header.columns[number] for number in numbers)

    parts = []
    order = []  # for each row of the parts, its place in `columns`
    for source, file in zip(sources_of(spec), _columns_by_file(header), strict=True):
        places = [place for place, column in enumerate(columns) if column.file == file]
        if places:
            with _open(spec, source, folder) as reader:
                parts.append(reader.read([columns[place].number for place in places], header, dtype))
            order += places
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(order)]
    return LoadedMap(replace(header, columns=columns), values, kinds)


def read_sparse(spec: MapSource, folder: Path, number: int) -> SparseMap:
    """One column of a file whose header has a `sparse_format`."""
    with _open(spec, sources_of(spec)[0], folder) as reader:
        assert isinstance(reader, HealpixTable | HealSparseFile | MocFile)
        return reader.sparse(number)


def simulation_cards(path: Path) -> Mapping[str, Any]:
    """The header of a file that `simulate` wrote. It is empty for any other file."""
    if signature(path) != "fits":
        return {}
    with open_fits(path) as hdus:
        for hdu in hdus[:2]:  # a CAR image is the first, and a HEALPix table the second
            if hdu.header.get("ORIGIN") == SIMULATED:
                return dict(hdu.header)
    return {}


def is_simulation(path: Path) -> bool:
    """Whether `simulate` wrote this file."""
    return bool(simulation_cards(path))


def require_good(values: Array, mask: Array, grid: PixelGrid, what: str, good: Array | None = None) -> None:
    """Refuse a map with bad pixels outside the mask. Give `good` if negative values are bad too."""
    faults = "NaN, UNSEEN, huge or missing"
    if good is None:
        good = np.isfinite(values)
    else:
        faults += " or negative"
    pixels = np.flatnonzero(~good & (mask > 0))
    if pixels.size:
        raise InputError(
            f"{what} has {pixels.size} bad pixels ({faults}) outside the mask, such as "
            f"{grid.name_pixels(pixels[:5])}. Add them to the mask."
        )
