"""Each step that is taken for speed, against the plain one."""

import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.edge_scatter import EdgeScatter
from hybrid_likelihood.hybrid.solution import combination
from hybrid_likelihood.hybrid.solution.deconvolution import deconvolution
from hybrid_likelihood.parallel import runtime
from hybrid_likelihood.plan import precision
from hybrid_likelihood.plan.plan import make_plan
from tests.hybrid.stages import in_correlation_units, rms
from validation.estimator.channels import holes

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
KINDS = ("tt", "te", "ee", "bb", "tb", "eb")


def polarised_experiment(nside, lmax, fwhm_arcmin, **changes):
    noise = {"temperature": {"rms": 10, "hits": "planck_like"}, "polarisation": {"rms": 0.3, "hits": "planck_like"}}
    maps = [{"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise}]
    settings = {"fields": "TQU", "lmax": lmax, "mask": holes(nside, 20, 0, 3), "maps": maps, "qml": {"lmax": 4}}
    return hl.Experiment.from_dict(settings | {"weights": ["equal", {"apodised_deg": 5}], "bins": 1} | changes)


def errors_of(estimate):
    return np.sqrt(estimate.covariance.diagonal())


@pytest.mark.long
def test_single_precision_changes_no_band_power_or_error(monkeypatch):
    """With over 800 rows, and with the maps taken as large, every such step is taken, up to the probes."""
    experiment = polarised_experiment(64, 136, 60, probes=4)
    sky = hl.simulate(experiment, seed=1)
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)
    assert make_plan(experiment.analysis).map_dtype is np.float32
    single = hl.precompute(experiment).estimate(sky)
    monkeypatch.setattr(precision, "_SINGLE_CONTRAST", 2)
    double = hl.precompute(experiment).estimate(sky)

    assert len(double.vector) > 800
    assert double.metadata["probes"]
    assert not np.array_equal(single.covariance, double.covariance)
    components = zip(single.components.values(), double.components.values(), strict=True)
    for in_single, in_double in [(single, double), *components]:
        assert np.abs((in_single.vector - in_double.vector) / errors_of(in_double)).max() < 2e-3
        assert np.abs(scipy.linalg.eigvalsh(in_single.covariance, in_double.covariance) - 1).max() < 5e-3


@pytest.mark.parametrize(("noise", "dtype"), [({"rms": 1}, np.float32), ("none", np.float64)])
def test_maps_whose_power_spans_too_much_stay_in_double_precision(noise, dtype, monkeypatch):
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)
    maps = [{"beam": {"fwhm_arcmin": 240}, "noise": noise}]
    experiment = hl.Experiment.from_dict({"nside": 64, "lmax": 128, "mask": "none", "maps": maps})
    assert make_plan(experiment.analysis).map_dtype is dtype


def test_weights_for_each_group_of_spectra_are_as_good_as_those_for_all_at_once(monkeypatch):
    experiment = polarised_experiment(16, 36, 240, probes="none")
    errors_by_groups = errors_of(hl.precompute(experiment).expected)
    monkeypatch.setattr(combination, "mixed_rows", lambda _, nrows: [np.arange(nrows)])
    ratios = errors_by_groups / errors_of(hl.precompute(experiment).expected)
    assert 1e-6 < np.abs(ratios - 1).mean() < 2e-3
    assert ratios.max() < 1.02


@pytest.mark.parametrize("joining_bands", [0, 10, 100])
def test_a_response_is_inverted_however_many_rows_join_its_groups(joining_bands):
    rng = np.random.default_rng(joining_bands)
    group = np.repeat([0, 1, 2, 2, 3, 4], 140)
    band = np.tile(np.arange(140), 6)
    is_filled = (group[:, None] == group) | (band < joining_bands)[:, None]
    matrix = np.eye(840) + np.where(is_filled, 0.01 * rng.standard_normal((840, 840)), 0)
    np.testing.assert_allclose(deconvolution(matrix, rng.uniform(1, 2, 840), KINDS) @ matrix, np.eye(840), atol=1e-12)


@pytest.mark.long
def test_steps_that_run_side_by_side_give_what_one_thread_does(monkeypatch):
    experiment = polarised_experiment(16, 36, 240, probes=4, qml={"lmax": 10})

    def estimate(threads):
        monkeypatch.setattr(runtime, "_threads", threads)
        return hl.precompute(experiment).estimate(hl.simulate(experiment, seed=1))

    serial = estimate(threads=1)
    parallel = estimate(threads=3)
    assert np.abs((serial.vector - parallel.vector) / errors_of(serial)).max() < 1e-6
    assert np.abs(in_correlation_units(serial.covariance - parallel.covariance, serial.covariance)).max() < 1e-6


def test_jobs_side_by_side_share_the_threads_keep_their_order_and_pass_on_a_fault(monkeypatch):
    monkeypatch.setattr(runtime, "_threads", 4)
    results = runtime.in_threads_with_progress(lambda number: (number, runtime.threads()), range(4), "", 2)
    assert list(results) == [(0, 4), (1, 2), (2, 2), (3, 2)]
    assert runtime.threads() == 4
    with pytest.raises(ZeroDivisionError):
        runtime.in_threads_with_progress(lambda number: 1 / (number - 2), range(9), "", 2)


def test_a_component_that_is_probed_on_request_has_the_errors_of_its_simulations(monkeypatch):
    monkeypatch.setattr(EdgeScatter, "add_covariance", lambda *_, out: None)  # so that there is much to correct
    maps = [{"beam": {"fwhm_arcmin": 280}, "noise": {"rms": 1}}]
    settings = {"lmax": 80, "bins": 4, "mask": holes(32, 30, 0, 3), "maps": maps, "qml": {"lmax": 6}}
    experiment = hl.Experiment.from_dict(settings | {"weights": ["equal"]})
    operators = hl.precompute(experiment.replace(probe_components=True))
    corrected = operators.expected.components["equal"]
    analytic = hl.precompute(experiment.replace(probes="none")).expected.components["equal"]

    count = 800
    simulations = (hl.simulate(experiment, seed=1, index=index) for index in range(count))
    scatter = np.std([operators.estimate(sky, check=False).components["equal"].vector for sky in simulations], axis=0)
    allowed = 3 * np.hypot(1 / np.sqrt(2 * count), experiment.analysis.options.tolerance)
    assert rms(scatter / errors_of(corrected) - 1) < allowed < rms(scatter / errors_of(analytic) - 1)
