"""The least-squares fit of nuisance parameters, on band powers with a known covariance."""

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nuisance_fit import NuisanceFit
from tests.experiments.synthetic import binned_channels
from tests.fitting.cases import FIXED, mean_band_powers, scaled_cmb


def test_a_fit_with_a_free_cmb_finds_the_foregrounds_of_a_sky_with_another_cmb():
    channels = binned_channels("T")
    truth = {"A_dust_tt": 7e3, "A_radio": 20, "cal_100": 1.004}
    priors = {"beta_radio": FIXED, "alpha_dust_tt": FIXED, "A_tsz": FIXED}
    mean = mean_band_powers(channels, scaled_cmb(channels, 1.03, 0.02), **truth)
    count = 40
    pulls = []
    for seed in range(count):
        likelihood = hl.SpectrumLikelihood(channels.draw(seed, mean), "gaussian", instrument={"calibration": [100]})
        fit = NuisanceFit(likelihood, priors=priors)
        best = fit.best()
        values = fit.space.named(best.point)
        errors = fit.space.named(np.sqrt(best.covariance.diagonal()))
        pulls.append([(values[name] - true_value) / errors[name] for name, true_value in truth.items()])
    assert np.abs(np.mean(pulls, axis=0)).max() < 3.5 / np.sqrt(count)
    assert np.abs(np.std(pulls, axis=0)[1:] - 1).max() < 3.5 / np.sqrt(2 * count)
    fiducial_dust = fit.parameters["A_dust_tt"].value
    assert (values["A_dust_tt"] - fiducial_dust) / errors["A_dust_tt"] > 5, "the fiducial would not have passed"
