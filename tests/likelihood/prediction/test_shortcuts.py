"""Compression and interpolation give the results of the plain calculation."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood import quadratic
from hybrid_likelihood.likelihood.prediction import coarse, compressed
from tests.experiments import small
from tests.experiments.synthetic import binned_channels
from tests.likelihood.oracles import EVERY_KIND, gaussian_log_likelihood, off_fiducial
from tests.likelihood.toy_theories import SKY
from tests.oracles.closed_form import Channels, full_sky, toy_theory

INSTRUMENT = ["calibration", "polarisation_efficiency", "bandpass_shift"]


@pytest.mark.parametrize("roughness", [0, 1e-3])
def test_compressing_large_matrices_keeps_chi_squared(roughness):
    """With smooth correlations and windows, which compress, and with rough ones, which must not."""
    diagonal = full_sky(lmax=1200, noise=0)
    ell = np.arange(2, 1201)
    sigma = diagonal.errors["tt"]
    scatter = roughness * np.random.default_rng(0).standard_normal((len(ell), len(ell)))
    correlation = np.eye(len(ell)) + 0.1 / (1 + (ell[:, None] - ell) ** 2 / 9) + scatter + scatter.T
    covariance = correlation * np.outer(sigma, sigma)
    smooth_tail = 1 / (1300.0 + np.arange(300) - ell[:, None]) ** 2
    tail = (smooth_tail + scatter[:, :300] / 100) * (ell[:, None] / 1200) ** 2
    windows = replace(diagonal.windows, lmax=1500, dense_columns=np.arange(1201, 1501), dense=tail)
    estimate = replace(diagonal, covariance=covariance, windows=windows, fiducial={"tt": toy_theory(1500)["tt"]})

    likelihood = hl.SpectrumLikelihood(estimate, "gaussian")
    for amplitude in (1.003, 1.03, 3):
        theory = toy_theory(1500, amplitude)
        exact = gaussian_log_likelihood(estimate.vector - estimate.predict(theory)["tt"], covariance)
        assert likelihood(theory) == pytest.approx(exact, abs=0.005)


def with_tails(estimate, fiducial):
    """An estimate whose windows go on from l = 401 to 600, and differ a little between the pairs."""
    tail = 30 / (410.0 + np.arange(200) - estimate.ell[:, None]) ** 2
    pairs = []
    for number, pair in enumerate(estimate.pairs.values()):
        windows = replace(pair.windows, lmax=600, dense_columns=np.arange(401, 601), dense=tail * (1 + number * 1e-7))
        cl = {"tt": pair.cl["tt"] + windows.dense @ fiducial["tt"][401:]}
        pairs.append(replace(pair, cl=cl, windows=windows, fiducial=fiducial))
    return replace(estimate, fiducial=fiducial).with_pairs(pairs, estimate.covariance)


def test_single_precision_is_not_used_where_the_covariance_is_too_ill_conditioned(monkeypatch):
    quiet_channels = Channels("T", [(0, 1)] * 2, lmin=40, lmax=400, noise=3e-5)
    estimate = with_tails(quiet_channels.estimate(1), {"tt": toy_theory(600)["tt"]})
    theory = {"tt": np.r_[toy_theory(400, 1.01)["tt"], toy_theory(600, 1.1)["tt"][401:]]}
    exact = gaussian_log_likelihood(estimate.vector - estimate.mean(theory), estimate.covariance)
    assert hl.SpectrumLikelihood(estimate, "gaussian")(theory) == pytest.approx(exact, abs=0.005)
    monkeypatch.setattr(quadratic, "LARGEST_ERROR", np.inf)
    assert hl.SpectrumLikelihood(estimate, "gaussian")(theory) != pytest.approx(exact, abs=0.005)


def with_ripple(period):
    ripple = 1 + 0.003 * np.cos(np.arange(3001) / period)
    return {kind: cl * ripple for kind, cl in SKY.items()}


def test_the_coarse_prediction_is_the_full_one_and_declines_a_rough_theory(monkeypatch):
    estimate = binned_channels().draw(1)
    options = {"spectra": EVERY_KIND, "instrument": ["calibration", "polarisation_angle", "bandpass_shift"]}
    quick = hl.SpectrumLikelihood(estimate, **options)
    monkeypatch.setattr(coarse, "LEAST_WINDOW_SIZE", np.inf)
    plain = hl.SpectrumLikelihood(estimate, **options)
    values = {"cal_100": 1.001, "angle_217": 0.1, "shift_143": 0.5, "A_tsz": 4, "beta_dust": 1.6}
    smooth = with_ripple(60)
    rough = with_ripple(4)
    for theory, is_smooth in ((smooth, True), (rough, False)):
        common = quick._observation.pairs.common_of(theory, ())
        assert quick._predictor.coarse.roughness.is_smooth(common) == is_smooth
        assert quick(theory, **values) == pytest.approx(plain(theory, **values), abs=0.005)
    assert abs(quick(smooth, **values) - quick(smooth)) > 1


def test_the_compressed_and_interpolated_gradient_is_the_plain_one(monkeypatch):
    estimate = binned_channels().draw(1)
    theory = off_fiducial(estimate)
    values = {"cal_100": 1.002, "A_dust_tt": 6e3, "shift_217": 0.3}
    monkeypatch.setattr(quadratic, "LEAST_COMPRESSED_ROWS", 100)
    likelihood = hl.SpectrumLikelihood(estimate, instrument=INSTRUMENT)
    assert likelihood._predictor.coarse and likelihood._quadratic._compressed
    quick = likelihood.gradient(theory, **values)

    monkeypatch.setattr(quadratic, "LEAST_COMPRESSED_ROWS", np.inf)
    monkeypatch.setattr(coarse, "LEAST_WINDOW_SIZE", np.inf)
    monkeypatch.setattr(compressed, "LEAST_WINDOW_SIZE", np.inf)
    plain = hl.SpectrumLikelihood(estimate, instrument=INSTRUMENT).gradient(theory, **values)

    for key, slope in plain.theory.items():
        assert np.linalg.norm((quick.theory[key] - slope) * theory[key]) <= 2e-3 * np.linalg.norm(slope * theory[key])
    steps = np.array([likelihood._observation.parameters[name].step for name in plain.parameters])
    quick_slopes = steps * list(quick.parameters.values())
    plain_slopes = steps * list(plain.parameters.values())
    assert np.linalg.norm(quick_slopes - plain_slopes) < 1e-3 * np.linalg.norm(plain_slopes)


def test_compressed_windows_give_the_gradient_of_the_plain_ones(monkeypatch):
    estimate = small.estimate()
    theory = off_fiducial(estimate)
    plain_slope = hl.SpectrumLikelihood(estimate).gradient(theory).theory["tt"]
    monkeypatch.setattr(compressed, "LEAST_WINDOW_SIZE", 0)
    quick = hl.SpectrumLikelihood(estimate)
    assert isinstance(quick._predictor.windows, compressed.CompressedWindows)
    np.testing.assert_allclose(
        quick.gradient(theory).theory["tt"] * theory["tt"], plain_slope * theory["tt"], atol=1e-3
    )
