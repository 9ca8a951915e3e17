"""Small versions of the set-ups in which an analytic covariance or mean goes wrong, each with a failing control."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.fitting import iteration
from hybrid_likelihood.pcl import projection
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.window import pixel_window
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small
from tests.hybrid.stages import moments_and_covariance
from validation.estimator.channels import holes
from validation.tools import cases

ONE_WEIGHT = {"qml": False, "weights": ["equal"]}


def failed_checks(operators, vectors):
    return {row.check for row in assess(operators.expected, vectors) if row.passed is False}


def mean_and_error(analysis, kind, tolerance, **plan_changes):
    """The mean that one kind of the fiducial's spectra gives to each row of equal weights, and each row's error."""
    analysis = replace(analysis, options=replace(analysis.options, tolerance=tolerance))
    moments, joint = moments_and_covariance(analysis, **plan_changes)
    spectrum = moments.components["equal"].statistics[0, 0].kinds.index(kind)
    response = moments.means["equal"][0, 0].response[:, spectrum]
    name = ("equal", (0, 0))
    mean = response @ analysis.fiducial.theory[kind][: response.shape[1]]
    return mean, np.sqrt(joint.block(name, name)[0].diagonal())


@pytest.mark.long
def test_probes_calibrate_holes_under_a_steep_beam_where_the_analytic_covariance_fails_and_warns():
    mask = holes(32, 30, 0, 3)
    experiment = cases.experiment(mask, {"rms": 1}, nside=32, lmax=80, fwhm_arcmin=280, bins=4, **ONE_WEIGHT)
    with pytest.warns(hl.AnalysisWarning, match="misses the tolerance.*Set 'probes: auto'"):
        analytic = hl.precompute(experiment.replace(probes=0))
    operators = hl.precompute(experiment)
    report = hl.validate(experiment, operators, count=800, seed=1)
    assert report.passed, report.failures
    assert "amplitude" in failed_checks(analytic, report.band_powers.vectors)
    assert not any("misses" in note for note in operators.metadata["notes"])  # with some seeds, one band stays in doubt

    with pytest.raises(hl.InputError, match="'fits' is no longer a choice"):
        experiment.replace(probes="fits")
    with pytest.raises(hl.InputError, match="probes: 'few' is not known"):
        experiment.replace(probes="few")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_the_check_mends_what_the_differences_of_channels_lay_bare():
    maps = [{"channel": str(fwhm), "beam": {"fwhm_arcmin": fwhm}, "noise": {"rms": 0.3}} for fwhm in (280, 200)]
    settings = {"nside": 32, "lmax": 80, "bins": 4, "mask": holes(32, 30, 0, 3), "maps": maps}
    experiment = hl.Experiment.from_dict(settings | ONE_WEIGHT)
    report = hl.validate(experiment, hl.precompute(experiment), count=300, seed=1)
    assert report.passed, report.failures
    assert "chi2" in failed_checks(hl.precompute(experiment.replace(probes=0)), report.band_powers.vectors)


def test_the_default_weights_cancel_the_error_of_pixel_sums_under_a_wide_beam(monkeypatch):
    experiment = cases.experiment("none", "none", nside=32, lmax=64, fwhm_arcmin=450, qml=False)
    operators = hl.precompute(experiment)
    report = hl.validate(experiment, operators, count=800, seed=1)
    assert report.passed, report.failures
    assert not operators.metadata["notes"]
    expected = operators.expected
    np.testing.assert_allclose(expected.errors["tt"], expected.cl["tt"] / np.sqrt(expected.ell + 0.5), rtol=0.06)

    monkeypatch.setattr("hybrid_likelihood.hybrid.check.MOST_SAMPLED_ROWS", 0)
    monkeypatch.setattr("hybrid_likelihood.hybrid.check.MOST_PROBES", 6)
    with_one_weight = experiment.replace(**ONE_WEIGHT)
    with pytest.warns(hl.AnalysisWarning, match="tolerance.*'weights: auto'"):
        operators = hl.precompute(with_one_weight)
    report = hl.validate(with_one_weight, operators, count=200, seed=1)
    assert "chi2" in {row.check for row in report.failures}


def test_the_monopole_s_removal_is_followed_as_far_as_a_small_cap_needs(monkeypatch):
    """On the path of large maps, against the same removal followed in full."""
    experiment = cases.experiment(cases.holed_cap(128, 0.01, 0), {"rms": 1}, lmax=300, fwhm_arcmin=50, **ONE_WEIGHT)

    def mean(first_lmax, tolerance):
        monkeypatch.setattr(projection, "FIRST_LMAX", first_lmax)
        return mean_and_error(experiment.analysis, "tt", tolerance, exact_lmax=2, sky_lmax=4)

    truth, sigma = mean(1000, tolerance=0.02)
    followed, _ = mean(16, tolerance=0.02)
    cut_short, _ = mean(16, tolerance=1e6)
    assert np.linalg.norm((followed - truth) / sigma) < 0.1 < np.linalg.norm((cut_short - truth) / sigma)


@pytest.mark.long
def test_te_follows_the_monopole_s_removal_as_far_as_tt_does(monkeypatch):
    settings = {"nside": 32, "lmax": 60, "fwhm_arcmin": 200, "fields": "TQU", **ONE_WEIGHT}
    experiment = cases.experiment(cases.holed_cap(32, 0.1, 0), {"rms": 0.1}, **settings)
    truth, sigma = mean_and_error(experiment.analysis, "te", tolerance=0.02)
    monkeypatch.setattr(projection, "FIRST_LMAX", 16)

    def bias(error_of_tt):
        monkeypatch.setattr(projection, "_error", lambda *_: error_of_tt)
        mean, _ = mean_and_error(experiment.analysis, "te", tolerance=0.02)
        return np.linalg.norm((mean - truth) / sigma)

    assert bias(error_of_tt=np.inf) < 0.01 < bias(error_of_tt=0)


def test_power_that_averaging_folds_back_is_warned_of_and_can_be_modelled():
    settings = {"nside": 16, "lmax": 32, "fwhm_arcmin": 0, "probes": 0, "bins": 4, **ONE_WEIGHT}
    with pytest.warns(hl.AnalysisWarning, match="Aliasing.*averaged_from"):
        unaware = hl.precompute(cases.experiment("none", "none", **settings))
    aware = hl.precompute(cases.experiment("none", "none", **settings, averaged_from=64))
    assert not aware.metadata["notes"]

    fine = cases.experiment("none", "none", nside=64, lmax=32, fwhm_arcmin=0)
    simulations = [hp.ud_grade(hl.simulate(fine, seed=1, index=index), 16) for index in range(200)]

    def is_biased(operators):
        vectors = np.array([operators.estimate(sky, check=False).vector for sky in simulations])
        return "amplitude_bias" in failed_checks(operators, vectors)

    assert is_biased(unaware)
    assert not is_biased(aware)


@pytest.mark.parametrize(
    ("changes", "message"), [({}, "is 8.*multiple"), ({"nside": 4, "maps": [{"pixel_window": False}]}, "window")]
)
def test_an_averaging_that_cannot_be_is_refused(changes, message):
    with pytest.raises(hl.InputError, match=f"averaged_from.*{message}"):
        small.experiment().replace(averaged_from=8, lmax=8, qml=False, **changes)


def test_the_transpose_of_an_averaged_map_s_observation():
    (observed,) = cases.experiment("none", "none", nside=4, lmax=8, fields="TQU", averaged_from=8).analysis.survey
    rng = np.random.default_rng(0)
    alm = harmonic.draw_unit(3, 23, rng)
    values = rng.standard_normal((3, 192))
    backward = harmonic.inner(alm[None], observed.observe_adjoint(values, 23)[None])[0, 0]
    assert np.vdot(observed.observe(alm), values) == pytest.approx(backward)


def test_a_weight_that_varies_by_the_pixel_has_its_exact_mean():
    """A white signal has the pseudo-spectrum sum_ij w_i w_j xi_ij P_l(ij) Omega^2 / 4 pi."""
    weight = np.random.default_rng(0).uniform(0.1, 1, 768).astype(np.float32)
    settings = {"qml": False, "weights": [{"file": weight}], "fiducial": {"tt": np.ones(48)}, "signal_lmax": 47}
    analysis = cases.experiment("none", "none", nside=8, lmax=20, fwhm_arcmin=0, **settings).analysis
    moments, _ = moments_and_covariance(analysis, exact_lmax=2, sky_lmax=4)
    (component,) = moments.components.values()
    mean_at_18 = moments.means[component.name][0, 0].response[16, 0].sum()

    directions = np.array(hp.pix2vec(8, range(768)))
    cosines = directions.T @ directions
    ell = np.arange(48)
    spectrum = np.where(ell > 1, pixel_window(8, 47) ** 2, 0)
    correlations = np.polynomial.legendre.legval(cosines, (2 * ell + 1) * spectrum / (4 * np.pi))
    kernel = correlations * np.polynomial.legendre.legval(cosines, ell == 18) * (4 * np.pi / 768) ** 2 / (4 * np.pi)
    used_weight = component.filters[0].transform.weights[0].astype(float)
    assert mean_at_18 == pytest.approx(used_weight @ kernel @ used_weight, rel=2e-3)
    # The weight's mean alone gives what a truncated spectrum of the weight would.
    assert mean_at_18 != pytest.approx(used_weight.mean() ** 2 * kernel.sum(), rel=2e-2)


def test_iteration_runs_until_the_fiducial_settles_and_says_when_it_has_not():
    experiment = small.experiment().replace(probes=0, maps=[{"beam": {"fwhm_arcmin": 400}}], **ONE_WEIGHT)
    truth = np.r_[0, 0, 1e5 * np.arange(2.0, 48) ** -3.5]
    sky = hl.simulate(experiment, seed=2, theory={"tt": truth})
    start = hl.precompute(experiment)
    with pytest.warns(hl.AnalysisWarning, match="not converged after 0 refit.*--iterate auto"):
        iteration.iterate_fiducial(experiment, start, sky, 0)
    fitted = iteration.iterate_fiducial(experiment, start, sky, None).expected.fiducial["tt"]
    assert np.abs(np.log(fitted[5:30] / truth[5:30])).max() < 3 * np.sqrt(2 / 50)
    assert np.abs(np.log(experiment.fiducial["tt"][5:30] / truth[5:30])).max() > 1
