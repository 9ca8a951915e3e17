"""The kinds of value that settings take, and the spellings that each accepts."""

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

MOST_LMAX = 8192


def is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value.strip().lower() == word


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _refuse_unit(value: Any) -> None:
    """An astropy Quantity would lose its unit, and be read in the one that its key has."""
    parts = value[:3] if isinstance(value, list | tuple) else [value]
    units = [str(part.unit) for part in parts if getattr(part, "unit", None) is not None]
    if any(unit not in ("", "ct") for unit in units):
        raise ValueError(f"it has the unit '{units[0]}'. Give plain numbers in this key's own unit, as by to_value.")


def _number(value: Any) -> Any:
    _refuse_unit(value)
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number. Give one.")
    return value.item() if isinstance(value, np.generic) else value


def _in_range(value: float) -> float:
    """Variances and their products must fit into single precision."""
    if value and not 1 / LARGEST_VALUE <= abs(value) <= LARGEST_VALUE:
        raise ValueError(f"{value:g} is out of range. Give a size from {1 / LARGEST_VALUE:g} to {LARGEST_VALUE:g}.")
    return value


def _source(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    _refuse_unit(value)
    try:
        array = np.asanyarray(value.value if hasattr(value, "unit") else value)
    except ValueError:
        array = np.array(None)
    if array.ndim == 0 or array.dtype.kind not in "biuf":
        raise ValueError(f"{value!r:.60} is neither a file's name nor an array of real numbers. Give one of those.")
    return array


def is_file_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(one, str | os.PathLike) for one in value)


def _sources(value: Any) -> Any:
    if not is_file_list(value):
        return _source(value)
    return [os.fspath(one) for one in value] if len(value) > 1 else os.fspath(value[0])


def _unit(value: Any) -> Any:
    return None if value is None else unit_name(str(value), (1, 2))


def _noise_unit(value: Any) -> Any:
    return f"({unit_name(str(value), (-2,))})^-2" if is_inverse(str(value)) else _unit(value)


def _spectrum_unit(value: Any) -> Any:
    if is_word(value, "dimensionless"):
        return "dimensionless"
    if (name := _unit(value)) not in (None, *IN_UK):
        raise InputError(f"'{value}' is not of CMB temperature. Give K, mK, uK or dimensionless.")
    return name


def refuse_blank(value: Any) -> None:
    """Keys that were all left without a value must not pass for 'none'."""
    if isinstance(value, Mapping) and value and all(item is None for item in value.values()):
        raise ValueError(f"{next(iter(value))} has no value. Give one, or write 'none' in the place of the key.")


def auto_as_none(value: Any) -> Any:
    return None if is_word(value, "auto") else value


def listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


Whole = Annotated[int, BeforeValidator(_number)]
Amount = Annotated[float, BeforeValidator(_number), Field(ge=0, allow_inf_nan=False), AfterValidator(_in_range)]
Positive = Annotated[Amount, Field(gt=0)]
Signed = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False), AfterValidator(_in_range)]
Multipole = Annotated[Whole, Field(ge=2, le=MOST_LMAX)]
SignalLmax = Annotated[Whole, Field(ge=2, le=4 * MOST_NSIDE)]
Nside = Annotated[Whole, Field(ge=1, le=MOST_NSIDE)]
Source = Annotated[Any, BeforeValidator(_source)]
Folder = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]  # or a pattern
Unit = Annotated[str | None, BeforeValidator(_unit)]
Column = Whole | str
Columns = Annotated[list[Whole | str], BeforeValidator(listed), Field(min_length=1)]
Frame = Annotated[Literal["galactic", "ecliptic", "equatorial"], BeforeValidator(lambda v: frame_name(str(v)) or v)]
Ordering = Annotated[Literal["ring", "nested"], BeforeValidator(lambda v: "nested" if is_word(v, "nest") else lower(v))]
Sources = Annotated[Any, BeforeValidator(_sources)]
NoiseUnit = Annotated[str | None, BeforeValidator(_noise_unit)]
SpectrumUnit = Annotated[str | None, BeforeValidator(_spectrum_unit)]
Share = Annotated[Amount, Field(gt=0, le=1)]
