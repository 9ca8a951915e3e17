"""Posteriors of one amplitude over many simulations, on a grid."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import hybrid_likelihood as hl
from validation.tools.cases import Spectra
from validation.tools.posterior_grid import moments, with_floor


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
