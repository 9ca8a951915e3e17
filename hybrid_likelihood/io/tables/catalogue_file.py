"""Readers of tables that may be larger than the memory. Each format is read by its own library.

Every reader has the `names` and `units` of its columns, and `chunks`, which gives some columns a run of rows at a time.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from ...errors import InputError
from ..cells import Chunk, astropy_units, from_series, masked_column
from ..fits_file import LARGEST_BINARY, open_fits, signature, table_hdus, undefined_cells
from ..gzipped_fits import unpacked
from ..text import damaged_file
from .text_rows import TextRows

_CHUNK_ROWS = 2**18
_CHUNK_BYTES = 2**25  # of a FITS table, whose rows are read whole however few columns are wanted
_ASTROPY_DESCRIPTION = "__table_column_meta__"  # ends the name of the HDF5 dataset in which astropy keeps the units


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Turn a library's complaint about a file into ours."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged_file(path, error) from None


def _one_per_row(values: Any, name: str, path: Path) -> Any:
    if values.size != len(values):
        raise InputError(f"{path}: the column {name} does not hold one value a row. Name another.")
    return values.reshape(len(values))


class FitsRows:
    """A binary or text table in a FITS file. `equinox` is that of its positions, if its header gives one.

    astropy would map the whole table into memory, so it is given each run of rows as a table of its own.
    """

    def __init__(self, path: Path, hdu: int | str | None) -> None:
        self.path = path
        with open_fits(path) as hdus:
            tables = table_hdus(hdus, hdu, path)
            if len(tables) > 1:
                choices = ", ".join(f"{hdus.index(table)} ({table.name})" for table in tables)
                raise InputError(f"{path} holds several tables. Choose one with 'hdu', from: {choices}.")
            (table,) = tables
            header = table.header
            if not hasattr(table, "columns") or table.columns.dtype.itemsize > header["NAXIS1"]:
                raise ValueError("its header does not describe a table")

            numbers = range(1, header["TFIELDS"] + 1)
            self.names = [str(header[f"TTYPE{number}"]) for number in numbers]
            self.units = [str(header.get(f"TUNIT{number}", "")) for number in numbers]
            usual_equinox = 1950 if header.get("RADESYS") == "FK4" else None
            self.equinox = header.get("EQUINOX", usual_equinox)
            self._table_class = type(table)
            self._data_start = table.fileinfo()["datLoc"]
            # The heap, which follows the rows and holds the cells that are lists, is not read.
            self._header = header.copy()
            self._header["PCOUNT"] = 0
            self._header.remove("THEAP", ignore_missing=True)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        row_count = self._header["NAXIS2"]
        row_bytes = max(self._header["NAXIS1"], 1)
        step = int(np.clip(_CHUNK_BYTES // row_bytes, 1, _CHUNK_ROWS))
        with _reporting_damage(self.path), unpacked(self.path) as plain_path, plain_path.open("rb") as file:
            file.seek(self._data_start)
            for start in range(0, row_count, step):
                table = self._next_rows(file, min(step, row_count - start))
                yield Chunk({number: self._column(table, number) for number in columns})

    def _next_rows(self, file: BinaryIO, count: int) -> Any:
        """Read some rows from where the file stands, as an HDU."""
        header = self._header.copy()
        header["NAXIS2"] = count
        data = file.read(header.data_size)
        if len(data) < header.data_size:
            raise ValueError(f"it ends before row {self._header['NAXIS2']}")
        padding = bytes(header.data_size_padded - header.data_size)
        return self._table_class.fromstring(b"".join([header.tostring().encode(), data, padding]), uint=True)

    def _column(self, table: Any, number: int) -> np.ma.MaskedArray:
        fits_format = str(table.columns[number].format)
        if "P" in fits_format or "Q" in fits_format:
            raise InputError(f"{self.path}: the column {self.names[number]} holds a list in each row. Name another.")
        with warnings.catch_warnings(action="ignore"):  # of undefined logical values, which are masked below
            values = np.asarray(table.data.field(number))
        if fits_format.endswith("X") and values.shape[1] <= 64:  # bits, of which the first is the highest
            place_values = 2 ** np.arange(values.shape[1], dtype=np.uint64)[::-1]
            return masked_column(values @ place_values)
        values = _one_per_row(values, self.names[number], self.path)
        return masked_column(values, undefined_cells(table, number).ravel())


class ParquetRows:
    """A Parquet file. A column's unit is in its own metadata, or in the description that astropy writes."""

    def __init__(self, path: Path) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError(
                f"{path} is a Parquet file, which needs pyarrow. Install the extra 'hybrid-likelihood[parquet]'."
            ) from None
        self.path = path
        with _reporting_damage(path):
            schema = pyarrow.parquet.read_schema(path)
            description = _parquet_metadata(schema, "table_meta_yaml")
            described_units = astropy_units(description, path) if description else {}
            self.names = list(schema.names)
            self.units = [_parquet_metadata(field, "unit") or described_units.get(field.name, "") for field in schema]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        import pandas as pd
        import pyarrow.parquet

        names = list(dict.fromkeys(self.names[number] for number in columns))
        options = {"pre_buffer": False, "buffer_size": 2**20, "page_checksum_verification": True}
        with _reporting_damage(self.path), pyarrow.parquet.ParquetFile(self.path, **options) as file:
            for batch in file.iter_batches(_CHUNK_ROWS, columns=names):
                frame = batch.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
                yield Chunk({number: from_series(frame[self.names[number]]) for number in columns})


