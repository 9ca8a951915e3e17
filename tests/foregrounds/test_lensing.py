"""The lensing amplitude, on one channel with no frequency."""

import numpy as np
import pytest

import hybrid_likelihood as hl

ELL = np.arange(2, 31)
ENTRY = {"beam": "none", "pixel_window": False, "noise": {"polarisation": {"uK_arcmin": 2}}}
SETTINGS = {"fields": "QU", "nside": 32, "lmax": 30, "signal_lmax": 30, "mask": "none", "maps": [ENTRY], "qml": False}


@pytest.fixture(scope="module")
def lensed():
    return hl.Experiment.from_dict(SETTINGS).fiducial


@pytest.fixture(scope="module")
def delensed_experiment():
    return hl.Experiment.from_dict(SETTINGS | {"foreground_model": {"lensing": {"A_lens": 0.3}}})


@pytest.fixture(scope="module")
def operators(delensed_experiment):
    return hl.precompute(delensed_experiment)


def test_a_delensed_forecast_is_the_closed_form(delensed_experiment, operators, lensed):
    lensing = lensed["bb"][ELL]
    np.testing.assert_allclose(operators.expected.cl["bb"], 0.3 * lensing, rtol=1e-4)
    noise = np.radians(2 / 60) ** 2
    information = np.sum((ELL + 0.5) * (lensing / (0.3 * lensing + noise)) ** 2)
    prior_variance = 2**2 / 12  # of the uniform prior from 0 to 2
    forecast = hl.forecast(delensed_experiment, operators, parameters=["A_lens"], spectra=["bb"])
    assert forecast.errors["A_lens"] == pytest.approx((information + 1 / prior_variance) ** -0.5, rel=0.003)


def test_the_likelihood_takes_the_lensed_theory(operators, lensed):
    likelihood = hl.SpectrumLikelihood(operators.expected, "gaussian")
    assert likelihood.parameters["A_lens"] == 0.3
    assert likelihood(lensed) == pytest.approx(0, abs=1e-6)
    fainter = lensed | {"bb": 0.5 * lensed["bb"]}
    assert likelihood(lensed, A_lens=0.5) == pytest.approx(likelihood(fainter, A_lens=1), rel=1e-6)
    assert likelihood(lensed, A_lens=0.5) < -10


def test_a_template_replaces_plancks_lensing(lensed):
    model = {"lensing": {"A_lens": 0.5, "template": {"bb": np.full(31, 1e-6)}}}
    expected = hl.precompute(hl.Experiment.from_dict(SETTINGS | {"foreground_model": model})).expected
    np.testing.assert_allclose(expected.cl["bb"], lensed["bb"][ELL] - 5e-7, rtol=1e-4)
