"""Some columns of a large table, a run of rows at a time. Each format is read by its own library."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError
from ..cells import Chunk, astropy_units, from_series, masked_column
from ..fits_file import LARGEST_BINARY, open_fits, signature, table_units
from ..text import open_bytes
from .text_rows import TextRows

_CHUNK_BYTES = 2**25
_CHUNK_ROWS = 2**18
_FITS_BLOCK = 2880  # bytes


def _chunk_rows(row_bytes: int) -> int:
    return int(np.clip(_CHUNK_BYTES // max(row_bytes, 1), 1, _CHUNK_ROWS))


def _one_per_row(values: Any, name: str, path: Path) -> Any:
    if values.size != len(values):
        raise InputError(f"{path}: the column {name} does not hold one value a row. Name another.")
    return values.reshape(len(values))


def fits_nulls(unit: Any, number: int) -> Any:
    """Which cells of a FITS table's column are marked as undefined."""
    column = unit.columns[number]
    stored = np.asarray(unit.data)[unit.data.dtype.names[number]]
    if unit.header["XTENSION"] == "TABLE":
        return np.isin(np.char.strip(stored), [b"", str(column.null).strip().encode()])
    if column.format.endswith("L"):
        return stored == 0
    if not isinstance(column.null, int):
        return np.zeros(stored.shape, bool)
    values = unit.data.field(number)
    # The standard's TNULL is a stored value. For unsigned integers, astropy writes the shifted one.
    return (stored == column.null) | ((values == column.null) & (values.dtype.kind == "u"))


class FitsRows:
    """astropy would map or unpack a whole table, so it is given each run of rows as a table of its own."""

    def __init__(self, path: Path, hdu: int | str | None) -> None:
        self.path = path
        with open_fits(path) as units:
            tables = table_units(units, hdu, path)
            if len(tables) > 1:
                choices = ", ".join(f"{units.index(table)} ({table.name})" for table in tables)
                raise InputError(f"{path} holds several tables. Choose one with 'hdu', from: {choices}.")
            if not hasattr(tables[0], "columns") or tables[0].columns.dtype.itemsize > tables[0].header["NAXIS1"]:
                raise ValueError("its header does not describe a table")
            self._kind = type(tables[0])
            self._header = tables[0].header.copy()
            self.equinox = self._header.get("EQUINOX", 1950 if self._header.get("RADESYS") == "FK4" else None)
            self._start = tables[0].fileinfo()["datLoc"]
            numbers = range(1, self._header["TFIELDS"] + 1)
            self.names = [str(self._header.get(f"TTYPE{number}", "")) for number in numbers]
            self.units = [str(self._header.get(f"TUNIT{number}", "")) for number in numbers]
            # astropy needs names that all differ, and the heap of long cells is not read.
            self._header.update({f"TTYPE{number}": f"c{number}" for number in numbers}, PCOUNT=0)
            self._header.remove("THEAP", ignore_missing=True)

    def _column(self, unit: Any, number: int) -> np.ma.MaskedArray:
        form = str(unit.columns[number].format)
        if "P" in form or "Q" in form:
            raise InputError(f"{self.path}: the column {self.names[number]} holds a list in each row. Name another.")
        with warnings.catch_warnings(action="ignore"):  # of undefined logical values, which are masked below
            values = np.asarray(unit.data.field(number))
        if form.endswith("X") and values.shape[1] <= 64:  # bits, of which the first is the highest
            place_values = 2 ** np.arange(values.shape[1], dtype=np.uint64)[::-1]
            return masked_column(values @ place_values)
        values = _one_per_row(values, self.names[number], self.path)
        return masked_column(values, fits_nulls(unit, number).ravel())

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        header = self._header.copy()
        row_bytes, row_count = header["NAXIS1"], header["NAXIS2"]
        step = _chunk_rows(row_bytes)
        with open_bytes(self.path) as stream, _reading(self.path):
            stream.seek(self._start)
            for start in range(0, row_count, step):
                header["NAXIS2"] = min(step, row_count - start)
                data = stream.read(header["NAXIS2"] * row_bytes)
                if len(data) < header["NAXIS2"] * row_bytes:
                    raise EOFError(f"it ends before row {row_count}")
                padding = bytes(-len(data) % _FITS_BLOCK)
                unit = self._kind.fromstring(b"".join([header.tostring().encode(), data, padding]), uint=True)
                yield Chunk({number: self._column(unit, number) for number in columns})
            while stream.read(_FITS_BLOCK):  # to reach gzip's checksum
                pass


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn a library's complaint about a file into ours."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


