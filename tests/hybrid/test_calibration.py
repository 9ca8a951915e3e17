"""Small seeded versions of the long validations, each with a control that must fail."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small
from validation.tools.cases import experiment, holed_cap, tilted

DUST = np.exp(-4 * hp.pix2vec(16, np.arange(3072))[2] ** 2) * np.random.default_rng(0).uniform(0, 2, 3072)
LOW = {"nside": 8, "noise": {"covariance": 400 * np.eye(768) + 30 * np.kron(np.eye(48), np.ones((16, 16)))}}
CASES = {
    "noise-free, past the exact block": lambda: experiment(
        10, "none", nside=32, lmax=70, fwhm_arcmin=200, qml={"lmax": 12}
    ),
    "a holed cap": lambda: experiment(
        holed_cap(32, holes=15, radius_deg=3), {"rms": 20}, nside=32, lmax=64, qml={"lmax": 16}
    ),
    "a template": lambda: small.experiment().replace(templates=[DUST]),
    "a low-resolution map": lambda: small.experiment().replace(maps=[{"noise": {"rms": 40}, "low_resolution": LOW}]),
    "uneven coloured noise": lambda: small.experiment().replace(
        maps=[{"noise": {"spectrum": 200 / (np.arange(48) + 1), "hits": "planck_like"}}]
    ),
    "the QML alone": lambda: experiment(10, LOW["noise"], nside=8, lmax=16),
}


@pytest.mark.parametrize("case", [*CASES, *small.CHANGES])
def test_the_errors_are_those_of_simulations(case):
    made = CASES[case]() if case in CASES else small.experiment(case)
    report = hl.validate(made, None if case in CASES else small.operators(case), count=1000, seed=1)
    assert report.passed, report.failures
    vectors, expected = report.band_powers.vectors, report.expected
    too_small = assess(replace(expected, covariance=expected.covariance / 1.1**2), vectors)
    assert any(row.passed is False for row in too_small if row.check == "chi2")
    shifted = assess(expected, vectors + 0.2 * np.sqrt(expected.covariance.diagonal()))
    assert any(row.passed is False for row in shifted if row.check == "bias")


def test_there_is_no_bias_away_from_the_fiducial_and_none_from_e_to_b():
    theory = tilted(small.experiment("TQU").fiducial, 1.2, 0.1)
    report = hl.validate(
        small.experiment("TQU"), small.operators("TQU"), count=400, theory={**theory, "bb": 0 * theory["bb"]}
    )
    assert report.passed, report.failures
    assert not all(row.passed for row in assess(report.expected, report.band_powers.vectors) if row.check == "bias")


def test_a_wrong_noise_model_biases_auto_spectra_and_not_cross_spectra():
    def passes(name):
        made = small.experiment(name)
        return hl.validate(made, small.operators(name), count=300, theory=made.fiducial, noise_scale=1.2).passed

    assert passes("cross")
    assert not passes("T")


def test_a_template_of_any_amplitude_changes_nothing():
    sky, operators = hl.simulate(small.experiment(), seed=1), hl.precompute(CASES["a template"]().replace(probes=0))
    np.testing.assert_allclose(operators.estimate(sky + 300 * DUST).vector, operators.estimate(sky).vector, rtol=1e-6)
    assert not np.allclose(
        small.operators().estimate(sky + 300 * DUST, check=False).vector, small.estimate().vector, rtol=0.5
    )


def test_the_qml_reaches_the_cramer_rao_bound_and_pcl_does_not():
    made = small.experiment().replace(mask={"galactic_cut_deg": 20}, probes=0)
    bound = np.sqrt(np.linalg.inv(hl.PixelLikelihood(made, lmax=24).fisher_matrix()).diagonal())[:9]
    expected = hl.precompute(made).expected
    assert np.abs(expected.errors["tt"][:9] / bound - 1).max() < 0.03
    assert (expected.components["equal"].errors["tt"][:9] / bound).max() > 1.1


@pytest.mark.parametrize(
    ("rms", "best", "other"), [(0.0, "equal", "inverse_variance_0"), (1e4, "inverse_variance_0", "equal")]
)
def test_pcl_equals_qml_with_the_weight_that_suits_the_limit(rms, best, other):
    """Equal weights where a flat signal dominates, and inverse variance where the noise does."""
    variance = (rms + 0.1) ** 2 * (1.1 + hp.pix2vec(16, np.arange(3072))[0])
    weights, flat = ["equal", {"inverse_variance": 0}], {"tt": np.ones(48)}
    made = small.experiment().replace(
        maps=[{"noise": {"variance": variance}}], weights=weights, fiducial=flat, qml={"lmax": 32}
    )
    parts = hl.precompute(made).expected.components
    ratios = {name: (parts[name].errors["tt"] / parts["qml"].errors["tt"])[8:25].mean() for name in (best, other)}
    assert abs(ratios[best] - 1) < 0.02
    assert ratios[other] > 1.15


@pytest.mark.parametrize("source", ["signal", "noise"])
def test_what_leaks_into_the_qml_from_small_scales_is_subtracted(source):
    """Skies that hold only l > 40, which this QML does not follow one by one."""
    small_scales = 1.0 * (np.arange(96) > 40)
    noise = {"rms": 1, "spectrum": small_scales} if source == "noise" else "none"
    made = experiment(holed_cap(32, 0.7, 150, 2), noise, nside=32, lmax=10, fwhm_arcmin=0, weights="none")
    operators, theory = hl.precompute(made), {"tt": made.fiducial["tt"] * small_scales * (source == "signal")}
    weights = 1 / operators.expected.errors["tt"]

    def total(sky):
        return operators.estimate(sky, check=False).vector @ weights

    values = np.array([total(hl.simulate(made, seed=1, index=k, theory=theory)) for k in range(200)])
    expected, error = operators.expected.predict(theory)["tt"] @ weights, values.std() * np.sqrt(1 / 200 + 1 / 8)
    assert abs(values.mean() - expected) < 3 * error < 0.4 * (expected - total(np.zeros(12288)))
