"""Small seeded versions of the long validations, each with a control that must fail."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small
from validation.tools import cases

X, _, Z = hp.pix2vec(16, np.arange(3072))
DUST = np.exp(-4 * Z**2) * np.random.default_rng(0).uniform(0, 2, 3072)
DENSE_NOISE = {"covariance": 400 * np.eye(768) + 30 * np.kron(np.eye(48), np.ones((16, 16)))}
CASES = {
    "noise-free, past the exact block": lambda: cases.experiment(
        10, "none", nside=32, lmax=70, fwhm_arcmin=200, qml={"lmax": 12}
    ),
    "a holed cap": lambda: cases.experiment(
        cases.holed_cap(32, holes=15, radius_deg=3), {"rms": 20}, nside=32, lmax=64, qml={"lmax": 16}
    ),
    "a template": lambda: small.experiment().replace(templates=[DUST]),
    "a low-resolution map": lambda: small.experiment().replace(
        maps=[{"noise": {"rms": 40}, "low_resolution": {"nside": 8, "noise": DENSE_NOISE}}]
    ),
    "uneven coloured noise": lambda: small.experiment().replace(
        maps=[{"noise": {"spectrum": 200 / (np.arange(48) + 1), "hits": "planck_like"}}]
    ),
    "the QML alone": lambda: cases.experiment(10, DENSE_NOISE, nside=8, lmax=16),
}


def failed_checks(expected, vectors):
    return {row.check for row in assess(expected, vectors) if row.passed is False}


@pytest.mark.long
@pytest.mark.parametrize("case", [*CASES, *small.CHANGES])
def test_the_errors_are_those_of_simulations(case):
    if case in CASES:
        report = hl.validate(CASES[case](), count=1000, seed=1)
    else:
        report = hl.validate(small.experiment(case), small.operators(case), count=1000, seed=1)
    assert report.passed, report.failures

    vectors = report.band_powers.vectors
    expected = report.expected
    assert "chi2" in failed_checks(replace(expected, covariance=expected.covariance / 1.1**2), vectors)
    assert "bias" in failed_checks(expected, vectors + 0.2 * np.sqrt(expected.covariance.diagonal()))


def test_there_is_no_bias_away_from_the_fiducial_and_none_from_e_to_b():
    theory = cases.tilted(small.experiment("TQU").fiducial, 1.2, 0.1)
    without_b = {**theory, "bb": 0 * theory["bb"]}
    report = hl.validate(small.experiment("TQU"), small.operators("TQU"), count=400, theory=without_b)
    assert report.passed, report.failures
    assert "bias" in failed_checks(report.expected, report.band_powers.vectors)  # against the fiducial


@pytest.mark.parametrize(("case", "is_unbiased"), [("cross", True), ("T", False)])
def test_a_wrong_noise_model_biases_auto_spectra_and_not_cross_spectra(case, is_unbiased):
    experiment = small.experiment(case)
    report = hl.validate(experiment, small.operators(case), count=300, theory=experiment.fiducial, noise_scale=1.2)
    assert report.passed == is_unbiased


def test_a_template_of_any_amplitude_changes_nothing():
    sky = hl.simulate(small.experiment(), seed=1)
    dusty_sky = sky + 300 * DUST
    operators = hl.precompute(CASES["a template"]().replace(probes=0))
    np.testing.assert_allclose(operators.estimate(dusty_sky).vector, operators.estimate(sky).vector, rtol=1e-6)
    without_template = small.operators().estimate(dusty_sky, check=False)
    assert not np.allclose(without_template.vector, small.estimate().vector, rtol=0.5)


def test_the_qml_reaches_the_cramer_rao_bound_and_pcl_does_not():
    experiment = small.experiment().replace(mask={"galactic_cut_deg": 20}, probes=0)
    bound = np.sqrt(np.linalg.inv(hl.PixelLikelihood(experiment, lmax=24).fisher_matrix()).diagonal())[:9]
    expected = hl.precompute(experiment).expected
    assert np.abs(expected.errors["tt"][:9] / bound - 1).max() < 0.03
    assert (expected.components["equal"].errors["tt"][:9] / bound).max() > 1.1


@pytest.mark.parametrize(
    ("rms", "best", "other"), [(0.0, "equal", "inverse_variance_0"), (1e4, "inverse_variance_0", "equal")]
)
def test_pcl_equals_qml_with_the_weight_that_suits_the_limit(rms, best, other):
    """Equal weights are best where a flat signal dominates, and inverse variance where the noise does."""
    experiment = small.experiment().replace(
        maps=[{"noise": {"variance": (rms + 0.1) ** 2 * (1.1 + X)}}],
        weights=["equal", {"inverse_variance": 0}],
        fiducial={"tt": np.ones(48)},
        qml={"lmax": 32},
    )
    components = hl.precompute(experiment).expected.components

    def error_over_qml(name):
        return (components[name].errors["tt"] / components["qml"].errors["tt"])[8:25].mean()

    assert abs(error_over_qml(best) - 1) < 0.02
    assert error_over_qml(other) > 1.15


@pytest.mark.parametrize("source", ["signal", "noise"])
def test_what_leaks_into_the_qml_from_small_scales_is_subtracted(source):
    """The simulations hold only l > 40, which this QML does not follow one by one."""
    small_scales = 1.0 * (np.arange(96) > 40)
    noise = {"rms": 1, "spectrum": small_scales} if source == "noise" else "none"
    mask = cases.holed_cap(32, 0.7, 150, 2)
    experiment = cases.experiment(mask, noise, nside=32, lmax=10, fwhm_arcmin=0, weights="none")
    theory = {"tt": experiment.fiducial["tt"] * small_scales if source == "signal" else np.zeros(96)}
    operators = hl.precompute(experiment)
    weights = 1 / operators.expected.errors["tt"]

    def weighted_sum(sky):
        return operators.estimate(sky, check=False).vector @ weights

    sums = np.array([weighted_sum(hl.simulate(experiment, seed=1, index=index, theory=theory)) for index in range(200)])
    expected = operators.expected.predict(theory)["tt"] @ weights
    error = sums.std() * np.sqrt(1 / 200 + 1 / 8)  # the precompute's own mean rests on at least 8 simulations
    leak = expected - weighted_sum(np.zeros(12288))
    assert abs(sums.mean() - expected) < 3 * error < 0.4 * leak
