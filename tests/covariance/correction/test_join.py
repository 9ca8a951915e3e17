"""Which wide bands are left to the exact covariance, against simulated skies."""

import sys

import healpy
import numpy as np
import pytest
import scipy.stats

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid import calibration, join
from validation.estimator.channels import holes

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
SKIES = 400


def experiment(mask, **more):
    maps = [{"beam": {"fwhm_arcmin": 120}, "noise": {"temperature": {"rms": 40}}}]
    settings = {"nside": 32, "lmax": 80, "mask": mask, "maps": maps, "weights": ["equal"], "probes": 32}
    return hl.Experiment.from_dict(settings | more)


def measured(made, monkeypatch):
    """The operators, and the hybrid's `analytic_shares` with its arguments."""
    calls = []

    def spy(*given):
        calls.append((join.analytic_shares(*given), *given))
        return calls[-1][0]

    monkeypatch.setattr(calibration, "analytic_shares", spy)
    return hl.precompute(made), *calls[0]


def first_variance(made):
    return hl.precompute(made).expected.covariance[0, 0]


def test_probes_leave_a_wide_band_of_the_qml_alone(monkeypatch):
    made = experiment(holes(32, 30, 0, 4), bins=20, qml={"lmax": 21})
    operators, (share,), *_ = measured(made, monkeypatch)
    exact = first_variance(made.replace(probes="none"))
    assert share < 0.02 and operators.expected.covariance[0, 0] == pytest.approx(exact, rel=1e-4)
    monkeypatch.setattr(calibration, "analytic_shares", lambda *_: 0.03)
    assert first_variance(made) != pytest.approx(exact, rel=1e-3)


def test_each_spectrum_s_wide_band_is_left_alone_or_probed_by_itself(monkeypatch):
    made = experiment(holes(16, 30, 0, 4), nside=16, lmax=47, fields="QU", bins=[2, 16, 36, 48], qml={"lmax": 15})
    made = made.replace(maps=[{"beam": {"fwhm_arcmin": 240}, "noise": {"temperature": {"rms": 0.3}}}])

    def bb_error(ee_share, bb_share):
        monkeypatch.setattr(calibration, "analytic_shares", lambda *_: np.array([ee_share, bb_share, 0]))
        return hl.precompute(made).expected.errors["bb"][0]

    exact = bb_error(0, 0)
    assert bb_error(1, 0) == pytest.approx(exact, rel=1e-3)
    assert bb_error(0, 1) != pytest.approx(exact, rel=3e-3)


def test_the_share_of_a_band_beside_the_join_is_that_of_simulated_skies(monkeypatch):
    monkeypatch.setattr(sys.modules[hl.precompute.__module__], "cropped", lambda analysis: analysis)
    wedge = 1.0 * (healpy.pix2ang(32, np.arange(12 * 32**2))[1] < 1)
    made = experiment(wedge, bins=[2, 12, 37, *range(41, 82, 4)], qml=False, probes=0)
    made = made.replace(maps=[{"beam": "none", "noise": {"temperature": {"rms": 3000}}}])
    _, _, plan, (component,), solutions, whitening, _, prober_of = measured(made, monkeypatch)
    band, shares = 2, []
    for seed in range(30):
        monkeypatch.setattr(join, "SEED", seed)
        shares.extend(join.analytic_shares(plan, [component], solutions, whitening, band, prober_of))
    is_analytic = component.statistics[0, 0].bands.last > plan.exact_lmax
    values = np.array([component.evaluate({0: hl.simulate(made, seed=k)[None]})[0, 0] for k in range(SKIES)])
    weights = np.linalg.inv(whitening.root)[band] @ solutions[0, 0].weights["equal"]
    high, low = ((values - values.mean(axis=0)) @ (weights * own) for own in (is_analytic, ~is_analytic))
    samples = high**2 + 2 * np.sign(high @ low) * high * low
    error = np.hypot(scipy.stats.sem(samples), scipy.stats.sem(shares))
    assert abs(np.mean(shares) - samples.mean()) < 3.5 * error < np.mean(shares) - np.mean(high**2)


def test_a_first_band_past_the_asked_range_of_the_qml_is_named_as_the_reason_for_none():
    notes = hl.precompute(experiment(holes(32, 30, 0, 4), bins=30, qml={"lmax": 12}, probes="none")).metadata["notes"]
    assert "The first band ends at l = 31, past the QML's range, so the QML is not used." in notes
