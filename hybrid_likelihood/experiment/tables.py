"""Tables of numbers by multipole, from text or FITS."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .fits_file import open_fits, read_npy, signature, table_units
from .text import PathLike, read_text

_MULTIPOLE = r"(l|ell|el|\u2113|multipoles?|multipole.moment)"
_COMMENT = r"#|%|!|//"


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, with their names and units where the file gives them."""

    name: str
    values: Array  # (rows, columns)
    names: list[str]
    units: list[str]
    preamble: str = ""  # the lines above the numbers
    is_text: bool = False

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
    mark = next((mark for mark in ";|" if mark in text), None)
    if mark is None and "," in text and not re.search(r"\d[ \t]+[-+\d]", text):
        return ",", False
    return mark, "," in text and "." not in text


def _names(preamble: list[str], separator: str | None, count: int) -> list[str]:
    """The last line above the numbers that has one word for each column."""
    for line in reversed(preamble):
        line = re.sub(rf"^\s*({_COMMENT})+|\s*\[[^\]]*\]|\s+\([^)]*\)", "", line)
        for cells in (_cells(line, separator), re.split(r"[\s,;]+", line.strip())):
            cells = [re.sub(r"^\d+:", "", cell) for cell in cells]  # CLASS numbers its columns
            if len(cells) == count and (count == 1 or any(re.fullmatch(_MULTIPOLE, cell, re.I) for cell in cells)):
                return cells
    return [""] * count


def _read_text_table(path: Path) -> Table:
    lines = read_text(path).replace("\u2212", "-").split("\n")
    rows = {n: row for n, line in enumerate(lines) if (row := re.split(_COMMENT, line)[0].strip()).strip(',;|" \t')}
    numeric = [n for n, row in rows.items() if re.fullmatch(r"([-+.,;|\"'\s\deEdD]|nan|inf)*", row, re.I)]
    if not numeric:
        raise InputError(f"{path} holds no rows of numbers. Give a table with l in its first column.")
    separator, decimal_comma = _layout([rows[n] for n in numeric])
    values: list[list[float | None]] = []
    for n, row in rows.items():
        if n >= numeric[0]:
            cells = _cells(row.replace(",", ".") if decimal_comma else row, separator)
            values.append([_number(cell) for cell in cells])
            if None in values[-1]:
                word = cells[values[-1].index(None)]
                raise InputError(
                    f"{path}, line {n + 1}: '{word:.40}' is not a number. Mend it, or start the line with #."
                )
            if len(cells) != len(values[0]):
                raise InputError(
                    f"{path}, line {n + 1}: it has {len(cells)} values, and the first row has {len(values[0])}. "
                    "Give every row the same columns."
                )
    preamble, count = lines[: numeric[0]], len(values[0])
    names = _names(preamble, separator, count)
    return Table(str(path), np.array(values, float), names, [""] * count, "\n".join(preamble), is_text=True)


def array_table(values: Array, name: str = "the array") -> Table:
    """One value for each l from 0, or rows as a file would have them."""
    if values.ndim not in (1, 2) or not values.size or (values.ndim == 2 and values.shape[0] < values.shape[1]):
        raise InputError(f"{name} has the shape {values.shape}. Give one value for each l from 0.")
    columns = np.asarray(values, float).reshape(len(values), -1)
    return Table(name, columns, [""] * columns.shape[1], [""] * columns.shape[1])


def read_table(path: PathLike, hdu: int | str | None = None) -> Table:
    """A text table, or the first table of a FITS file that is not a map."""
    file = Path(path).expanduser()
    if (kind := signature(file)) != "fits":
        return array_table(read_npy(file), str(file)) if kind == "npy" else _read_text_table(file)
    with open_fits(file) as units:
        tables = [table for table in table_units(units, hdu, file) if "ORDERING" not in table.header]
        if not tables or not len(tables[0].data):
            raise InputError(f"{file} holds no table by multipole. Check that it is the right file.")
        columns = tables[0].columns
        values = np.array([np.ravel(tables[0].data.field(k)) for k in range(len(columns))], float).T
        return Table(str(file), values, list(columns.names), [str(column.unit or "") for column in columns])