class ParquetRows:
    def __init__(self, path: Path) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError(
                f"{path} is a Parquet file, which needs pyarrow. Install the extra 'hybrid-likelihood[parquet]'."
            ) from None
        self.path = path
        with _reading(path):
            schema = pyarrow.parquet.read_schema(path)
            description = (schema.metadata or {}).get(b"table_meta_yaml")
            units = astropy_units(description.decode(), path) if description else {}
            self.names = list(schema.names)
            self.units = [
                (field.metadata or {}).get(b"unit", b"").decode() or units.get(field.name, "") for field in schema
            ]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        import pandas as pd
        import pyarrow.parquet

        names = list(dict.fromkeys(self.names[number] for number in columns))
        options = {"pre_buffer": False, "buffer_size": 2**20, "page_checksum_verification": True}
        with _reading(self.path), pyarrow.parquet.ParquetFile(self.path, **options) as file:
            for batch in file.iter_batches(_CHUNK_ROWS, columns=names):
                frame = batch.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
                yield Chunk({number: from_series(frame[self.names[number]]) for number in columns})


def _hdf5_tables(file: Any) -> dict[str, Any]:
    """By their paths: the compound datasets, and the groups that hold several plain columns."""
    import h5py

    members = ["/"]
    file.visit(members.append)
    tables = {}
    for member in (file[name] for name in members if not name.endswith("__table_column_meta__")):
        is_compound = isinstance(member, h5py.Dataset) and member.dtype.names and member.ndim == 1
        if is_compound or (isinstance(member, h5py.Group) and len(_hdf5_columns(member)) > 1):
            tables[member.name] = member
    return tables


def _hdf5_columns(table: Any) -> dict[str, Any]:
    """What to slice for each column's values, by the column's name."""
    import h5py

    if isinstance(table, h5py.Dataset):
        return {name: table.fields(name) for name in table.dtype.names}
    datasets = {name: member for name, member in table.items() if isinstance(member, h5py.Dataset)}
    return {
        name: dataset
        for name, dataset in datasets.items()
        if dataset.ndim == 1 and not dataset.dtype.names and not name.endswith("__table_column_meta__")
    }


class Hdf5Rows:
    """A compound dataset, or a group with a dataset for each column. `hdu` is its path in the file."""

    def __init__(self, path: Path, hdu: int | str | None) -> None:
        import h5py

        self.path = path
        with _reading(path), h5py.File(path) as file:
            tables = _hdf5_tables(file)
            if not tables:
                raise InputError(f"{path} holds no table. Give a compound dataset, or a dataset for each column.")
            self._member = next(iter(tables)) if hdu is None else "/" + str(hdu).strip("/")
            if self._member not in tables or (hdu is None and len(tables) > 1):
                fault = "holds several tables" if hdu is None else f"has no table {hdu!r}"
                raise InputError(f"{path} {fault}. Choose one with 'hdu', from: {', '.join(tables)}.")
            columns = _hdf5_columns(tables[self._member])
            description = b"\n".join(file.get(f"{self._member}.__table_column_meta__", []))
            units = astropy_units(description.decode(), path) if description else {}
            for name, column in columns.items():
                for key, unit in getattr(column, "attrs", {}).items():
                    if key.lower() in ("unit", "units"):
                        units[name] = unit.decode() if isinstance(unit, bytes) else str(unit)
        self.names = list(columns)
        self.units = [units.get(name, "") for name in self.names]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        import h5py

        with _reading(self.path), h5py.File(self.path) as file:
            datasets = _hdf5_columns(file[self._member])
            lengths = {self.names[number]: len(datasets[self.names[number]]) for number in columns}
            if len(set(lengths.values())) > 1:
                raise InputError(f"{self.path} has columns of different lengths, {lengths}. Name others.")
            for start in range(0, max(lengths.values()), _CHUNK_ROWS):
                values = {
                    name: _one_per_row(datasets[name][start : start + _CHUNK_ROWS], name, self.path) for name in lengths
                }
                yield Chunk({number: masked_column(values[self.names[number]]) for number in columns})


Rows: TypeAlias = FitsRows | ParquetRows | Hdf5Rows | TextRows


def open_rows(path: Path, hdu: int | str | None, largest_text: int = LARGEST_BINARY) -> Rows:
    """A table's `names` and `units`, and its `chunks`. The format is told from the file's content."""
    import h5py

    if signature(path) == "fits":
        return FitsRows(path, hdu)
    with path.open("rb") as file:
        if file.read(4) == b"PAR1":
            return ParquetRows(path)
    return Hdf5Rows(path, hdu) if h5py.is_hdf5(path) else TextRows(path, largest_text)
