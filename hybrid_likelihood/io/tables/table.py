"""Tables of numbers by multipole, frequency or redshift, small enough to be read whole."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..cells import ANGLE, FREQUENCY, MULTIPOLE, REDSHIFT, as_floats, is_named, name_and_unit, parse_number
from ..fits_file import column_number, open_fits, read_npy, signature, table_hdus, undefined_cells
from ..text import LARGEST_TEXT, PathLike, existing_file
from .text_cells import SPACES
from .text_layout import has_axis
from .text_rows import TextRows

# The names of columns that go with a measurement, and are not it.
_ERROR_NAMES = (
    r"(.*[\W_])?(err(ors?)?|sig(ma)?|std|unc(ert[a-z]*)?|delta|flags?)([\W_\d].*)?"  # such as TT_err or sigma_1
    r"|.*err"
    r"|[-+]?d[bcd]_?(l|ell)"  # such as Planck's -dDl
)
_ROW_NUMBER_NAMES = r"i|id|idx|index|row|unnamed: 0"
_MEANT_AS_NUMBER = r"(?!\d+[-/:]\d+[-/:]\d)[-+.(]*\d"  # such as "1,026.5" or "90 GHz", but not a date


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers. A column is referred to by its number from 0.

    Attributes
    ----------
    name
        The file's path, or "the array", for messages.
    values : (n_rows, n_columns) array
    names, units
        Of each column, and "" where the file gives none.
    preamble
        The lines above the numbers, or a FITS header's comments.
    is_text
        Whether the table came from a text file.
    extension
        The table's name in a FITS file, or else its number there.
    """

    name: str
    values: Array
    names: list[str]
    units: list[str]
    preamble: str = ""
    is_text: bool = False
    extension: str = ""

    def named(self, pattern: str) -> list[int]:
        """The columns whose whole names fit a regular expression, in any letter case."""
        return [column for column, name in enumerate(self.names) if is_named(name, pattern)]

    @property
    def multipole_column(self) -> int | None:
        """The column named l, or else the first if it looks like l. It is None if the rows count l from 0."""
        named_columns = self.named(MULTIPOLE)
        if named_columns:
            return named_columns[0]

        name, unit = self.names[0], self.units[0]
        if is_named(name, f"{ANGLE}|{FREQUENCY}|{REDSHIFT}") or is_named(unit, ANGLE):
            heading = f"{name} [{unit}]" if unit else name
            raise InputError(f"{self.name} is a table by {heading}, and not by multipole. Give one with a column l.")
        if len(self.names) == 1:
            return None

        first = self.values[:, 0]
        holds_multipoles = (first == first.round()).all() and len(np.unique(first)) == len(first)
        # Band centres, or multipoles with a fault among them. `by_multipole` refuses either, and says why.
        may_be_meant_as_multipoles = self.is_text and first.max() > 2
        return 0 if holds_multipoles or may_be_meant_as_multipoles else None

    @property
    def multipoles(self) -> Array:
        """The l of each row."""
        column = self.multipole_column
        return np.arange(len(self.values)) if column is None else self.values[:, column]

    @property
    def data_columns(self) -> list[int]:
        """The columns that hold neither l nor row numbers."""
        return self.columns_beside(self.multipole_column)

    def columns_beside(self, axis: int | None) -> list[int]:
        """The columns other than `axis` and row numbers. Those count up, and come before `axis` or are named so."""
        counts_up = (np.diff(self.values, axis=0) == 1).all(axis=0)
        suspects = [*range(axis or 0), *self.named(_ROW_NUMBER_NAMES)]
        row_numbers = [column for column in suspects if counts_up[column]]
        return [column for column in range(len(self.names)) if column != axis and column not in row_numbers]

    def without_errors(self, columns: Sequence[int]) -> list[int]:
        """The entries of `columns` whose names are not those of errors or flags."""
        return [column for column in columns if not is_named(self.names[column], _ERROR_NAMES)]

    def listing(self, columns: Sequence[int]) -> str:
        """Some columns as a message offers them, such as "1 (TT), 2"."""
        return ", ".join(f"{column} ({self.names[column]})".removesuffix(" ()") for column in columns)

    def with_only(self, column: int | str) -> "Table":
        """The table of the multipoles and one other column, which is given by its name or number."""
        axis = self.multipole_column
        number = column_number(column, self.names, self.name)
        columns = [number] if axis is None or axis == number else [axis, number]
        names = [self.names[number] for number in columns]
        units = [self.units[number] for number in columns]
        return replace(self, values=self.values[:, columns], names=names, units=units)

    def by_multipole(self, column: int, latest_start: int = 2) -> Array:
        """A column indexed by l from 0, with NaN below its first row. Every l from `latest_start` must be there."""
        values = self.values[:, column]
        ell = self.multipoles
        bad_ell = ell[(ell >= 2) & ~np.isfinite(values)]
        if bad_ell.size:
            raise InputError(f"{self.name} has no finite value at l = {bad_ell[0]:g} in column {column}. Fill it in.")

        order = np.argsort(ell)
        ell = ell[order]
        if ell[0] not in range(latest_start + 1):
            raise InputError(f"{self.name} starts at l = {ell[0]:g}. Give every multipole from l = 0, 1 or 2.")
        gaps = np.flatnonzero(np.diff(ell) != 1)
        if gaps.size:
            raise InputError(
                f"{self.name} goes from l = {ell[gaps[0]]:g} to l = {ell[gaps[0] + 1]:g}. Give every multipole once; "
                "a binned table must be interpolated first."
            )
        return np.concatenate([np.full(int(ell[0]), np.nan), values[order]])


