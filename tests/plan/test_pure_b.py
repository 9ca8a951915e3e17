"""B is purified on most of the sky too, where that gains, and the QML then keeps its exact moments."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.sampled import with_known_block
from hybrid_likelihood.plan import engine
from hybrid_likelihood.plan.leaks import complete_plan
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from validation.tools.cases import holed_cap


def wide_survey(uk_arcmin=1, channels="a"):
    entry = {"beam": {"fwhm_arcmin": 300}, "noise": {"polarisation": {"uK_arcmin": uk_arcmin}}}
    maps = [entry | {"channel": name} for name in channels]
    survey = {"fields": "QU", "lmax": 33, "signal_lmax": 47, "mask": holed_cap(16, 0.62, 5, 6), "maps": maps}
    return hl.Experiment.from_dict(survey | {"bins": 4, "qml": {"lmax": 9}})


def plan_of(experiment):
    return complete_plan(experiment.analysis, make_plan(experiment.analysis), PixelProducts())


@pytest.fixture
def unaffordable(monkeypatch):
    """Makes a precompute that has no room for simulations."""

    def precompute(experiment):
        with monkeypatch.context() as patch, pytest.warns(hl.AnalysisWarning) as warnings:
            patch.setattr(engine, "_MOST_SAMPLED_MODES", 0)
            operators = hl.precompute(experiment.replace(probes=8))
        assert any("E that leaks into B" in str(warning.message) for warning in warnings)
        return operators

    return precompute


def test_deep_maps_are_purified_and_noisy_ones_are_not():
    deep = plan_of(wide_survey())
    assert any(choice.purify for choice in deep.weights.values())
    assert not deep.has_patch_qml
    assert not plan_of(wide_survey(uk_arcmin=100)).is_sampled


@pytest.mark.parametrize("channels", ["a", pytest.param("ab", marks=pytest.mark.long)])
def test_pure_b_lowers_the_errors_and_leaves_the_qml_exact(channels, unaffordable):
    experiment = wide_survey(channels=channels)
    operators = hl.precompute(experiment)
    purified, plain = (next(iter(each.expected.pairs.values())) for each in (operators, unaffordable(experiment)))
    assert (purified.errors["bb"][2:] < plain.errors["bb"][2:] / 1.2).all()
    np.testing.assert_allclose(purified.components["qml"].errors["bb"], plain.components["qml"].errors["bb"], rtol=2e-3)
    assert (plain.errors["bb"][:2] < 1.002 * plain.components["qml"].errors["bb"]).all()

    report = hl.validate(experiment, operators, count=600, seed=1)
    assert report.passed, report.failures


def test_a_hybrid_that_leans_on_the_qml_has_the_windows_of_its_weights():
    """In single multipoles, the windows of equation 44 alone would be the identity."""
    changes = {"nside": 16, "bins": 1, "mask": {"galactic_cut_deg": 20}, "weights": ["equal"], "probes": "none"}
    experiment = wide_survey(uk_arcmin=0.3).replace(**changes)
    with pytest.warns(hl.AnalysisWarning):
        operators = hl.precompute(experiment)
    fiducial = experiment.fiducial
    theory = {"ee": 0 * fiducial["ee"], "bb": np.where(np.arange(len(fiducial["bb"])) > 16, 100.0, 0)}
    count = 200
    skies = (hl.simulate(experiment, seed=1, index=index, theory=theory) for index in range(count))
    lowest_bb = np.array([operators.estimate(sky, check=False).cl["bb"][:8] for sky in skies])
    errors = lowest_bb.std(axis=0) / np.sqrt(count)
    predicted = operators.expected.predict(theory)["bb"][:8]
    assert np.abs((lowest_bb.mean(axis=0) - predicted) / errors).max() < 4 < np.abs(predicted / errors).max()


@settings(derandomize=True, max_examples=20)
@given(st.integers(0, 2**32 - 1), st.integers(1, 5))
def test_a_known_block_keeps_the_other_rows_regression_on_it(seed, nknown):
    rng = np.random.default_rng(seed)
    sampled = np.cov(rng.standard_normal((7, 7)) @ rng.standard_normal((7, 30)))
    known = np.cov(rng.standard_normal((nknown, 30))).reshape(nknown, nknown)
    rows = rng.permutation(7)[:nknown]
    others = np.setdiff1d(range(7), rows)
    improved = with_known_block(sampled, rows, known)
    np.testing.assert_allclose(improved[np.ix_(rows, rows)], known, atol=1e-9)
    # The other rows of the inverse hold just that regression, and the covariance that it leaves.
    np.testing.assert_allclose(np.linalg.inv(improved)[others], np.linalg.inv(sampled)[others], rtol=1e-4, atol=1e-6)
