from dataclasses import replace

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.pixel.model import pixel_covariance
from tests.experiments import small
from tests.experiments.small_surveys import DenseModel, draw, plain_survey, spectra, untidy_survey, wrap

CASES = [("T", 1), ("T", 2), ("QU", 1), ("TQU", 1), ("TQU", 2)]


def test_the_temperature_covariance_is_a_legendre_sum():
    survey, theory = plain_survey("T", 4, 11, 9.0, cut=0.2), spectra(11)
    points = np.array(healpy.pix2vec(4, np.flatnonzero(survey.masks[0])))
    terms = (2 * np.arange(12) + 1) / (4 * np.pi) * theory["tt"]
    expected = np.polynomial.legendre.legval(points.T @ points, terms) + 9 * np.eye(points.shape[1])
    np.testing.assert_allclose(pixel_covariance(survey, theory), expected, atol=1e-9)


@pytest.mark.parametrize(("stokes", "nmaps"), CASES)
@pytest.mark.parametrize(("lmin", "lmax"), [(2, None), (3, 4)])
def test_values_equal_the_dense_gaussian(stokes, nmaps, lmin, lmax):
    survey = untidy_survey(stokes, nmaps)
    fiducial, theory, dense = spectra(5), spectra(5, 1.4, 0.3), DenseModel(survey)
    theory["eb"] = 0.2 * theory["bb"]
    sky = draw(survey, theory, np.random.default_rng(2))
    free = (np.arange(6) >= lmin) & (np.arange(6) <= (lmax or 5))
    held = {name: np.where(free, cl, fiducial.get(name, 0)) for name, cl in theory.items()}
    expected = dense.log_likelihood(held, sky) - dense.log_likelihood(fiducial, sky)
    assert hl.PixelLikelihood(wrap(survey, 5), sky, lmin=lmin, lmax=lmax)(theory) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("stokes", "nmaps"), CASES)
def test_the_fisher_matrix_equals_dense_traces(stokes, nmaps):
    survey, theory = untidy_survey(stokes, nmaps), spectra(5, 0.7, -0.2)
    likelihood, dense = hl.PixelLikelihood(wrap(survey, 5)), DenseModel(survey)
    np.testing.assert_allclose(likelihood.fisher_matrix(), dense.fisher(spectra(5), np.eye(6)[2:]), atol=1e-12)
    shapes = [[0, 0, 1, 0, 0, 0], [0, 0, 0, 20 / 12, 1, 20 / 30]]
    found = likelihood.fisher_matrix(theory, bins=[2, 3, 6])
    np.testing.assert_allclose(found, dense.fisher(theory, np.array(shapes)), atol=1e-12)


def test_the_full_sky_bound_is_the_knox_formula():
    survey, ell = plain_survey("T", 8, 8, 4000.0), np.arange(2, 9)
    variance = np.diag(np.linalg.inv(hl.PixelLikelihood(wrap(survey, 8)).fisher_matrix()))
    knox = 2 * (spectra(8)["tt"][2:] + 4000 * survey[0].grid.area) ** 2 / (2 * ell + 1)
    np.testing.assert_allclose(variance, knox, rtol=2e-3)


def test_noise_free_maps_need_no_noise_when_the_signal_fills_them():
    survey = plain_survey("T", 2, 9, 0.0, cut=0.2)
    sky, dense = draw(survey, spectra(9), np.random.default_rng(3)), DenseModel(survey)
    expected = dense.log_likelihood(spectra(9, 2), sky) - dense.log_likelihood(spectra(9), sky)
    assert hl.PixelLikelihood(wrap(survey, 5), sky[0][0])(spectra(9, 2)) == pytest.approx(expected, abs=1e-8)


@pytest.fixture(scope="module")
def pair():
    survey = untidy_survey("TQU", 2)
    sky = draw(survey, spectra(5), np.random.default_rng(4))
    return survey, sky, hl.PixelLikelihood(wrap(survey, 5), sky)


