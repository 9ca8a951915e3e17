"""Tables of numbers by multipole, frequency or redshift, from text or FITS."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .fits_file import open_fits, read_npy, signature, table_units
from .text import PathLike, read_text

_MULTIPOLE = r"(l|ell|el|\u2113|multipoles?|multipole.moment)"
FREQUENCY = r"(f|nu|freq|frequency|wavenumber)([_ ]?[gmt]?hz)?|[gmt]?hz"
_REDSHIFT = r"z(_?[a-z]+)?|redshift"
_COMMENT = r"#|%|!|//"
_SPREADSHEET_ERROR = r"#(DIV/0|VALUE|REF|NUM|NULL)!|#(NAME)\?|#(N/A)\b"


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

    @property
    def multipole_column(self) -> int | None:
        """The column named l, or else the first if it holds whole numbers that all differ."""
        for k, name in enumerate(self.names):
            if re.fullmatch(_MULTIPOLE, name, re.I):
                return k
        first = self.values[:, 0]
        whole = (first == first.round()).all() and len(np.unique(first)) == len(first)
        return 0 if self.values.shape[1] > 1 and (whole or (self.is_text and first.max() > 2)) else None

    @property
    def data_columns(self) -> list[int]:
        """The columns that are not l, nor a spreadsheet's row numbers."""
        ell, counting = self.multipole_column, (np.diff(self.values, axis=0) == 1).all(axis=0)
        return [k for k in range(self.values.shape[1]) if k != ell and not (ell and k < ell and counting[k])]

    def by_multipole(self, column: int) -> Array:
        """A column indexed by l from 0, with NaN below its first row. With no column for l, row k is l = k."""
        values, place = self.values[:, column], self.multipole_column
        ell = np.arange(len(values)) if place is None else self.values[:, place]
        if not np.isfinite(values[ell >= 2]).all():
            bad = ell[(ell >= 2) & ~np.isfinite(values)][0]
            raise InputError(f"{self.name} has no finite value at l = {bad:g} in column {column}. Fill it in.")
        order = np.argsort(ell)
        ell = ell[order]
        if ell[0] not in (0, 1, 2):
            raise InputError(f"{self.name} starts at l = {ell[0]:g}. Give every multipole from l = 0, 1 or 2.")
        if (gaps := np.flatnonzero(np.diff(ell) != 1)).size:
            raise InputError(
                f"{self.name} goes from l = {ell[gaps[0]]:g} to l = {ell[gaps[0] + 1]:g}. Give every multipole once; "
                "a binned table must be interpolated first."
            )
        return np.r_[np.full(int(ell[0]), np.nan), values[order]]


def _number(word: str) -> float | None:
    """Also with Fortran's exponents, as in 1.0D-03 and 1.0-100."""
    try:
        return float(word)
    except ValueError:
        fortran = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dD]([-+]?\d+)|([-+]\d{3}))", word)
        return None if fortran is None else float(f"{fortran[1]}e{fortran[2] or fortran[3]}")


