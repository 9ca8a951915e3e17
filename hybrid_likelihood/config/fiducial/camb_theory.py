"""Fiducial spectra from CAMB, for Planck's best fit with some parameters changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.tables.spectra import SPECTRA
from ...theory.sharp_windows import LEAST_KMAX
from ...theory.sources import FLAT_ONLY, SourceModel

# The best fit to TT,TE,EE+lowE+lensing of Planck Collaboration (2020), A&A 641, A6, table 1.
PLANCK_2018 = {
    "H0": 67.32,
    "ombh2": 0.022383,
    "omch2": 0.12011,
    "tau": 0.0543,
    "logA": 3.0448,
    "ns": 0.96605,
    "mnu": 0.06,
}
# Other measures of the same quantities. Each takes the place of Planck's parameter.
_ALTERNATIVES = {
    "H0": ("cosmomc_theta", "thetastar"),
    "tau": ("zrei", "Reion.redshift", "Reion.optical_depth"),
    "logA": ("As", "sigma8", "InitPower.As"),
    "mnu": ("omnuh2_active", "omnuh2"),
}
_CAMB_COLUMNS = ("tt", "ee", "bb", "te")
# Lensing mixes distant multipoles, so CAMB computes this far beyond the last one that is needed, and at least to here.
_LMAX_MARGIN = 500
_MIN_CAMB_LMAX = 2000


def camb_parameters(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Planck's parameters with some changes. Another measure of a quantity, as zrei is of tau, replaces Planck's."""
    parameters = {**PLANCK_2018, **changes}
    if changes.get("num_massive_neutrinos") == 0 and "mnu" not in changes:
        parameters["mnu"] = 0.0
    for planck_name, alternatives in _ALTERNATIVES.items():
        stated_names = [name for name in (planck_name, *alternatives) if changes.get(name) is not None]
        if len(stated_names) > 1:
            raise InputError(f"{' and '.join(stated_names)} are both given, and set the same quantity. Keep one.")
        if stated_names and stated_names != [planck_name]:
            del parameters[planck_name]
    return parameters


def _linear_sigma8(camb_params: Any) -> float:
    """Today's sigma8 for a `camb.CAMBparams`."""
    import camb

    matter_params = camb_params.copy()
    matter_params.WantCls = False
    matter_params.set_matter_power(nonlinear=False, silent=True)
    return float(camb.get_results(matter_params).get_sigma8_0())


def _camb_params(parameters: Mapping[str, Any]) -> Any:
    """A `camb.CAMBparams`. The parameters may include logA or sigma8, which `camb.set_params` does not take."""
    import camb

    arguments = dict(parameters)
    log_amplitude = arguments.pop("logA", None)
    sigma8 = arguments.pop("sigma8", None)
    if log_amplitude is not None:
        arguments["As"] = 1e-10 * np.exp(log_amplitude)
    if "r" in arguments:
        arguments.setdefault("WantTensors", True)
    if arguments.get("omnuh2_active") is not None:
        arguments["mnu"] = None
    if "omnuh2" in arguments and "H0" not in arguments:
        raise ValueError("it would find H0 from theta before it sets omnuh2, so give omnuh2_active or mnu")

    camb_params = camb.set_params(**arguments)
    if sigma8 is not None:
        if not sigma8 > 0:
            raise ValueError("sigma8 must be positive")
        camb_params.InitPower.As *= (sigma8 / _linear_sigma8(camb_params)) ** 2
    return camb_params


def _source_window(window: Mapping[str, Any]) -> Any:
    """CAMB's object for a window that is described as Cobaya takes it. Only Cobaya reads the key "function"."""
    from camb.sources import SplinedSourceWindow

    return SplinedSourceWindow(**{key: value for key, value in window.items() if key != "function"})


def camb_results(changes: Mapping[str, Any], lmax: int, sources: SourceModel | None = None) -> Any:
    """Run CAMB for Planck's parameters with some changes.

    Parameters
    ----------
    changes : dict
        Arguments of `camb.set_params`, or logA or sigma8.
    lmax : int
        The highest multipole, unless `changes` sets it.
    sources : SourceModel, optional
        Tracers of large-scale structure. The results then hold all that their spectra need.

    Returns
    -------
    camb.CAMBdata
    """
    import camb

    parameters = {"lens_potential_accuracy": 1, "lmax": lmax, **camb_parameters(changes)}
    windows = list(sources.windows.values()) if sources else []
    if windows and parameters.get("omk"):
        raise InputError(f"omk is {parameters['omk']}, and {FLAT_ONLY}. Remove omk, or give the spectra as a table.")
    try:
        camb_params = _camb_params(parameters)
        camb_params.SourceWindows = [_source_window(window) for window in windows]
        if sources and sources.power_redshifts:
            kmax = max(LEAST_KMAX, camb_params.Transfer.kmax)
            camb_params.set_matter_power(sources.power_redshifts[::-1], kmax, silent=True)
        return camb.get_results(camb_params)
    except (camb.CAMBError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"CAMB cannot use {dict(changes)}: {error}. Use the names of camb.set_params.") from None


def camb_spectra(changes: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """CAMB's lensed TT, TE, EE and BB for Planck's parameters with some changes.

    Each is C_l in uK^2 from l = 0, to `lmax` or further.
    """
    camb_lmax = changes.get("lmax", max(lmax + _LMAX_MARGIN, _MIN_CAMB_LMAX))
    table = camb_results(changes, camb_lmax).get_total_cls(CMB_unit="muK", raw_cl=True)
    return {kind: table[: camb_lmax + 1, _CAMB_COLUMNS.index(kind)].copy() for kind in SPECTRA}
