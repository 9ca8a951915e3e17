"""Estimates built by hand from closed forms, for tests of the likelihood and the exports."""

import numpy as np
import scipy.stats

from hybrid_likelihood import Estimate
from hybrid_likelihood.hybrid.windows import Windows
from hybrid_likelihood.sphere.stokes import STOKES


def toy_theory(lmax, amplitude=1.0, tilt=0.0):
    """Smooth spectra with a correlation of T and E that changes sign."""
    ell = np.arange(lmax + 1)
    shape = np.r_[0, 0, 2 * np.pi / (ell[2:] * (ell[2:] + 1)) * amplitude * (ell[2:] / 10) ** tilt]
    tt, ee = 1000 * shape, 0.5 * shape * (1 + 0.5 * np.sin(ell / 5 + tilt))
    return {"tt": tt, "te": 0.6 * np.cos(ell / 7) * np.sqrt(tt * ee), "ee": ee, "bb": 0.02 * shape}


def noise_levels(fields, noise):
    return {f + f: noise * (1.0 if f == "t" else 1e-3) for f in STOKES[fields].harmonics}


def total_matrices(fields, theory, lmax, noise):
    """C_l + N_l for l = 2..lmax."""
    return STOKES[fields].matrix(theory, lmax + 1)[2:] + np.diag(list(noise_levels(fields, noise).values()))


def knox(fields, matrices):
    """The full-sky covariance of the spectra of fields with these matrices, from l = 2."""
    pairs = [STOKES[fields].pair(name) for name in STOKES[fields].spectra]
    modes, c = 2 * np.arange(2, len(matrices) + 2) + 1, matrices
    return np.block(
        [[np.diag((c[:, x, u] * c[:, y, v] + c[:, x, v] * c[:, y, u]) / modes) for u, v in pairs] for x, y in pairs]
    )


def full_sky(fields="T", lmax=30, *, noise=1.0, seed=0, fiducial=None):
    """A Wishart draw around the fiducial, with its exact covariance. No seed gives no scatter."""
    kind, fiducial, count = STOKES[fields], fiducial or toy_theory(lmax), lmax - 1
    total, signal = (total_matrices(fields, fiducial, lmax, level) for level in (noise, 0))
    seen, rng = total.copy(), np.random.default_rng(seed)
    if seed is not None:
        for ell, matrix in enumerate(total, 2):
            seen[ell - 2] = scipy.stats.wishart.rvs(2 * ell + 1, matrix / (2 * ell + 1), random_state=rng)
    seen -= total - signal
    columns = np.add.outer((lmax + 1) * np.arange(len(kind.spectra)), np.arange(2, lmax + 1)).ravel()
    rows = np.arange(len(columns))
    return Estimate(
        fields=fields,
        edges=np.arange(2, lmax + 2),
        cl={name: seen[(slice(None), *kind.pair(name))] for name in kind.spectra},
        covariance=knox(fields, total),
        signal_covariance=knox(fields, signal) if noise else None,
        noise_covariance=knox(fields, total - signal) if noise else None,
        windows=Windows(len(kind.spectra), lmax, rows, columns, np.zeros(0, int), np.zeros((len(rows), 0))),
        fiducial={name: fiducial[name][: lmax + 1] for name in kind.spectra if name in fiducial},
        offset={name: np.full(count, level) for name, level in noise_levels(fields, noise).items()},
    )
