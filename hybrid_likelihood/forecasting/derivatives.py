"""The derivatives of CAMB's spectra by cosmological parameters."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..config.fiducial.fiducial import camb_parameters, camb_spectra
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
    "zrei": 0.5,
    "logA": 0.02,
    "sigma8": 0.008,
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
# The least value at which CAMB's spectra are smooth in a parameter. For a mass of exactly 0 it changes its treatment
# of neutrinos, and TT jumps by 3e-4; 0.001 eV is clear of that, and a twentieth of a step.
# At tau = 0.001 it leaves reionisation out, and from 0.003 up it is smooth.
_LEAST_SMOOTH = {"r": 0.0, "mnu": 0.001, "meffsterile": 0.001, "tau": 0.003}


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


def _stencils(name: str, centre: float, step: float) -> list[Array]:
    """The sets of values from which a derivative of second order can be taken, from the best to the last resort."""
    least = _LEAST_SMOOTH.get(name, -np.inf)
    central = centre + step * np.array([-1, 1])
    forward = max(centre, least) + step * np.arange(3)
    backward = centre - step * np.arange(3)
    return [values for values in (central, forward, backward) if values.min() >= least]


def _slope_weights(offsets: Array) -> Array:
    """The weights that give the slope at 0 of the polynomial through a function's values at these offsets."""
    return np.asarray(np.linalg.inv(np.vander(offsets, increasing=True))[1])


def derivative(name: str, step: float, changes: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """dC_l / d name, by a central difference; or by a one-sided one next to a jump or to values that CAMB refuses."""
    centre = central_value(name, changes)
    refusals = []
    for values in _stencils(name, centre, step):
        try:
            runs = [_spectra(json.dumps({**changes, name: value}, sort_keys=True), lmax) for value in values.tolist()]
        except InputError as refusal:
            refusals.append(refusal)
            continue
        weights = _slope_weights((values - centre) / step) / step
        return {kind: weights @ np.array([run[kind] for run in runs]) for kind in runs[0]}
    raise refusals[0]
