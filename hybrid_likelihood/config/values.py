"""The kinds of value that settings take, and the spellings that each accepts.

The functions here run before or after pydantic's own checks. They raise ValueError, to which `sections.parse` adds
the key.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from ..errors import InputError
from ..io.maps.map_header import MOST_NSIDE
from ..io.units import IN_UK, is_inverse, unit_name
from ..sphere.frames import frame_name
from ..sphere.pixels.values import LARGEST_VALUE

MAX_LMAX = 8192


def lower_case(value: Any) -> Any:
    """Text in lower case, without the space around it. Any other value is unchanged."""
    return value.strip().lower() if isinstance(value, str) else value


def is_word(value: Any, word: str) -> bool:
    """Whether a value is this word, in any letter case."""
    return isinstance(value, str) and lower_case(value) == word


def auto_as_none(value: Any) -> Any:
    """None for the word auto. Any other value is unchanged."""
    return None if is_word(value, "auto") else value


def as_list(value: Any) -> Any:
    """A list, for a setting that may be one item or several."""
    return list(value) if isinstance(value, list | tuple) else [value]


def is_file_list(value: Any) -> bool:
    """Whether a value is a list of one or more paths."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(item, str | os.PathLike) for item in value)


def refuse_blank(value: Any) -> None:
    """Refuse a mapping whose keys were all left without a value, which must not pass for 'none'."""
    if isinstance(value, Mapping) and value and all(item is None for item in value.values()):
        raise ValueError(f"{next(iter(value))} has no value. Give one, or write 'none' in the place of the key.")


def _refuse_quantity(value: Any) -> None:
    """Refuse an astropy Quantity, which would lose its unit and be read in the one that its key has."""
    parts = value[:3] if isinstance(value, list | tuple) else [value]  # a list may be of T, Q and U, or of all pixels
    units = [str(part.unit) for part in parts if getattr(part, "unit", None) is not None]
    if any(unit not in ("", "ct") for unit in units):
        raise ValueError(f"it has the unit '{units[0]}'. Give plain numbers in this key's own unit, as by to_value.")


def _plain_number(value: Any) -> Any:
    _refuse_quantity(value)
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number. Give one.")
    return value.item() if isinstance(value, np.generic) else value


def _fits_single_precision(value: float) -> float:
    """Refuse a number so large or small that variances and their products would overflow single precision."""
    if value and not 1 / LARGEST_VALUE <= abs(value) <= LARGEST_VALUE:
        raise ValueError(f"{value:g} is out of range. Give a size from {1 / LARGEST_VALUE:g} to {LARGEST_VALUE:g}.")
    return value


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _file_or_array(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    _refuse_quantity(value)
    try:
        array = np.asanyarray(value.value if hasattr(value, "unit") else value)
    except ValueError:  # rows of unequal lengths
        array = None
    if array is None or array.ndim == 0 or array.dtype.kind not in "biuf":
        raise ValueError(f"{value!r:.60} is neither a file's name nor an array of real numbers. Give one of those.")
    return array


def _files_or_array(value: Any) -> Any:
    if not is_file_list(value):
        return _file_or_array(value)
    names = [os.fspath(path) for path in value]
    return names if len(names) > 1 else names[0]


def _unit(value: Any) -> Any:
    """The standard name of a unit, which may be written squared."""
    return None if value is None else unit_name(str(value), (1, 2))


def _noise_unit(value: Any) -> Any:
    """The standard name of the unit of a variance or of an inverse variance."""
    if is_inverse(str(value)):
        return f"({unit_name(str(value), (-2,))})^-2"
    return _unit(value)


def _spectrum_unit(value: Any) -> Any:
    if is_word(value, "dimensionless"):
        return "dimensionless"
    name = _unit(value)
    if name is not None and name not in IN_UK:
        raise InputError(f"'{value}' is not of CMB temperature. Give K, mK, uK or dimensionless.")
    return name


def _frame(value: Any) -> Any:
    return frame_name(str(value)) or value


def _ordering(value: Any) -> Any:
    return "nested" if is_word(value, "nest") else lower_case(value)


# Numbers
Integer = Annotated[int, BeforeValidator(_plain_number)]
RealNumber = Annotated[
    float, BeforeValidator(_plain_number), Field(allow_inf_nan=False), AfterValidator(_fits_single_precision)
]
NonNegative = Annotated[
    float, BeforeValidator(_plain_number), Field(ge=0, allow_inf_nan=False), AfterValidator(_fits_single_precision)
]
Positive = Annotated[NonNegative, Field(gt=0)]
Share = Annotated[NonNegative, Field(gt=0, le=1)]
Multipole = Annotated[Integer, Field(ge=2, le=MAX_LMAX)]
SignalLmax = Annotated[Integer, Field(ge=2, le=4 * MOST_NSIDE)]
Nside = Annotated[Integer, Field(ge=1, le=MOST_NSIDE)]

# Where data are
Source = Annotated[Any, BeforeValidator(_file_or_array)]
Sources = Annotated[Any, BeforeValidator(_files_or_array)]
PathText = Annotated[str, BeforeValidator(_path_as_text)]  # or a file, or a pattern of files
Column = Integer | str
Columns = Annotated[list[Integer | str], BeforeValidator(as_list), Field(min_length=1)]

# What they mean
Unit = Annotated[str | None, BeforeValidator(_unit)]
NoiseUnit = Annotated[str | None, BeforeValidator(_noise_unit)]
SpectrumUnit = Annotated[str | None, BeforeValidator(_spectrum_unit)]
Frame = Annotated[Literal["galactic", "ecliptic", "equatorial"], BeforeValidator(_frame)]
Ordering = Annotated[Literal["ring", "nested"], BeforeValidator(_ordering)]
