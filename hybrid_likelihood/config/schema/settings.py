"""The top-level keys of an experiment, and those of its estimators."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from ...model.analysis import TOLERANCE, ProbeChoice
from ..sections import Section
from ..values import (
    MAX_LMAX,
    Frame,
    Integer,
    Multipole,
    NonNegative,
    Nside,
    Positive,
    Share,
    SignalLmax,
    Source,
    as_list,
    auto_as_none,
    is_word,
    lower_case,
)
from .files import MapFile, Masks
from .maps import Fields, Map
from .spectra import Fiducial, PairFiducial

MOST_QML_LMAX = 2000
MOST_MAPS = 32


class Qml(Section):
    lmax: Annotated[Integer, Field(ge=2, le=MOST_QML_LMAX)] | None = None
    mask: Masks = Field(default_factory=list)
    mask_threshold: Share = 0.9
    enabled: bool = True

    @classmethod
    def expand(cls, value: Any) -> Any:
        if is_word(value, "none"):
            return {"enabled": False}
        return {"enabled": value} if isinstance(value, bool | str) else value


class Weight(MapFile):
    one_of = ("equal", "wmap", "apodised_deg", "inverse_variance", "compensated", "pure_b", "file")
    equal: bool = False
    wmap: bool = False
    apodised_deg: Annotated[NonNegative, Field(gt=0, le=90)] | None = None
    inverse_variance: NonNegative | None = None
    compensated: tuple[Multipole, Multipole] | None = None
    pure_b: tuple[Multipole, Multipole] | None = None
    purify: bool = False
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    name: Annotated[str, Field(min_length=1, max_length=80)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str) and "." not in value:
            if lower_case(value) not in ("equal", "wmap"):
                raise ValueError(
                    f"'{value}' is not a weight. Give equal, wmap, {{apodised_deg: 2}}, {{inverse_variance: 0.5}} "
                    "or a file."
                )
            return {lower_case(value): True}
        if isinstance(value, Mapping):
            bare_names = {key: True for key in ("equal", "wmap") if key in value and value[key] is None}
            return {**value, **bare_names}
        return super().expand(value)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if all(getattr(self, key) is None or getattr(self, key) is False for key in self.one_of):
            raise ValueError(f"the weight has no kind. Add one of: {', '.join(self.one_of)}.")
        if self.lmin and self.lmax and self.lmin > self.lmax:
            raise ValueError(f"lmin is {self.lmin}, above lmax = {self.lmax}. Swap them.")
        for key, span in (("compensated", self.compensated), ("pure_b", self.pure_b)):
            if span and span[0] > span[1]:
                raise ValueError(f"{key} is {list(span)}. Give the lower multipole first.")
        return self


def _bins(value: Any) -> Any:
    if value is None or is_word(value, "auto"):
        return None
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    are_whole = not isinstance(value, bool) and (numbers == numbers.round()).all()
    if are_whole and (np.abs(numbers) <= MAX_LMAX + 1).all():
        if numbers.ndim == 0 and numbers >= 1:
            return int(numbers)
        if numbers.ndim == 1 and len(numbers) > 1 and np.diff(np.r_[1, numbers]).min() > 0:
            return tuple(int(edge) for edge in numbers)
    raise ValueError(
        f"{value!r:.80} will not do. Give auto, a whole width from 1 up, or rising whole edges from 2 up, with none "
        f"above {MAX_LMAX + 1}."
    )


def _weights(value: Any) -> Any:
    if is_word(value, "auto"):
        return None
    return [] if is_word(value, "none") else as_list(value)


def _text_keys(value: Any) -> Any:
    return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else value


RangeTable = Annotated[dict[str, Any], BeforeValidator(_text_keys)]


class ForecastOptions(Section):
    parameters: Annotated[list[str], BeforeValidator(as_list)] | None = None
    priors: dict[str, Positive] = Field(default_factory=dict)
    steps: dict[str, Positive] = Field(default_factory=dict)
    step_scale: Positive = 1.0
    spectra: Annotated[list[str], BeforeValidator(as_list)] | None = None
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    ranges: RangeTable | None = None
    point_sources: bool | str | None = None
    foregrounds: dict[str, Any] = Field(default_factory=dict)
    beam_modes: Source = None
    instrument: Any = None


def _probes(value: Any) -> Any:
    if lower_case(value) == "fits":
        raise ValueError("'fits' is no longer a choice. Remove this key; to save time, raise 'tolerance'.")
    if lower_case(value) in (None, "auto", "none"):
        return auto_as_none(lower_case(value))
    try:
        return TypeAdapter(Annotated[Integer, Field(ge=0, le=100_000)]).validate_python(value)
    except ValidationError:
        raise ValueError(f"{value!r:.60} is not known. Give auto, none, or a whole number from 0 to 100000.") from None


def _lmin(value: Any) -> Any:
    if type(value) is int and value == 1:
        raise ValueError("spectra start at l = 2. For the dipole of a tracer of spin 0, set 'dipole: keep'.")
    return value


class Settings(Section):
    fields: Fields = "T"
    nside: Nside | None = None
    lmin: Annotated[Multipole, BeforeValidator(_lmin)] = 2
    lmax: Multipole
    ranges: RangeTable | None = None
    signal_lmax: SignalLmax | None = None
    averaged_from: Nside | None = None
    coordinates: Frame | None = None
    mask: Masks
    pair_fiducials: Annotated[dict[str, PairFiducial], BeforeValidator(_text_keys)] = Field(default_factory=dict)
    fiducial: Fiducial | None = None
    foreground_model: Any = None
    maps: Annotated[list[Map], BeforeValidator(as_list), Field(min_length=1, max_length=MOST_MAPS)]
    templates: Annotated[list[MapFile], BeforeValidator(as_list)] = Field(default_factory=list)
    dipole: Annotated[Literal["keep", "remove"], BeforeValidator(lower_case)] = "remove"
    qml: Qml | None = None
    weights: Annotated[list[Weight] | None, BeforeValidator(_weights)] = None
    bins: Annotated[Any, BeforeValidator(_bins)] = None
    auto_spectra: bool = False
    probes: Annotated[ProbeChoice, BeforeValidator(_probes)] = None
    probe_components: bool = False
    tolerance: Annotated[NonNegative, Field(ge=0.001, le=0.5)] = TOLERANCE
    forecast: ForecastOptions | None = None
