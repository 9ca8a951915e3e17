"""Small surveys of large-scale structure, and simulations of them that healpy draws."""

from functools import cache

import healpy as hp
import numpy as np

import hybrid_likelihood as hl

NSIDE = 8
SIGNAL_LMAX = 23
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK = (np.abs(Z + 0.1 * X) > 0.25).astype(float)
SELECTION = 0.7 + 0.3 * X
WEIGHT = np.where(X < 0.9, 300 * (1.2 + Y), 0)
ELL = np.arange(SIGNAL_LMAX + 1)
SHAPE = np.where(ELL > 1, 1 / (1 + ELL / 5), 0)  # of every spectrum
FIDUCIAL = {"00": 1e-3 * SHAPE, "0e": 6e-5 * SHAPE, "ee": 1e-5 * SHAPE}
_REDSHIFT = np.linspace(0.2, 1, 17)
REDSHIFTS = np.transpose([_REDSHIFT, np.exp(-0.5 * ((_REDSHIFT - 0.6) / 0.1) ** 2)])
COUNTS = {"tracer": "counts", "selection": SELECTION, "noise": {"mean_count": 80}, "pixel_window": False}
SHEAR = {"tracer": "shear", "weight": WEIGHT, "noise": {"sigma_e": 0.25}, "pixel_window": False}
SETTINGS = {"nside": NSIDE, "lmax": 14, "signal_lmax": SIGNAL_LMAX, "mask": MASK, "fiducial": FIDUCIAL}


def experiment(*maps, **keys):
    """An experiment of some maps, by default counts and shear."""
    return hl.Experiment.from_dict(SETTINGS | {"maps": list(maps or (COUNTS, SHEAR))} | keys)


@cache
def operators():
    maps = COUNTS | {"redshifts": REDSHIFTS, "bias": 1.4}, SHEAR | {"redshifts": REDSHIFTS}
    return hl.precompute(experiment(*maps, dipole="keep"))


def unit_alm(rng, lmax, shape=()):
    """Gaussian a_lm with C_l = 1, in healpy's order."""
    size = (*shape, hp.Alm.getsize(lmax))
    alm = (rng.standard_normal(size) + 1j * rng.standard_normal(size)) / np.sqrt(2)
    alm[..., : lmax + 1] = np.sqrt(2) * alm[..., : lmax + 1].real  # those with m = 0 are real
    return alm


def sky(rng, mean_count=80, extra=0.0):
    """A map of counts and one of the shear, with anything `extra` added to the overdensity."""
    correlated_alm = np.linalg.cholesky([[1e-3, 6e-5], [6e-5, 1e-5]]) @ unit_alm(rng, SIGNAL_LMAX, (2,))
    density_alm, e_alm = (hp.almxfl(alm, np.sqrt(SHAPE)) for alm in correlated_alm)
    overdensity, *shear = hp.alm2map([density_alm, e_alm, np.zeros_like(e_alm)], NSIDE)
    shape_noise = 0.25 * rng.standard_normal((2, X.size)) / np.sqrt(WEIGHT.clip(1))
    counts = rng.poisson(mean_count * SELECTION * (1 + overdensity + extra))
    return [counts, np.where(WEIGHT > 0, shear + shape_noise, 0)]
