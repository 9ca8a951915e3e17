"""The forms of the likelihood against closed forms and the exact pixel likelihood."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood.forms.forms import FORMS
from tests.experiments import small
from tests.oracles import closed_form
from tests.oracles.closed_form import full_sky, toy_theory
from validation.tools.posterior_grid import amplitude_tilt_grid, moments

ELL = np.arange(2, 31)


@given(st.sampled_from(["T", "QU", "TQU"]), st.floats(0.5, 2), st.floats(-0.3, 0.3), st.integers(0, 99))
def test_on_the_full_sky_the_default_form_is_the_wishart_likelihood(fields, amplitude, tilt, seed):
    estimate, theory = full_sky(fields, seed=seed), toy_theory(30, amplitude, tilt)
    padded = {name: np.r_[0, 0, values] for name, values in estimate.cl.items()}
    ratio = np.linalg.solve(*(closed_form.total_matrices(fields, spectra, 30, 1.0) for spectra in (theory, padded)))
    exact = -0.5 * (2 * ELL + 1) @ (np.trace(ratio, 0, 1, 2) - np.linalg.slogdet(ratio)[1] - len(fields))
    assert hl.SpectrumLikelihood(estimate, spectra=list(estimate.cl))(theory) == pytest.approx(exact, rel=1e-6)


def test_the_other_forms_equal_their_formulas():
    estimate, theory, fiducial = full_sky(), toy_theory(30, 1.3, 0.1), toy_theory(30)["tt"][2:] + 1
    data, model, width = estimate.cl["tt"] + 1, theory["tt"][2:] + 1, np.sqrt(2 / (2 * ELL + 1))
    lognormal = -0.5 * np.sum((np.log(data / model) / width) ** 2)
    expected = {
        "gaussian": -0.5 * np.sum(((data - model) / (width * fiducial)) ** 2),
        "rescaled": np.sum(
            scipy.stats.norm.logpdf(data, model, width * model) - scipy.stats.norm.logpdf(0, 0, width * fiducial)
        ),
        "offset_lognormal": lognormal,
        "wmap": -np.sum(((data - model) / (width * model)) ** 2) / 6 + 2 * lognormal / 3,
    }
    assert {form: hl.SpectrumLikelihood(estimate, form)(theory) for form in expected} == pytest.approx(expected)


def test_on_a_cut_sky_posteriors_follow_the_pixel_likelihood_and_a_fixed_gaussian_does_not():
    made = small.experiment().replace(nside=8, lmax=16, qml={"lmax": 16}, maps=[{"noise": {"rms": 5}}])
    operators, skies = hl.precompute(made), [hl.simulate(made, seed=4, index=k) for k in range(20)]
    axes, theories = amplitude_tilt_grid(operators.expected, pivot=10, sigmas=6, points=11)
    theories = [{"tt": theory["tt"][:17]} for theory in theories]
    pixel = hl.PixelLikelihood(made, lmax=16).for_skies(skies)
    exact = np.array([moments(axes, row) for row in np.transpose([pixel(theory) for theory in theories])])

    def rms_shift(form):
        likelihoods = [hl.SpectrumLikelihood(operators.estimate(sky, check=False), form) for sky in skies]
        ours = np.array([moments(axes, np.array([one(theory) for theory in theories])) for one in likelihoods])
        return np.sqrt(np.mean(((ours - exact)[:, 0] / exact[:, 1]) ** 2, axis=0)).max()

    assert rms_shift("hamimeche_lewis") < 0.1 < 0.15 < rms_shift("gaussian")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", small.CHANGES)
def test_negative_estimates_are_usable_and_impossible_theories_are_not(form, name):
    estimate, fiducial = small.estimate(name), small.experiment(name).fiducial
    likelihood = hl.SpectrumLikelihood(
        estimate.with_vector(estimate.vector - 3 * np.sqrt(estimate.covariance.diagonal())), form
    )
    assert -np.inf < likelihood(fiducial) < hl.SpectrumLikelihood(estimate, form)(fiducial)
    for factor in (-1, np.nan):
        assert likelihood({**fiducial, "tt": factor * fiducial["tt"]}) == -np.inf


def test_ranges_and_spectra_add_up_when_they_are_independent():
    estimate, theory = full_sky("TQU"), toy_theory(30, 1.2)
    low, high = (hl.SpectrumLikelihood(estimate, **limits)(theory) for limits in ({"lmax": 9}, {"lmin": 10}))
    first, second = (hl.SpectrumLikelihood(estimate, spectra=names)(theory) for names in (["TT", "te", "ee"], "bb"))
    assert low + high == pytest.approx(hl.SpectrumLikelihood(estimate)(theory)) == first + second


def test_nuisance_parameters_change_the_theory_as_stated(tmp_path):
    estimate, theory, ell = full_sky(), toy_theory(30), np.arange(31)
    np.savetxt(tmp_path / "dust.txt", np.c_[ell, np.full(31, 7.0)][2:], header="L TT")
    np.savetxt(tmp_path / "beam.txt", np.c_[ell, ell / 1000], delimiter=",")
    tables = {"foregrounds": {"A_dust": tmp_path / "dust.txt"}, "beam_modes": tmp_path / "beam.txt"}
    value = hl.SpectrumLikelihood(estimate, point_sources=True, **tables)(
        theory, A_planck=1.02, A_ps=1e6, A_dust=3, beam_mode_1=2
    )
    total = theory["tt"] + 2 * np.pi * (1e6 / (3000 * 3001) + 21 / np.maximum(ell * (ell + 1), 1))
    assert value == pytest.approx(hl.SpectrumLikelihood(estimate)({"tt": total * ((1 + ell / 500) / 1.02) ** 2}))


def test_marginalising_a_beam_mode_equals_the_integral_over_it():
    estimate, modes, amplitudes = full_sky(), np.arange(31)[None] / 2000, np.linspace(-6, 6, 121)
    sampled = hl.SpectrumLikelihood(estimate, "gaussian", beam_modes=modes)
    marginalised = hl.SpectrumLikelihood(estimate, "gaussian", beam_modes=modes, marginalise_beam=True)

    def changes(theory):
        integral = scipy.special.logsumexp([sampled(theory, beam_mode_1=a) - a**2 / 2 for a in amplitudes])
        return np.array([integral, marginalised(theory), sampled(theory)])

    integral, ours, ignored = changes(toy_theory(30, 1.1)) - changes(toy_theory(30))
    assert abs(ours - integral) < 0.25 * abs(ignored - integral)


@pytest.mark.parametrize("rough", [0, 1e-3])
def test_compressing_large_matrices_keeps_chi_squared(rough):
    """With smooth correlations and windows, which compress, and with rough ones, which must not."""
    plain, rng, ell = full_sky(lmax=1200, noise=0), np.random.default_rng(0), np.arange(2, 1201)
    sigma, noise = plain.errors["tt"], rough * rng.standard_normal((1199, 1199))
    covariance = (np.eye(1199) + 0.1 / (1 + (ell[:, None] - ell) ** 2 / 9) + noise + noise.T) * np.outer(sigma, sigma)
    tail = (1 / (1300.0 + np.arange(300) - ell[:, None]) ** 2 + noise[:, :300] / 100) * (ell[:, None] / 1200) ** 2
    windows = replace(plain.windows, lmax=1500, dense_columns=np.arange(1201, 1501), dense=tail)
    estimate = replace(plain, covariance=covariance, windows=windows, fiducial={"tt": toy_theory(1500)["tt"]})
    for amplitude in (1.003, 1.03, 3):
        theory = toy_theory(1500, amplitude)
        residual = estimate.vector - estimate.predict(theory)["tt"]
        exact = -0.5 * residual @ np.linalg.solve(covariance, residual)
        assert hl.SpectrumLikelihood(estimate, "gaussian")(theory) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "gausian"}, "Did you mean 'gaussian'"),
        ({"lmax": 99}, "ends at l = 30"),
        ({"spectra": ["ee"]}, "has no 'ee'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(full_sky(), **options)
