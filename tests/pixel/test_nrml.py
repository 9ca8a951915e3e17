import healpy
import numpy as np
import pytest
import scipy.optimize

import hybrid_likelihood as hl
from tests.experiments.small_surveys import DenseModel, draw, plain_survey, spectra, untidy_survey, wrap


@pytest.mark.parametrize("amplitude", [0.01, 1, 100])
def test_on_the_full_sky_it_is_the_sky_s_own_spectrum_from_any_start(amplitude):
    survey = plain_survey("T", 4, 6, 1e-3)
    sky = draw(survey, spectra(6, amplitude), np.random.default_rng(1))[0][0]
    estimate = hl.nrml(wrap(survey, 6), sky)
    np.testing.assert_allclose(estimate.cl["tt"], healpy.anafast(sky, lmax=6, iter=20)[2:], rtol=1e-3)
    np.testing.assert_allclose(estimate.errors["tt"], spectra(6)["tt"][2:] / np.sqrt(estimate.ell + 0.5), rtol=1e-4)


def test_on_a_cut_sky_it_finds_the_peak_that_a_general_optimiser_does():
    survey = plain_survey("T", 4, 8, 100.0, cut=0.2)
    sky, dense = draw(survey, spectra(8, 1.5), np.random.default_rng(2)), DenseModel(survey)

    def cost(logarithms):
        return -dense.log_likelihood({"tt": np.r_[0, 0, np.exp(logarithms), spectra(8)["tt"][6:]]}, sky)

    peak = scipy.optimize.minimize(cost, np.log(spectra(5)["tt"][2:]), jac="3-point")
    np.testing.assert_allclose(hl.nrml(wrap(survey, 5), sky).cl["tt"], np.exp(peak.x), rtol=1e-4)


@pytest.fixture(scope="module")
def polarised():
    survey = untidy_survey("TQU", 2, nside=4, lmax=8)
    sky = draw(survey, spectra(8, 1.3), np.random.default_rng(3))
    ell = np.arange(9)
    shapes = np.array([((ell >= 2) & (ell <= 6)) * 20, (ell >= 7) * 7.5 * 8.5]) / np.maximum(ell * (ell + 1), 1)
    return DenseModel(survey), sky, shapes, hl.nrml(wrap(survey, 8, bins=(2, 7, 9)), sky)


def test_polarised_bands_lie_at_the_peak(polarised):
    dense, sky, shapes, estimate = polarised
    start = estimate.predict(spectra(8))

    def height(name, shift):
        theory = {n: spectra(8).get(n, 0) + (cl - start[n]) @ shapes for n, cl in estimate.cl.items()}
        return dense.log_likelihood({**theory, name: theory[name] + shift}, sky)

    for name, errors in estimate.errors.items():
        step = 1e-3 * errors[0] * shapes[0]
        assert abs(height(name, step) - height(name, -step)) < 1e-7, name


def test_covariance_terms_and_windows_equal_dense_traces(polarised):
    dense, _, shapes, estimate = polarised
    inverse = np.linalg.inv(dense.fisher(spectra(8), shapes))
    noise = inverse @ dense.fisher(spectra(8), shapes, dense.noise) @ inverse
    signal = inverse @ dense.fisher(spectra(8), shapes, dense.signal(spectra(8))) @ inverse
    np.testing.assert_allclose(estimate.covariance, inverse, atol=1e-6)
    np.testing.assert_allclose(estimate.noise_covariance, noise, atol=1e-6)
    np.testing.assert_allclose(estimate.signal_covariance, signal, atol=1e-6)
    flat = {name: [k + 1.0, 2.0] @ shapes for k, name in enumerate(estimate.cl)}
    np.testing.assert_allclose(list(estimate.predict(flat).values()), [[k + 1, 2] for k in range(6)], atol=1e-8)


def test_the_offset_is_the_noise_level_and_survives_a_file(tmp_path):
    survey = plain_survey("T", 8, 5, 900.0)
    hl.nrml(wrap(survey, 5), draw(survey, spectra(5), np.random.default_rng(4))).save(tmp_path / "nrml.h5")
    np.testing.assert_allclose(
        hl.Estimate.load(tmp_path / "nrml.h5").offset["tt"], 900 * survey[0].grid.area, rtol=3e-3
    )


def test_bands_that_the_maps_cannot_tell_apart_are_refused():
    with pytest.raises(hl.InputError, match="wider bins"):
        hl.nrml(wrap(plain_survey("T", 1, 12, 1.0), 12), np.arange(12.0))


def test_a_likelihood_without_a_peak_is_refused():
    with pytest.raises(hl.InputError, match="no peak"):
        hl.nrml(wrap(plain_survey("T", 2, 4, 10.0), 4), np.zeros(48))
