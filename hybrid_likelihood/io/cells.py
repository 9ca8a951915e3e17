"""What the cells and the column names of any table mean."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..arrays import Array
from ..errors import InputError

# The names of the columns that a table runs along. They match in any letter case.
MULTIPOLE = r"ls?|ells?|el|multipoles?([_ ]?(moment|l))?"
FREQUENCY = r"(f|nu|\u03bd|freqs?|frequency|frequencies|wavenumber)([_ ]?([kgmt]?hz|icm|invcm))?|[gmt]?hz"
WAVELENGTH = r"(wavelength|lambda|\u03bb)([_ ]?[cmun]?m)?"
REDSHIFT = r"z([_ ]?[a-z]+)?|redshift"
ANGLE = r"(theta|\u03b8|angle|radius|r)([_ ]?(deg|rad|arcmin|arcsec))?|deg|arcmin|arcsec"
_POSITION = r"_?(ra|dec?|[ge]?lon|[ge]?lat)(_?(j2000|icrs|deg|rad|h|hours?))?"
AXIS = "|".join([MULTIPOLE, FREQUENCY, WAVELENGTH, REDSHIFT, ANGLE, _POSITION])

_MISSING = re.compile(r"|-+|\?|nan|n/?a|null|none|#n/a", re.I)
_PLAIN_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")  # the typographic minus, and full-width forms
# Fortran writes a D for the E, and leaves the letter out before an exponent of three digits.
_FORTRAN = re.compile(r"(?P<mantissa>[-+]?(?:\d+\.?\d*|\.\d+))(?:[dD]|(?=[-+]\d{3}$))(?P<exponent>[-+]?\d+)")
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[-+]?)(?P<whole>\d{1,3})[ :hd\u00b0] ?"
    r"(?P<minutes>[0-5]\d)[ :m'] ?"
    r"(?P<seconds>[0-6]\d(?:\.\d*)?)[s\"]?"
)
# A name and then a unit in brackets. Round brackets around l, z or nu give a function's argument, as in n(z).
_NAME_AND_UNIT = re.compile(r"(?P<name>.*?)\s*(?:\[(?P<in_square>.*)\]|\((?!(?:l|ell|z|nu)\))(?P<in_round>.*)\))")


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some columns of a run of rows.

    Each column is a masked array of numbers, booleans or strings, whose blank cells are masked.
    """

    columns: dict[int, np.ma.MaskedArray]  # by the column's number
    lines: Array | None = None  # of each row in a text file, from 1


def is_named(name: str, pattern: str) -> bool:
    """Whether a column's whole name fits a pattern, in any letter case."""
    return re.fullmatch(pattern, name, re.I) is not None


def name_and_unit(heading: str) -> tuple[str, str]:
    """The parts of a heading such as "ra [h]", "nu (GHz)" or "nu/THz". In "n(z)" and "dN/dz" there is no unit."""
    heading = unicodedata.normalize("NFKC", heading.replace("\u00b2", "^2")).strip()
    heading = re.sub(r"^\d+:", "", heading)  # CLASS numbers its columns
    match = _NAME_AND_UNIT.fullmatch(heading)
    if match:
        unit = match["in_square"] or match["in_round"] or ""
        return match["name"], unit.strip()
    name, _, unit = heading.partition("/")
    if is_named(name.strip(), AXIS):
        return name.strip(), unit.strip()
    return heading, ""


def astropy_units(description: str, path: Path) -> dict[str, str]:
    """Each column's unit, from the YAML that astropy writes into ECSV, Parquet and HDF5. Its tags are not run."""
    try:
        columns = yaml.load(description, yaml.BaseLoader)["datatype"]
        return {column["name"]: column["unit"] for column in columns if isinstance(column.get("unit"), str)}
    except (yaml.YAMLError, RecursionError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} has a damaged description of its columns ({error}). Save it again.") from None


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, or a usual word for a blank."""
    return _MISSING.fullmatch(cell.strip()) is not None


def parse_number(cell: str) -> int | float | None:
    """The number that a cell holds, if any. Whole numbers are exact, and Fortran's 1.0D-03 and 1.0-100 are read."""
    cell = cell.strip(" \t'\"")
    if not cell.isascii():
        cell = cell.translate(_PLAIN_SIGNS)
    if re.fullmatch(r"[-+]?\d{1,20}", cell):
        return int(cell)
    fortran = _FORTRAN.fullmatch(cell)
    if fortran:
        cell = f"{fortran['mantissa']}e{fortran['exponent']}"
    try:
        return float(cell)
    except ValueError:
        return None


def parse_sexagesimal(cell: str) -> float | None:
    """The hours or degrees of a cell such as "12:30:00.5", "-00 30 00" or "12h30m00s"."""
    parts = _SEXAGESIMAL.fullmatch(cell.strip().replace("\u2212", "-"))
    if parts is None:
        return None
    size = int(parts["whole"]) + int(parts["minutes"]) / 60 + float(parts["seconds"]) / 3600
    return -size if parts["sign"] == "-" else size


def holds_text(column: np.ma.MaskedArray) -> bool:
    return column.dtype.kind == "O"


def as_floats(column: np.ma.MaskedArray) -> Array:
    """A column's numbers, with NaN where a cell is blank or holds no number."""
    try:
        values = column.data.astype(float)
    except ValueError:
        values = np.array([parse_number(cell) for cell in column.data], float)
    return np.where(np.ma.getmaskarray(column), np.nan, values)


def _plain_text(cell: Any) -> str:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.strip()


def masked_column(values: Any, is_blank: Any = False) -> np.ma.MaskedArray:
    """A column for a `Chunk`, masked where `is_blank` says so, and where a cell is NaN or an empty string.

    Strings of any type become Python's, without their padding.
    """
    values = np.asarray(values)
    if values.dtype.kind not in "biuf":
        values = np.array([_plain_text(cell) for cell in values], object)
        is_blank = is_blank | (values == "")
    elif values.dtype.kind == "f":
        is_blank = is_blank | np.isnan(values)
    return np.ma.MaskedArray(values, np.zeros(len(values), bool) | is_blank)


def from_series(series: Any) -> np.ma.MaskedArray:
    """A column for a `Chunk`, from a pandas Series. Whole numbers stay exact beside blanks."""
    dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
    if dtype.kind in "biuf":
        return masked_column(series.to_numpy(dtype, na_value=dtype.type(0)), series.isna().to_numpy())
    return masked_column(series.to_numpy(object, na_value=""))
