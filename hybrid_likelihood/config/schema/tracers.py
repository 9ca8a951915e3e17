"""The keys that only maps of large-scale structure have."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from ..sections import Section
from ..values import Folder, Frame, Signed, Source, Whole, is_word, lower

#: The signs that take each convention's two components to HEALPix's Q and U.
SHEAR_SIGNS = {"healpix": (1, 1), "iau": (1, -1), "west_north": (-1, 1), "east_north": (-1, -1)}
_ALIASES = {"cosmo": "healpix", "galsim": "west_north"}

TracerName = Annotated[Literal["cmb", "counts", "density", "convergence", "shear"], BeforeValidator(lower)]
ShearConvention = Annotated[
    Literal["healpix", "iau", "west_north", "east_north"],
    BeforeValidator(lambda v: _ALIASES.get(lower(v), lower(v)) if isinstance(v, str) else v),
]
Column = Whole | str

_OTHERS = ("counts", "density", "convergence", "shear")
#: The tracers that each key of a map, or of its noise, is for. Those that are not here are for all.
_MAP_KEYS = {
    **dict.fromkeys(("unit", "frequency", "filter", "low_resolution"), ("cmb",)),
    **dict.fromkeys(("selection", "bias", "magnification"), ("counts", "density")),
    **dict.fromkeys(("premasked", "zeros"), ("cmb", *_OTHERS[1:])),
    "weight": ("convergence", "shear"),
    "redshifts": _OTHERS,
    "shear_convention": ("shear",),
    "catalogue": ("counts", "shear"),
}
_NOISE_KEYS = {
    **dict.fromkeys(("uK_arcmin", "unit", "covariance"), ("cmb",)),
    **dict.fromkeys(("mean_count", "per_arcmin2"), _OTHERS),
    **dict.fromkeys(("rms", "hits", "variance", "inverse_variance", "spectrum", "simulations"), ("cmb", *_OTHERS[1:])),
    "auto": ("cmb", *_OTHERS[1:]),
    "dispersion": ("counts", "density"),
    "sigma_e": ("convergence", "shear"),
}


def check_keys(tracer: str, keys: set[str], noise_keys: set[str]) -> None:
    """Refuse a key that this tracer does not have."""
    for prefix, given, table in (("", keys, _MAP_KEYS), ("noise.", noise_keys, _NOISE_KEYS)):
        for key in sorted(given):
            if tracer not in (allowed := table.get(key, (tracer,))):
                remedy = "Remove it, or set 'tracer'." if tracer == "cmb" else "Remove it."
                raise ValueError(f"{prefix}{key} is for {' or '.join(allowed)}, and the tracer is {tracer}. {remedy}")


class Redshifts(Section):
    """A table of z and dN / dz, or the word cmb."""

    file: Source = None
    column: Column | None = None
    hdu: Column | None = None
    cmb: bool = False

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"cmb": True} if is_word(value, "cmb") else value if isinstance(value, Mapping) else {"file": value}


def _angle_unit(value: Any) -> Any:
    return str(value).strip().lower()[:3]


class Catalogue(Section):
    """A table of objects. Columns with the usual names need not be named."""

    file: Folder
    hdu: Column | None = None
    lon: Column | None = None
    lat: Column | None = None
    coordinates: Frame | None = None
    unit: Annotated[Literal["deg", "rad"], BeforeValidator(_angle_unit)] | None = None
    weight: Column | None = None
    e1: Column | None = None
    e2: Column | None = None
    select: dict[str, tuple[Signed, Signed]] = {}  # noqa: RUF012  (pydantic copies it)

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return {"file": value}
        if not isinstance(value, Mapping) or not {"ra", "dec"} & {str(key).lower() for key in value}:
            return value
        names = {"ra": "lon", "dec": "lat"}
        return {"coordinates": "equatorial"} | {names.get(str(key).lower(), key): item for key, item in value.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for first, second in (("lon", "lat"), ("e1", "e2")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise ValueError(f"only one of {first} and {second} is named. Name both, or neither.")
        for name, (low, high) in self.select.items():
            if low >= high:
                raise ValueError(f"select: {name} is [{low:g}, {high:g}]. Give the lower end first.")
        return self
