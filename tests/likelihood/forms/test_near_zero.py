"""The forms where a spectrum is at or near zero."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.solution.offsets import evenness
from hybrid_likelihood.likelihood.forms import shifted
from tests.oracles.closed_form import Channels, full_sky, rotated, toy_theory
from validation.tools import cases
from validation.tools.posterior_grid import moments


@pytest.mark.long
def test_a_sky_with_no_noise_and_no_bb_has_an_ordinary_chi_squared(monkeypatch):
    """With one sharp weight and no QML, a few leaked modes of E make all the scatter of BB."""
    estimator = {"weights": ["equal"], "qml": False}
    lensed = cases.experiment(15, "none", nside=16, lmax=24, fwhm_arcmin=300, fields="QU", signal_lmax=24, **estimator)
    theory = {**lensed.fiducial, "bb": 0 * lensed.fiducial["bb"]}
    experiment = lensed.replace(fiducial=theory)
    operators = hl.precompute(experiment)
    estimates = [operators.estimate(hl.simulate(experiment, seed=seed), check=False) for seed in range(20)]

    def mean_chi_squared():
        return np.mean([-2 * hl.SpectrumLikelihood(estimate)(theory) for estimate in estimates])

    nrows = 2 * len(operators.expected.ell)
    allowed = 4 * np.sqrt(2 * nrows / len(estimates))
    assert mean_chi_squared() == pytest.approx(nrows, abs=allowed)
    monkeypatch.setattr(shifted, "_above_leaks", lambda selection, runs, mixing, level: level)
    assert mean_chi_squared() > nrows + allowed


@pytest.mark.parametrize("spectra", [["eb"], ["tb", "eb"]])
def test_odd_spectra_alone_have_the_covariance_of_the_theory(spectra):
    estimate = full_sky("TQU")
    theory = rotated(toy_theory(30), 20)
    truth = full_sky("TQU", fiducial=theory, seed=None)
    rows = np.concatenate([np.arange(len(truth.vector))[truth.layout.rows[kind]] for kind in spectra])
    errors = np.sqrt(estimate.covariance.diagonal()[rows])
    residual = (estimate.vector - truth.vector)[rows] / errors
    theory_covariance = truth.covariance[np.ix_(rows, rows)] / np.outer(errors, errors)
    fiducial_covariance = estimate.covariance[np.ix_(rows, rows)] / np.outer(errors, errors)
    at_fiducial_peak = multivariate_normal.logpdf(0 * residual, cov=fiducial_covariance)
    exact = multivariate_normal.logpdf(residual, cov=theory_covariance) - at_fiducial_peak

    likelihood = hl.SpectrumLikelihood(estimate, spectra=spectra)
    assert likelihood(theory) == pytest.approx(exact)
    only_odd = {kind: theory[kind] for kind in spectra}
    assert likelihood(only_odd) == pytest.approx(hl.SpectrumLikelihood(estimate, "gaussian", spectra=spectra)(theory))
    assert {"ee", "bb"} <= likelihood.theory_lmax.keys()


@pytest.mark.parametrize("nchannels", [1, 2])
def test_an_angle_from_eb_alone_scatters_as_its_posterior_claims(nchannels):
    channels = Channels("QU", ((0, 1),) * nchannels, lmin=30, lmax=50, noise=0.01)
    true_angle = 12
    angles = true_angle + np.linspace(-4, 4, 13)
    theories = [rotated(channels.common, angle) for angle in angles]
    estimates = [channels.estimate(seed, rotated(channels.common, true_angle)) for seed in range(80)]

    def scatter_over_width(form):
        pulls = []
        for estimate in estimates:
            likelihood = hl.SpectrumLikelihood(estimate, form, spectra="eb")
            mean, width = moments([angles], np.array([likelihood(theory) for theory in theories]))
            pulls.append((mean - true_angle) / width)
        return np.sqrt(np.mean(np.square(pulls)))

    tolerance = 3 / np.sqrt(2 * len(estimates))
    assert abs(scatter_over_width("hamimeche_lewis") - 1) < tolerance
    assert scatter_over_width("gaussian") - 1 > tolerance


def test_evenness_is_one_for_modes_that_are_either_seen_or_not():
    orthogonal, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 9)))
    three_modes, _ = np.linalg.qr(orthogonal[4:, :3])
    blocks = np.zeros((9, 9))
    blocks[4:, 4:] = 7 * three_modes @ three_modes.T
    assert evenness(blocks)[2] == pytest.approx(1, abs=2e-3)


def test_the_evenness_of_unequal_weights_matches_a_direct_sum():
    weights = np.array([0.2, 0.5, 1, 1, 6])
    blocks = np.zeros((9, 9))
    blocks[4:, 4:] = np.diag(weights)
    total = weights.sum() / (weights @ weights)
    matched = total * evenness(blocks)[2]

    def rise(x):
        return np.log(1 + x) + 1 / (1 + x) - 1

    assert matched < 0.97 * total
    direct_sum = rise(total * weights).sum()
    assert matched**2 * (weights @ weights) * rise(total / matched) == pytest.approx(direct_sum, rel=1e-3)
