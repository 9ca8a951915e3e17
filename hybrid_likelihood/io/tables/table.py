"""Tables of numbers by multipole, frequency or redshift, small enough to be read whole."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..cells import ANGLE, FREQUENCY, MULTIPOLE, REDSHIFT, as_floats, is_named, name_and_unit, parse_number
from ..fits_file import column_number, open_fits, read_npy, signature, table_units
from ..text import LARGEST_TEXT, PathLike, existing_file
from .catalogue_file import fits_nulls
from .text_layout import SPACES, has_axis
from .text_rows import TextRows

# Columns that go with a measurement, and are not it.
_ERROR_NAMES = (
    r"(.*[\W_])?(err(ors?)?|sig(ma)?|std|unc(ert[a-z]*)?|delta|flags?)([\W_\d].*)?|.*err|[-+]?d[bcd]_?(l|ell)"
)
_MEANT_AS_NUMBER = r"(?!\d+[-/:]\d+[-/:]\d)[-+.(]*\d"  # such as "1,026.5" or "90 GHz", but not a date
_ROW_NUMBER_NAMES = r"i|id|idx|index|row|unnamed: 0"


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, with their names and units where the file gives them."""

    name: str
    values: Array  # (rows, columns)
    names: list[str]
    units: list[str]
    preamble: str = ""  # the lines above the numbers, or a FITS header's comments
    is_text: bool = False
    extension: str = ""  # its name in a FITS file, or its number

    def named(self, pattern: str) -> list[int]:
        """The columns whose whole names fit a pattern, in any letter case."""
        return [column for column, name in enumerate(self.names) if is_named(name, pattern)]

    @property
    def multipole_column(self) -> int | None:
        """The column named l, or else the first if it holds whole numbers that all differ."""
        if self.named(MULTIPOLE):
            return self.named(MULTIPOLE)[0]
        if is_named(self.names[0], f"{ANGLE}|{FREQUENCY}|{REDSHIFT}") or is_named(self.units[0], ANGLE):
            heading = f"{self.names[0]} [{self.units[0]}]".removesuffix(" []")
            raise InputError(f"{self.name} is a table by {heading}, and not by multipole. Give one with a column l.")
        first = self.values[:, 0]
        whole = (first == first.round()).all() and len(np.unique(first)) == len(first)
        return 0 if self.values.shape[1] > 1 and (whole or (self.is_text and first.max() > 2)) else None

    @property
    def data_columns(self) -> list[int]:
        """The columns that are not l, nor row numbers."""
        return self.columns_beside(self.multipole_column)

    def columns_beside(self, axis: int | None) -> list[int]:
        """The columns other than `axis` and row numbers, which count up and come before it or are named as such."""
        counts_up = (np.diff(self.values, axis=0) == 1).all(axis=0)
        row_numbers = [column for column in [*range(axis or 0), *self.named(_ROW_NUMBER_NAMES)] if counts_up[column]]
        return [column for column in range(len(self.names)) if column != axis and column not in row_numbers]

    def without_errors(self, columns: Sequence[int]) -> list[int]:
        """The entries of `columns` whose names are not those of errors or flags."""
        return [column for column in columns if not is_named(self.names[column], _ERROR_NAMES)]

    def listing(self, columns: Sequence[int]) -> str:
        """Some columns as a message offers them."""
        return ", ".join(f"{column} ({self.names[column]})".removesuffix(" ()") for column in columns)

    def with_only(self, column: int | str) -> "Table":
        """The multipoles and one other column, which is given by its name or number."""
        kept = [self.multipole_column, column_number(column, self.names, self.name)]
        columns = [number for number in dict.fromkeys(kept) if number is not None]
        names = [self.names[number] for number in columns]
        units = [self.units[number] for number in columns]
        return replace(self, values=self.values[:, columns], names=names, units=units)

    def by_multipole(self, column: int, latest_start: int = 2) -> Array:
        """A column indexed by l from 0, with NaN below its first row. With no column for l, row k is l = k."""
        values, place = self.values[:, column], self.multipole_column
        ell = np.arange(len(values)) if place is None else self.values[:, place]
        if not np.isfinite(values[ell >= 2]).all():
            bad = ell[(ell >= 2) & ~np.isfinite(values)][0]
            raise InputError(f"{self.name} has no finite value at l = {bad:g} in column {column}. Fill it in.")
        order = np.argsort(ell)
        ell = ell[order]
        if ell[0] not in range(latest_start + 1):
            raise InputError(f"{self.name} starts at l = {ell[0]:g}. Give every multipole from l = 0, 1 or 2.")
        if (gaps := np.flatnonzero(np.diff(ell) != 1)).size:
            raise InputError(
                f"{self.name} goes from l = {ell[gaps[0]]:g} to l = {ell[gaps[0] + 1]:g}. Give every multipole once; "
                "a binned table must be interpolated first."
            )
        return np.r_[np.full(int(ell[0]), np.nan), values[order]]