class _BadCell(NamedTuple):
    line: int
    text: str


def _read_numbers(rows: TextRows) -> tuple[Array, dict[int, _BadCell]]:
    """Every cell as a number or NaN, (n_rows, n_columns); and each column's first cell that is not a number."""
    blocks = []
    bad_cells: dict[int, _BadCell] = {}
    for chunk in rows.chunks(range(len(rows.names)), as_text=True):
        assert chunk.lines is not None
        block = np.column_stack([as_floats(cells) for cells in chunk.columns.values()])
        for row, column in np.argwhere(np.isnan(block)).tolist():
            text = chunk.columns[column].data[row]
            if column not in bad_cells and parse_number(text) is None:  # a cell may spell the number NaN
                bad_cells[column] = _BadCell(chunk.lines[row], text)
        blocks.append(block)
    return np.concatenate(blocks), bad_cells


def _header_may_be_title(rows: TextRows) -> bool:
    """Whether the header may be a title that happens to have one word for each column."""
    has_plain_word = any(re.fullmatch(r"[A-Za-z]{4,}[:.,]?", name) for name in rows.names)
    return rows.layout.separator == SPACES and len(rows.names) > 1 and has_plain_word and not has_axis(rows.names)


def _read_text_table(path: Path) -> Table:
    """Columns that are empty or hold notes are left out. In the others, every cell must be a number."""
    rows = TextRows(existing_file(path, LARGEST_TEXT), LARGEST_TEXT)
    values, bad_cells = _read_numbers(rows)

    has_numbers = np.array(rows.layout.is_numeric) | ~np.isnan(values).all(axis=0)
    for column, cell in bad_cells.items():
        if re.match(_MEANT_AS_NUMBER, cell.text):
            has_numbers[column] = True
    columns = np.flatnonzero(has_numbers).tolist()

    faults = [bad_cells[column] for column in columns if column in bad_cells]
    if faults:
        line, text = min(faults)
        raise InputError(f"{path}, line {line}: '{text:.40}' is not a number. Mend it, or start the line with #.")

    if _header_may_be_title(rows):
        names = [""] * len(columns)
        units = [""] * len(columns)
    else:
        names = [rows.names[column] for column in columns]
        units = [rows.units[column] for column in columns]
    return Table(str(path), values[:, columns], names, units, rows.preamble, is_text=True)


def array_table(values: Array, name: str = "the array") -> Table:
    """The table of an array that has one value for each l from 0, or rows as a file would have them."""
    is_table = values.ndim == 2 and values.shape[0] >= values.shape[1]
    if values.size == 0 or not (values.ndim == 1 or is_table):
        raise InputError(f"{name} has the shape {values.shape}. Give one value for each l from 0.")
    rows = np.asarray(values, float).reshape(len(values), -1)
    column_count = rows.shape[1]
    return Table(name, rows, [""] * column_count, [""] * column_count)


def _fits_table(hdu: Any, hdu_number: int, path: Path) -> Table | None:
    """An extension's longest columns of numbers, or None if it is a map or has none. A row may hold many values."""
    if "ORDERING" in hdu.header or len(hdu.data) == 0:
        return None
    columns = {}
    for number in range(len(hdu.columns)):
        values = np.ravel(hdu.data.field(number))
        if values.dtype.kind in "iuf":
            columns[number] = np.where(undefined_cells(hdu, number).ravel(), np.nan, values)
    if not columns:
        return None

    length = max(len(values) for values in columns.values())
    numbers = [number for number, values in columns.items() if len(values) == length]
    names = []
    units = []
    for number in numbers:
        name, unit_in_name = name_and_unit(hdu.columns[number].name)
        names.append(name)
        units.append(str(hdu.columns[number].unit or unit_in_name))
    rows = np.column_stack([columns[number] for number in numbers]).astype(float)
    comments = str(hdu.header.get("COMMENT", ""))
    return Table(str(path), rows, names, units, comments, extension=hdu.name or str(hdu_number))


def read_tables(path: PathLike, hdu: int | str | None = None) -> list[Table]:
    """The one table of a text or NumPy file, or the tables of a FITS file that are not maps."""
    path = Path(path).expanduser()
    file_format = signature(path)
    if file_format == "npy":
        return [array_table(read_npy(path), str(path))]
    if file_format != "fits":
        return [_read_text_table(path)]

    with open_fits(path) as hdus:
        candidates = [_fits_table(table, hdus.index(table), path) for table in table_hdus(hdus, hdu, path)]
    tables = [table for table in candidates if table is not None]
    if not tables:
        raise InputError(f"{path} holds no table by multipole or frequency. Check that it is the right file.")
    return tables


def read_table(path: PathLike, hdu: int | str | None = None) -> Table:
    """The first of a file's tables."""
    return read_tables(path, hdu)[0]


def one_of_tables(tables: list[Table], fitting: list[Table], what: str, *, may_take_first: bool) -> Table:
    """The table to read, of a file's `tables` among which only the `fitting` ones hold `what`, such as "beams".

    If several fit, the user must choose, unless `may_take_first` and the file's first table is one of them.
    """
    if len(tables) == 1 or (may_take_first and tables[0] in fitting):
        return tables[0]
    if len(fitting) == 1:
        return fitting[0]
    names = ", ".join(dict.fromkeys(table.extension for table in fitting or tables))
    if not fitting:
        raise InputError(f"{tables[0].name} holds no {what}. Its tables are {names}. Check that it is the right file.")
    raise InputError(f"{tables[0].name} holds several {what}. Choose one with 'hdu', from: {names}.")
