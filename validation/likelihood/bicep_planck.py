"""The joint analysis of BICEP2/Keck and Planck (2015, Phys. Rev. Lett. 114, 101301), with our model and likelihood.

Its fiducial case is BB of 150, 217 and 353 GHz in five bands, with dust alone. Its files hold D_b, which is turned
into C_b with the factor l (l + 1) / 2 pi of each band's centre.
"""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import join_pairs
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from hybrid_likelihood.spectra.theory import dl_factor
from validation.tools.cases import data_folder
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import band_centres

#: The start of the data files' names.
STEM = "BKPlanck_detset_comb"
CHANNELS = ("B2K", "P217", "P353")
PAIRS = list(combinations_with_replacement(CHANNELS, 2))
N_BANDS = 5
EDGES = 20 + 35 * np.arange(N_BANDS + 1)
DL_TO_CL = 1 / dl_factor(band_centres(EDGES))
WINDOW_LMAX = 600

#: Planck 2013's best fit, with which the analysis made its lensing and its tensors.
COSMOLOGY = {"H0": 67.04, "ombh2": 0.022032, "omch2": 0.12038, "tau": 0.0925, "ns": 0.9619, "As": 2.215e-9}
DUST = {"dust": {"A_dust_bb": 3.6, "alpha_dust_bb": {"value": -0.42, "fixed": True}}}
#: The Gaussian prior on the dust's spectral index.
BETA_MEAN = 1.59
BETA_SIGMA = 0.11


class Interval(NamedTuple):
    """A posterior's peak, and the distances from the peak to the ends of an interval."""

    peak: float
    above: float
    below: float


def frequencies(folder: Path) -> dict[str, dict[str, str]]:
    """Return the settings of the channels' bandpasses."""
    return {name: {"file": str(folder / f"bandpass_{name}.txt")} for name in CHANNELS}


def read_spectrum_names(folder: Path) -> list[str]:
    """Return the names of all spectra of the data set, in the order of its files' columns."""
    lines = (folder / f"{STEM}_dust.dataset").read_text().splitlines()
    line = next(line for line in lines if line.startswith("covmat_cl"))
    _key, _equals, *names = line.split()
    return names


def read_band_powers(folder: Path, name: str, columns: list[int]) -> np.ndarray:
    """Return C_b of our pairs from one file, with shape (n_pairs, n_bands)."""
    dl = np.loadtxt(folder / f"{STEM}_{name}.dat")[:N_BANDS, 1:]
    return dl[:, columns].T * DL_TO_CL


def read_covariance(folder: Path, columns: list[int], n_spectra: int) -> np.ndarray:
    """Return the covariance of our pairs' C_b. The file's rows go band by band, and ours go pair by pair."""
    rows = [band * n_spectra + column for column in columns for band in range(N_BANDS)]
    dl_covariance = np.loadtxt(folder / f"{STEM}_covmat_dust.dat")[np.ix_(rows, rows)]
    scale = np.tile(DL_TO_CL, len(columns))
    return dl_covariance * np.outer(scale, scale)


def read_windows(folder: Path, columns: list[int]) -> np.ndarray:
    """Return the windows that take C_l to C_b, with shape (n_pairs, n_bands, WINDOW_LMAX + 1)."""
    windows = np.zeros((len(columns), N_BANDS, WINDOW_LMAX + 1))
    for band in range(N_BANDS):
        table = np.loadtxt(folder / f"windows/{STEM}_bpwf_bin{band + 1}.txt")
        ell = table[:, 0].astype(int)
        dl_windows = table[:, 1:][:, columns].T
        windows[:, band, ell] = dl_windows * dl_factor(ell) * DL_TO_CL[band]
    return windows


