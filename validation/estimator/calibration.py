"""Bias, scatter and chi^2 of the default estimator. Give the names of some cases to run only those."""

import sys

import numpy as np
import scipy.stats

import hybrid_likelihood as hl
from validation.tools.cases import CASES, OUTPUT, operators_for, tilted
from validation.tools.posterior_grid import amplitude_tilt_grid, quantiles
from validation.tools.scorecard import Scorecard


def summarise(card: Scorecard, name: str, report) -> None:
    for spectrum in report.expected.cl:
        parts = []
        for check in ("scatter", "join", "sum", "best_component"):
            if values := [row.value for row in report.select(check, spectrum)]:
                parts.append(f"{check} {min(values):.3f}-{max(values):.3f}")
        bias = max(abs(row.value / row.error) for row in report.select("bias", spectrum))
        card.note(f"  {spectrum}: {', '.join(parts)}, largest bias {bias:.1f} Monte Carlo errors")
    chi2 = report.select("chi2")[-1]
    card.note(f"  chi^2 / dof {chi2.value:.4f} +- {chi2.error:.4f}")
    card.require(f"{name}: {report.summary}", report.passed)


def band_scatter(report, first: int, last: int) -> float:
    """The relative scatter of the mean of C_l / fiducial over a band."""
    inside = (report.expected.ell >= first) & (report.expected.ell <= last)
    return float((report.band_powers.cl["tt"] / report.expected.cl["tt"])[:, inside].mean(axis=1).std())


def coverage(card: Scorecard, report, count: int = 600) -> None:
    """How often the central intervals of amplitude and tilt hold the truth, at full lmax."""
    expected, places = report.expected, []
    axes, theories = amplitude_tilt_grid(expected, pivot=120, sigmas=7, points=7)
    for vector in report.band_powers.vectors[:count]:
        likelihood = hl.SpectrumLikelihood(expected.with_vector(vector))
        places.append(quantiles(axes, np.array([likelihood(theory) for theory in theories]), (1, 0)))
    for level in (0.68, 0.95):
        error = np.sqrt(level * (1 - level) / count) * scipy.stats.norm.isf(0.001)
        for name, inside in zip(("amplitude", "tilt"), (np.abs(np.array(places) - 0.5) < level / 2).T, strict=True):
            card.check(
                f"  coverage of the {level:.0%} interval of the {name}", inside.mean(), level - error, level + error
            )


def run(name: str) -> Scorecard:
    card, experiment = Scorecard(f"calibration_{name}"), CASES[name]()
    operators, seed, polarised = operators_for(name, experiment), list(CASES).index(name), experiment.fields != "T"
    card.note(f"{name}: {operators}")
    report = hl.validate(experiment, operators, count=3000 if polarised else 5000, seed=seed)
    report.save(OUTPUT / name)
    summarise(card, name, report)
    others = {"20% off and tilted": {"theory": tilted(experiment.fiducial, 1.2, 0.1)}}
    if polarised:
        others["E only"] = {"theory": {**experiment.fiducial, "bb": 0 * experiment.fiducial["bb"]}}
    if name == "h":
        others["noise rms 20% above the model"] = {"theory": experiment.fiducial, "noise_scale": 1.2}
    for label, options in others.items():
        biased = hl.validate(experiment, operators, count=500 if polarised else 1000, seed=100 + seed, **options)
        worst = max(abs(row.value / row.error) for row in biased.select("bias"))
        card.require(f"  {label}: largest bias {worst:.1f} Monte Carlo errors", biased.passed)
    if name == "e":
        card.check("  scatter of the band 257-300", band_scatter(report, 257, 300), high=0.02)
    if name in ("a", "d"):
        coverage(card, report)
    return card


if __name__ == "__main__":
    raise SystemExit(int(sum(run(name).missed for name in sys.argv[1:] or CASES) > 0))
