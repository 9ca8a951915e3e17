"""The keys that say where a map or a mask is."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..sections import Section, Split, is_split
from ..values import (
    Amount,
    Columns,
    Frame,
    Ordering,
    Share,
    Sources,
    Whole,
    is_file_list,
    is_word,
    lower,
)


class MapFile(Section):
    """Where to find a map."""

    file: Sources = None
    column: Columns | None = None
    hdu: Whole | str | None = None
    ordering: Ordering | None = None
    coordinates: Frame | None = None
    polarisation_convention: Annotated[Literal["cosmo", "iau"], BeforeValidator(lower)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"file": value}


class Mask(MapFile):
    one_of = ("file", "galactic_cut_deg")
    galactic_cut_deg: Annotated[Amount, Field(lt=90)] | None = None
    threshold: Share = 1.0

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {} if is_word(value, "none") else super().expand(value)


def _is_several(value: Any) -> bool:
    """Whether a value lists masks, and is not itself one that is written as a list of numbers."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], str | os.PathLike | Mapping) or np.ndim(value[0]) > 0


def _masks(value: Any) -> list[Any]:
    """The factors of a mask, each for every field or split into temperature and polarisation."""
    if _is_several(value):
        return [factor for item in value for factor in _masks(item)]
    if isinstance(value, Mapping) and is_file_list(value.get("file")):
        return [{**value, "file": file} for file in value["file"]]
    if is_split(value) and any(map(_is_several, value.values())):
        lists = {key: item if _is_several(item) else [item] for key, item in value.items()}
        count = max(map(len, lists.values()))
        return [{key: items[k] if k < len(items) else "none" for key, items in lists.items()} for k in range(count)]
    return [value]


Masks = Annotated[list[Split[Mask]], BeforeValidator(_masks)]
