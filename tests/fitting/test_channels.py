"""Fits of nuisance parameters, the CMB-only estimate and null tests, on band powers with a known covariance."""

import numpy as np
import pytest
import scipy.stats

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nuisance_fit import NuisanceFit
from hybrid_likelihood.fitting.sampling import sample
from tests.experiments.synthetic import binned_channels

FIXED = {"beta_radio": {"fixed": True}, "alpha_dust_tt": {"fixed": True}}


def mean_of(made, theory=None, **values):
    likelihood = hl.SpectrumLikelihood(
        made.expected, instrument="calibration", spectra=list(made.experiment.analysis.fiducial.stokes.spectra)
    )
    return likelihood._expected(theory or likelihood._observation.pairs.plain, likelihood._observation.values(values))


def scaled(made, amplitude, tilt=0):
    plain = {k: cl for k, cl in made.expected.fiducial.items() if " " not in k}
    return {k: amplitude * cl * (np.arange(len(cl)).clip(1) / 500) ** tilt for k, cl in plain.items()}


def test_a_fit_with_a_free_cmb_finds_the_foregrounds_of_a_sky_with_another_cmb():
    made, truth, pulls = binned_channels("T"), {"A_dust_tt": 7e3, "A_radio": 20, "cal_100": 1.004}, []
    mean = mean_of(made, scaled(made, 1.03, 0.02), **truth)
    for seed in range(count := 40):
        likelihood = hl.SpectrumLikelihood(made.draw(seed, mean), "gaussian", instrument={"calibration": [100]})
        best = (fit := NuisanceFit(likelihood, priors=FIXED | {"A_tsz": {"fixed": True}})).best()
        found = dict(
            zip(fit.parameters, zip(best.point, np.sqrt(best.covariance.diagonal()), strict=True), strict=True)
        )
        pulls.append([(found[name][0] - value) / found[name][1] for name, value in truth.items()])
    assert np.abs(np.mean(pulls, axis=0)).max() < 3.5 / np.sqrt(count)
    assert np.abs(np.std(pulls, axis=0)[1:] - 1).max() < 3.5 / np.sqrt(2 * count)
    assert (found["A_dust_tt"][0] - fit.start[0]) / found["A_dust_tt"][1] > 5, "the fiducial would not have passed"


def test_the_chain_finds_the_moments_of_a_cut_and_curved_density():
    def chi2(x):
        return np.inf if x[0] < 0 else x[0] ** 2 + (x[1] - x[0] ** 2) ** 2

    points, error = sample(chi2, np.ones(2), 25 * np.eye(2))
    assert error < 0.07
    assert np.abs((points.mean(axis=0) - [np.sqrt(2 / np.pi), 1]) / points.std(axis=0)).max() < 4 * error
    assert points.std(axis=0) == pytest.approx([np.sqrt(1 - 2 / np.pi), np.sqrt(3)], rel=0.15)


def test_the_cmb_only_estimate_gives_the_posterior_of_the_whole_likelihood(tmp_path):
    made = binned_channels("T")
    priors = {name: {"fixed": True} for name in ("beta_radio", "alpha_dust_tt", "beta_dust", "A_tsz")}
    priors["A_radio"] = {"min": -1e3, "max": 1e3}  # so that the model is linear, and its posterior known
    estimate = made.draw(3, mean_of(made, scaled(made, 1.02, 0.01), A_dust_tt=6e3, A_radio=40))
    hl.cmb_only(estimate, priors=priors).save(tmp_path / "cmb.h5")
    alone = hl.Estimate.load(tmp_path / "cmb.h5")

    def fitted(one, base, slopes):
        weighted = np.linalg.solve(one.covariance, np.transpose(slopes))
        covariance = np.linalg.inv(slopes @ weighted)
        return (covariance @ ((one.vector - base) @ weighted))[:2], np.sqrt(covariance.diagonal())[:2]

    theories, base = [scaled(made, 1.01), scaled(made, 1, 0.01)], made.expected.vector
    slopes = [mean_of(made, t) - base for t in theories]
    nuisance = [mean_of(made, A_dust_tt=6e3) - base, mean_of(made, A_radio=4) - base]
    (value, error), (fixed, _) = (fitted(estimate, base, np.array(own)) for own in (slopes + nuisance, slopes))
    centre = alone.mean(scaled(made, 1))
    found, width = fitted(alone, centre, np.array([alone.mean(t) - centre for t in theories]))
    assert np.abs((found - value) / error).max() < 0.15  # the 0.1% that the errors grow is a scatter of 0.04
    assert width == pytest.approx(error, rel=0.03)
    assert np.abs((fixed - value) / error).max() > 1
    assert (alone.channels, list(alone.metadata["marginalised"])) == (("cmb",), ["A_dust_tt", "A_radio"])
    assert hl.SpectrumLikelihood(alone).parameters == {"A_planck": 1}


def test_a_polarised_cmb_only_estimate_with_ragged_ranges_runs_and_exports(tmp_path):
    made = binned_channels()
    alone = hl.cmb_only(
        made.draw(1), foreground_model="none", ranges={"bb": {"lmax": 400}, "100": {"lmax": 700}}, lmin=100
    )
    assert (alone.layout.held, alone.edges[0], alone.layout.bands_of("bb").lmax) == (["tt", "te", "ee", "bb"], 110, 349)
    count = len(alone.vector)
    for amplitude, is_right in ((1, True), (1.05, False)):
        assert (
            abs(-2 * hl.SpectrumLikelihood(alone)(scaled(made, amplitude)) - count) < 4 * np.sqrt(2 * count)
        ) == is_right
    for name in ("a.txt", "a.fits", "a.dataset"):
        assert hl.export(alone, tmp_path / name, spectra="tt te ee").stat().st_size
    with pytest.raises(hl.InputError, match="one pair of channels"):
        hl.cmb_only(alone)


def test_null_tests_of_channels_are_uniform_and_find_a_wrong_calibration():
    made, priors = binned_channels("T"), FIXED | {"beta_dust": {"fixed": True}, "A_tsz": {"fixed": True}}
    priors["A_radio"] = {"min": -1e3, "max": 1e3}
    mean = mean_of(made, scaled(made, 1.02))
    runs = [hl.null_tests(made.draw(seed, mean), priors=priors) for seed in range(100)]
    count = len(runs)
    assert len(runs[0]) == 6
    for tests in zip(*runs, strict=True):
        assert np.mean([one.chi2 / one.dof for one in tests]) == pytest.approx(
            1, abs=3.5 * np.sqrt(2 / tests[0].dof / count)
        )
        assert scipy.stats.kstest([one.probability for one in tests], "uniform").pvalue > 1e-3
    off = made.draw(1, mean_of(made, cal_100=1.005))
    assert min(one.probability for one in hl.null_tests(off, priors=priors)) < 1e-6
    assert min(one.probability for one in hl.null_tests(off, priors=priors, instrument="calibration")) > 1e-3
