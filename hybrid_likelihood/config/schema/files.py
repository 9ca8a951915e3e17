"""The keys that say where a map or a mask is."""

import os
from collections.abc import Mapping
from itertools import zip_longest
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..sections import Section, Split, is_split
from ..values import Column, Columns, Frame, NonNegative, Ordering, Share, Sources, is_file_list, is_word, lower_case


class MapFile(Section):
    """Where to find a map, and what its header may fail to say."""

    file: Sources = None
    column: Columns | None = None
    hdu: Column | None = None
    ordering: Ordering | None = None
    coordinates: Frame | None = None
    polarisation_convention: Annotated[Literal["cosmo", "iau"], BeforeValidator(lower_case)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"file": value}


class Mask(MapFile):
    """One factor of a mask: a file, a Galactic cut, or the word none."""

    one_of = ("file", "galactic_cut_deg")
    galactic_cut_deg: Annotated[NonNegative, Field(lt=90)] | None = None
    threshold: Share = 1.0  # of a pixel's area, which a finer mask must keep for the pixel to be kept

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {} if is_word(value, "none") else super().expand(value)


def _is_list_of_masks(value: Any) -> bool:
    """Whether a value lists masks, and is not itself one that is written as a list of numbers."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], str | os.PathLike | Mapping) or np.ndim(value[0]) > 0


def _split_factors(split: Mapping[Any, Any]) -> list[dict[Any, Any]]:
    """Turn {temperature: [a, b], polarisation: c} into a list of splits: one of a and c, and one of b and none."""
    mask_lists = [masks if _is_list_of_masks(masks) else [masks] for masks in split.values()]
    return [dict(zip(split, masks, strict=True)) for masks in zip_longest(*mask_lists, fillvalue="none")]


def _mask_factors(value: Any) -> list[Any]:
    """The factors of a mask, each for every field or split into temperature and polarisation."""
    if _is_list_of_masks(value):
        return [factor for item in value for factor in _mask_factors(item)]
    if isinstance(value, Mapping) and is_file_list(value.get("file")):
        return [{**value, "file": file} for file in value["file"]]
    if is_split(value):
        return _split_factors(value)
    return [value]


Masks = Annotated[list[Split[Mask]], BeforeValidator(_mask_factors)]