def _is_title(rows: TextRows) -> bool:
    """Whether the header may be a title that happens to have one word for each column."""
    has_plain_word = any(re.fullmatch(r"[A-Za-z]{4,}[:.,]?", name) for name in rows.names)
    return rows.layout.separator == SPACES and len(rows.names) > 1 and has_plain_word and not has_axis(rows.names)


def _read_text_table(path: Path) -> Table:
    """Columns that are empty or hold notes are left out. In the others, every cell must be a number."""
    rows = TextRows(existing_file(path, LARGEST_TEXT), LARGEST_TEXT)
    blocks = []
    faults: dict[int, tuple[int, str]] = {}  # each column's first cell that is not a number, and its line
    for chunk in rows.chunks(range(len(rows.names)), as_text=True):
        assert chunk.lines is not None
        blocks.append(np.column_stack([as_floats(cells) for cells in chunk.columns.values()]))
        for row, column in np.argwhere(np.isnan(blocks[-1])).tolist():
            cell = chunk.columns[column].data[row]
            if column not in faults and parse_number(cell) is None:
                faults[column] = (chunk.lines[row], cell)
    values = np.concatenate(blocks)
    has_numbers = rows.layout.is_numeric | ~np.isnan(values).all(axis=0)
    has_numbers[[column for column, (_, cell) in faults.items() if re.match(_MEANT_AS_NUMBER, cell)]] = True
    columns = np.flatnonzero(has_numbers).tolist()
    if faults.keys() & columns:
        line, cell = min(faults[column] for column in faults.keys() & columns)
        raise InputError(f"{path}, line {line}: '{cell:.40}' is not a number. Mend it, or start the line with #.")
    is_title = _is_title(rows)
    names = ["" if is_title else rows.names[column] for column in columns]
    units = ["" if is_title else rows.units[column] for column in columns]
    return Table(str(path), values[:, columns], names, units, rows.preamble, is_text=True)


def array_table(values: Array, name: str = "the array") -> Table:
    """One value for each l from 0, or rows as a file would have them."""
    if values.ndim not in (1, 2) or not values.size or (values.ndim == 2 and values.shape[0] < values.shape[1]):
        raise InputError(f"{name} has the shape {values.shape}. Give one value for each l from 0.")
    columns = np.asarray(values, float).reshape(len(values), -1)
    return Table(name, columns, [""] * columns.shape[1], [""] * columns.shape[1])


def _fits_table(unit: Any, number: int, file: Path) -> Table | None:
    """An extension's columns of numbers, if it is not a map."""
    if "ORDERING" in unit.header or not len(unit.data):
        return None
    fields = {column: np.ravel(unit.data.field(column)) for column in range(len(unit.columns))}
    numeric = {column: values for column, values in fields.items() if values.dtype.kind in "iuf"}
    if not numeric:
        return None
    longest = max(map(len, numeric.values()))
    kept = [column for column, values in numeric.items() if len(values) == longest]
    values = np.column_stack([np.where(fits_nulls(unit, column).ravel(), np.nan, numeric[column]) for column in kept])
    headings = [name_and_unit(unit.columns[column].name) for column in kept]
    names = [name for name, _ in headings]
    units = [str(unit.columns[column].unit or heading[1]) for column, heading in zip(kept, headings, strict=True)]
    comments = str(unit.header.get("COMMENT", ""))
    return Table(str(file), values.astype(float), names, units, comments, extension=unit.name or str(number))


def read_tables(path: PathLike, hdu: int | str | None = None) -> list[Table]:
    """A text table, or the tables of a FITS file that are not maps."""
    file = Path(path).expanduser()
    if (kind := signature(file)) != "fits":
        return [array_table(read_npy(file), str(file)) if kind == "npy" else _read_text_table(file)]
    with open_fits(file) as units:
        tables = [_fits_table(unit, units.index(unit), file) for unit in table_units(units, hdu, file)]
    if not any(tables):
        raise InputError(f"{file} holds no table by multipole or frequency. Check that it is the right file.")
    return [table for table in tables if table]


def read_table(path: PathLike, hdu: int | str | None = None) -> Table:
    """The first of a file's tables."""
    return read_tables(path, hdu)[0]


def one_of_tables(tables: list[Table], fitting: list[Table], what: str, *, may_take_first: bool) -> Table:
    """The table to read, of a file in which only some hold `what`."""
    if len(tables) == 1 or (may_take_first and tables[0] in fitting):
        return tables[0]
    if len(fitting) == 1:
        return fitting[0]
    names = ", ".join(dict.fromkeys(table.extension for table in fitting or tables))
    if not fitting:
        raise InputError(f"{tables[0].name} holds no {what}. Its tables are {names}. Check that it is the right file.")
    raise InputError(f"{tables[0].name} holds several {what}. Choose one with 'hdu', from: {names}.")
