"""Opening FITS and NumPy files, with plain messages for those that are damaged.

An "HDU" is one of a FITS file's header-data units: its primary image, or an extension.
"""

import gzip
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .gzipped_fits import unpacked
from .text import damaged_file, existing_file, is_gzipped

LARGEST_BINARY = 2**36  # bytes
_MOST_COLUMNS = 999  # by the FITS standard
_FITS_START = b"SIMPLE"
_NPY_START = b"\x93NUMPY"
# What astropy and gzip raise when a header or the data are damaged.
_SIGNS_OF_DAMAGE = (OSError, EOFError, zlib.error, AssertionError, AttributeError, KeyError, TypeError, ValueError)


def signature(path: Path) -> str:
    """A file's format, from its first bytes: "fits" (gzipped or not), "npy" or "other"."""
    path = existing_file(path, LARGEST_BINARY)
    if is_gzipped(path):
        try:
            with gzip.open(path) as stream:
                return "fits" if stream.read(len(_FITS_START)) == _FITS_START else "other"
        except (OSError, EOFError, zlib.error) as error:
            raise damaged_file(path, error) from None
    with path.open("rb") as file:
        start = file.read(len(_FITS_START))
    return {_FITS_START: "fits", _NPY_START: "npy"}.get(start, "other")


def read_npy(path: Path) -> Array:
    """A NumPy file of real numbers, mapped from disk."""
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged or holds no plain array ({error}). Save it again.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of the type {values.dtype}. Give real numbers.")
    return np.asarray(values)


def _name_columns(header: Any) -> None:
    """Call a column that has no name "column_" and its number from 0. FITS allows it, but astropy cannot read it."""
    for number in range(min(header.get("TFIELDS", 0), _MOST_COLUMNS)):
        key = f"TTYPE{number + 1}"
        if not header.get(key):
            header[key] = f"column_{number}"


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """Give astropy's list of a file's HDUs. Whatever astropy raises within the block is reported as damage."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if signature(path) != "fits":
        raise InputError(f"{path} is not a FITS file. Give one, as healpy.write_map or pixell.enmap.write_map makes.")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=AstropyWarning),
            unpacked(path.expanduser()) as plain_path,
            fits.open(plain_path) as hdus,
        ):
            for hdu in hdus:
                _name_columns(hdu.header)
            yield hdus
    except InputError:
        raise
    except (*_SIGNS_OF_DAMAGE, fits.VerifyError) as error:
        raise damaged_file(path, error) from None


def table_hdus(hdus: Any, choice: int | str | None, path: Path) -> list[Any]:
    """The tables of a file, or the one that the user chose by its number or name. The list is never empty."""
    candidates = hdus
    if choice is not None:
        try:
            candidates = [hdus[choice]]
        except (KeyError, IndexError):
            names = ", ".join(f"{number} ({hdu.name})" for number, hdu in enumerate(hdus))
            raise InputError(f"{path} has no hdu {choice!r}. Choose from: {names}.") from None

    tables = [hdu for hdu in candidates if not hdu.is_image]
    if tables:
        return tables
    if any(hdu.header.get("NAXIS", 0) for hdu in candidates):
        raise InputError(f"{path} is a flat FITS image, and a table is needed. Check that it is the right file.")
    if choice is not None:
        raise InputError(f"hdu {choice!r} of {path} is only a header. Leave 'hdu' out, or choose a later one.")
    raise InputError(f"{path} holds no table; it may be truncated. Copy it again.")


def stored_column(table: Any, number: int) -> Array:
    """A column of a FITS table as the file holds it, before astropy scales or converts it."""
    return np.asarray(np.asarray(table.data)[table.data.dtype.names[number]])


def undefined_cells(table: Any, number: int) -> Array:
    """Which cells of a FITS table's column are marked as undefined."""
    column = table.columns[number]
    stored = stored_column(table, number)
    if table.header["XTENSION"] == "TABLE":  # a table of text
        return np.isin(np.char.strip(stored), [b"", str(column.null).strip().encode()])
    if column.format.endswith("L"):  # a logical value is the letter T or F, or else a zero byte
        return np.asarray(stored == 0)
    if not isinstance(column.null, int):
        return np.zeros(stored.shape, bool)

    is_null = np.asarray(stored == column.null)
    values = table.data.field(number)
    if values.dtype.kind == "u":  # the standard's TNULL is a stored value, but astropy writes it with TZERO added
        is_null |= values == column.null
    return is_null


def column_number(column: int | str, names: Sequence[str], path: Path | str) -> int:
    """The place of a column that is given by its name, in any letter case, or by its number from 0."""
    lower_case_names = [name.lower() for name in names]
    if isinstance(column, str) and column.strip().lower() in lower_case_names:
        return lower_case_names.index(column.strip().lower())
    if str(column).isdecimal() and int(column) < len(names):
        return int(column)
    raise InputError(f"{path} has no column {column!r}. Choose from: {listing(names)}.")


def listing(names: Sequence[str]) -> str:
    """Columns as a message shows them, such as "0 (TEMPERATURE), 1"."""
    return ", ".join(f"{number} ({name})" if name else str(number) for number, name in enumerate(names))
