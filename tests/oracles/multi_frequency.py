"""What the maps of several frequencies could give at best: their cleaned map, and their dense pixel likelihood.

All of it is for maps of Q and U with Gaussian beams, whose noise has one pattern.
"""

import healpy
import numpy as np
import scipy.linalg

import hybrid_likelihood as hl
from tests.oracles.harmonics import real_harmonics

ARCMIN = np.radians(1 / 60)


def _beams(entries, lmax):
    """b_l of each map's polarisation, (l, nmaps)."""
    widths = [entry["beam"]["fwhm_arcmin"] * ARCMIN for entry in entries]
    return np.transpose([healpy.gauss_beam(width, lmax, pol=True)[:, 1] for width in widths])


def _noise_powers(entries):
    return np.array([(entry["noise"]["polarisation"]["uK_arcmin"] * ARCMIN) ** 2 for entry in entries])


def between_channels(spectra, channels, kind, lmax):
    """The matrices (l, nchannels, nchannels) of one kind, from spectra under keys such as "40 x 119 bb"."""
    matrices = np.zeros((lmax + 1, len(channels), len(channels)))
    for a, b in zip(*np.triu_indices(len(channels)), strict=True):
        cl = spectra.get(f"{channels[a]} x {channels[b]} {kind}", spectra.get(kind, np.zeros(0)))[: lmax + 1]
        matrices[: len(cl), a, b] = matrices[: len(cl), b, a] = cl
    return matrices


def cleaning(settings, kind):
    """The weights w_l on the channels' a_lm, (l, nchannels), of the internal linear combination; and its noise N_l.

    Both are for maps with their beams divided out. The noise includes what is left of the foregrounds.
    """
    experiment = hl.Experiment.from_dict(settings)
    lmax = settings["signal_lmax"]
    fiducial = experiment.fiducial
    foregrounds = between_channels(fiducial, experiment.channels, kind, lmax) - fiducial[kind][: lmax + 1, None, None]
    noise = _noise_powers(settings["maps"]) / _beams(settings["maps"], lmax) ** 2
    weights = np.linalg.inv(foregrounds + noise[:, :, None] * np.eye(noise.shape[1])).sum(axis=2)
    return weights / weights.sum(axis=1, keepdims=True), 1 / weights.sum(axis=1)


def cleaned_experiment(settings):
    """An experiment of one map with the cleaned map's noise, seen through the narrowest of the channels' beams."""
    entry = min(settings["maps"], key=lambda entry: entry["beam"]["fwhm_arcmin"])
    beam = _beams([entry], settings["signal_lmax"])[:, 0]
    spectrum = {kind: cleaning(settings, kind)[1] * beam**2 for kind in ("ee", "bb")}
    hits = {key: value for key, value in entry["noise"]["polarisation"].items() if key == "hits"}
    cleaned_map = {"beam": entry["beam"], "noise": {"polarisation": {"spectrum": spectrum, **hits}}}
    return hl.Experiment.from_dict(settings | {"maps": [cleaned_map], "foreground_model": "none"})


def pixel_fisher_matrix(settings, kept_pixels, slopes):
    """tr(C^-1 dC/dp C^-1 dC/dq) / 2, for the covariance C between the kept pixels of all the maps. The noise is even.

    Each slope is a dict of dC_l/dp, under keys such as "bb" or "40 x 119 bb". It must end at the settings' lmax.
    """
    experiment = hl.Experiment.from_dict(settings)
    channels = experiment.channels
    nside = settings["nside"]
    lmax = settings["signal_lmax"]
    beams = _beams(settings["maps"], lmax)
    harmonics = real_harmonics(nside, lmax, 2)[:, kept_pixels].reshape(2 * len(kept_pixels), -1)
    ell = np.tile(np.sqrt(np.arange((lmax + 1) ** 2)).astype(int), 2)
    is_b = np.arange(len(ell)) >= len(ell) // 2

    def of_modes(spectra):
        """The covariance between the channels of each real mode, (nmodes, nchannels, nchannels), with the beams."""
        ee, bb = (between_channels(spectra, channels, kind, lmax)[ell] for kind in ("ee", "bb"))
        return np.where(is_b[:, None, None], bb, ee) * beams[ell, :, None] * beams[ell, None, :]

    signal = of_modes(experiment.fiducial)
    numbers = range(len(channels))
    covariance = np.block([[harmonics * signal[:, a, b] @ harmonics.T for b in numbers] for a in numbers])
    pixel_variances = _noise_powers(settings["maps"]) / healpy.nside2pixarea(nside)
    covariance[np.diag_indices_from(covariance)] += np.repeat(pixel_variances, len(harmonics))

    is_varied = (ell >= 2) & (ell <= settings["lmax"])
    root = scipy.linalg.cholesky(covariance, lower=True, overwrite_a=True)
    varied_harmonics = np.kron(np.eye(len(channels)), harmonics[:, is_varied])
    whitened = scipy.linalg.solve_triangular(root, varied_harmonics, lower=True, overwrite_b=True)
    shape = len(channels), np.count_nonzero(is_varied)
    inverse = (whitened.T @ whitened).reshape(*shape, *shape)
    products = [np.einsum("ambn,nbc->amcn", inverse, of_modes(slope)[is_varied], optimize=True) for slope in slopes]
    return np.array([[np.einsum("amcn,cnam->", first, second) / 2 for second in products] for first in products])


def foreground_slopes(settings, steps):
    """dC_l/dp of every pair up to lmax, by central differences. `steps` has (component, value, step) by p's name."""
    slopes = []
    for name, (component, value, step) in steps.items():
        spectra = []
        for changed_value in (value + step, value - step):
            model = [
                {word: {name: changed_value} if word == component else {}} for word in settings["foreground_model"]
            ]
            spectra.append(hl.Experiment.from_dict(settings | {"foreground_model": model}).fiducial)
        above, below = spectra
        slopes.append({key: (above[key] - below[key])[: settings["lmax"] + 1] / (2 * step) for key in above})
    return slopes
