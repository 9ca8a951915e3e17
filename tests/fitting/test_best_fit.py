"""The peak of the posterior, against linear least squares."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments.synthetic import binned_channels
from tests.fitting.cases import LINEAR_PRIORS, mean_band_powers, scaled_cmb


def gaussian_likelihood():
    return hl.SpectrumLikelihood(binned_channels("T").draw(2), "gaussian", calibration=None)


def theory(amplitude):
    return scaled_cmb(binned_channels("T"), amplitude)


def test_a_linear_model_gives_the_least_squares_values_and_errors():
    channels = binned_channels("T")
    likelihood = gaussian_likelihood()
    fiducial = {"amplitude": 1, "A_dust_tt": 5e3, "A_radio": likelihood.parameters["A_radio"]}
    baseline = channels.expected.vector
    slopes = np.array(
        [
            mean_band_powers(channels, theory(2)) - baseline,
            mean_band_powers(channels, A_dust_tt=fiducial["A_dust_tt"] + 1) - baseline,
            mean_band_powers(channels, A_radio=fiducial["A_radio"] + 1) - baseline,
        ]
    )
    weights = np.linalg.solve(channels.expected.covariance, slopes.T)
    covariance = np.linalg.inv(slopes @ weights)
    values = list(fiducial.values()) + covariance @ ((likelihood.estimate.vector - baseline) @ weights)
    errors = np.sqrt(covariance.diagonal())

    peak = hl.best_fit(likelihood, theory, {"amplitude": 1.1}, priors=LINEAR_PRIORS)
    assert list(peak.values) == list(fiducial)
    assert np.abs((list(peak.values.values()) - values) / errors).max() < 0.02
    assert list(peak.errors.values()) == pytest.approx(errors, rel=1e-3)


def test_the_peak_stays_within_a_bound():
    start = {"amplitude": {"value": 1.2, "min": 1.1, "max": 2}}
    peak = hl.best_fit(gaussian_likelihood(), theory, start, priors=LINEAR_PRIORS)
    assert peak.values["amplitude"] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (None, "needs the 'start'"),
        ({"amplitude": {"min": 0, "max": 2}}, "start: amplitude: it has no 'value'"),
        ({"A_radio": 1}, "'A_radio' is a parameter of the likelihood"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(hl.InputError, match=message):
        hl.best_fit(gaussian_likelihood(), theory, start)
