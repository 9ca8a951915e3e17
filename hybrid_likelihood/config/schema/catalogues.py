"""The keys of a catalogue of objects."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from ..sections import Section
from ..values import Column, Folder, Frame, Signed


def _angle_unit(value: Any) -> Any:
    return str(value).strip().lower()[:3]


class Catalogue(Section):
    """A table of objects. Columns with the usual names need not be named."""

    file: Folder
    hdu: Column | None = None
    lon: Column | None = None
    lat: Column | None = None
    coordinates: Frame | None = None
    unit: Annotated[Literal["deg", "rad"], BeforeValidator(_angle_unit)] | None = None
    weight: Column | None = None
    e1: Column | None = None
    e2: Column | None = None
    select: dict[str, tuple[Signed, Signed]] = {}  # noqa: RUF012  (pydantic copies it)

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return {"file": value}
        if not isinstance(value, Mapping) or not {"ra", "dec"} & {str(key).lower() for key in value}:
            return value
        names = {"ra": "lon", "dec": "lat"}
        return {"coordinates": "equatorial"} | {names.get(str(key).lower(), key): item for key, item in value.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for first, second in (("lon", "lat"), ("e1", "e2")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise ValueError(f"only one of {first} and {second} is named. Name both, or neither.")
        for name, (low, high) in self.select.items():
            if low >= high:
                raise ValueError(f"select: {name} is [{low:g}, {high:g}]. Give the lower end first.")
        return self
