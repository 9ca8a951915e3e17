"""The forms where a spectrum is at or near zero."""

import numpy as np
import pytest
import scipy.stats

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.solution.offsets import evenness
from tests.oracles.closed_form import Channels, full_sky, rotated, toy_theory
from validation.tools.cases import experiment
from validation.tools.posterior_grid import moments


def test_a_sky_with_no_noise_and_no_bb_has_an_ordinary_chi_squared(monkeypatch):
    made = experiment(15, "none", nside=16, lmax=24, fwhm_arcmin=300, fields="QU", qml={"lmax": 8}, signal_lmax=24)
    made = made.replace(fiducial=(theory := {**made.fiducial, "bb": 0 * made.fiducial["bb"]}))
    operators, count = hl.precompute(made), 20
    estimates = [operators.estimate(hl.simulate(made, seed=k), check=False) for k in range(count)]

    def mean():
        return np.mean([-2 * hl.SpectrumLikelihood(one)(theory) for one in estimates])

    rows = 2 * len(operators.expected.ell)
    assert mean() == pytest.approx(rows, abs=4 * np.sqrt(2 * rows / count))
    monkeypatch.setattr("hybrid_likelihood.likelihood.forms.shifted._above_leaks", lambda *given: given[-1])
    assert mean() > 10 * rows


@pytest.mark.parametrize("spectra", [["eb"], ["tb", "eb"]])
def test_odd_spectra_alone_have_the_covariance_of_the_theory(spectra):
    estimate, theory = full_sky("TQU"), rotated(toy_theory(30), 20)
    truth = full_sky("TQU", fiducial=theory, seed=None)
    rows = np.concatenate([np.arange(len(truth.vector))[truth.layout.rows[kind]] for kind in spectra])
    at_theory, at_fiducial = (one.covariance[np.ix_(rows, rows)] for one in (truth, estimate))
    normal = scipy.stats.multivariate_normal.logpdf
    scale = np.sqrt(at_fiducial.diagonal())
    residual, units = (estimate.vector - truth.vector)[rows] / scale, np.outer(scale, scale)
    exact = normal(residual, cov=at_theory / units) - normal(0 * residual, cov=at_fiducial / units)
    likelihood, odd = hl.SpectrumLikelihood(estimate, spectra=spectra), {kind: theory[kind] for kind in spectra}
    assert likelihood(theory) == pytest.approx(exact)
    assert likelihood(odd) == pytest.approx(hl.SpectrumLikelihood(estimate, "gaussian", spectra=spectra)(theory))
    assert {"ee", "bb"} <= likelihood.theory_lmax.keys()


@pytest.mark.parametrize("nchannels", [1, 2])
def test_an_angle_from_eb_alone_scatters_as_its_posterior_claims(nchannels):
    sky, count, true = Channels("QU", ((0, 1),) * nchannels, lmin=30, lmax=50, noise=0.01), 80, 12
    angles = true + np.linspace(-4, 4, 13)
    estimates = [sky.estimate(seed, rotated(sky.common, true)) for seed in range(count)]

    def scatter(form):
        likelihoods = (hl.SpectrumLikelihood(one, form, spectra="eb") for one in estimates)
        found = [moments([angles], np.array([one(rotated(sky.common, a)) for a in angles])) for one in likelihoods]
        return np.sqrt(np.mean([((mean - true) / width) ** 2 for mean, width in found]))

    assert abs(scatter("hamimeche_lewis") - 1) < 3 / np.sqrt(2 * count) < scatter("gaussian") - 1


def test_evenness_is_one_for_modes_that_are_seen_or_not_and_matches_a_direct_sum():
    rng = np.random.default_rng(0)
    seen = np.linalg.qr(rng.standard_normal((9, 9)))[0][:, :4]
    blocks = np.zeros((9, 9))
    blocks[4:, 4:] = 7 * (half := np.linalg.qr(seen[4:, :3])[0]) @ half.T
    assert evenness(blocks)[2] == pytest.approx(1, abs=2e-3)

    blocks[4:, 4:] = np.diag(weights := np.array([0.2, 0.5, 1, 1, 6]))
    total = weights.sum() / (weights @ weights)
    matched = total * evenness(blocks)[2]

    def rise(x):
        return np.log(1 + x) + 1 / (1 + x) - 1

    assert matched < 0.97 * total
    assert matched**2 * (weights @ weights) * rise(total / matched) == pytest.approx(
        rise(total * weights).sum(), rel=1e-3
    )
