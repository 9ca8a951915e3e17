"""Bias, scatter and chi^2 of the default estimator. Give the names of some cases to run only those."""

from typing import Any

import numpy as np
import scipy.stats

import hybrid_likelihood as hl
from hybrid_likelihood.validation.report import Report
from validation.tools import cases
from validation.tools.cases import CLEAN, NOISY, OUTPUT, holed_cap, operators_for, planck_mask, tilted
from validation.tools.posterior_grid import amplitude_tilt_grid, quantiles
from validation.tools.scorecard import Scorecard, run_cases


def polarised(mask: Any, uk_arcmin: float, **more: Any) -> hl.Experiment:
    noise = {"uK_arcmin": uk_arcmin, "hits": "planck_like"}
    return cases.experiment(mask, noise, nside=64, lmax=128, fwhm_arcmin=90, fields="TQU", **more)


#: The cases of docs/validation.md. A case's place in this table is its seed.
CASES = {
    "a": lambda: cases.experiment(10, NOISY),
    "b": lambda: cases.experiment(10, CLEAN),
    "c": lambda: cases.experiment(10, "none"),
    "d": lambda: cases.experiment(planck_mask(), NOISY),
    "e": lambda: cases.experiment(planck_mask(), "none", lmax=300),
    "f": lambda: cases.experiment(30, NOISY),
    "g": lambda: cases.experiment(holed_cap(128), CLEAN),
    "h": lambda: cases.experiment(planck_mask(), NOISY, nmaps=2),
    "p1": lambda: polarised(10, 35),
    "p2": lambda: polarised(10, 2),
    "p3": lambda: polarised(planck_mask(), 35),
    "p4": lambda: polarised(planck_mask(), 2),
    "p5": lambda: polarised(planck_mask(), 35, bins=30, qml={"lmax": 31}),
}


def largest_bias(report: Report, spectrum: str | None = None) -> float:
    """Return the largest bias of a range of multipoles, in Monte Carlo errors."""
    return max(abs(row.value / row.error) for row in report.select("bias", spectrum))


def summarise(card: Scorecard, name: str, report: Report) -> None:
    """Note the extremes of each spectrum's checks, and require that all checks passed."""
    for spectrum in report.expected.cl:
        extremes = []
        for check in ("scatter", "join", "sum", "best_component"):
            values = [row.value for row in report.select(check, spectrum)]
            if values:
                extremes.append(f"{check} {min(values):.3f}-{max(values):.3f}")
        bias = largest_bias(report, spectrum)
        card.note(f"  {spectrum}: {', '.join(extremes)}, largest bias {bias:.1f} Monte Carlo errors")
    chi2 = report.select("chi2")[-1]
    card.note(f"  chi^2 / dof {chi2.value:.4f} +- {chi2.error:.4f}")
    card.require(f"{name}: {report.summary}", report.passed)


def band_scatter(report: Report, first: int, last: int) -> float:
    """Return the scatter of C_l / fiducial, averaged over the multipoles from `first` to `last`."""
    is_inside = (report.expected.ell >= first) & (report.expected.ell <= last)
    ratios = report.band_powers.cl["tt"] / report.expected.cl["tt"]
    band_means = ratios[:, is_inside].mean(axis=1)
    return float(band_means.std())


def check_coverage(card: Scorecard, report: Report, count: int = 600) -> None:
    """Check how often the central intervals of the amplitude and the tilt hold the truth, at full lmax."""
    axes, theories = amplitude_tilt_grid(report.expected, pivot=120, sigmas=7, points=7)
    probabilities_below = []
    for vector in report.band_powers.vectors[:count]:
        likelihood = hl.SpectrumLikelihood(report.expected.with_vector(vector))
        log_likelihoods = np.array([likelihood(theory) for theory in theories])
        probabilities_below.append(quantiles(axes, log_likelihoods, truth=(1, 0)))
    distances_from_median = np.abs(np.array(probabilities_below) - 0.5)

    for level in (0.68, 0.95):
        tolerance = np.sqrt(level * (1 - level) / count) * scipy.stats.norm.isf(0.001)
        coverages = np.mean(distances_from_median < level / 2, axis=0)
        for name, coverage in zip(("amplitude", "tilt"), coverages, strict=True):
            label = f"  coverage of the {level:.0%} interval of the {name}"
            card.check(label, coverage, level - tolerance, level + tolerance)


def departures_from_the_model(name: str, experiment: hl.Experiment) -> dict[str, dict[str, Any]]:
    """Return the options of `hl.validate` for simulations that differ from the model, but must give no bias."""
    fiducial = experiment.fiducial
    departures: dict[str, dict[str, Any]] = {"20% off and tilted": {"theory": tilted(fiducial, 1.2, 0.1)}}
    if experiment.fields != "T":
        departures["E only"] = {"theory": {**fiducial, "bb": np.zeros_like(fiducial["bb"])}}
    if name == "h":
        departures["noise rms 20% above the model"] = {"theory": fiducial, "noise_scale": 1.2}
    return departures


def run(card: Scorecard, name: str) -> None:
    experiment = CASES[name]()
    seed = list(CASES).index(name)
    is_polarised = experiment.fields != "T"
    operators = operators_for(name, experiment)
    card.note(f"{name}: {operators}")

    report = hl.validate(experiment, operators, count=3000 if is_polarised else 5000, seed=seed)
    report.save(OUTPUT / name)
    summarise(card, name, report)

    for label, options in departures_from_the_model(name, experiment).items():
        other = hl.validate(experiment, operators, count=500 if is_polarised else 1000, seed=100 + seed, **options)
        card.require(f"  {label}: largest bias {largest_bias(other):.1f} Monte Carlo errors", other.passed)
    if name == "e":
        card.check("  scatter of the band 257-300", band_scatter(report, 257, 300), high=0.02)
    if name in ("a", "d"):
        check_coverage(card, report)


if __name__ == "__main__":
    run_cases("calibration", run, CASES)
