"""The derivatives of CAMB's spectra by cosmological parameters."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from ..arrays import Array
from ..config.inputs.fiducial import camb_parameters, camb_spectra
from ..errors import InputError

# Each step is large enough to stand above CAMB's numerical noise. Parameters that Planck's best fit
# leaves out have their standard value.
STEPS = {
    "ombh2": 2e-4,
    "omch2": 2e-3,
    "H0": 0.8,
    "cosmomc_theta": 1e-5,
    "thetastar": 1e-5,
    "tau": 0.005,
    "logA": 0.02,
    "As": 4e-11,
    "ns": 0.01,
    "r": 0.002,
    "nrun": 0.01,
    "mnu": 0.02,
    "nnu": 0.1,
    "omk": 0.004,
    "w": 0.05,
    "Alens": 0.05,
}
_STANDARD = {"r": 0.0, "nrun": 0.0, "nnu": 3.044, "omk": 0.0, "w": -1.0, "Alens": 1.0}
_POSITIVE = ("r", "mnu")


def central_value(name: str, changes: Mapping[str, Any]) -> float:
    """A parameter's value in Planck's best fit with these changes."""
    value = {**_STANDARD, **camb_parameters(changes)}.get(name)
    if isinstance(value, bool) or not isinstance(value, int | float):
        usual = ", ".join([*camb_parameters(changes), *_STANDARD])
        raise InputError(f"parameters: '{name}' has no value. Choose from {usual}, or set it under fiducial.camb.")
    return float(value)


@lru_cache(maxsize=64)
def _spectra(changes: str, lmax: int) -> dict[str, Array]:
    return camb_spectra(json.loads(changes), lmax)


def derivative(name: str, step: float, changes: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """dC_l / d name, by a central difference; or by a one-sided one, of the same order, next to a bound."""
    centre = central_value(name, changes)
    stencil = {0: -1.5, 1: 2.0, 2: -0.5} if name in _POSITIVE and centre < step else {-1: -0.5, 1: 0.5}
    runs = {k: _spectra(json.dumps({**changes, name: centre + k * step}, sort_keys=True), lmax) for k in stencil}
    return {key: sum(w * runs[k][key] for k, w in stencil.items()) / step for key in runs[1]}  # type: ignore[misc]