@given(st.lists(st.floats(-1e4, 1e4), min_size=5, max_size=5), st.sampled_from([np.nan, np.inf, healpy.UNSEEN]))
def test_templates_and_masked_pixels_change_nothing(pair, amplitudes, junk):
    survey, sky, likelihood = pair
    dirty = sky[0] + amplitudes[4] * survey[0].templates[0]
    dirty[0] += amplitudes[0] + np.dot(amplitudes[1:4], healpy.pix2vec(2, np.arange(48)))
    dirty[0, survey.masks[0] == 0] = dirty[1:, survey.masks[1] == 0] = junk
    swapped = [sky[1], sky[0]]
    values = likelihood.for_skies([[dirty, sky[1]], swapped])(spectra(5, 1.5))
    assert values[0] == pytest.approx(likelihood(spectra(5, 1.5)), abs=1e-7)
    assert abs(values[1] - values[0]) > 1e-2


def test_the_likelihood_ratio_has_unit_mean(pair):
    survey, _, likelihood = pair
    rng = np.random.default_rng(5)

    def pull(truth):
        ratios = np.exp(likelihood.for_skies(draw(survey, truth, rng) for _ in range(400))(spectra(5, 0.9)))
        return abs(ratios.mean() - 1) / ratios.std() * np.sqrt(len(ratios))

    assert pull(spectra(5)) < 3.5 < pull(spectra(5, 0.8))


def test_low_resolution_maps_are_used_when_there_are_any():
    low, high = plain_survey("T", 2, 5, 30.0), plain_survey("T", 256, 5, 30.0)
    sky = draw(low, spectra(5), np.random.default_rng(6))
    both = hl.PixelLikelihood(wrap(high, 5, low_resolution=low), [np.zeros(high[0].grid.npix), sky[0][0]])
    assert both(spectra(5, 2)) == hl.PixelLikelihood(wrap(low, 5), sky)(spectra(5, 2))


def test_negative_power_is_impossible(pair):
    assert pair[2](spectra(5, -1)) == -np.inf


def test_large_and_singular_problems_are_refused():
    with pytest.raises(hl.InputError, match=r"196608 unmasked values at nside 128 .* GiB"):
        hl.PixelLikelihood(wrap(plain_survey("T", 128, 30, 1.0), 30))
    for variance in (0.0, 1e-11):
        with pytest.raises(hl.InputError, match="singular"):
            hl.PixelLikelihood(wrap(plain_survey("T", 4, 6, variance), 6))


def test_several_channels_are_refused():
    made = small.experiment("channels")
    for action in (hl.PixelLikelihood, hl.nrml):
        with pytest.raises(hl.InputError, match="one channel, and the maps have 3: 100, 143, 217"):
            action(made, hl.simulate(made, seed=1))


def test_a_repeated_template_is_marginalised_once(pair):
    survey, sky, likelihood = pair
    twice = Survey(tuple(replace(one, templates=np.r_[one.templates, 1e6 * one.templates]) for one in survey))
    assert hl.PixelLikelihood(wrap(twice, 5), sky)(spectra(5, 2)) == pytest.approx(likelihood(spectra(5, 2)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda like, sky: like({"tt": np.ones(6)}), "no 'te'"),
        (lambda like, sky: like(spectra(4)), "to 5 or more"),
        (lambda like, sky: like(spectra(5, np.nan)), "NaN"),
        (lambda like, sky: like.for_skies([sky[0]]), "holds 1 maps"),
        (lambda like, sky: like.for_skies([]), "empty"),
        (lambda like, sky: like.for_skies([[sky[0], sky[1][:, :12]]]), "Map 2 has the shape"),
        (lambda like, sky: like.for_skies([[sky[0] + healpy.UNSEEN, sky[1]]]), "outside the mask"),
        (lambda like, sky: like.fisher_matrix(bins=[2, 9]), "bins"),
        (lambda like, sky: like.fisher_matrix(bins=1.5), "bins"),
        (lambda like, sky: like.fisher_matrix(spectra(5, -1)), "negative power"),
        (lambda like, sky: hl.PixelLikelihood(wrap(untidy_survey("T", 1), 5), lmax=6), "lmax <= 5"),
        (lambda like, sky: hl.PixelLikelihood(wrap(untidy_survey("T", 1), 5))(spectra(5)), "no sky"),
    ],
)
def test_bad_input_is_named(pair, action, message):
    with pytest.raises(hl.InputError, match=message):
        action(pair[2], pair[1])
