"""The keys that only maps of large-scale structure have."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from ..values import lower

#: The signs that take each convention's two components to HEALPix's Q and U.
SHEAR_SIGNS = {"healpix": (1, 1), "iau": (1, -1), "west_north": (-1, 1), "east_north": (-1, -1)}
_ALIASES = {"cosmo": "healpix", "galsim": "west_north"}

TracerName = Annotated[Literal["cmb", "counts", "density", "convergence", "shear"], BeforeValidator(lower)]
ShearConvention = Annotated[
    Literal["healpix", "iau", "west_north", "east_north"],
    BeforeValidator(lambda v: _ALIASES.get(lower(v), lower(v)) if isinstance(v, str) else v),
]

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
    "poisson": ("counts", "density"),
    "dispersion": ("counts", "density"),
    "squared_weights": ("counts",),
    "sigma_e": ("convergence", "shear"),
}


def check_keys(tracer: str, keys: set[str], noise_keys: set[str]) -> None:
    """Refuse a key that this tracer does not have."""
    for prefix, given, table in (("", keys, _MAP_KEYS), ("noise.", noise_keys, _NOISE_KEYS)):
        for key in sorted(given):
            if tracer not in (allowed := table.get(key, (tracer,))):
                remedy = "Remove it, or set 'tracer'." if tracer == "cmb" else "Remove it."
                raise ValueError(f"{prefix}{key} is for {' or '.join(allowed)}, and the tracer is {tracer}. {remedy}")
