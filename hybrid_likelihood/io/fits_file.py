"""Opening FITS and NumPy files, with plain messages for those that are damaged."""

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
from .text import existing_file

LARGEST_BINARY = 2**36
_MOST_COLUMNS = 999  # by the FITS standard
# What astropy and gzip raise when a header or the data are damaged.
_SIGNS_OF_DAMAGE = (OSError, EOFError, zlib.error, AssertionError, AttributeError, KeyError, TypeError, ValueError)


def signature(path: Path) -> str:
    """ "fits" (gzipped or not), "npy" or "other", from a file's first bytes."""
    with existing_file(path, LARGEST_BINARY).open("rb") as file:
        start = file.read(6)
    if start.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as stream:
                return "fits" if stream.read(6) == b"SIMPLE" else "other"
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    return "fits" if start == b"SIMPLE" else "npy" if start == b"\x93NUMPY" else "other"


def read_npy(path: Path) -> Array:
    """A NumPy file of real numbers, mapped from disk."""
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged or holds no plain array ({error}). Save it again.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of the type {values.dtype}. Give real numbers.")
    return np.asarray(values)


def _name_columns(units: Any) -> None:
    """Call a column that has no name "column_" and its number from 0. FITS allows it, but astropy cannot read it."""
    for unit in units:
        for number in range(min(unit.header.get("TFIELDS", 0), _MOST_COLUMNS)):
            key = f"TTYPE{number + 1}"
            if not unit.header.get(key):
                unit.header[key] = f"column_{number}"


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """The file's list of header-data units."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if signature(path) != "fits":
        raise InputError(f"{path} is not a FITS file. Give one, as healpy.write_map or pixell.enmap.write_map makes.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            with unpacked(path.expanduser()) as plain, fits.open(plain) as units:
                _name_columns(units)
                yield units
    except InputError:
        raise
    except (*_SIGNS_OF_DAMAGE, fits.VerifyError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


def table_units(units: Any, hdu: int | str | None, path: Path) -> list[Any]:
    """The tables of a file, or the one that was asked for."""
    if hdu is not None:
        try:
            units = [units[hdu]]
        except (KeyError, IndexError):
            names = ", ".join(f"{k} ({unit.name})" for k, unit in enumerate(units))
            raise InputError(f"{path} has no hdu {hdu!r}. Choose from: {names}.") from None
    tables = [unit for unit in units if not unit.is_image]
    if not tables and hdu is not None and not units[0].header.get("NAXIS", 0):
        raise InputError(f"hdu {hdu!r} of {path} is only a header. Leave 'hdu' out, or choose a later one.")
    if not tables and any(unit.header.get("NAXIS", 0) for unit in units):
        raise InputError(f"{path} is a flat FITS image, and a table is needed. Check that it is the right file.")
    if not tables:
        raise InputError(f"{path} holds no table; it may be truncated. Copy it again.")
    return tables


def column_number(column: int | str, names: Sequence[str], path: Path | str) -> int:
    """The place of a column that is given by its name, in any letter case, or by its number from 0."""
    lowered = [name.lower() for name in names]
    if isinstance(column, str) and column.strip().lower() in lowered:
        return lowered.index(column.strip().lower())
    if str(column).isdecimal() and int(column) < len(names):
        return int(column)
    raise InputError(f"{path} has no column {column!r}. Choose from: {listing(names)}.")


def listing(names: Sequence[str]) -> str:
    """Columns as a message shows them."""
    return ", ".join(f"{k} ({name})" if name else str(k) for k, name in enumerate(names))
