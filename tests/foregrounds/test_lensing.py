"""The lensing amplitude, on one channel with no frequency."""

import numpy as np
import pytest

import hybrid_likelihood as hl

ELL = np.arange(2, 31)
ENTRY = {"beam": "none", "pixel_window": False, "noise": {"polarisation": {"uK_arcmin": 2}}}
KEYS = {"fields": "QU", "nside": 32, "lmax": 30, "signal_lmax": 30, "mask": "none", "maps": [ENTRY], "qml": False}


@pytest.fixture(scope="module")
def delensed():
    made = hl.Experiment.from_dict(KEYS | {"foreground_model": {"lensing": {"A_lens": 0.3}}})
    return made, hl.precompute(made), hl.Experiment.from_dict(KEYS).fiducial


def test_a_delensed_forecast_is_the_closed_form(delensed):
    made, operators, lensed = delensed
    np.testing.assert_allclose(operators.expected.cl["bb"], 0.3 * lensed["bb"][ELL], rtol=1e-4)
    ratio = lensed["bb"][ELL] / (0.3 * lensed["bb"][ELL] + np.radians(2 / 60) ** 2)
    closed = (np.sum((ELL + 0.5) * ratio**2) + 12 / 2**2) ** -0.5  # with the uniform prior
    found = hl.forecast(made, operators, parameters=["A_lens"], spectra=["bb"])
    assert found.errors["A_lens"] == pytest.approx(closed, rel=0.003)


def test_the_likelihood_takes_the_lensed_theory(delensed):
    _, operators, lensed = delensed
    likelihood = hl.SpectrumLikelihood(operators.expected, "gaussian")
    assert likelihood.parameters["A_lens"] == 0.3
    assert likelihood(lensed) == pytest.approx(0, abs=1e-6)
    fainter = lensed | {"bb": 0.5 * lensed["bb"]}
    assert likelihood(lensed, A_lens=0.5) == pytest.approx(likelihood(fainter, A_lens=1), rel=1e-6)
    assert likelihood(lensed, A_lens=0.5) < -10


def test_a_template_replaces_plancks_lensing(delensed):
    own = {"lensing": {"A_lens": 0.5, "template": {"bb": np.full(31, 1e-6)}}}
    found = hl.precompute(hl.Experiment.from_dict(KEYS | {"foreground_model": own})).expected
    np.testing.assert_allclose(found.cl["bb"], delensed[2]["bb"][ELL] - 5e-7, rtol=1e-4)
