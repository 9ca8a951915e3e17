"""Our errors against the Cramer-Rao bound from dense pixel matrices."""

from itertools import pairwise

import numpy as np

import hybrid_likelihood as hl
from validation.likelihood.posteriors import low_polarisation, low_resolution_masks
from validation.tools import cases
from validation.tools.cases import operators_for, planck_mask
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import standard_deviations

N_SIMULATIONS = 4000


def least_errors(experiment: hl.Experiment, lmax: int) -> dict[str, np.ndarray]:
    """Return each spectrum's least possible error at each l from 2, when all multipoles up to `lmax` are unknown."""
    fisher = hl.PixelLikelihood(experiment, lmax=lmax).fisher_matrix()
    errors = standard_deviations(np.linalg.inv(fisher))
    spectra = experiment.analysis.survey.stokes.spectra
    return dict(zip(spectra, errors.reshape(-1, lmax - 1), strict=True))


def describe_ranges(ratios: np.ndarray, edges: list[int]) -> str:
    """Describe the mean of the ratios, which start at l = 2, between each pair of edges."""
    means = [f"l {first}-{stop - 1}: {ratios[first - 2 : stop - 2].mean():.3f}" for first, stop in pairwise(edges)]
    return ", ".join(means)


def check_against_components(card: Scorecard, experiment: hl.Experiment, operators: hl.Operators) -> None:
    """Check that no component scatters less than the hybrid. Their claimed errors are rough, so simulations judge."""
    band_powers = hl.validate(experiment, operators, count=N_SIMULATIONS, seed=1).band_powers
    hybrid_scatter = band_powers.vectors.std(axis=0)
    largest_ratios = []
    for name, component in operators.expected.components.items():
        rows = component.edges[:-1] - 2
        ratios = hybrid_scatter[rows] / band_powers.components[name].std(axis=0)
        largest_ratios.append(ratios.max())
    limit = 1 + 1 / np.sqrt(2 * N_SIMULATIONS)
    card.check("  scatter over the best component's, at any l", max(largest_ratios), high=limit)


def compare_with_bound(card: Scorecard, experiment: hl.Experiment, bound: np.ndarray) -> float:
    """Note our TT errors over the bound, and return the largest such ratio."""
    operators = hl.precompute(experiment)
    expected = operators.expected
    ratios = expected.errors["tt"] / bound
    card.note(f"  QML to {expected.metadata['qml_lmax']}; {', '.join(expected.components)}")
    card.note(f"  {describe_ranges(ratios, [2, 41, 51, 65])}; at most {ratios.max():.3f}")
    check_against_components(card, experiment, operators)
    return ratios.max()


def temperature(card: Scorecard) -> None:
    lmax = 64
    for name, mask in {"cut": 10, "planck": planck_mask()}.items():
        for noise_rms in (15, 70):
            noise = {"rms": noise_rms, "hits": "planck_like"}
            experiment = cases.experiment(mask, noise, nside=32, lmax=lmax, fwhm_arcmin=180)
            bound = least_errors(experiment, 72)["tt"][: lmax - 1]
            card.note(f"{name}, {noise_rms} uK a pixel")
            card.check("  error over the bound", compare_with_bound(card, experiment, bound), high=1.05)
            if name == "planck":
                # On this mask the default lengthens the QML. This shows what a short QML would lose.
                compare_with_bound(card, experiment.replace(qml={"lmax": 40}), bound)


def polarisation(card: Scorecard) -> None:
    for name, mask in low_resolution_masks().items():
        for uk_arcmin in (35, 2):
            experiment = low_polarisation(mask, uk_arcmin)
            expected = operators_for(f"low_{name}_{uk_arcmin}", experiment).expected
            bounds = least_errors(experiment, 40)
            pcl_components = [component for key, component in expected.components.items() if key != "qml"]
            for spectrum in ("ee", "bb"):
                errors = expected.errors[spectrum]
                best_pcl_errors = np.min([component.errors[spectrum] for component in pcl_components], axis=0)
                gains = describe_ranges(best_pcl_errors / errors, [2, 6, 11, 31])
                card.note(f"{name}, {uk_arcmin} uK arcmin, {spectrum}: best PCL over ours, {gains}")
                ratios = errors / bounds[spectrum]
                card.check("  largest ratio to the bound at l <= 30", ratios[expected.ell <= 30].max(), high=1.05)


if __name__ == "__main__":
    run_parts("cramer_rao", temperature, polarisation)
