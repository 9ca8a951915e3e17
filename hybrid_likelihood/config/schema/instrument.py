"""The keys of a map's beam and frequency."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..sections import Section
from ..values import Column, NonNegative, Source, is_word, lower_case, refuse_blank

# Other words for the two things that a beam's table may hold: b_l, or its square w_l.
_BEAM_FORMS = {"beam": "bl", "amplitude": "bl", "window": "wl", "bl^2": "wl", "bl2": "wl"}
_GIGAHERTZ = re.compile(r"\s*(?P<number>[\d.]+)\s*(ghz)?\s*", re.I)


def _beam_form(value: Any) -> Any:
    word = str(value).strip().lower().replace("_", "")
    return _BEAM_FORMS.get(word, word)


class Beam(Section):
    """A Gaussian beam, a table of its transfer function, or the word none."""

    one_of = ("fwhm_arcmin", "file")
    fwhm_arcmin: NonNegative | None = None
    file: Source = None
    column: Column | None = None
    holds: Annotated[Literal["bl", "wl"], BeforeValidator(_beam_form)] | None = None
    hdu: Column | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        refuse_blank(value)
        if isinstance(value, int | float):
            raise ValueError(f"{value} has no unit. Write {{fwhm_arcmin: {value}}} if that is meant.")
        if is_word(value, "none"):
            return {}
        return value if isinstance(value, Mapping) else {"file": value}


class Frequency(Section):
    """A frequency in GHz, a table of a bandpass, or both."""

    GHz: Annotated[NonNegative, Field(gt=0, le=1e4)] | None = None
    file: Source = None
    hdu: Column | None = None
    column: Column | None = None
    response: Annotated[Literal["radiance", "rj"], BeforeValidator(lower_case)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            return value
        if isinstance(value, int | float | np.number):
            return {"GHz": value}
        match = _GIGAHERTZ.fullmatch(value) if isinstance(value, str) else None
        return {"GHz": match["number"]} if match else {"file": value}
