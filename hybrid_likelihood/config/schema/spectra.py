"""The keys that say where a spectrum is, and what it holds."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...spectra.channels import SACC_KINDS
from ..sections import Section
from ..values import (
    Source,
    SpectrumUnit,
    Whole,
    listed,
)

_TURNED = ("et", "bt", "be")  # which differ from TE, TB and EB only between two channels


def _is_other(key: Any) -> bool:
    if key == 0:
        raise ValueError("a key is the number 0. For the spectrum of two fields of spin 0, write '00' in quotes.")
    return str(key).lower() in SACC_KINDS or " x " in str(key)


class SpectrumFile(Section):
    """Where to find spectra, and what the numbers mean if the file does not tell."""

    file: Source = None
    column: Whole | str | None = None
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
