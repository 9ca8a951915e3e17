"""Small versions of the set-ups in which an analytic covariance or mean goes wrong, each with a failing control."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.fitting import iteration
from hybrid_likelihood.hybrid import calibration
from hybrid_likelihood.hybrid.moments import find_moments
from hybrid_likelihood.pcl import projection
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.pixels.window import pixel_window
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small
from validation.estimator.channels import holes
from validation.tools.cases import experiment, holed_cap

ONE_WEIGHT = {"qml": False, "weights": ["equal"]}


def failed(expected, vectors):
    return {row.check for row in assess(expected, vectors) if row.passed is False}


def test_probes_calibrate_holes_under_a_steep_beam_where_the_analytic_covariance_fails_and_warns():
    made = experiment(holes(32, 30, 0, 3), {"rms": 1}, nside=32, lmax=80, fwhm_arcmin=280, bins=4, **ONE_WEIGHT)
    with pytest.warns(hl.AnalysisWarning, match="misses the tolerance.*Set 'probes: auto'"):
        analytic = hl.precompute(made.replace(probes=0))
    operators = hl.precompute(made)
    report = hl.validate(made, operators, count=800, seed=1)
    assert report.passed, report.failures
    assert "amplitude" in failed(analytic.expected, report.band_powers.vectors)
    assert not any("misses" in note for note in operators.metadata["notes"])  # with some seeds, one band stays in doubt

    fits = hl.precompute(made.replace(probes="fits"))
    assert 0 < fits.metadata["probes"] < operators.metadata["probes"]
    assert "amplitude" not in failed(fits.expected, report.band_powers.vectors)
    with pytest.raises(hl.InputError, match="probes: 'few' is not known"):
        made.replace(probes="few")


@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_probes_for_fits_first_remove_what_the_differences_of_channels_lay_bare(monkeypatch):
    maps = [{"channel": str(fwhm), "beam": {"fwhm_arcmin": fwhm}, "noise": {"rms": 0.3}} for fwhm in (280, 200)]
    settings = {"nside": 32, "lmax": 80, "bins": 4, "mask": holes(32, 30, 0, 3), "maps": maps, "probes": "fits"}
    made = hl.Experiment.from_dict(settings | ONE_WEIGHT)
    report = hl.validate(made, hl.precompute(made), count=300, seed=1)
    assert report.passed, report.failures
    monkeypatch.setattr(calibration, "_MOST_FOR_OUTLIERS", 0)
    assert "chi2" in failed(hl.precompute(made).expected, report.band_powers.vectors)


def test_the_default_weights_cancel_the_error_of_pixel_sums_under_a_wide_beam(monkeypatch):
    made = experiment("none", "none", nside=32, lmax=64, fwhm_arcmin=450, qml=False)
    report = hl.validate(made, operators := hl.precompute(made), count=800, seed=1)
    assert report.passed and not operators.metadata["notes"], report.failures
    expected = operators.expected
    np.testing.assert_allclose(expected.errors["tt"], expected.cl["tt"] / np.sqrt(expected.ell + 0.5), rtol=0.06)

    monkeypatch.setattr(calibration, "MOST_PROBES", 36)
    with pytest.warns(hl.AnalysisWarning, match="tolerance.*'weights: auto'"):
        plain = hl.precompute(made.replace(**ONE_WEIGHT))
    assert "chi2" in {row.check for row in hl.validate(made.replace(**ONE_WEIGHT), plain, count=200, seed=1).failures}


def test_the_monopole_s_removal_is_followed_as_far_as_a_small_cap_needs(monkeypatch):
    """On the path of large maps, against the same removal followed in full."""
    analysis = experiment(holed_cap(128, 0.01, 0), {"rms": 1}, lmax=300, fwhm_arcmin=50, **ONE_WEIGHT).analysis

    def mean(first_lmax, tolerance):
        monkeypatch.setattr(projection, "FIRST_LMAX", first_lmax)
        own = replace(analysis, options=replace(analysis.options, tolerance=tolerance))
        plan = replace(make_plan(own), exact_lmax=2, sky_lmax=4)
        moments, joint = find_moments(own, plan, PixelProducts())
        values, name = moments.means["equal"][0, 0].response[:, 0], ("equal", (0, 0))
        return values @ own.fiducial.theory["tt"][: values.shape[1]], joint.block(name, name)[0].diagonal() ** 0.5

    truth, sigma = mean(1000, 0.02)
    assert np.linalg.norm((mean(16, 0.02)[0] - truth) / sigma) < 0.1
    assert np.linalg.norm((mean(16, 1e6)[0] - truth) / sigma) > 0.1


@pytest.mark.long
def test_te_takes_the_shortest_projection_only_where_that_moves_no_fit(monkeypatch):
    keys = {"nside": 32, "lmax": 60, "fwhm_arcmin": 200, "fields": "TQU", **ONE_WEIGHT}
    analysis = experiment(holed_cap(32, 0.1, 0), {"rms": 0.1}, **keys).analysis
    monkeypatch.setattr(projection, "FIRST_LMAX", 16)
    monkeypatch.setattr(projection, "_error", lambda *_: np.inf)  # TT is followed in full

    def mean(tolerance):
        own = replace(analysis, options=replace(analysis.options, tolerance=tolerance))
        moments, joint = find_moments(own, make_plan(own), PixelProducts())
        values, name = moments.means["equal"][0, 0].response[:, 1], ("equal", (0, 0))
        return values @ own.fiducial.theory["te"][: values.shape[1]] / joint.block(name, name)[0].diagonal() ** 0.5

    truth = mean(1e-6)
    assert np.linalg.norm(mean(0.002) - truth) < 0.01 < np.linalg.norm(mean(1e6) - truth)


def test_power_that_averaging_folds_back_is_warned_of_and_can_be_modelled():
    keys = {"nside": 16, "lmax": 32, "fwhm_arcmin": 0, "probes": 0, "bins": 4, **ONE_WEIGHT}
    with pytest.warns(hl.AnalysisWarning, match="Aliasing.*averaged_from"):
        plain = hl.precompute(experiment("none", "none", **keys))
    modelled = hl.precompute(experiment("none", "none", **keys, averaged_from=64))
    fine = experiment("none", "none", nside=64, lmax=32, fwhm_arcmin=0)
    skies = [hp.ud_grade(hl.simulate(fine, seed=1, index=k), 16) for k in range(200)]
    assert not modelled.metadata["notes"]
    for operators, is_biased in ((plain, True), (modelled, False)):
        vectors = np.array([operators.estimate(sky, check=False).vector for sky in skies])
        assert ("amplitude_bias" in failed(operators.expected, vectors)) == is_biased


@pytest.mark.parametrize(
    ("keys", "message"), [({}, "is 8.*multiple"), ({"nside": 4, "maps": [{"pixel_window": False}]}, "window")]
)
def test_an_averaging_that_cannot_be_is_refused(keys, message):
    with pytest.raises(hl.InputError, match=f"averaged_from.*{message}"):
        small.experiment().replace(averaged_from=8, lmax=8, qml=False, **keys)


def test_the_transpose_of_an_averaged_map_s_observation():
    (one,) = experiment("none", "none", nside=4, lmax=8, fields="TQU", averaged_from=8).analysis.survey
    rng = np.random.default_rng(0)
    alm, values = harmonic.draw_unit(3, 23, rng), rng.standard_normal((3, 192))
    assert np.vdot(one.observe(alm), values) == pytest.approx(
        harmonic.inner(alm[None], one.gather(values, 23)[None])[0, 0]
    )


def test_a_weight_that_varies_by_the_pixel_has_its_exact_mean():
    """A white signal has the pseudo-spectrum sum_ij w_i w_j xi_ij P_l(ij) Omega^2 / 4 pi."""
    weight, points = (
        np.random.default_rng(0).uniform(0.1, 1, 768).astype(np.float32),
        np.array(hp.pix2vec(8, range(768))),
    )
    keys = {"qml": False, "weights": [{"file": weight}], "fiducial": {"tt": np.ones(48)}, "signal_lmax": 47}
    analysis = experiment("none", "none", nside=8, lmax=20, fwhm_arcmin=0, **keys).analysis
    moments = find_moments(analysis, replace(make_plan(analysis), exact_lmax=2, sky_lmax=4), PixelProducts())[0]
    ((mean,),) = (own.values() for own in moments.means.values())
    cosines, ell = points.T @ points, np.arange(48)
    xi = np.polynomial.legendre.legval(cosines, (ell > 1) * (2 * ell + 1) * pixel_window(8, 47) ** 2 / (4 * np.pi))

    def brute_force(w):
        """With the weight's mean alone, it is what a truncated spectrum of the weight would give."""
        return w @ (xi * np.polynomial.legendre.legval(cosines, ell == 18)) @ w * (4 * np.pi / 768) ** 2 / (4 * np.pi)

    used = next(iter(moments.components.values())).filters[0].transform.weights[0].astype(float)
    assert mean.response[16, 0].sum() == pytest.approx(brute_force(used), rel=2e-3)
    assert mean.response[16, 0].sum() != pytest.approx(brute_force(np.full(768, used.mean())), rel=2e-2)


def test_iteration_runs_until_the_fiducial_settles_and_says_when_it_has_not():
    made, ell = (
        small.experiment().replace(probes=0, maps=[{"beam": {"fwhm_arcmin": 400}}], **ONE_WEIGHT),
        np.arange(48.0),
    )
    truth = {"tt": np.r_[0, 0, 1e5 * ell[2:] ** -3.5]}
    sky, start = hl.simulate(made, seed=2, theory=truth), hl.precompute(made)
    with pytest.warns(hl.AnalysisWarning, match="not converged after 0 refit.*--iterate auto"):
        iteration.iterated(made, start, sky, 0)
    fitted = iteration.iterated(made, start, sky, None).expected.fiducial["tt"]
    assert np.abs(np.log(fitted[5:30] / truth["tt"][5:30])).max() < 3 * np.sqrt(2 / 50)
    assert np.abs(np.log(made.fiducial["tt"][5:30] / truth["tt"][5:30])).max() > 1
