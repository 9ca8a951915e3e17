"""The keys of an entry of `maps`: its filter among them."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...io.units import unit_name
from ...spectra.channels import check_name
from ..sections import Section, Split, is_split
from ..values import Nside, Ordering, PathText, RealNumber, SignalLmax, Unit, as_list, is_word, lower_case
from .catalogues import Catalogue
from .files import MapFile, Masks
from .instrument import Beam, Frequency
from .noise.settings import NoiseSettings
from .redshifts import Redshifts
from .tracers import ShearConvention, TracerName, check_keys


def _upper_case_fields(value: Any) -> Any:
    return value.strip().upper().replace("I", "T") if isinstance(value, str) else value


Fields = Annotated[Literal["T", "QU", "TQU"], BeforeValidator(_upper_case_fields)]


class Observed(MapFile):
    """A map of the sky, with its instrument."""

    nside: Nside | None = None
    signal_lmax: SignalLmax | None = None
    unit: Unit = None
    beam: Split[Beam] | None = None
    pixel_window: bool = True
    noise: Split[NoiseSettings] | None = None
    frequency: Frequency | None = None
    premasked: bool = False
    zeros: Annotated[Literal["mask", "keep"], BeforeValidator(lower_case)] | None = None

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


def _channel(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise ValueError(f"{value!r:.60} is not a name. Give one such as 143, in quotes if YAML reads it otherwise.")
    name = str(value).strip()
    check_name(name)
    return name


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _none_as_absent(value: Any) -> Any:
    return None if is_word(value, "none") else value


class MapFilter(Section):
    """The linear processing that a map has been through: a function, a matrix, or simulations before and after."""

    one_of = ("function", "matrix", "before")
    function: Any = None
    matrix: Annotated[Any, BeforeValidator(_path_as_text)] = None
    ordering: Ordering | None = None
    before: PathText | None = None
    after: PathText | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            return value
        if not isinstance(value, str | os.PathLike):
            return {"matrix": value} if hasattr(value, "tocsr") else {"function": value}
        text = os.fspath(value)
        if ".py:" in text:
            return {"function": text}
        if text.lower().endswith(".npz"):
            return {"matrix": text}
        return {side: f"{text}/{side}" for side in ("before", "after")}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.before is None) != (self.after is None) or all(getattr(self, key) is None for key in self.one_of):
            raise ValueError("it needs a function, a matrix, or both 'before' and 'after'. Add what it lacks.")
        if self.ordering and self.matrix is None:
            raise ValueError("ordering is that of a matrix. Remove it.")
        return self


class Map(Observed):
    """An entry of `maps`."""

    filter: Annotated[MapFilter | None, BeforeValidator(_none_as_absent)] = None
    channel: Annotated[str, BeforeValidator(_channel)] | None = None
    mask: Masks = Field(default_factory=list)
    fields: Fields | None = None
    averaged_from: Nside | None = None
    low_resolution: Observed | None = None
    templates: Annotated[list[MapFile], BeforeValidator(as_list)] = Field(default_factory=list)
    tracer: TracerName = "cmb"
    catalogue: Catalogue | None = None
    selection: MapFile | None = None
    weight: MapFile | None = None
    shear_convention: ShearConvention | None = None
    redshifts: Redshifts | None = None
    bias: RealNumber | None = None
    magnification: RealNumber | None = None

    @model_validator(mode="before")
    @classmethod
    def _noise_has_its_keys(cls, value: Any) -> Any:
        if not isinstance(value, Mapping) or lower_case(value.get("tracer") or "cmb") == "cmb":
            return value
        noise = value.get("noise")
        if isinstance(noise, int | float) or is_split(noise):
            raise ValueError(f"noise is {noise!r:.60}. Give one of mean_count, sigma_e, rms, variance or spectrum.")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        noises = [half for half in (self.noise.temperature, self.noise.polarisation) if half] if self.noise else []
        check_keys(self.tracer, self.model_fields_set, {key for noise in noises for key in noise.model_fields_set})
        if self.fields and self.tracer != "cmb":
            raise ValueError(f"fields is for the CMB, and the tracer {self.tracer} has its own. Remove it.")
        if self.tracer == "counts" and noises and noises[0].term_keys:
            raise ValueError(f"{min(noises[0].term_keys)} is not for counts, whose noise is Poisson's. Remove it.")
        if self.tracer == "counts" and noises and not noises[0].model_fields_set:
            raise ValueError("noise is none, and counts have Poisson's. Remove it, or give 'tracer: density'.")
        has_count = any(noise.mean_count or noise.per_arcmin2 for noise in noises)
        if self.tracer == "density" and not has_count and any(noise.poisson or noise.dispersion for noise in noises):
            raise ValueError("the shot noise of a density needs its number of objects. Add 'mean_count' to 'noise'.")
        map_keys = self.model_fields_set & {*MapFile.model_fields, "weight", "premasked", "zeros"}
        if self.catalogue and map_keys:
            raise ValueError(
                f"{min(map_keys)} is for a map, and this is a catalogue. Remove it, or move it under that."
            )
        if self.catalogue and self.tracer == "shear" and not self.shear_convention:
            raise ValueError(
                "catalogues differ in the signs of e1 and e2. Add 'shear_convention': west_north (GalSim's), "
                "east_north, iau or healpix."
            )
        if self.shear_convention and self.polarisation_convention:
            raise ValueError("shear_convention and polarisation_convention exclude each other. Keep one.")
        return self