def estimate(folder: Path) -> hl.Estimate:
    """Return the published band powers, windows and covariance as an estimate."""
    names = read_spectrum_names(folder)
    columns = [names.index(f"{a}_Bx{b}_B") for a, b in PAIRS]
    measured = read_band_powers(folder, "cl_hat", columns)
    noise = read_band_powers(folder, "noise", columns)
    fiducial_band_powers = read_band_powers(folder, "fiducial_dust", columns)
    windows = read_windows(folder, columns)

    pair_estimates = []
    fiducial = {"bb": np.zeros(WINDOW_LMAX + 1)}
    for index, (a, b) in enumerate(PAIRS):
        # Only the fiducial's band powers are published. Any spectrum that has those band powers will do.
        pair_fiducial, *_ = np.linalg.lstsq(windows[index], fiducial_band_powers[index])
        fiducial[f"{a} x {b} bb"] = pair_fiducial
        pair_estimate = hl.Estimate(
            fields="QU",
            edges=EDGES,
            cl={"bb": measured[index]},
            covariance=np.eye(N_BANDS),  # the joint covariance replaces it
            signal_covariance=None,
            noise_covariance=None,
            windows=Windows.from_matrix(windows[index][:, None, :]),
            fiducial={"bb": pair_fiducial},
            offset={"bb": noise[index]},
            channels=(a,) if a == b else (a, b),
        )
        pair_estimates.append(pair_estimate)
    return join_pairs(pair_estimates, read_covariance(folder, columns, len(names)), CHANNELS, fiducial, {})


def lensing_and_tensor_bb() -> tuple[np.ndarray, np.ndarray]:
    """Return lensing's BB, and that of tensors with r = 1 and no tilt."""
    lensing = camb_spectra(COSMOLOGY, WINDOW_LMAX)["bb"]
    with_tensors = camb_spectra(COSMOLOGY | {"r": 0.1, "nt": 0}, WINDOW_LMAX)["bb"]
    return lensing, (with_tensors - lensing) / 0.1


def posterior_density(likelihood: hl.SpectrumLikelihood, ratios: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Return the unnormalised posterior on a grid of r and of the dust's amplitude, with its index marginalised."""
    lensing, tensor = lensing_and_tensor_bb()
    beta_deviations = np.linspace(-4, 4, 9)
    betas = BETA_MEAN + BETA_SIGMA * beta_deviations
    log_likelihood = np.empty((len(ratios), len(amplitudes), len(betas)))
    for i, j, k in np.ndindex(log_likelihood.shape):
        theory = {"bb": lensing + ratios[i] * tensor}
        log_likelihood[i, j, k] = likelihood(theory, A_dust_bb=float(amplitudes[j]), beta_dust=float(betas[k]))
    log_prior = -0.5 * beta_deviations**2
    return np.exp(log_likelihood - log_likelihood.max() + log_prior).sum(axis=2)


def upper_limit(axis: np.ndarray, density: np.ndarray) -> float:
    """Return the value below which 95% of the posterior lies."""
    cumulative = cumulative_trapezoid(density, axis, initial=0)
    return float(np.interp(0.95 * cumulative[-1], cumulative, axis))


def shortest_interval(axis: np.ndarray, density: np.ndarray) -> Interval:
    """Return the posterior's peak, with the shortest interval that holds 68.3%."""
    fine_axis = np.linspace(axis[0], axis[-1], 4001)
    fine_density = CubicSpline(axis, density)(fine_axis)
    highest_first = np.argsort(-fine_density)
    n_inside = np.searchsorted(np.cumsum(fine_density[highest_first]), 0.683 * fine_density.sum())
    inside = fine_axis[highest_first[:n_inside]]
    peak = inside[0]
    return Interval(peak, above=inside.max() - peak, below=peak - inside.min())


def main() -> None:
    card = Scorecard("bicep_planck")
    folder = data_folder() / "bkplanck"
    likelihood = hl.SpectrumLikelihood(estimate(folder), foreground_model=DUST, frequencies=frequencies(folder))
    ratios = np.linspace(0, 0.3, 41)
    amplitudes = np.linspace(0, 8, 41)
    density = posterior_density(likelihood, ratios, amplitudes)

    r_limit = upper_limit(ratios, np.trapezoid(density, amplitudes, axis=1))
    card.check("The 95% limit on r", r_limit, 0.115, 0.125)

    dust = shortest_interval(amplitudes, np.trapezoid(density, ratios, axis=0))
    published = Interval(peak=3.3, above=0.9, below=0.8)
    labels = ("The dust amplitude", "The dust amplitude, error above", "The dust amplitude, error below")
    for label, value, published_value in zip(labels, dust, published, strict=True):
        card.check(label, value, published_value - 0.05, published_value + 0.05)
    card.finish()


if __name__ == "__main__":
    main()
