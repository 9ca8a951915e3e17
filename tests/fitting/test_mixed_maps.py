"""The fits, for channels that differ in their fields or their pixels.

The band powers are the exact mean of a known sky, so each fit has a known answer.
"""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import mixed_grids

pytestmark = pytest.mark.parametrize("name", ["fields", "resolutions"])


def scaled_fiducial(name, amplitude):
    return {kind: amplitude * cl for kind, cl in mixed_grids.experiment(name).fiducial.items()}


def noiseless_estimate(name, amplitude):
    expected = mixed_grids.operators(name).expected
    return expected.with_vector(expected.mean(scaled_fiducial(name, amplitude)))


def amplitude_error(estimate):
    """The error of the fiducial's amplitude by least squares, from all the spectra but TB and EB."""
    is_used = ~np.array([spectrum.is_null for spectrum in estimate.spectra.values()])[estimate.layout.spectrum]
    template = estimate.mean(estimate.fiducial)[is_used]
    return (template @ np.linalg.solve(estimate.covariance[np.ix_(is_used, is_used)], template)) ** -0.5


def test_the_best_fit_is_the_true_amplitude(name):
    estimate = noiseless_estimate(name, 1.2)
    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", calibration=None)
    peak = hl.best_fit(likelihood, lambda amplitude: scaled_fiducial(name, amplitude), {"amplitude": 1})
    error = amplitude_error(estimate)
    assert peak.values["amplitude"] == pytest.approx(1.2, abs=0.02 * error)
    assert peak.errors["amplitude"] == pytest.approx(error, rel=1e-3)


def test_a_forecast_gives_the_error_of_least_squares(name):
    """The spectra go as 1 / A_planck^2. Knox's formula is rough for so few multipoles on a cut sky."""
    operators = mixed_grids.operators(name)
    result = hl.forecast(mixed_grids.experiment(name), operators, parameters=["A_planck"])
    error = amplitude_error(operators.expected) / 2
    assert result.errors["A_planck"] == pytest.approx(error, rel=1e-3)
    assert result.knox_errors["A_planck"] == pytest.approx(error, rel=0.15)


def test_the_cmb_only_estimate_has_every_field_and_keeps_the_information(name):
    estimate = noiseless_estimate(name, 1.2)
    cmb_only = hl.cmb_only(estimate)
    assert cmb_only.layout.held == {"fields": ["tt", "te", "ee", "bb"], "resolutions": ["tt"]}[name]
    assert cmb_only.edges[-1] == estimate.edges[-1]
    pulls = (cmb_only.vector - cmb_only.mean(scaled_fiducial(name, 1.2))) / np.sqrt(cmb_only.covariance.diagonal())
    assert np.abs(pulls).max() < 1e-3
    assert amplitude_error(cmb_only) == pytest.approx(amplitude_error(estimate), rel=0.02)


def test_null_tests_take_what_both_channels_have_and_find_a_wrong_gain(name):
    estimate = noiseless_estimate(name, 1.2)
    tests = hl.null_tests(estimate)
    first = estimate.channels[0]
    shared_lmax = estimate.pair(first, first).edges[-1] - 1
    assert [(test.spectrum, test.lmax) for test in tests] == [("tt", shared_lmax)] * 2
    assert max(test.chi2 for test in tests) < 0.1

    gains = np.array([1.5 ** spectrum.pair.count(first) for spectrum in estimate.spectra.values()])
    miscalibrated = estimate.with_vector(estimate.vector * gains[estimate.layout.spectrum])
    assert min(test.probability for test in hl.null_tests(miscalibrated)) < 1e-6


def test_the_refit_finds_the_true_spectra(name):
    experiment = mixed_grids.experiment(name)
    refitted = hl.refit_fiducial(experiment, noiseless_estimate(name, 1.5))
    ell = np.arange(4, experiment.lmax)
    for kind in {"tt", "te", "ee"} & experiment.fiducial.keys():
        np.testing.assert_allclose(refitted.fiducial[kind][ell], 1.5 * experiment.fiducial[kind][ell], rtol=0.05)
