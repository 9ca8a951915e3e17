"""Planck-like maps at 100, 143 and 217 GHz in TQU, whose cosmology, foregrounds and gains are not the fiducial's."""

from typing import Any

import numpy as np

import hybrid_likelihood as hl
from validation.tools.cases import data_folder, holed_planck_mask, planck_hits_files, read_at_nside

#: Each channel's noise in T, and in Q and U.
UK_ARCMIN = {"100": (77, 118), "143": (33, 70), "217": (47, 105)}
FWHM_ARCMIN = {"100": 9.66, "143": 7.22, "217": 4.9}
#: The least nside at which the maps have Planck's own beams.
FULL_NSIDE = 1024

#: The values of parameters, by the name of the foreground.
Foregrounds = dict[str, dict[str, float]]

TRUE_COSMOLOGY = {"ombh2": 0.02225, "omch2": 0.1185, "H0": 68.0, "tau": 0.058, "logA": 3.05, "ns": 0.97}
TRUE_CALIBRATIONS = {"cal_100": 1.004, "cal_217": 0.994}
FAR_FOREGROUNDS: Foregrounds = {
    "dust": {"A_dust_tt": 1.8e4, "A_dust_ee": 330, "rho_dust_te": 0.3, "beta_dust": 1.55},
    "radio": {"A_radio": 48},
    "dusty_sources": {"A_dusty": 8},
    "cib": {"A_cib": 6},
}
#: About one standard deviation of a small sky from the fiducial, which is where an iteration leaves the fiducial.
NEAR_FOREGROUNDS: Foregrounds = {
    "dust": {"A_dust_tt": 1.93e4, "A_dust_ee": 309, "rho_dust_te": 0.337, "beta_dust": 1.58},
    "radio": {"A_radio": 48},
}
FIXED_PARAMETERS = {"radio": ("beta_radio", "A_radio_pol"), "dusty_sources": ("beta_dusty",), "cib": ("beta_cib",)}


def beam(channel: str, nside: int) -> dict[str, Any]:
    """Return Planck's beam, where the test data hold it, or else a Gaussian that widens with coarser pixels."""
    table = data_folder() / f"planck_instrument/Bl_TEB_R3.01_fullsky_{channel}x{channel}.fits"
    if nside >= FULL_NSIDE and table.exists():
        return {"file": str(table)}
    return {"fwhm_arcmin": FWHM_ARCMIN[channel] * max(FULL_NSIDE / nside, 1)}


def map_entries(nside: int) -> list[dict[str, Any]]:
    """Return the settings of the three maps. Their hits are those of two 143 GHz detectors, and the sum of the two."""
    first_hits, second_hits = (read_at_nside(path, nside) for path in planck_hits_files()[:2])
    hits = {"100": first_hits, "143": first_hits + second_hits, "217": second_hits}
    instrument_model = str(data_folder() / "planck_instrument/HFI_RIMO_R3.00.fits")
    entries = []
    for channel, (t_level, qu_level) in UK_ARCMIN.items():
        bandpass = {"file": instrument_model, "hdu": f"BANDPASS_F{channel}"}
        noise = {
            "temperature": {"uK_arcmin": t_level, "hits": hits[channel]},
            "polarisation": {"uK_arcmin": qu_level, "hits": hits[channel]},
        }
        entries.append({"channel": channel, "frequency": bandpass, "beam": beam(channel, nside), "noise": noise})
    return entries


def foreground_model(foregrounds: Foregrounds) -> list[dict[str, Any]]:
    """Return the setting for these foregrounds. A parameter that has no value here keeps its fiducial one."""
    model = []
    for name, values in foregrounds.items():
        parameters: dict[str, Any] = {key: {"fixed": True} for key in FIXED_PARAMETERS.get(name, ())}
        if name == "radio":
            parameters["A_radio"] = {"value": 40, "min": -1e4, "max": 1e4}
        model.append({name: parameters | values})
    return model


def _settings(nside: int, lmax: int, cosmology: dict[str, float], foregrounds: Foregrounds) -> dict[str, Any]:
    return {
        "fields": "TQU",
        "nside": nside,
        "lmax": lmax,
        "signal_lmax": min(3 * nside - 1, 2048),
        "bins": [2, 8, 16, *range(32, lmax - 14, 30), lmax + 1],
        "qml": {"lmax": 15},
        "weights": [{"apodised_deg": 0.5}],
        "mask": holed_planck_mask(nside, 500, 0.25),
        "maps": map_entries(nside),
        "fiducial": {"camb": cosmology},
        "foreground_model": foreground_model(foregrounds),
    }


def fiducial_experiment(nside: int, lmax: int, foreground_names: list[str], **more: Any) -> hl.Experiment:
    """Return the experiment that is precomputed. Its cosmology and its foregrounds have their default values."""
    return hl.Experiment.from_dict(_settings(nside, lmax, {}, {name: {} for name in foreground_names}) | more)


def true_experiment(nside: int, lmax: int, foregrounds: Foregrounds) -> hl.Experiment:
    """Return the experiment that is simulated."""
    return hl.Experiment.from_dict(_settings(nside, lmax, TRUE_COSMOLOGY, foregrounds))


def simulate_maps(truth: hl.Experiment, index: int) -> list[np.ndarray]:
    """Return the maps of one simulation. The calibrations scale its signal, and not its noise."""
    signals = hl.simulate(truth, seed=1, index=index, noise_scale=0)
    noises = hl.simulate(truth, seed=1, index=index, signal=False)
    calibrations = [TRUE_CALIBRATIONS.get(f"cal_{channel}", 1) for channel in UK_ARCMIN]
    return [
        signal / calibration + noise for signal, calibration, noise in zip(signals, calibrations, noises, strict=True)
    ]


def true_values(foregrounds: Foregrounds) -> dict[str, float]:
    """Return the value of every parameter in which the simulations differ from the fiducial."""
    values = TRUE_COSMOLOGY | TRUE_CALIBRATIONS
    for parameters in foregrounds.values():
        values |= parameters
    return values
