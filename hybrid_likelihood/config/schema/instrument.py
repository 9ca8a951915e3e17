"""The keys of a map's beam and frequency."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..sections import Section
from ..values import (
    Amount,
    Source,
    Whole,
    is_word,
    lower,
    refuse_blank,
)


def _beam_form(value: Any) -> Any:
    word = str(value).strip().lower().replace("_", "")
    return {"beam": "bl", "amplitude": "bl", "window": "wl", "bl^2": "wl", "bl2": "wl"}.get(word, word)


class Beam(Section):
    one_of = ("fwhm_arcmin", "file")
    fwhm_arcmin: Amount | None = None
    file: Source = None
    column: Whole | str | None = None
    holds: Annotated[Literal["bl", "wl"], BeforeValidator(_beam_form)] | None = None
    hdu: Whole | str | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        refuse_blank(value)
        if isinstance(value, int | float):
            raise ValueError(f"{value} has no unit. Write {{fwhm_arcmin: {value}}} if that is meant.")
        if is_word(value, "none"):
            return {}
        return value if isinstance(value, Mapping) else {"file": value}


class Frequency(Section):
    GHz: Annotated[Amount, Field(gt=0, le=1e4)] | None = None
    file: Source = None
    hdu: Whole | str | None = None
    column: Whole | str | None = None
    response: Annotated[Literal["radiance", "rj"], BeforeValidator(lower)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        number = re.fullmatch(r"\s*([\d.]+)\s*(ghz)?\s*", value, re.I) if isinstance(value, str) else None
        if number:
            return {"GHz": number[1]}
        if isinstance(value, Mapping):
            return value
        return {"GHz" if isinstance(value, int | float | np.number) else "file": value}