def _cells(line: str, separator: str | None) -> list[str]:
    cells = [cell.strip().strip("\"'").strip() for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _layout(lines: list[str]) -> tuple[str | None, bool]:
    """The separator of these rows, and whether their commas are decimal marks."""
    text = "\n".join(lines)
    mark = next((mark for mark in ";|" if mark in lines[0]), None)
    if mark is None and "," in lines[0] and not re.search(r"\d[ \t]+[-+\d]", lines[0]):
        return ",", False
    return mark, "," in text and "." not in text


def _names(preamble: list[str], separator: str | None, count: int) -> list[str]:
    """The last line above the numbers that has one word for each column."""
    for line in reversed(preamble):
        line = re.sub(rf"^\s*({_COMMENT})+|\s*\[[^\]]*\]|\s+\([^)]*\)", "", line)
        for cells in (_cells(line, separator), re.split(r"[\s,;]+", line.strip())):
            cells = [re.sub(r"^\d+:", "", cell) for cell in cells]  # CLASS numbers its columns
            named = count == 1 or any(
                re.fullmatch(f"{_MULTIPOLE}|{FREQUENCY}|{_REDSHIFT}", cell, re.I) for cell in cells
            )
            if named and (len(cells) == count or (separator and len(cells) > count)):
                return cells[:count]
    return [""] * count


def _unit_beside(name: str, preamble: str) -> str:
    """The unit in brackets after the name of a column of frequencies."""
    found = re.findall(rf"\b{re.escape(name)}\s*[\[(]([^])]*)", preamble) if re.fullmatch(FREQUENCY, name, re.I) else []
    return str(found[-1]) if found else ""


def _is_data(row: str) -> bool:
    """Whether a line is meant as a row of the table: it starts with a number, and half its words are numbers."""
    numeric = [_number(word) is not None for word in re.findall(r"[^\s,;|\"']+", row)]
    return numeric[0] and 2 * sum(numeric) >= len(numeric)


def _first_row(rows: dict[int, str], lines: list[str]) -> int | None:
    """The number of the line. One that lies between the column names and the data is a row with a bad first cell."""
    first = next((n for n, row in rows.items() if _is_data(row)), None)
    if first is None or first - 1 not in rows:
        return first
    separator = _layout([rows[first]])[0]
    count, rest = len(_cells(rows[first], separator)), re.findall(r"[^\s,;|\"']+", rows[first - 1])[1:]
    is_row = (
        rest and _number(rest[-1]) is not None and any(_names(lines[max(first - 2, 0) : first - 1], separator, count))
    )
    return first - 1 if is_row and count > 1 else first


def _read_text_table(path: Path) -> Table:
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    lines = re.sub(_SPREADSHEET_ERROR, r"\1\2\3", text).split("\n")  # or they would pass for comments
    rows = {n: row for n, line in enumerate(lines) if re.search(r"[^\s,;|\"']", row := re.split(_COMMENT, line)[0])}
    if (first := _first_row(rows, lines)) is None:
        raise InputError(f"{path} holds no rows of numbers. Give a table with l in its first column.")
    rows = {n: row for n, row in rows.items() if n >= first}
    separator, decimal_comma = _layout(list(rows.values()))
    cells = {n: _cells(row.replace(",", ".") if decimal_comma else row, separator) for n, row in rows.items()}
    numbers = {n: [_number(cell) for cell in row] for n, row in cells.items()}
    # Columns that are empty, or hold notes, are left out.
    kept = sorted(
        {k for row in cells.values() for k, cell in enumerate(row) if re.match(r"[-+.]*\d|(nan|inf)$", cell, re.I)}
    )
    for n, row in numbers.items():
        if words := [cells[n][k] for k in kept if k < len(row) and row[k] is None]:
            raise InputError(
                f"{path}, line {n + 1}: '{words[0]:.40}' is not a number. Mend it, or start the line with #."
            )
        if (count := sum(k < len(row) for k in kept)) != (usual := sum(k < len(numbers[first]) for k in kept)):
            raise InputError(
                f"{path}, line {n + 1}: it has {count} values, and the first row has {usual}. Give every row the "
                "same columns."
            )
    if not kept:
        raise InputError(f"{path}, line {first + 1}: its columns cannot be told apart. Use one separator throughout.")
    names = _names(lines[:first], separator, len(cells[first]))
    values = np.array([[row[k] for k in kept] for row in numbers.values()], float)
    names, preamble = [names[k] for k in kept], "\n".join(lines[:first])
    return Table(str(path), values, names, [_unit_beside(name, preamble) for name in names], preamble, is_text=True)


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
    columns = {column: np.ravel(unit.data.field(k)) for k, column in enumerate(unit.columns)}
    columns = {column: values for column, values in columns.items() if values.dtype.kind in "iuf"}
    longest = max(map(len, columns.values()), default=0)
    if not (kept := [column for column, values in columns.items() if len(values) == longest]):
        return None
    names, units = [str(column.name) for column in kept], [str(column.unit or "") for column in kept]
    values, comments = np.array([columns[column] for column in kept], float).T, str(unit.header.get("COMMENT", ""))
    return Table(str(file), values, names, units, comments, extension=unit.name or str(number))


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
