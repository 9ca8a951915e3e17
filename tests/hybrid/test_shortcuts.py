"""Each step that is taken for speed, against the plain one."""

import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.correction.self_check import SelfCheck
from hybrid_likelihood.covariance.correction.whitening import carried
from hybrid_likelihood.hybrid.calibration import Calibration, Calibrator
from hybrid_likelihood.hybrid.solution import combination
from hybrid_likelihood.hybrid.solution.deconvolution import deconvolution
from hybrid_likelihood.parallel import runtime
from hybrid_likelihood.plan import plan, precision
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout
from validation.estimator.channels import holes

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
KINDS = ("tt", "te", "ee", "bb", "tb", "eb")


def polarised(nside, lmax, fwhm_arcmin, **more):
    noise = {"temperature": {"rms": 10, "hits": "planck_like"}, "polarisation": {"rms": 0.3, "hits": "planck_like"}}
    maps = [{"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise}]
    settings = {"fields": "TQU", "lmax": lmax, "mask": holes(nside, 20, 0, 3), "maps": maps, "qml": {"lmax": 4}}
    return hl.Experiment.from_dict(settings | {"weights": ["equal", {"apodised_deg": 5}], "bins": 1} | more)


def test_single_precision_changes_no_band_power_or_error(monkeypatch):
    """With over 800 rows, and with the maps taken as large, every such step is taken, up to the probes."""
    made = polarised(64, 136, 60, probes=4)
    sky = hl.simulate(made, seed=1)
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)
    assert plan.make_plan(made.analysis).map_dtype is np.float32
    quick = hl.precompute(made).estimate(sky)
    monkeypatch.setattr(plan, "_SINGLE_CONTRAST", 2)
    plain = hl.precompute(made).estimate(sky)
    assert len(plain.vector) > 800 and plain.metadata["probes"]
    for ours, theirs in [(quick, plain), *zip(quick.components.values(), plain.components.values(), strict=True)]:
        assert np.abs((ours.vector - theirs.vector) / theirs.covariance.diagonal() ** 0.5).max() < 2e-3
        assert np.abs(scipy.linalg.eigvalsh(ours.covariance, theirs.covariance) - 1).max() < 5e-3
    assert not np.array_equal(quick.covariance, plain.covariance)


def test_maps_whose_power_spans_too_much_stay_in_double_precision(monkeypatch):
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)

    def dtype(noise):
        maps = [{"beam": {"fwhm_arcmin": 240}, "noise": noise}]
        made = hl.Experiment.from_dict({"nside": 64, "lmax": 128, "mask": "none", "maps": maps})
        return plan.make_plan(made.analysis).map_dtype

    assert (dtype({"rms": 1}), dtype("none")) == (np.float32, np.float64)


def test_weights_for_each_group_of_spectra_are_as_good_as_those_for_all_at_once(monkeypatch):
    made = polarised(16, 36, 240, probes="none")
    errors = hl.precompute(made).expected.covariance.diagonal() ** 0.5
    monkeypatch.setattr(combination, "mixed_rows", lambda _, size: [np.arange(size)])
    ratios = errors / hl.precompute(made).expected.covariance.diagonal() ** 0.5
    assert 1e-6 < np.abs(ratios - 1).mean() < 2e-3 and ratios.max() < 1.02


@pytest.mark.parametrize("joining", [0, 10, 100])
def test_a_response_is_inverted_however_many_rows_join_its_groups(joining):
    rng, group = np.random.default_rng(joining), np.repeat([0, 1, 2, 2, 3, 4], 140)
    filled = (group[:, None] == group) | (np.tile(np.arange(140), 6) < joining)[:, None]
    matrix = np.eye(840) + 0.01 * rng.standard_normal((840, 840)) * filled
    np.testing.assert_allclose(deconvolution(matrix, rng.uniform(1, 2, 840), KINDS) @ matrix, np.eye(840), atol=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_the_terms_of_a_covariance_follow_its_cholesky_factor(dtype, error):
    rng, layout = np.random.default_rng(0), Layout(Bands(np.arange(2, 13)), dict.fromkeys(("tt", "ee"), range(10)))
    *parts, total = (own @ own.T / 60 for own in rng.standard_normal((4, 20, 60)))
    by_multipole = np.eye(20)[np.arange(20).reshape(2, 10).T.ravel()]
    old, new = (np.linalg.cholesky(by_multipole @ own @ by_multipole.T) for own in (sum(parts), total))
    change = by_multipole.T @ new @ np.linalg.inv(old) @ by_multipole
    found = carried(np.array(parts), total, layout, dtype)
    np.testing.assert_allclose(found, change @ parts @ change.T, atol=error)
    np.testing.assert_allclose(found.sum(axis=0), total, atol=1e-14)


def test_steps_that_run_side_by_side_give_what_one_thread_does(monkeypatch):
    made, found = polarised(16, 36, 240, probes=4, qml={"lmax": 10}), []
    for count in (1, 3):
        monkeypatch.setattr(runtime, "_threads", count)
        found.append(hl.precompute(made).estimate(hl.simulate(made, seed=1)))
    sigma = found[0].covariance.diagonal() ** 0.5
    assert np.abs((found[0].vector - found[1].vector) / sigma).max() < 1e-6
    assert np.abs((found[0].covariance - found[1].covariance) / np.outer(sigma, sigma)).max() < 1e-6


def test_jobs_side_by_side_share_the_threads_keep_their_order_and_pass_on_a_fault(monkeypatch):
    monkeypatch.setattr(runtime, "_threads", 4)
    found = runtime.side_by_side(lambda k: (k, runtime.threads()), range(4), "", 2)
    assert list(found) == [(0, 4), (1, 2), (2, 2), (3, 2)] and runtime.threads() == 4
    with pytest.raises(ZeroDivisionError):
        runtime.side_by_side(lambda k: 1 / (k - 2), range(9), "", 2)


def test_components_are_corrected_by_the_fewest_probes_that_they_can_get(monkeypatch):
    maps = [{"beam": {"fwhm_arcmin": 280}, "noise": {"rms": 1}}]
    settings = {"lmax": 80, "bins": 4, "mask": holes(32, 30, 0, 3), "maps": maps, "qml": {"lmax": 6}}
    made = hl.Experiment.from_dict(settings | {"weights": ["equal"]})
    monkeypatch.setattr(Calibrator, "hybrid", lambda _, __, v: Calibration(v, 16, SelfCheck([], 8)))
    monkeypatch.setattr(SelfCheck, "beyond", lambda *_: [])
    probed, plain = (hl.precompute(own).expected.components["equal"] for own in (made, made.replace(probes="none")))
    assert not np.allclose(probed.errors["tt"], plain.errors["tt"], rtol=0.02, atol=0)
