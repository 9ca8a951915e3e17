"""The keys of an experiment, and the values that each may take."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ..io.map_file import MOST_NSIDE
from ..io.units import unit_name
from ..model.analysis import TOLERANCE
from ..model.channels import check_name
from ..sphere.frames import frame_name
from .sections import Section, Split, is_split

MOST_LMAX, MOST_QML_LMAX, MOST_MAPS = 8192, 200, 32


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value.strip().lower() == word


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number. Give one.")
    return value.item() if isinstance(value, np.generic) else value


def _source(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    try:
        array = np.asanyarray(value)
    except ValueError:
        array = np.array(None)
    if array.ndim == 0 or array.dtype.kind not in "biuf":
        raise ValueError(f"{value!r:.60} is neither a file's name nor an array of real numbers. Give one of those.")
    return array


def _unit(value: Any) -> Any:
    text = str(value)
    return None if value is None else unit_name(text, 2 if "2" in text else 1)


def _auto(value: Any) -> Any:
    return None if _is(value, "auto") else value


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


Whole = Annotated[int, BeforeValidator(_number)]
Amount = Annotated[float, BeforeValidator(_number), Field(ge=0, allow_inf_nan=False)]
Multipole = Annotated[Whole, Field(ge=2, le=MOST_LMAX)]
SignalLmax = Annotated[Whole, Field(ge=2, le=4 * MOST_NSIDE)]
Nside = Annotated[Whole, Field(ge=1, le=MOST_NSIDE)]
Source = Annotated[Any, BeforeValidator(_source)]
Unit = Annotated[str | None, BeforeValidator(_unit)]
Columns = Annotated[list[Whole | str], BeforeValidator(_listed), Field(min_length=1)]
Frame = Annotated[Literal["galactic", "ecliptic", "equatorial"], BeforeValidator(lambda v: frame_name(str(v)) or v)]
Ordering = Annotated[Literal["ring", "nested"], BeforeValidator(lambda v: "nested" if _is(v, "nest") else _lower(v))]


class MapFile(Section):
    """Where to find a HEALPix map."""

    file: Source = None
    column: Columns | None = None
    hdu: Whole | str | None = None
    ordering: Ordering | None = None
    coordinates: Frame | None = None
    polarisation_convention: Annotated[Literal["cosmo", "iau"], BeforeValidator(_lower)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"file": value}


class Mask(MapFile):
    one_of = ("file", "galactic_cut_deg")
    galactic_cut_deg: Annotated[Amount, Field(lt=90)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {} if _is(value, "none") else super().expand(value)


def _is_several(value: Any) -> bool:
    """Whether a value lists masks, and is not itself one that is written as a list of numbers."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], str | os.PathLike | Mapping) or np.ndim(value[0]) > 0


def _masks(value: Any) -> list[Any]:
    """The factors of a mask, each for every field or split into temperature and polarisation."""
    if _is_several(value):
        return [factor for item in value for factor in _masks(item)]
    if is_split(value) and any(map(_is_several, value.values())):
        lists = {key: item if _is_several(item) else [item] for key, item in value.items()}
        count = max(map(len, lists.values()))
        return [{key: items[k] if k < len(items) else "none" for key, items in lists.items()} for k in range(count)]
    return [value]


Masks = Annotated[list[Split[Mask]], BeforeValidator(_masks)]


class SpectrumFile(Section):
    """Where to find spectra, and what the numbers mean if the file does not tell."""

    file: Source = None
    columns: Annotated[list[str], BeforeValidator(_listed)] | None = None
    holds: Annotated[Literal["dl", "cl"], BeforeValidator(lambda v: str(v).lower().replace("_", ""))] | None = None
    unit: Unit = None
    hdu: Whole | str | None = None
    tt: Source = None
    te: Source = None
    ee: Source = None
    bb: Source = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return {"file": value}
        return {k: v for k, v in value.items() if k not in ("ell", "et", "pp", "tp", "ep", "pt", "pe")}  # Cobaya's


class Fiducial(SpectrumFile):
    one_of = ("file", "camb", "tt")
    camb: dict[str, Any] | None = None


class PairFiducial(Fiducial):
    et: Source = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        kept = {"et": value["et"]} if isinstance(value, Mapping) and "et" in value else {}
        return {**super().expand(value), **kept}


class Beam(Section):
    one_of = ("fwhm_arcmin", "file")
    fwhm_arcmin: Amount | None = None
    file: Source = None
    column: Whole | str | None = None
    hdu: Whole | str | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError(f"{value} has no unit. Write {{fwhm_arcmin: {value}}} if that is meant.")
        return {} if _is(value, "none") else value if isinstance(value, Mapping) else {"file": value}


class Noise(Section):
    one_of = ("rms", "uK_arcmin", "variance", "auto")
    rms: Amount | None = None
    uK_arcmin: Amount | None = None
    hits: MapFile | None = None
    variance: MapFile | None = None
    spectrum: SpectrumFile | None = None
    covariance: MapFile | None = None
    unit: Unit = None
    auto: bool = False

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError(
                f"{value} has no unit. Write {{rms: {value}}} for uK in a pixel, or {{uK_arcmin: {value}}}."
            )
        return {} if _is(value, "none") else {"auto": True} if _is(value, "auto") else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        has_level = self.rms is not None or self.uK_arcmin is not None or self.auto
        if self.hits is not None and not has_level and (self.spectrum is None or self.variance is not None):
            raise ValueError("hits needs a level. Add rms, uK_arcmin, spectrum or 'auto: true'.")
        if self.auto and (self.spectrum is not None or self.covariance is not None):
            raise ValueError("auto measures all the noise. Remove spectrum and covariance.")
        if self.unit is not None and self.variance is None and self.covariance is None:
            raise ValueError("unit is that of a variance or covariance file, and rms is always in uK. Remove it.")
        return self


