"""The keys of a catalogue of objects."""

import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...io.cells import parse_number
from ...io.units import angle_unit
from ..sections import Section
from ..values import Column, Columns, Frame, PathText, as_list

_EQUATORIAL_KEYS = {"ra": "lon", "dec": "lat"}


def _position_units(value: Any) -> list[str]:
    """The units of lon and of lat, from one unit for both columns or one for each."""
    units = [angle_unit(str(text)) for text in as_list(value)]
    if len(units) not in (1, 2) or None in units:
        raise ValueError(
            f"{value!r:.60} will not do. Give deg, rad, hours, arcmin or arcsec, or two as in [hours, deg]."
        )
    if units == ["hours"]:
        return ["hours", "deg"]
    return [str(units[0]), str(units[-1])]


def _rule_value(value: Any) -> int | float | str:
    """One value of a rule. An integer stays one, so that it is compared exactly, and text stays text."""
    if isinstance(value, np.generic):
        value = value.item()
    is_nan = isinstance(value, float) and math.isnan(value)
    if is_nan or not isinstance(value, int | float | str):
        raise ValueError(
            f"{value!r:.60} is not a value. Give a number, true, false or a word, or a range as [0.2, 0.4]."
        )
    return value


def _rule(value: Any) -> Any:
    """A rule of `select`: a value to keep, a range of numbers as a tuple, or a list of words."""
    if not isinstance(value, list | tuple | np.ndarray):
        return _rule_value(value)
    values = [_rule_value(item) for item in value]
    if values and all(isinstance(item, str) for item in values):
        return values
    ends = [parse_number(item) if isinstance(item, str) else item for item in values]
    numbers = [end for end in ends if end is not None]
    is_two_numbers = len(values) == 2 and len(numbers) == 2
    if not is_two_numbers or numbers[0] >= numbers[1]:
        raise ValueError(
            f"{values!r:.60} is not a range. Give the lower end first, and the upper end is left out: to keep only 0, "
            "write 0 or [0, 1]."
        )
    return tuple(numbers)


class Catalogue(Section):
    """A table of objects. Columns with the usual names need not be named."""

    file: PathText | Annotated[list[PathText], Field(min_length=1)]
    hdu: Column | None = None
    lon: Column | None = None
    lat: Column | None = None
    coordinates: Frame | None = None
    unit: Annotated[list[str], BeforeValidator(_position_units)] | None = None  # of lon and of lat
    weight: Column | None = None
    e1: Column | None = None
    e2: Column | None = None
    select: dict[Column, Annotated[Any, BeforeValidator(_rule)]] = Field(default_factory=dict)
    drop_missing: Columns | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str | os.PathLike | list | tuple):
            return {"file": value}
        if isinstance(value, Mapping) and any(str(key).lower() in _EQUATORIAL_KEYS for key in value):
            keys = {_EQUATORIAL_KEYS.get(str(key).lower(), key): item for key, item in value.items()}
            return {"coordinates": "equatorial"} | keys
        return value

    @model_validator(mode="after")
    def _columns_come_in_pairs(self) -> Self:
        for first, second in (("lon", "lat"), ("e1", "e2")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise ValueError(f"only one of {first} and {second} is named. Name both, or neither.")
        return self
