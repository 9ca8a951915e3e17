"""The keys of an entry of `maps`: its noise and its filter among them."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...io.units import unit_name
from ...spectra.channels import check_name
from ..sections import Section, Split, is_split
from ..values import (
    Amount,
    Folder,
    Multipole,
    NoiseUnit,
    Nside,
    Ordering,
    Positive,
    SignalLmax,
    Signed,
    Unit,
    is_word,
    listed,
    lower,
    refuse_blank,
)
from .catalogues import Catalogue
from .files import MapFile, Masks
from .instrument import Beam, Frequency
from .redshifts import Redshifts
from .spectra import SpectrumFile
from .tracers import ShearConvention, TracerName, check_keys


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
    poisson: bool = False
    mean_count: Positive | None = None
    per_arcmin2: Positive | None = None
    dispersion: Positive | None = None
    squared_weights: MapFile | None = None
    sigma_e: Positive | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        refuse_blank(value)
        if isinstance(value, int | float):
            raise ValueError(
                f"{value} has no unit. Write {{rms: {value}}} for uK in a pixel, or {{uK_arcmin: {value}}}."
            )
        if is_word(value, "poisson"):
            return {"poisson": True}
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
        other_keys = self.model_fields_set - {*counted[:1], "dispersion", "squared_weights", "sigma_e"}
        if (counted or self.sigma_e) and other_keys:
            raise ValueError(f"{min(other_keys)} does not go with {[*counted, 'sigma_e'][0]}. Remove one.")
        if self.dispersion is not None and self.squared_weights is not None:
            raise ValueError("dispersion and squared_weights exclude each other. Keep one.")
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


class Observed(MapFile):
    """A map of the sky, with its instrument."""

    unit: Unit = None
    beam: Split[Beam] | None = None
    pixel_window: bool = True
    noise: Split[Noise] | None = None
    frequency: Frequency | None = None
    premasked: bool = False
    zeros: Annotated[Literal["mask", "keep"], BeforeValidator(lower)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """An astropy Quantity gives its unit, as a header would."""
        keys = super().expand(value)
        unit = str(getattr(keys.get("file"), "unit", None) or "")
        if unit in ("", "ct"):
            return keys
        if "unit" in keys and unit_name(str(keys["unit"])) != unit_name(unit):
            raise ValueError(f"unit is {keys['unit']}, but the array is in {unit}. Remove 'unit'.")
        return {**keys, "file": keys["file"].value, "unit": unit}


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
        has_count = any(noise.mean_count or noise.per_arcmin2 for noise in noises)
        if self.tracer == "density" and not has_count and any(noise.poisson or noise.dispersion for noise in noises):
            raise ValueError("the shot noise of a density needs its number of objects. Add 'mean_count' to 'noise'.")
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
