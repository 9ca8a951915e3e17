"""Small surveys of large-scale structure, and skies for them that healpy draws."""

from functools import cache

import healpy as hp
import numpy as np

import hybrid_likelihood as hl

NSIDE, TOP = 8, 23
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK, SELECTION, WEIGHT = 1.0 * (np.abs(Z + 0.1 * X) > 0.25), 0.7 + 0.3 * X, 300 * (1.2 + Y) * (X < 0.9)
ELL = np.arange(TOP + 1)
SHAPE = (ELL > 1) / (1 + ELL / 5)
FIDUCIAL = {"00": 1e-3 * SHAPE, "0e": 6e-5 * SHAPE, "ee": 1e-5 * SHAPE}
REDSHIFTS = np.transpose([z := np.linspace(0.2, 1, 17), np.exp(-0.5 * ((z - 0.6) / 0.1) ** 2)])
COUNTS = {"tracer": "counts", "selection": SELECTION, "noise": {"mean_count": 80}, "pixel_window": False}
SHEAR = {"tracer": "shear", "weight": WEIGHT, "noise": {"sigma_e": 0.25}, "pixel_window": False}
SETTINGS = {"nside": NSIDE, "lmax": 14, "signal_lmax": TOP, "mask": MASK, "fiducial": FIDUCIAL}


def experiment(*maps, **keys):
    return hl.Experiment.from_dict(SETTINGS | {"maps": list(maps or (COUNTS, SHEAR))} | keys)


@cache
def operators():
    maps = COUNTS | {"redshifts": REDSHIFTS, "bias": 1.4}, SHEAR | {"redshifts": REDSHIFTS}
    return hl.precompute(experiment(*maps, dipole="keep"))


def sky(rng, mean_count=80, extra=0.0):
    """Counts and shear, with anything `extra` in the overdensity."""
    size = hp.Alm.getsize(TOP)
    unit = (rng.standard_normal((2, size)) + 1j * rng.standard_normal((2, size))) / np.sqrt(2)
    unit[:, : TOP + 1] = np.sqrt(2) * unit[:, : TOP + 1].real
    density, e = (hp.almxfl(own, np.sqrt(SHAPE)) for own in np.linalg.cholesky([[1e-3, 6e-5], [6e-5, 1e-5]]) @ unit)
    delta, *shear = hp.alm2map([density, e, 0 * e], NSIDE)
    noise = 0.25 * rng.standard_normal((2, X.size)) / np.sqrt(WEIGHT.clip(1))
    return [rng.poisson(mean_count * SELECTION * (1 + delta + extra)), (shear + noise) * (WEIGHT > 0)]