def _parquet_metadata(schema_or_field: Any, key: str) -> str:
    metadata = schema_or_field.metadata or {}
    return str(metadata.get(key.encode(), b"").decode())


class Hdf5Rows:
    """A compound dataset, or a group with a dataset for each column. `hdu` is its path within the file."""

    def __init__(self, path: Path, hdu: int | str | None) -> None:
        import h5py

        self.path = path
        with _reporting_damage(path), h5py.File(path) as file:
            self._table_path = _choose_hdf5_table(_hdf5_tables(file), hdu, path)
            columns = _hdf5_columns(file[self._table_path])
            description = b"\n".join(file.get(f"{self._table_path}.{_ASTROPY_DESCRIPTION}", []))
            units = astropy_units(description.decode(), path) if description else {}
            units |= _hdf5_units(columns)
        self.names = list(columns)
        self.units = [units.get(name, "") for name in self.names]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        import h5py

        names = {number: self.names[number] for number in columns}
        with _reporting_damage(self.path), h5py.File(self.path) as file:
            datasets = _hdf5_columns(file[self._table_path])
            lengths = {name: len(datasets[name]) for name in names.values()}
            if len(set(lengths.values())) > 1:
                raise InputError(f"{self.path} has columns of different lengths, {lengths}. Name others.")
            for start in range(0, max(lengths.values()), _CHUNK_ROWS):
                cells = {}
                for number, name in names.items():
                    values = datasets[name][start : start + _CHUNK_ROWS]
                    cells[number] = masked_column(_one_per_row(values, name, self.path))
                yield Chunk(cells)


def _hdf5_tables(file: Any) -> list[str]:
    """The paths of a file's compound datasets, and of its groups that hold several plain columns."""
    import h5py

    member_paths = ["/"]
    file.visit(member_paths.append)
    tables = []
    for member_path in member_paths:
        if member_path.endswith(_ASTROPY_DESCRIPTION):
            continue
        member = file[member_path]
        is_compound = isinstance(member, h5py.Dataset) and member.dtype.names and member.ndim == 1
        is_group_of_columns = isinstance(member, h5py.Group) and len(_hdf5_columns(member)) > 1
        if is_compound or is_group_of_columns:
            tables.append(member.name)
    return tables


def _choose_hdf5_table(tables: list[str], hdu: int | str | None, path: Path) -> str:
    if not tables:
        raise InputError(f"{path} holds no table. Give a compound dataset, or a dataset for each column.")
    remedy = f"Choose one with 'hdu', from: {', '.join(tables)}."
    if hdu is None:
        if len(tables) > 1:
            raise InputError(f"{path} holds several tables. {remedy}")
        return tables[0]
    table_path = "/" + str(hdu).strip("/")
    if table_path not in tables:
        raise InputError(f"{path} has no table {hdu!r}. {remedy}")
    return table_path


def _hdf5_columns(table: Any) -> dict[str, Any]:
    """For each column's name, an object that gives the column's values when it is sliced."""
    import h5py

    if isinstance(table, h5py.Dataset):
        return {name: table.fields(name) for name in table.dtype.names}
    columns = {}
    for name, member in table.items():
        is_plain = isinstance(member, h5py.Dataset) and member.ndim == 1 and not member.dtype.names
        if is_plain and not name.endswith(_ASTROPY_DESCRIPTION):
            columns[name] = member
    return columns


def _hdf5_units(columns: dict[str, Any]) -> dict[str, str]:
    """The attribute "unit" or "units" of each column that has one. The fields of a compound dataset have none."""
    units = {}
    for name, column in columns.items():
        for key, unit in getattr(column, "attrs", {}).items():
            if key.lower() in ("unit", "units"):
                units[name] = unit.decode() if isinstance(unit, bytes) else str(unit)
    return units


Rows: TypeAlias = FitsRows | ParquetRows | Hdf5Rows | TextRows


def open_rows(path: Path, hdu: int | str | None) -> Rows:
    """The reader of a table. Its format is told from the file's content, and not from its name."""
    import h5py

    if signature(path) == "fits":
        return FitsRows(path, hdu)
    with path.open("rb") as file:
        if file.read(4) == b"PAR1":
            return ParquetRows(path)
    if h5py.is_hdf5(path):
        return Hdf5Rows(path, hdu)
    return TextRows(path, LARGEST_BINARY)
