"""The keys that say where a spectrum is, and what it holds."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...spectra.channels import SACC_KINDS
from ..sections import Section
from ..values import Column, Source, SpectrumUnit, as_list

_REVERSED_KINDS = ("et", "bt", "be")  # which differ from TE, TB and EB only between two channels
# What Cobaya's dicts of spectra hold besides, so that one of them can be given as it is.
_IGNORED_KEYS = ("ell", "pp", "tp", "ep", "pt", "pe", *_REVERSED_KINDS)


def _is_tracer_key(key: Any) -> bool:
    """Whether a key is a kind such as "00" or a label such as "a x b 0e", neither of which can name a field."""
    if key == 0:
        raise ValueError("a key is the number 0. For the spectrum of two fields of spin 0, write '00' in quotes.")
    return str(key).lower() in SACC_KINDS or " x " in str(key)


def _spectrum_form(value: Any) -> str:
    return str(value).lower().replace("_", "")


class SpectrumFile(Section):
    """Where to find spectra, and what the numbers mean if the file does not tell."""

    file: Source = None
    column: Column | None = None
    columns: Annotated[list[str], BeforeValidator(as_list)] | None = None
    holds: Annotated[Literal["dl", "cl"], BeforeValidator(_spectrum_form)] | None = None
    unit: SpectrumUnit = None
    hdu: Column | None = None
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
        keys = {}
        others = {}
        for key, item in value.items():
            if _is_tracer_key(key):
                is_label = " " in str(key)  # a label keeps the letter case of its channels' names
                others[key if is_label else str(key).lower()] = item
            elif key not in _IGNORED_KEYS:
                keys[key] = item
        if others:
            keys["others"] = others
        return keys


class Fiducial(SpectrumFile):
    """Fiducial spectra: a table, arrays, or the parameters for CAMB that differ from Planck's."""

    one_of = ("file", "camb", "tt")
    camb: dict[str, Any] | None = None


class PairFiducial(Fiducial):
    """The fiducial spectra of one pair of channels, whose TE and ET may differ."""

    et: Source = None
    bt: Source = None
    be: Source = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        keys = super().expand(value)
        if not isinstance(value, Mapping):
            return keys
        return keys | {kind: value[kind] for kind in _REVERSED_KINDS if kind in value}
