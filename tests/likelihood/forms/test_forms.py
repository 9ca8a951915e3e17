"""The forms for one channel, against closed forms and the exact pixel likelihood."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood.forms.forms import FORMS
from tests.experiments import small
from tests.oracles.closed_form import full_sky, total_matrices, toy_theory
from validation.tools.posterior_grid import amplitude_tilt_grid, moments

ELL = np.arange(2, 31)


@given(st.sampled_from(["T", "QU", "TQU"]), st.floats(0.5, 2), st.floats(-0.3, 0.3), st.integers(0, 99))
def test_on_the_full_sky_the_default_form_is_the_wishart_likelihood(fields, amplitude, tilt, seed):
    estimate = full_sky(fields, seed=seed)
    theory = toy_theory(30, amplitude, tilt)
    data = {kind: np.r_[0, 0, cl] for kind, cl in estimate.cl.items()}
    ratio = np.linalg.solve(total_matrices(fields, theory, 30, 1.0), total_matrices(fields, data, 30, 1.0))
    _, log_determinant = np.linalg.slogdet(ratio)
    exact = -0.5 * (2 * ELL + 1) @ (np.trace(ratio, 0, 1, 2) - log_determinant - len(fields))
    assert hl.SpectrumLikelihood(estimate, spectra=list(estimate.cl))(theory) == pytest.approx(exact, rel=1e-6)


def test_the_other_forms_equal_their_formulas():
    noise = 1.0
    estimate = full_sky(noise=noise)
    theory = toy_theory(30, 1.3, 0.1)
    data = estimate.cl["tt"] + noise
    model = theory["tt"][2:] + noise
    fiducial = toy_theory(30)["tt"][2:] + noise
    relative_error = np.sqrt(2 / (2 * ELL + 1))

    lognormal = -0.5 * np.sum((np.log(data / model) / relative_error) ** 2)
    at_model = norm.logpdf(data, model, relative_error * model)
    at_fiducial_peak = norm.logpdf(0, 0, relative_error * fiducial)
    expected = {
        "gaussian": -0.5 * np.sum(((data - model) / (relative_error * fiducial)) ** 2),
        "rescaled": np.sum(at_model - at_fiducial_peak),
        "offset_lognormal": lognormal,
        "wmap": -np.sum(((data - model) / (relative_error * model)) ** 2) / 6 + 2 * lognormal / 3,
    }
    assert {form: hl.SpectrumLikelihood(estimate, form)(theory) for form in expected} == pytest.approx(expected)


def test_on_a_cut_sky_posteriors_follow_the_pixel_likelihood_and_a_fixed_gaussian_does_not():
    experiment = small.experiment().replace(nside=8, lmax=16, qml={"lmax": 16}, maps=[{"noise": {"rms": 5}}])
    operators = hl.precompute(experiment)
    simulations = [hl.simulate(experiment, seed=4, index=index) for index in range(20)]
    axes, long_theories = amplitude_tilt_grid(operators.expected, pivot=10, sigmas=6, points=11)
    theories = [{"tt": theory["tt"][:17]} for theory in long_theories]
    pixel_likelihood = hl.PixelLikelihood(experiment, lmax=16).for_skies(simulations)
    exact_grids = np.transpose([pixel_likelihood(theory) for theory in theories])

    def rms_shift(form):
        """Of the posterior's mean from the exact one, in its widths, for the worse of the two parameters."""
        shifts = []
        for sky, exact_grid in zip(simulations, exact_grids, strict=True):
            likelihood = hl.SpectrumLikelihood(operators.estimate(sky, check=False), form)
            mean, _ = moments(axes, np.array([likelihood(theory) for theory in theories]))
            exact_mean, exact_width = moments(axes, exact_grid)
            shifts.append((mean - exact_mean) / exact_width)
        return np.sqrt(np.mean(np.square(shifts), axis=0)).max()

    assert rms_shift("hamimeche_lewis") < 0.1
    assert rms_shift("gaussian") > 0.15


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", small.CHANGES)
def test_negative_estimates_are_usable_and_impossible_theories_are_not(form, case):
    estimate = small.estimate(case)
    fiducial = small.experiment(case).fiducial
    three_sigma_lower = estimate.with_vector(estimate.vector - 3 * np.sqrt(estimate.covariance.diagonal()))
    likelihood = hl.SpectrumLikelihood(three_sigma_lower, form)
    assert -np.inf < likelihood(fiducial) < hl.SpectrumLikelihood(estimate, form)(fiducial)
    for factor in (-1, np.nan):
        assert likelihood({**fiducial, "tt": factor * fiducial["tt"]}) == -np.inf


def test_a_mistyped_form_is_named():
    with pytest.raises(hl.InputError, match="Did you mean 'gaussian'"):
        hl.SpectrumLikelihood(full_sky(), "gausian")
