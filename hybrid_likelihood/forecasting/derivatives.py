"""The derivatives of CAMB's spectra by cosmological parameters."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..config.fiducial.camb_theory import camb_parameters, camb_spectra
from ..errors import InputError

# The default step of each parameter's finite difference. Each is large enough to stand above CAMB's numerical noise.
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
# The standard values of the parameters that Planck's best fit leaves out.
_STANDARD_VALUES = {"r": 0.0, "nrun": 0.0, "nnu": 3.044, "omk": 0.0, "w": -1.0, "Alens": 1.0}
# The least value at which CAMB's spectra are smooth in a parameter. For a mass of exactly 0, CAMB changes its treatment
# of neutrinos, and TT jumps by 3e-4; 0.001 eV is clear of that, and a twentieth of a step.
# At tau = 0.001 CAMB leaves reionisation out, and from 0.003 up its spectra are smooth.
_LEAST_SMOOTH_VALUES = {"r": 0.0, "mnu": 0.001, "meffsterile": 0.001, "tau": 0.003}


def central_value(name: str, cosmology: Mapping[str, Any]) -> float:
    """A parameter's value in a cosmology, which is given as its changes from Planck's best fit."""
    parameters = camb_parameters(cosmology)
    value = parameters.get(name, _STANDARD_VALUES.get(name))
    if isinstance(value, bool) or not isinstance(value, int | float):
        choices = ", ".join([*parameters, *_STANDARD_VALUES])
        raise InputError(f"parameters: '{name}' has no value. Choose from {choices}, or set it under fiducial.camb.")
    return float(value)


@lru_cache(maxsize=64)
def _cached_spectra(cosmology_json: str, lmax: int) -> dict[str, Array]:
    """CAMB's spectra, kept for the next forecast. The cosmology is JSON because a dict cannot be a cache's key."""
    return camb_spectra(json.loads(cosmology_json), lmax)


def _spectra_at(name: str, value: float, cosmology: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """CAMB's spectra for a cosmology with one parameter set to this value."""
    return _cached_spectra(json.dumps({**cosmology, name: value}, sort_keys=True), lmax)


def _stencils(name: str, centre: float, step: float) -> list[Array]:
    """The sets of values that give a derivative accurate to second order, from the best to the last resort."""
    least_value = _LEAST_SMOOTH_VALUES.get(name, -np.inf)
    central = centre + step * np.array([-1, 1])
    forward = max(centre, least_value) + step * np.arange(3)
    backward = centre - step * np.arange(3)
    return [values for values in (central, forward, backward) if values.min() >= least_value]


def _slope_weights(offsets: Array) -> Array:
    """The weights that give the slope at 0 of the polynomial through a function's values at these offsets."""
    to_coefficients = np.linalg.inv(np.vander(offsets, increasing=True))
    return np.asarray(to_coefficients[1])


def derivative(name: str, step: float, cosmology: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """The derivative of CAMB's C_l by one parameter.

    It is a central difference, or a one-sided one next to a jump in the spectra or to values that CAMB refuses.

    Parameters
    ----------
    name, step
        The parameter, and the step of the difference.
    cosmology
        Where the derivative is taken, as changes from Planck's best fit.
    lmax
        The multipole up to which the spectra must be accurate.

    Returns
    -------
    dict of arrays
        dC_l / d parameter from l = 0, in uK^2, under keys such as "tt".
    """
    centre = central_value(name, cosmology)
    refusals = []
    for values in _stencils(name, centre, step):
        try:
            runs = [_spectra_at(name, value, cosmology, lmax) for value in values.tolist()]
        except InputError as refusal:
            refusals.append(refusal)
            continue
        weights = _slope_weights((values - centre) / step) / step
        return {kind: weights @ np.array([run[kind] for run in runs]) for kind in runs[0]}
    raise refusals[0]
