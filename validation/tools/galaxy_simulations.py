"""Gaussian and lognormal fields of galaxies. healpy draws them, so they do not depend on our simulator."""

from itertools import combinations_with_replacement

import healpy
import numpy as np
from numpy.polynomial import legendre

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.window import pixel_window


def unit_alm(count: int, lmax: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` independent sets of a_lm with C_l = 1, in healpy's order."""
    size = healpy.Alm.getsize(lmax)
    alm = rng.standard_normal((count, 2 * size)).view(complex) / np.sqrt(2)
    m_zero = slice(lmax + 1)
    alm[:, m_zero] = np.sqrt(2) * alm[:, m_zero].real
    return alm


def _spectrum_matrices(experiment: hl.Experiment, is_shear: list[bool], lmax: int) -> np.ndarray:
    """Return the fiducial C_l between the channels, with shape (lmax + 1, n_channels, n_channels)."""
    channels = experiment.channels
    fiducial = experiment.fiducial
    letters = ["e" if shear else "0" for shear in is_shear]
    matrices = np.zeros((lmax + 1, len(channels), len(channels)))
    for a, b in combinations_with_replacement(range(len(channels)), 2):
        name = letters[a] + letters[b]
        if len(channels) > 1:
            name = f"{channels[a]} x {channels[b]} {name}"
        matrices[:, a, b] = fiducial[name][: lmax + 1]
        matrices[:, b, a] = fiducial[name][: lmax + 1]
    return matrices


def gaussian_fields(experiment: hl.Experiment, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw each channel's overdensity, (npix,), or its shear, (2, npix), with the pixel window and with no noise.

    The fields end with the fiducial, or at l = 3 nside - 1. They have no monopole, dipole or B mode.
    """
    nside = experiment.nside
    is_shear = [entry["tracer"] == "shear" for entry in experiment.settings["maps"]]
    any_spectrum = next(iter(experiment.fiducial.values()))
    lmax = min(len(any_spectrum) - 1, 3 * nside - 1)

    matrices = _spectrum_matrices(experiment, is_shear, lmax)
    roots = np.zeros_like(matrices)
    roots[2:] = np.linalg.cholesky(matrices[2:])
    ell, _ = healpy.Alm.getlm(lmax)
    correlated_alm = np.einsum("kab,bk->ak", roots[ell], unit_alm(len(is_shear), lmax, rng))

    fields = []
    for alm, shear in zip(correlated_alm, is_shear, strict=True):
        if shear:
            e_alm = healpy.almxfl(alm, pixel_window(nside, lmax, 2))
            fields.append(np.array(healpy.alm2map_spin([e_alm, np.zeros_like(e_alm)], nside, 2, lmax)))
        else:
            fields.append(healpy.alm2map(healpy.almxfl(alm, pixel_window(nside, lmax, 0)), nside))
    return fields


class Lognormal:
    """An overdensity exp(g - <g^2> / 2) - 1 with the spectrum `cl`, which never falls below -1.

    The Gaussian field g has the correlation function ln(1 + xi), where xi is that of the overdensity.
    """

    def __init__(self, cl: np.ndarray, nside: int) -> None:
        modes = (2 * np.arange(len(cl)) + 1) / (4 * np.pi)
        cosines, quadrature_weights = legendre.leggauss(2 * len(cl))
        polynomials = legendre.legvander(cosines, len(cl) - 1)
        gaussian_correlation = np.log1p(polynomials @ (modes * cl))
        gaussian_cl = 2 * np.pi * (quadrature_weights * gaussian_correlation) @ polynomials

        self.rms = float(np.sqrt(modes @ cl))
        self._nside = nside
        self._gaussian_cl = np.maximum(gaussian_cl, 0)
        self._gaussian_variance = modes @ self._gaussian_cl

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        (alm,) = unit_alm(1, len(self._gaussian_cl) - 1, rng)
        gaussian = healpy.alm2map(healpy.almxfl(alm, np.sqrt(self._gaussian_cl)), self._nside)
        return np.expm1(gaussian - self._gaussian_variance / 2)
