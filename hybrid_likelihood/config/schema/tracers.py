"""The keys that only maps of large-scale structure have."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ..values import lower_case

#: The signs that take each convention's two components to HEALPix's Q and U.
SHEAR_SIGNS = {"healpix": (1, 1), "iau": (1, -1), "west_north": (-1, 1), "east_north": (-1, -1)}
_CONVENTION_ALIASES = {"cosmo": "healpix", "galsim": "west_north"}


def _shear_convention(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = lower_case(value)
    return _CONVENTION_ALIASES.get(name, name)


TracerName = Annotated[Literal["cmb", "counts", "density", "convergence", "shear"], BeforeValidator(lower_case)]
ShearConvention = Annotated[Literal["healpix", "iau", "west_north", "east_north"], BeforeValidator(_shear_convention)]

_CMB = ("cmb",)
_CLUSTERING = ("counts", "density")
_LENSING = ("convergence", "shear")
_ALL_BUT_CMB = (*_CLUSTERING, *_LENSING)
_ALL_BUT_COUNTS = (*_CMB, "density", *_LENSING)

# The tracers that each key of a map, or of its noise, is for. A key that is not listed is for all.
_TRACERS_OF_MAP_KEY = {
    "unit": _CMB,
    "frequency": _CMB,
    "filter": _CMB,
    "low_resolution": _CMB,
    "selection": _CLUSTERING,
    "bias": _CLUSTERING,
    "magnification": _CLUSTERING,
    "premasked": _ALL_BUT_COUNTS,
    "zeros": _ALL_BUT_COUNTS,
    "weight": _LENSING,
    "redshifts": _ALL_BUT_CMB,
    "shear_convention": ("shear",),
    "catalogue": ("counts", "shear"),
}
_TRACERS_OF_NOISE_KEY = {
    "uK_arcmin": _CMB,
    "unit": _CMB,
    "covariance": _CMB,
    "mean_count": _ALL_BUT_CMB,
    "per_arcmin2": _ALL_BUT_CMB,
    "rms": _ALL_BUT_COUNTS,
    "hits": _ALL_BUT_COUNTS,
    "variance": _ALL_BUT_COUNTS,
    "inverse_variance": _ALL_BUT_COUNTS,
    "spectrum": _ALL_BUT_COUNTS,
    "simulations": _ALL_BUT_COUNTS,
    "auto": _ALL_BUT_COUNTS,
    "poisson": _CLUSTERING,
    "dispersion": _CLUSTERING,
    "squared_weights": ("counts",),
    "sigma_e": _LENSING,
}


def _check_key(key: str, allowed_tracers: tuple[str, ...] | None, tracer: str) -> None:
    if allowed_tracers is not None and tracer not in allowed_tracers:
        remedy = "Remove it, or set 'tracer'." if tracer == "cmb" else "Remove it."
        raise ValueError(f"{key} is for {' or '.join(allowed_tracers)}, and the tracer is {tracer}. {remedy}")


def check_keys(tracer: str, map_keys: set[str], noise_keys: set[str]) -> None:
    """Refuse a key of a map, or of its noise, that the map's tracer does not have."""
    for key in sorted(map_keys):
        _check_key(key, _TRACERS_OF_MAP_KEY.get(key), tracer)
    for key in sorted(noise_keys):
        _check_key(f"noise.{key}", _TRACERS_OF_NOISE_KEY.get(key), tracer)