class Observed(MapFile):
    """A map of the sky, with its instrument."""

    unit: Unit = None
    beam: Split[Beam] | None = None
    pixel_window: bool = True
    noise: Split[Noise] | None = None


class LowResolution(Observed):
    nside: Nside | None = None
    signal_lmax: SignalLmax | None = None


class Frequency(Section):
    one_of = ("GHz", "file")
    GHz: Annotated[Amount, Field(gt=0, le=1e4)] | None = None
    file: Source = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return (
            value if isinstance(value, Mapping) else {"file" if isinstance(value, str | os.PathLike) else "GHz": value}
        )


def _channel(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise ValueError(f"{value!r:.60} is not a name. Give one such as 143, in quotes if YAML reads it otherwise.")
    check_name(name := str(value).strip())
    return name


class Map(Observed):
    channel: Annotated[str, BeforeValidator(_channel)] | None = None
    mask: Masks = Field(default_factory=list)
    frequency: Frequency | None = None
    low_resolution: LowResolution | None = None


class Qml(Section):
    lmax: Annotated[Whole, Field(ge=2, le=MOST_QML_LMAX)] | None = None
    mask: Masks = Field(default_factory=list)
    enabled: bool = True

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"enabled": False if _is(value, "none") else value} if isinstance(value, bool | str) else value


class Weight(MapFile):
    one_of = ("equal", "wmap", "apodised_deg", "inverse_variance", "compensated", "file")
    equal: bool = False
    wmap: bool = False
    apodised_deg: Annotated[Amount, Field(gt=0, le=90)] | None = None
    inverse_variance: Amount | None = None
    compensated: tuple[Multipole, Multipole] | None = None
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    name: Annotated[str, Field(min_length=1, max_length=80)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str) and "." not in value:
            if _lower(value) not in ("equal", "wmap"):
                raise ValueError(
                    f"'{value}' is not a weight. Give equal, wmap, {{apodised_deg: 2}}, {{inverse_variance: 0.5}} "
                    "or a file."
                )
            return {_lower(value): True}
        if isinstance(value, Mapping):
            return {k: True if v is None and k in ("equal", "wmap") else v for k, v in value.items()}
        return super().expand(value)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if all(getattr(self, key) is None or getattr(self, key) is False for key in self.one_of):
            raise ValueError(f"the weight has no kind. Add one of: {', '.join(self.one_of)}.")
        if self.lmin and self.lmax and self.lmin > self.lmax:
            raise ValueError(f"lmin is {self.lmin}, above lmax = {self.lmax}. Swap them.")
        if self.compensated and self.compensated[0] > self.compensated[1]:
            raise ValueError(f"compensated is {list(self.compensated)}. Give the lower multipole first.")
        return self


def _bins(value: Any) -> Any:
    if value is None or _is(value, "auto"):
        return None
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not isinstance(value, bool) and np.isfinite(numbers).all() and (numbers == numbers.round()).all():
        if numbers.ndim == 0 and numbers >= 1:
            return int(numbers)
        if numbers.ndim == 1 and len(numbers) > 1 and np.diff(np.r_[1, numbers]).min() > 0:
            return tuple(int(edge) for edge in numbers)
    raise ValueError(f"{value!r:.80} will not do. Give auto, a whole width from 1 up, or rising whole edges from 2 up.")


def _weights(value: Any) -> Any:
    return None if _is(value, "auto") else [] if _is(value, "none") else _listed(value)


def _fields(value: Any) -> Any:
    return value.strip().upper().replace("I", "T") if isinstance(value, str) else value


def _text_keys(value: Any) -> Any:
    return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else value


RangeTable = Annotated[dict[str, Any], BeforeValidator(_text_keys)]


class ForecastOptions(Section):
    parameters: Annotated[list[str], BeforeValidator(_listed)] | None = None
    priors: dict[str, Annotated[Amount, Field(gt=0)]] = Field(default_factory=dict)
    steps: dict[str, Annotated[Amount, Field(gt=0)]] = Field(default_factory=dict)
    step_scale: Annotated[Amount, Field(gt=0)] = 1.0
    spectra: Annotated[list[str], BeforeValidator(_listed)] | None = None
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    ranges: RangeTable | None = None
    point_sources: bool | str | None = None
    foregrounds: dict[str, Any] = Field(default_factory=dict)
    beam_modes: Source = None


class Settings(Section):
    fields: Annotated[Literal["T", "QU", "TQU"], BeforeValidator(_fields)] = "T"
    nside: Nside | None = None
    lmin: Multipole = 2
    lmax: Multipole
    ranges: RangeTable | None = None
    signal_lmax: SignalLmax | None = None
    averaged_from: Nside | None = None
    coordinates: Frame | None = None
    mask: Masks
    pair_fiducials: Annotated[dict[str, PairFiducial], BeforeValidator(_text_keys)] = Field(default_factory=dict)
    fiducial: Fiducial | None = None
    maps: Annotated[list[Map], BeforeValidator(_listed), Field(min_length=1, max_length=MOST_MAPS)]
    templates: Annotated[list[MapFile], BeforeValidator(_listed)] = Field(default_factory=list)
    qml: Qml | None = None
    weights: Annotated[list[Weight] | None, BeforeValidator(_weights)] = None
    bins: Annotated[Any, BeforeValidator(_bins)] = None
    auto_spectra: bool = False
    probes: Annotated[Annotated[Whole, Field(ge=0, le=100_000)] | None, BeforeValidator(_auto)] = None
    tolerance: Annotated[Amount, Field(ge=0.001, le=0.5)] = TOLERANCE
    forecast: ForecastOptions | None = None
