"""Amplitude posteriors from channels with different masks, over many simulations."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

import hybrid_likelihood as hl
from validation.tools.cases import Spectra, operators_for
from validation.tools.posterior_grid import moments, with_floor
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import simulations

N_SIMULATIONS = 300
FWHM_ARCMIN = {"100": 400, "143": 340, "217": 300}
#: Each channel's noise rms over the first channel's.
NOISE_FACTORS = {"100": 1, "143": 1.2, "217": 1.6}


class AmplitudeFigures(NamedTuple):
    """How well the posteriors of ln(amplitude) describe simulations of the fiducial."""

    bias: float  # the mean of the posterior means, over the posterior width
    scatter: float  # the scatter of the posterior means, over the posterior width
    chi2_per_row: float  # the mean of -2 ln L at the truth, over the number of band powers


def amplitude_figures(expected: hl.Estimate, estimates: Iterable[hl.Estimate]) -> AmplitudeFigures:
    """Find each estimate's posterior for the amplitude of the theory that all channels share, and sum them up."""
    shared_theory = {kind: cl for kind, cl in expected.fiducial.items() if " " not in kind}

    def scaled_theory(log_amplitude: float) -> Spectra:
        return {kind: np.exp(log_amplitude) * cl for kind, cl in shared_theory.items()}

    # The Gaussian ln L of the expected estimate is -(step / error)^2 / 2, which gives the grid's scale.
    gaussian = hl.SpectrumLikelihood(expected, form="gaussian")
    step = 1e-3
    fisher_error = step / np.sqrt(-2 * gaussian(scaled_theory(step)))
    axis = np.linspace(-7, 7, 9) * fisher_error
    truth_index = len(axis) // 2
    n_rows = sum(np.isfinite(expected.cl[name]).sum() for name in gaussian.spectra)

    results = []
    for estimate in estimates:
        likelihood = hl.SpectrumLikelihood(estimate)
        log_likelihood = np.array([likelihood(scaled_theory(log_amplitude)) for log_amplitude in axis])
        mean, width = moments([axis], with_floor(log_likelihood))[:, 0]
        results.append((mean, width, -2 * log_likelihood[truth_index] / n_rows))
    means, widths, chi2_per_row = np.transpose(results)
    return AmplitudeFigures(means.mean() / widths.mean(), means.std() / widths.mean(), chi2_per_row.mean())


def white_noise(channel: str, first_channel_rms: float) -> dict[str, Any]:
    return {"rms": NOISE_FACTORS[channel] * first_channel_rms, "hits": "planck_like"}


def map_entry(channel: str, cut_deg: float, noise: dict[str, Any]) -> dict[str, Any]:
    beam = {"fwhm_arcmin": FWHM_ARCMIN[channel]}
    return {"channel": channel, "mask": {"galactic_cut_deg": cut_deg}, "beam": beam, "noise": noise}


def check_posteriors(card: Scorecard, fields: str, regime: str, maps: list[dict[str, Any]], lmax: int) -> None:
    settings = {"nside": 16, "lmax": lmax, "fields": fields, "mask": "none", "maps": maps, "qml": {"lmax": 8}}
    experiment = hl.Experiment.from_dict(settings)
    operators = operators_for(f"channels_{fields}_{regime}", experiment)
    estimates = [operators.estimate(sky, check=False) for sky in simulations(experiment, N_SIMULATIONS, seed=7)]
    figures = amplitude_figures(operators.expected, estimates)
    card.check(f"{fields}, {regime}: bias over the width", figures.bias, -0.2, 0.2)
    card.check("  scatter over the width", figures.scatter, 0.88, 1.12)
    card.check("  -2 ln L for each row", figures.chi2_per_row, 0.9, 1.15)


def temperature(card: Scorecard) -> None:
    cuts_deg = {"100": 8, "143": 12, "217": 16}
    for regime, rms in (("noisy", 100), ("signal-dominated", 2)):
        maps = [map_entry(channel, cut_deg, white_noise(channel, rms)) for channel, cut_deg in cuts_deg.items()]
        check_posteriors(card, "T", regime, maps, lmax=32)


def polarisation(card: Scorecard) -> None:
    cuts_deg = {"100": 8, "143": 14}
    for regime, t_rms, qu_rms in (("noisy", 100, 0.5), ("signal-dominated", 2, 0.02)):
        maps = []
        for channel, cut_deg in cuts_deg.items():
            noise = {"temperature": white_noise(channel, t_rms), "polarisation": white_noise(channel, qu_rms)}
            maps.append(map_entry(channel, cut_deg, noise))
        check_posteriors(card, "TQU", regime, maps, lmax=24)


if __name__ == "__main__":
    run_parts("channel_posteriors", temperature, polarisation)
