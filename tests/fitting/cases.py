"""What the tests of the fits share: band powers with a known covariance, and a small experiment with dust."""

from functools import cache

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.band_power_model import BandPowerModel

FIXED = {"fixed": True}
# With these priors only amplitudes vary, and none reaches a bound. The model is then linear, so its posterior is known.
LINEAR_PRIORS = {
    "beta_radio": FIXED,
    "alpha_dust_tt": FIXED,
    "beta_dust": FIXED,
    "A_tsz": FIXED,
    "A_radio": {"min": -1e3, "max": 1e3},
}

DUSTY_MAPS = [
    {"channel": "143", "frequency": 143, "beam": {"fwhm_arcmin": 400}, "noise": {"rms": 8}},
    {"channel": "353", "frequency": 353, "beam": {"fwhm_arcmin": 400}, "noise": {"rms": 30}},
]
DUSTY_SETTINGS = {
    "nside": 16,
    "lmax": 30,
    "mask": {"galactic_cut_deg": 10},
    "maps": DUSTY_MAPS,
    "qml": False,
    "weights": "equal",
    "bins": 3,
    "foreground_model": {"dust": {"A_dust_tt": 2e4, "beta_dust": FIXED}},
}


@cache
def dusty_experiment():
    return hl.Experiment.from_dict(DUSTY_SETTINGS)


@cache
def dusty_operators():
    return hl.precompute(dusty_experiment())


def scaled_cmb(channels, amplitude, tilt=0):
    """The fiducial CMB of some synthetic channels, times a power law that pivots at l = 500."""
    common = {kind: cl for kind, cl in channels.expected.fiducial.items() if " " not in kind}
    return {kind: amplitude * cl * (np.arange(len(cl)).clip(1) / 500) ** tilt for kind, cl in common.items()}


def mean_band_powers(channels, cmb=None, **nuisance):
    """The expected band powers of some synthetic channels, for another CMB or other nuisance parameters."""
    kinds = list(channels.experiment.analysis.fiducial.stokes.spectra)
    model = BandPowerModel(hl.SpectrumLikelihood(channels.expected, instrument="calibration", spectra=kinds))
    return model.expected(cmb or model.fiducial_cmb, model.defaults | nuisance)
