"""LiteBIRD's bands (arXiv:2202.02773) with dust and synchrotron, and the errors on r and tau that they give."""

from functools import cache

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood.factored.blocks import chi_squared_of
from hybrid_likelihood.likelihood.selection import select

GHZ = np.array([40, 50, 60, 68, 78, 89, 100, 119, 140, 166, 195, 235, 280, 337, 402])
UK_ARCMIN = np.array([37.42, 33.46, 21.31, 16.87, 12.07, 11.3, 6.56, 4.58, 4.79, 5.57, 5.85, 10.79, 13.8, 21.95, 47.45])
FWHM_ARCMIN = np.array([70.5, 58.5, 51.1, 47.1, 43.8, 41.5, 37.8, 33.6, 30.8, 28.9, 28.6, 24.7, 22.5, 20.9, 17.9])
#: The bands that are used, by their number.
SUBSETS = {3: [0, 7, 13], 6: [0, 4, 7, 9, 11, 13], 15: list(range(15))}
FOREGROUNDS = ["dust", "synchrotron"]


def maps(nbands, **noise):
    """The entries of 3, 6 or 15 bands."""
    return [
        {
            "channel": str(GHZ[band]),
            "frequency": float(GHZ[band]),
            "beam": {"fwhm_arcmin": FWHM_ARCMIN[band]},
            "noise": {"polarisation": {"uK_arcmin": UK_ARCMIN[band], **noise}},
        }
        for band in SUBSETS[nbands]
    ]


def small_settings(nbands=3, **changes):
    """Some bands at nside 8."""
    settings = {"fields": "QU", "nside": 8, "lmax": 12, "signal_lmax": 23, "mask": {"galactic_cut_deg": 20}}
    return settings | {"maps": maps(nbands), "foreground_model": FOREGROUNDS} | changes


@cache
def small_experiment(nbands=3):
    return hl.Experiment.from_dict(small_settings(nbands))


@cache
def small_operators(nbands=3):
    return hl.precompute(small_experiment(nbands))


def cmb_of(fiducial):
    """The spectra that all the channels have in common."""
    return {key: cl for key, cl in fiducial.items() if " " not in key}


def in_every_pair(estimate, spectra):
    """Spectra such as {"bb": C_l} under the key of each of an estimate's spectra of that kind."""
    return {name: spectra[spectrum.kind] for name, spectrum in estimate.spectra.items() if spectrum.kind in spectra}


def fisher_matrix(estimate, slopes):
    """The Fisher matrix of an estimate's EE and BB. Each slope is a dict of dC_l/dp under the estimate's own keys."""
    selection = select(estimate)
    length = estimate.windows.lmax + 1
    columns = []
    for slope in slopes:
        spectra = np.zeros((len(estimate.spectra), length))
        for row, name in zip(spectra, estimate.spectra, strict=True):
            if name in slope:
                row[: len(slope[name])] = slope[name][:length]
        columns.append(selection.expected(spectra))
    whitened = chi_squared_of(selection).whiten(np.transpose(columns))
    return whitened.T @ whitened


def cmb_errors(estimate, slopes):
    """The errors of parameters of the CMB when the foregrounds are known. Each slope is such as {"bb": dC_l/dp}."""
    fisher = fisher_matrix(estimate, [in_every_pair(estimate, slope) for slope in slopes])
    return np.sqrt(np.linalg.inv(fisher).diagonal())


def spectrum_of_combination(estimate, weights, kind):
    """The matrix (nbands, nrows) that takes an estimate's vector to an auto-spectrum of a weighted sum of channels."""
    weight_of = dict(zip(estimate.channels, weights, strict=True))
    matrix = np.zeros((len(estimate.ell), len(estimate.vector)))
    for name, spectrum in estimate.spectra.items():
        if spectrum.kind == kind:
            count = 1 if spectrum.is_auto else 2
            factor = count * weight_of[spectrum.first] * weight_of[spectrum.second]
            matrix[:, estimate.layout.rows[name]] = factor * np.eye(len(matrix))
    return matrix


def covariance_of(estimate, matrix):
    """The covariance of a matrix times an estimate's vector, found without the dense covariance."""
    return select(estimate, with_null=True).covariance_of(matrix)
