"""Which wide bands are left to the exact covariance, against simulations."""

import healpy
import numpy as np
import pytest
import scipy.stats

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.correction import corrector, join
from validation.estimator.channels import holes

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
SIMULATIONS = 400


def experiment_with(mask, **changes):
    maps = [{"beam": {"fwhm_arcmin": 120}, "noise": {"temperature": {"rms": 40}}}]
    settings = {"nside": 32, "lmax": 80, "mask": mask, "maps": maps, "weights": ["equal"], "probes": 32}
    return hl.Experiment.from_dict(settings | changes)


def watch_analytic_shares(experiment, monkeypatch):
    """The operators, the hybrid's `analytic_shares`, and the arguments that those were found from."""
    calls = []

    def spy(*arguments):
        shares = join.analytic_shares(*arguments)
        calls.append((shares, arguments))
        return shares

    monkeypatch.setattr(corrector, "analytic_shares", spy)
    operators = hl.precompute(experiment)
    return operators, *calls[0]


def first_variance(experiment):
    return hl.precompute(experiment).expected.covariance[0, 0]


def test_probes_leave_a_wide_band_of_the_qml_alone(monkeypatch):
    experiment = experiment_with(holes(32, 30, 0, 4), bins=20, qml={"lmax": 21})
    operators, (share,), _ = watch_analytic_shares(experiment, monkeypatch)
    exact = first_variance(experiment.replace(probes="none"))
    assert share < 0.02
    assert operators.expected.covariance[0, 0] == pytest.approx(exact, rel=1e-4)
    monkeypatch.setattr(corrector, "analytic_shares", lambda *_: 0.03)
    assert first_variance(experiment) != pytest.approx(exact, rel=1e-3)


def test_each_spectrum_s_wide_band_is_left_alone_or_probed_by_itself(monkeypatch):
    maps = [{"beam": {"fwhm_arcmin": 240}, "noise": {"temperature": {"rms": 0.3}}}]
    changes = {"nside": 16, "lmax": 47, "fields": "QU", "bins": [2, 16, 36, 48], "qml": {"lmax": 15}, "maps": maps}
    experiment = experiment_with(holes(16, 30, 0, 4), **changes)

    def bb_error(ee_share, bb_share):
        monkeypatch.setattr(corrector, "analytic_shares", lambda *_: np.array([ee_share, bb_share, 0]))
        return hl.precompute(experiment).expected.errors["bb"][0]

    exact = bb_error(0, 0)
    assert bb_error(1, 0) == pytest.approx(exact, rel=1e-3)
    assert bb_error(0, 1) != pytest.approx(exact, rel=3e-3)


def test_the_share_of_a_band_beside_the_join_is_that_of_simulations(monkeypatch):
    monkeypatch.setattr("hybrid_likelihood.hybrid.precompute.cropped", lambda analysis: analysis)
    _, longitudes = healpy.pix2ang(32, np.arange(12 * 32**2))
    wedge = 1.0 * (longitudes < 1)
    maps = [{"beam": "none", "noise": {"temperature": {"rms": 3000}}}]
    experiment = experiment_with(wedge, bins=[2, 12, 37, *range(41, 82, 4)], qml=False, probes=0, maps=maps)
    _, _, (plan, (component,), solutions, whitening, _, prober_of) = watch_analytic_shares(experiment, monkeypatch)
    band = 2
    shares = []
    for seed in range(30):
        monkeypatch.setattr(join, "SEED", seed)
        shares.extend(join.analytic_shares(plan, [component], solutions, whitening, band, prober_of))

    simulations = (hl.simulate(experiment, seed=seed)[None] for seed in range(SIMULATIONS))
    statistics = np.array([component.evaluate({0: sky})[0, 0] for sky in simulations])
    scatter = statistics - statistics.mean(axis=0)
    weights = np.linalg.inv(whitening.root)[band] @ solutions[0, 0].weights["equal"]
    is_analytic = component.statistics[0, 0].bands.last > plan.exact_lmax
    analytic_part = scatter @ np.where(is_analytic, weights, 0)
    exact_part = scatter @ np.where(is_analytic, 0, weights)
    samples = analytic_part**2 + 2 * np.sign(analytic_part @ exact_part) * analytic_part * exact_part
    error = np.hypot(scipy.stats.sem(samples), scipy.stats.sem(shares))
    assert abs(np.mean(shares) - samples.mean()) < 3.5 * error
    assert np.mean(shares) - np.mean(analytic_part**2) > 3.5 * error  # so the cross term matters
