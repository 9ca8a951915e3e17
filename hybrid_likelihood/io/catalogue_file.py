"""Some columns of a large FITS or CSV table, a run of rows at a time."""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .fits_file import open_fits, signature, table_units

_CHUNK_BYTES, _CHUNK_ROWS = 2**25, 2**18
_HEAD_BYTES = 2**16  # within which a text file names its columns


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class FitsCatalogue:
    """Rows are read from the file itself. astropy would map, or unpack, the whole table."""

    path: Path
    names: list[str]
    units: list[str]
    _columns: Any
    _start: int
    _count: int

    @classmethod
    def of(cls, path: Path, hdu: int | str | None) -> "FitsCatalogue":
        with open_fits(path) as units:
            tables = table_units(units, hdu, path)
            if len(tables) > 1:
                names = ", ".join(f"{units.index(one)} ({one.name})" for one in tables)
                raise InputError(f"{path} holds several tables. Choose one with 'hdu', from: {names}.")
            table, columns = tables[0], tables[0].columns
            if table.header["XTENSION"] != "BINTABLE" or columns.dtype.itemsize != table.header["NAXIS1"]:
                raise InputError(f"{path} is not a plain binary table. Save it as one, or as CSV.")
            own_units = [str(column.unit or "") for column in columns]
            return cls(
                path, list(columns.names), own_units, columns, table.fileinfo()["datLoc"], table.header["NAXIS2"]
            )

    def _numbers(self, rows: Array, number: int) -> Array:
        column, raw = self._columns[number], rows[self.names[number]]
        if raw.dtype.kind not in "iuf" or raw.size != len(rows):
            raise InputError(f"{self.path}: the column {column.name} does not hold one number a row. Name another.")
        if column.format.endswith("L"):
            return np.asarray(raw.ravel() == ord("T"), float)
        values = raw.ravel().astype(float)
        if isinstance(column.null, int):
            values[raw.ravel() == column.null] = np.nan
        return np.asarray(values * (column.bscale or 1) + (column.bzero or 0))

    def chunks(self, numbers: Sequence[int]) -> Iterator[list[Array]]:
        layout = self._columns.dtype.newbyteorder(">")
        step = int(np.clip(_CHUNK_BYTES // layout.itemsize, 1, _CHUNK_ROWS))
        try:
            with _opened(self.path) as file:
                file.seek(self._start)
                for start in range(0, self._count, step):
                    if len(data := file.read(size := min(step, self._count - start) * layout.itemsize)) < size:
                        raise EOFError(f"it ends before row {self._count}")
                    yield [self._numbers(np.frombuffer(data, layout), number) for number in numbers]
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.path} is truncated or damaged ({error}). Copy it again.") from None


def _encoding(head: bytes) -> str:
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    return "utf-16-le" if head[1:2] == b"\0" else "utf-16-be" if head[:1] == b"\0" else "utf-8-sig"


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip().strip("\"'").strip() for cell in line.split(separator)]


def _is_numbers(line: str) -> bool:
    words = re.findall(r"[^\s,;|\"']+", line)
    return 2 <= sum(bool(re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", word)) for word in words) >= len(words) / 3


@dataclass(frozen=True, eq=False)
class TextCatalogue:
    """A line of words before the first numbers names the columns, and may start with #."""

    path: Path
    names: list[str]
    units: list[str]
    _options: dict[str, Any]

    @classmethod
    def of(cls, path: Path) -> "TextCatalogue":
        with _opened(path) as file:
            encoding = _encoding(head := file.read(_HEAD_BYTES))
        lines = re.split("\r\n|\r|\n", head.decode(encoding, "replace"))
        first = next((k for k, line in enumerate(lines) if _is_numbers(line) and not line.startswith("#")), None)
        if first is None:
            raise InputError(f"{path} is neither a FITS table nor text with rows of numbers. Give one of those.")
        separator = next((mark for mark in ";|\t" if mark in lines[first]), "," if "," in lines[first] else None)
        count = len(_cells(lines[first], separator))
        above = (_cells(line.lstrip("# "), separator) for line in reversed(lines[:first]) if not _is_numbers(line))
        fitting = [own for own in above if len(own) == count and sum(map(bool, own)) > 1]
        cells = max(fitting, key=lambda own: len(set(own)), default=[""] * count)  # a row of units repeats itself
        parts = [re.fullmatch(r"(.*?)\s*(?:[\[(](.*)[])])?", cell, re.S) for cell in cells]
        has_commas = separator in (";", "|", "\t") and any("," in line for line in lines[first:])
        is_decimal_comma = has_commas and not any(re.search(r"\d\.\d", line) for line in lines[first:])
        options = {"sep": separator or r"\s+", "skiprows": first, "encoding": encoding}
        options |= {"decimal": "," if is_decimal_comma else ".", "names": range(count)}
        return cls(path, [one[1] for one in parts if one], [one[2] or "" for one in parts if one], options)

    def chunks(self, numbers: Sequence[int]) -> Iterator[list[Array]]:
        """A cell that is not a number becomes NaN. Rows with nothing in them are left out."""
        import pandas as pd

        fixed = {"header": None, "comment": "#", "encoding_errors": "replace", "skipinitialspace": True}
        step = int(np.clip(_CHUNK_BYTES // (8 * len(self.names)), 1, _CHUNK_ROWS))
        try:
            with _opened(self.path) as file, warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                for rows in pd.read_csv(file, chunksize=step, **fixed, **self._options):
                    rows = rows.dropna(how="all")
                    yield [self._numbers(rows[k]) for k in numbers]
        except (OSError, EOFError, ValueError, zlib.error) as error:
            raise InputError(f"{self.path} cannot be read as a table ({str(error).strip()}). Mend it.") from None

    def _numbers(self, column: Any) -> Array:
        import pandas as pd

        if column.dtype.kind not in "biuf":
            column = (
                column.astype(str).str.strip().str.replace("\u2212", "-").str.replace(self._options["decimal"], ".")
            )
        return np.asarray(pd.to_numeric(column, errors="coerce"), float)


def open_catalogue(path: Path, hdu: int | str | None) -> FitsCatalogue | TextCatalogue:
    return FitsCatalogue.of(path, hdu) if signature(path) == "fits" else TextCatalogue.of(path)
