"""The QML's error bars on faint B, where a straight edge leaks the small scales of E into it."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.plan import exact_reach, leaks
from validation.tools.statistics import band_power_vectors, simulations

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")

SIGNAL_LMAX = 140


def deep_map(uk_arcmin, **changes):
    entry = {"beam": {"fwhm_arcmin": 30}, "noise": {"polarisation": {"uK_arcmin": uk_arcmin}}}
    settings = {"fields": "QU", "nside": 64, "lmax": 11, "bins": 5, "signal_lmax": SIGNAL_LMAX, "weights": "none"}
    return hl.Experiment.from_dict(settings | {"mask": {"galactic_cut_deg": 10}, "maps": [entry]} | changes)


def without_lensing(experiment):
    ee = experiment.fiducial["ee"]
    return experiment.replace(fiducial={"ee": ee, "bb": np.zeros_like(ee), "holds": "cl"})


def bb_errors(experiment, monkeypatch, **plan_changes):
    """Return the errors from a plan whose reach is set here, and is not measured."""
    with monkeypatch.context() as patch:
        patch.setattr(leaks, "with_exact_reach", lambda _, plan, __: replace(plan, **plan_changes))
        return hl.precompute(experiment).expected.errors["bb"]


def test_the_errors_are_those_of_a_sky_that_is_followed_to_its_end(monkeypatch):
    experiment = deep_map(0.3)
    tolerance = experiment.analysis.options.tolerance
    operators = hl.precompute(experiment)
    exact = bb_errors(experiment, monkeypatch, sky_lmax=SIGNAL_LMAX)

    assert "sampling" not in operators.metadata
    np.testing.assert_allclose(operators.expected.errors["bb"], exact, rtol=tolerance / 2)
    assert np.abs(bb_errors(experiment, monkeypatch) / exact - 1).max() > tolerance


def test_simulations_give_the_errors_where_no_affordable_reach_is_enough(monkeypatch):
    experiment = without_lensing(deep_map(0.1, tolerance=0.05))
    operators = hl.precompute(experiment)
    count = 300
    vectors = band_power_vectors(operators, simulations(experiment, count, seed=1))
    ratios = vectors.std(axis=0) / np.sqrt(operators.expected.covariance.diagonal())
    assert np.abs(ratios - 1).max() < 0.05 + 4 / np.sqrt(2 * count)  # bands of so few modes are not Gaussian

    monkeypatch.setattr(exact_reach, "may_simulate", lambda _: False)
    with pytest.raises(hl.InputError, match="too faint"):  # the closed form has negative variances here
        hl.precompute(experiment)


def test_a_rough_block_is_warned_of_where_simulations_are_ruled_out(monkeypatch):
    monkeypatch.setattr(exact_reach, "may_simulate", lambda _: False)

    def notes(uk_arcmin):
        return hl.precompute(without_lensing(deep_map(uk_arcmin))).metadata["notes"]

    assert not notes(20)
    assert any("QML's error bars on BB" in note for note in notes(2))
