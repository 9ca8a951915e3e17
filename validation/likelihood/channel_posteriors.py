"""Best fits of an amplitude and two calibrations, from three channels of two splits with a mask each.

Each fit is compared with the linear least-squares fit to the same simulation, which has no bias and shares nearly all
the scatter. Their difference gives the bias, far more precisely than either mean. The linear fit is also quick, so its
scatter over many more simulations corrects that of the best fits for the chance of their sample.
"""

from typing import Any

import numpy as np
import scipy.optimize

import hybrid_likelihood as hl
from validation.tools.cases import Spectra, operators_for, tilted
from validation.tools.scorecard import Scorecard, run_cases
from validation.tools.statistics import simulations, standard_deviations

N_SIMULATIONS = 6000
N_BEST_FITS = 300
CUTS_DEG = {"100": 8, "143": 12, "217": 16}
FWHM_ARCMIN = {"100": 400, "143": 340, "217": 300}
#: Each channel's noise rms over the first channel's.
NOISE_FACTORS = {"100": 1, "143": 1.2, "217": 1.6}
INSTRUMENT = {"calibration": ["100", "217"], "cal_100": {"sigma": 10}, "cal_217": {"sigma": 10}}
PARAMETERS = "amplitude", "cal_100", "cal_217"
#: Each case has its fields, its lmax, the first channel's noise rms in T and in Q and U, and the sky's true amplitude.
CASES = {
    "T_noisy": ("T", 32, 25, None, 1.0),
    "T_clean": ("T", 32, 2, None, 1.0),
    "T_clean_high": ("T", 32, 2, None, 1.2),
    "TQU_noisy": ("TQU", 24, 25, 0.1, 1.0),
    "TQU_clean": ("TQU", 24, 2, 0.02, 1.0),
}


def three_channels(fields: str, lmax: int, t_rms: float, qu_rms: float | None) -> hl.Experiment:
    maps = []
    for channel, cut_deg in CUTS_DEG.items():
        split_factor = NOISE_FACTORS[channel] * np.sqrt(2)
        noise: dict[str, Any] = {"rms": split_factor * t_rms, "hits": "planck_like"}
        if qu_rms is not None:
            noise = {"temperature": noise, "polarisation": noise | {"rms": split_factor * qu_rms}}
        beam = {"fwhm_arcmin": FWHM_ARCMIN[channel]}
        maps += 2 * [{"channel": channel, "mask": {"galactic_cut_deg": cut_deg}, "beam": beam, "noise": noise}]
    settings = {"nside": 16, "lmax": lmax, "signal_lmax": 47, "fields": fields, "mask": "none", "maps": maps}
    return hl.Experiment.from_dict(settings | {"qml": {"lmax": 8}})


def linear_fitter(expected: hl.Estimate, amplitude: float) -> np.ndarray:
    """Return the matrix (3, n_rows) that takes a residual about the truth to the least-squares shifts of PARAMETERS."""
    spectra = list(expected.spectra.values())
    counts = np.array([[spectrum.pair.count(channel) for spectrum in spectra] for channel in ("100", "217")])
    slopes = np.vstack([expected.vector, -amplitude * counts[:, expected.layout.spectrum] * expected.vector])
    is_used = ~np.array([spectrum.is_null for spectrum in spectra])[expected.layout.spectrum]
    weighted = np.zeros(slopes.shape)
    weighted[:, is_used] = np.linalg.solve(expected.covariance[np.ix_(is_used, is_used)], slopes[:, is_used].T).T
    return np.linalg.solve(weighted @ slopes.T, weighted)


def peak_and_errors(likelihood: hl.SpectrumLikelihood, fiducial: Spectra, start: np.ndarray, root: np.ndarray) -> Any:
    """Return the likelihood's peak in PARAMETERS, and the errors that its curvature there gives.

    `root` is a Cholesky factor of the covariance that the parameters are expected to have.
    """

    def cost(whitened_offset: np.ndarray) -> tuple[float, np.ndarray]:
        amplitude, cal_100, cal_217 = start + root @ whitened_offset
        result = likelihood.gradient(tilted(fiducial, amplitude, 0), cal_100=cal_100, cal_217=cal_217)
        by_amplitude = sum(by_cl @ fiducial[kind] for kind, by_cl in result.theory.items())
        return -result.value, -np.array([by_amplitude, *map(result.parameters.get, PARAMETERS[1:])]) @ root

    fit = scipy.optimize.minimize(cost, np.zeros(3), jac=True, method="BFGS", options={"gtol": 0.003})
    curvature = scipy.optimize.approx_fprime(fit.x, lambda offset: cost(offset)[1], 0.01)
    return start + root @ fit.x, standard_deviations(root @ np.linalg.solve(curvature, root.T))


def run(card: Scorecard, name: str) -> None:
    *instrument, true_amplitude = CASES[name]
    experiment = three_channels(*instrument)
    operators = operators_for(f"channels_{name.removesuffix('_high')}", experiment)
    expected = operators.expected
    truth = np.array([true_amplitude, 1, 1])
    fitter = linear_fitter(expected, true_amplitude)
    root = np.linalg.cholesky(fitter @ expected.covariance @ fitter.T)

    linear_shifts = []
    best_fits = []
    for sky in simulations(experiment, N_SIMULATIONS, seed=7, theory=tilted(experiment.fiducial, true_amplitude, 0)):
        estimate = operators.estimate(sky, check=False)
        linear_shifts.append(fitter @ (estimate.vector - true_amplitude * expected.vector))
        if len(best_fits) < N_BEST_FITS:
            likelihood = hl.SpectrumLikelihood(estimate, instrument=INSTRUMENT, calibration=None)
            best_fits.append(peak_and_errors(likelihood, experiment.fiducial, truth, root))
    peaks, errors = np.swapaxes(best_fits, 0, 1)
    shifts = peaks - truth
    matching_shifts = linear_shifts[:N_BEST_FITS]

    differences = (shifts - matching_shifts) / errors.mean(axis=0)
    scatters = np.std(shifts / errors, axis=0) * np.std(linear_shifts, axis=0) / np.std(matching_shifts, axis=0)
    scatter_errors = np.sqrt(0.5 / N_SIMULATIONS + differences.var(axis=0) / N_BEST_FITS)
    card.note(f"{name}: {operators.metadata['probes']} probes; {operators.metadata['notes']}")
    for number, parameter in enumerate(PARAMETERS):
        bias_error = differences[:, number].std() / np.sqrt(N_BEST_FITS)
        card.check(
            f"  {parameter}: bias over the width, +- {bias_error:.3f},", differences[:, number].mean(), -0.05, 0.05
        )
        card.check(f"    scatter over the width, +- {scatter_errors[number]:.3f},", scatters[number], 0.97, 1.03)


if __name__ == "__main__":
    run_cases("channel_posteriors", run, CASES)
