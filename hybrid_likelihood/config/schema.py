"""The keys of an experiment, and the values that each may take."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from ..model.analysis import TOLERANCE
from ..model.channels import SACC_KINDS, check_name
from .sections import Section, Split, is_split
from .tracer_schema import Catalogue, Redshifts, ShearConvention, TracerName, check_keys
from .values import (
    Amount,
    Columns,
    Folder,
    Frame,
    Multipole,
    NoiseUnit,
    Nside,
    Ordering,
    Positive,
    Share,
    SignalLmax,
    Signed,
    Source,
    Sources,
    SpectrumUnit,
    Unit,
    Whole,
    auto_as_none,
    is_file_list,
    is_word,
    listed,
    lower,
)

MOST_QML_LMAX, MOST_MAPS = 2000, 32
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
        if isinstance(value, int | float):
            raise ValueError(f"{value} has no unit. Write {{fwhm_arcmin: {value}}} if that is meant.")
        return {} if is_word(value, "none") else value if isinstance(value, Mapping) else {"file": value}


class Noise(Section):
    one_of = ("rms", "uK_arcmin", "variance", "inverse_variance", "auto", "simulations", "sigma_e")
    rms: Amount | None = None
    uK_arcmin: Amount | None = None
    hits: MapFile | None = None
    variance: MapFile | None = None
    inverse_variance: MapFile | None = None
    spectrum: SpectrumFile | None = None
    covariance: MapFile | None = None
    unit: NoiseUnit = None
    auto: bool = False
    simulations: Folder | None = None
    knee: Positive | None = None
    slope: Signed | None = None
    flat_below: Multipole | None = None
    qu_correlation: Annotated[Signed, Field(gt=-1, lt=1)] | None = None
    mean_count: Positive | None = None
    per_arcmin2: Positive | None = None
    dispersion: Positive | None = None
    sigma_e: Positive | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError(
                f"{value} has no unit. Write {{rms: {value}}} for uK in a pixel, or {{uK_arcmin: {value}}}."
            )
        if is_word(value, "poisson"):
            return {"dispersion": 1}
        return {} if is_word(value, "none") else {"auto": True} if is_word(value, "auto") else value

    @property
    def is_measured(self) -> bool:
        return self.auto or self.simulations is not None

    @property
    def by_pixel(self) -> MapFile | None:
        """The map of variances or of their inverses."""
        return self.variance or self.inverse_variance

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        has_level = self.rms is not None or self.uK_arcmin is not None or self.is_measured
        if self.hits is not None and not has_level and (self.spectrum is None or self.by_pixel is not None):
            raise ValueError("hits needs a level. Add rms, uK_arcmin, spectrum or 'auto: true'.")
        if self.is_measured and (self.spectrum is not None or self.covariance is not None):
            raise ValueError(
                f"{'auto' if self.auto else 'simulations'} measures all the noise. Remove spectrum and covariance."
            )
        counted = [key for key in ("mean_count", "per_arcmin2") if getattr(self, key)]
        if (counted or self.sigma_e) and (rest := self.model_fields_set - {*counted[:1], "dispersion", "sigma_e"}):
            raise ValueError(f"{min(rest)} does not go with {[*counted, 'sigma_e'][0]}. Remove one.")
        if self.unit is not None and self.by_pixel is None and self.covariance is None:
            raise ValueError("unit is that of a variance or covariance file, and rms is always in uK. Remove it.")
        return self

    @model_validator(mode="after")
    def _consistent_shape(self) -> Self:
        shaped = [key for key in ("knee", "slope", "flat_below", "qu_correlation") if getattr(self, key) is not None]
        if shaped and self.rms is None and self.uK_arcmin is None and self.by_pixel is None:
            raise ValueError(f"{shaped[0]} needs white noise. Add rms, uK_arcmin, variance or inverse_variance.")
        if {"knee", "slope", "flat_below"} & set(shaped) and (self.knee is None or self.slope is None):
            raise ValueError("1/f noise needs both a knee and a slope, as in {knee: 50, slope: -2.5}.")
        if self.slope is not None and not -8 <= self.slope < 0:
            raise ValueError(
                f"slope is {self.slope:g}. The power is the white one times 1 + (l / knee)^slope, so give a number "
                "from -8 to below 0."
            )
        if self.knee is not None and self.spectrum is not None:
            raise ValueError("knee and spectrum exclude each other. Keep one.")
        return self


class Frequency(Section):
    GHz: Annotated[Amount, Field(gt=0, le=1e4)] | None = None
    file: Source = None
    hdu: Whole | str | None = None
    response: Annotated[Literal["radiance", "rj"], BeforeValidator(lower)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str) and (found := re.fullmatch(r"\s*([\d.]+)\s*(ghz)?\s*", value, re.I)):
            return {"GHz": found[1]}
        if isinstance(value, Mapping):
            return value
        return {"GHz" if isinstance(value, int | float | np.number) else "file": value}


class Observed(MapFile):
    """A map of the sky, with its instrument."""

    unit: Unit = None
    beam: Split[Beam] | None = None
    pixel_window: bool = True
    noise: Split[Noise] | None = None
    frequency: Frequency | None = None
    premasked: bool = False
    zeros: Annotated[Literal["mask", "keep"], BeforeValidator(lower)] | None = None


class LowResolution(Observed):
    nside: Nside | None = None
    signal_lmax: SignalLmax | None = None


def _channel(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise ValueError(f"{value!r:.60} is not a name. Give one such as 143, in quotes if YAML reads it otherwise.")
    check_name(name := str(value).strip())
    return name


class MapFilter(Section):
    one_of = ("function", "matrix", "before")
    function: Any = None
    matrix: Annotated[Any, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)] = None
    ordering: Ordering | None = None
    before: Folder | None = None
    after: Folder | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if not isinstance(value, str | os.PathLike):
            return value if isinstance(value, Mapping) else {"matrix" if hasattr(value, "tocsr") else "function": value}
        if ".py:" in (text := os.fspath(value)) or text.lower().endswith(".npz"):
            return {"function" if ".py:" in text else "matrix": text}
        return {side: f"{text}/{side}" for side in ("before", "after")}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.before is None) != (self.after is None) or all(getattr(self, key) is None for key in self.one_of):
            raise ValueError("it needs a function, a matrix, or both 'before' and 'after'. Add what it lacks.")
        if self.ordering and self.matrix is None:
            raise ValueError("ordering is that of a matrix. Remove it.")
        return self


class Map(Observed):
    filter: Annotated[MapFilter | None, BeforeValidator(lambda v: None if is_word(v, "none") else v)] = None
    channel: Annotated[str, BeforeValidator(_channel)] | None = None
    mask: Masks = Field(default_factory=list)
    low_resolution: LowResolution | None = None
    templates: Annotated[list[MapFile], BeforeValidator(listed)] = Field(default_factory=list)
    tracer: TracerName = "cmb"
    catalogue: Catalogue | None = None
    selection: MapFile | None = None
    weight: MapFile | None = None
    shear_convention: ShearConvention | None = None
    redshifts: Redshifts | None = None
    bias: Signed | None = None
    magnification: Signed | None = None

    @model_validator(mode="before")
    @classmethod
    def _noise_has_its_keys(cls, value: Any) -> Any:
        is_other = isinstance(value, Mapping) and lower(value.get("tracer") or "cmb") != "cmb"
        if is_other and (isinstance(noise := value.get("noise"), int | float) or is_split(noise)):
            raise ValueError(f"noise is {noise!r:.60}. Give one of mean_count, sigma_e, rms, variance or spectrum.")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        noises = [own for own in (self.noise.temperature, self.noise.polarisation) if own] if self.noise else []
        check_keys(self.tracer, self.model_fields_set, {key for own in noises for key in own.model_fields_set})
        if self.tracer == "counts" and noises and not noises[0].model_fields_set:
            raise ValueError("noise is none, and counts have Poisson's. Remove it, or give 'tracer: density'.")
        if self.catalogue and (rest := self.model_fields_set & {*MapFile.model_fields, "weight", "premasked", "zeros"}):
            raise ValueError(f"{min(rest)} is for a map, and this is a catalogue. Remove it, or move it under that.")
        if self.catalogue and self.tracer == "shear" and not self.shear_convention:
            raise ValueError(
                "catalogues differ in the signs of e1 and e2. Add 'shear_convention': west_north (GalSim's), "
                "east_north, iau or healpix."
            )
        if self.shear_convention and self.polarisation_convention:
            raise ValueError("shear_convention and polarisation_convention exclude each other. Keep one.")
        return self


class Qml(Section):
    lmax: Annotated[Whole, Field(ge=2, le=MOST_QML_LMAX)] | None = None
    mask: Masks = Field(default_factory=list)
    mask_threshold: Share = 0.9
    enabled: bool = True

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"enabled": False if is_word(value, "none") else value} if isinstance(value, bool | str) else value


class Weight(MapFile):
    one_of = ("equal", "wmap", "apodised_deg", "inverse_variance", "compensated", "pure_b", "file")
    equal: bool = False
    wmap: bool = False
    apodised_deg: Annotated[Amount, Field(gt=0, le=90)] | None = None
    inverse_variance: Amount | None = None
    compensated: tuple[Multipole, Multipole] | None = None
    pure_b: tuple[Multipole, Multipole] | None = None
    purify: bool = False
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    name: Annotated[str, Field(min_length=1, max_length=80)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str) and "." not in value:
            if lower(value) not in ("equal", "wmap"):
                raise ValueError(
                    f"'{value}' is not a weight. Give equal, wmap, {{apodised_deg: 2}}, {{inverse_variance: 0.5}} "
                    "or a file."
                )
            return {lower(value): True}
        if isinstance(value, Mapping):
            return {k: True if v is None and k in ("equal", "wmap") else v for k, v in value.items()}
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
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not isinstance(value, bool) and np.isfinite(numbers).all() and (numbers == numbers.round()).all():
        if numbers.ndim == 0 and numbers >= 1:
            return int(numbers)
        if numbers.ndim == 1 and len(numbers) > 1 and np.diff(np.r_[1, numbers]).min() > 0:
            return tuple(int(edge) for edge in numbers)
    raise ValueError(f"{value!r:.80} will not do. Give auto, a whole width from 1 up, or rising whole edges from 2 up.")


def _weights(value: Any) -> Any:
    return None if is_word(value, "auto") else [] if is_word(value, "none") else listed(value)


def _fields(value: Any) -> Any:
    return value.strip().upper().replace("I", "T") if isinstance(value, str) else value


def _text_keys(value: Any) -> Any:
    return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else value


RangeTable = Annotated[dict[str, Any], BeforeValidator(_text_keys)]


class ForecastOptions(Section):
    parameters: Annotated[list[str], BeforeValidator(listed)] | None = None
    priors: dict[str, Positive] = Field(default_factory=dict)
    steps: dict[str, Positive] = Field(default_factory=dict)
    step_scale: Positive = 1.0
    spectra: Annotated[list[str], BeforeValidator(listed)] | None = None
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    ranges: RangeTable | None = None
    point_sources: bool | str | None = None
    foregrounds: dict[str, Any] = Field(default_factory=dict)
    beam_modes: Source = None
    instrument: Any = None


def _probes(value: Any) -> Any:
    if lower(value) in (None, "auto", "fits", "none"):
        return auto_as_none(lower(value))
    try:
        return TypeAdapter(Annotated[Whole, Field(ge=0, le=100_000)]).validate_python(value)
    except ValidationError:
        raise ValueError(
            f"{value!r:.60} is not known. Give auto, fits, none, or a whole number from 0 to 100000."
        ) from None


def _lmin(value: Any) -> Any:
    if type(value) is int and value == 1:
        raise ValueError("spectra start at l = 2. For the dipole of a tracer of spin 0, set 'dipole: keep'.")
    return value


class Settings(Section):
    fields: Annotated[Literal["T", "QU", "TQU"], BeforeValidator(_fields)] = "T"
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
    maps: Annotated[list[Map], BeforeValidator(listed), Field(min_length=1, max_length=MOST_MAPS)]
    templates: Annotated[list[MapFile], BeforeValidator(listed)] = Field(default_factory=list)
    dipole: Annotated[Literal["keep", "remove"], BeforeValidator(lower)] = "remove"
    qml: Qml | None = None
    weights: Annotated[list[Weight] | None, BeforeValidator(_weights)] = None
    bins: Annotated[Any, BeforeValidator(_bins)] = None
    auto_spectra: bool = False
    probes: Annotated[int | Literal["fits", "none"] | None, BeforeValidator(_probes)] = None
    tolerance: Annotated[Amount, Field(ge=0.001, le=0.5)] = TOLERANCE
    forecast: ForecastOptions | None = None
