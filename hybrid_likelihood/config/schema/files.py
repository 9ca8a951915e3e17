"""The keys that say where a map, a mask or a spectrum is, and what it holds."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ...model.channels import SACC_KINDS
from ..sections import Section, Split, is_split
from ..values import (
    Amount,
    Columns,
    Frame,
    Ordering,
    Share,
    Source,
    Sources,
    SpectrumUnit,
    Whole,
    is_file_list,
    is_word,
    listed,
    lower,
)

_TURNED = ("et", "bt", "be")  # which differ from TE, TB and EB only between two channels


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


def _is_other(key: Any) -> bool:
    if key == 0:
        raise ValueError("a key is the number 0. For the spectrum of two fields of spin 0, write '00' in quotes.")
    return str(key).lower() in SACC_KINDS or " x " in str(key)


class SpectrumFile(Section):
    """Where to find spectra, and what the numbers mean if the file does not tell."""

    file: Source = None
    columns: Annotated[list[str], BeforeValidator(listed)] | None = None
    holds: Annotated[Literal["dl", "cl"], BeforeValidator(lambda v: str(v).lower().replace("_", ""))] | None = None
    unit: SpectrumUnit = None
    hdu: Whole | str | None = None
    tt: Source = None
    te: Source = None
    ee: Source = None
    bb: Source = None
    tb: Source = None
    eb: Source = None
    others: dict[str, Source] = Field(default_factory=dict)  # what is given under such keys as "00" and "a x b 0e"

    @classmethod
    def expand(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return {"file": value}
        others = {str(k).lower() if " " not in str(k) else k: v for k, v in value.items() if _is_other(k)}
        unused = ("ell", *_TURNED, "pp", "tp", "ep", "pt", "pe")  # Cobaya's
        kept = {k: v for k, v in value.items() if k not in unused and not _is_other(k)}
        return kept | ({"others": others} if others else {})


class Fiducial(SpectrumFile):
    one_of = ("file", "camb", "tt")
    camb: dict[str, Any] | None = None


class PairFiducial(Fiducial):
    et: Source = None
    bt: Source = None
    be: Source = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        kept = {k: value[k] for k in _TURNED if k in value} if isinstance(value, Mapping) else {}
        return {**super().expand(value), **kept}
