"""Null tests between channels, on band powers with a known covariance."""

import numpy as np
import pytest
import scipy.stats

import hybrid_likelihood as hl
from tests.experiments.synthetic import binned_channels
from tests.fitting.cases import LINEAR_PRIORS, mean_band_powers, scaled_cmb


def test_the_probabilities_are_uniform():
    channels = binned_channels("T")
    mean = mean_band_powers(channels, scaled_cmb(channels, 1.02))
    count = 100
    runs = [hl.null_tests(channels.draw(seed, mean), priors=LINEAR_PRIORS) for seed in range(count)]
    assert len(runs[0]) == 6
    for repeats in zip(*runs, strict=True):
        mean_reduced_chi2 = np.mean([test.chi2 / test.dof for test in repeats])
        assert mean_reduced_chi2 == pytest.approx(1, abs=3.5 * np.sqrt(2 / repeats[0].dof / count))
        assert scipy.stats.kstest([test.probability for test in repeats], "uniform").pvalue > 1e-3


def test_a_wrong_calibration_fails_unless_it_is_fitted():
    channels = binned_channels("T")
    estimate = channels.draw(1, mean_band_powers(channels, cal_100=1.005))
    tests = hl.null_tests(estimate, priors=LINEAR_PRIORS)
    assert min(test.probability for test in tests) < 1e-6
    calibrated_tests = hl.null_tests(estimate, priors=LINEAR_PRIORS, instrument="calibration")
    assert min(test.probability for test in calibrated_tests) > 1e-3
