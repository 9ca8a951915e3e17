"""The exact pixel likelihood, against Gaussians whose covariance is written out in full."""

from dataclasses import replace

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.pixel.covariance import pixel_covariance
from tests.experiments import small
from tests.experiments.small_surveys import DenseModel, draw, plain_survey, spectra, untidy_survey, wrap

FIELDS_AND_MAP_COUNTS = [("T", 1), ("T", 2), ("QU", 1), ("TQU", 1), ("TQU", 2)]


def test_the_temperature_covariance_is_a_legendre_sum():
    survey = plain_survey("T", 4, 11, 9.0, cut=0.2)
    theory = spectra(11)
    vectors = np.transpose(healpy.pix2vec(4, np.flatnonzero(survey.masks[0])))
    coefficients = (2 * np.arange(12) + 1) / (4 * np.pi) * theory["tt"]
    expected = np.polynomial.legendre.legval(vectors @ vectors.T, coefficients) + 9 * np.eye(len(vectors))
    np.testing.assert_allclose(pixel_covariance(survey, theory), expected, atol=1e-9)


@pytest.mark.parametrize(("fields", "n_maps"), FIELDS_AND_MAP_COUNTS)
@pytest.mark.parametrize(("lmin", "lmax"), [(2, None), (3, 4)])
def test_values_equal_the_dense_gaussian(fields, n_maps, lmin, lmax):
    survey = untidy_survey(fields, n_maps)
    fiducial = spectra(5)
    theory = spectra(5, 1.4, 0.3)
    theory["eb"] = 0.2 * theory["bb"]
    sky = draw(survey, theory, np.random.default_rng(2))

    ell = np.arange(6)
    is_free = (ell >= lmin) & (ell <= (lmax or 5))
    partly_fiducial = {kind: np.where(is_free, cl, fiducial.get(kind, 0)) for kind, cl in theory.items()}
    dense = DenseModel(survey)
    expected = dense.log_likelihood(partly_fiducial, sky) - dense.log_likelihood(fiducial, sky)
    likelihood = hl.PixelLikelihood(wrap(survey, 5), sky, lmin=lmin, lmax=lmax)
    assert likelihood(theory) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("fields", "n_maps"), FIELDS_AND_MAP_COUNTS)
def test_the_fisher_matrix_equals_dense_traces(fields, n_maps):
    survey = untidy_survey(fields, n_maps)
    likelihood = hl.PixelLikelihood(wrap(survey, 5))
    dense = DenseModel(survey)
    single_multipoles = np.eye(6)[2:]
    np.testing.assert_allclose(likelihood.fisher_matrix(), dense.fisher(spectra(5), single_multipoles), atol=1e-12)

    theory = spectra(5, 0.7, -0.2)
    flat_dl_shapes = np.array([[0, 0, 1, 0, 0, 0], [0, 0, 0, 20 / 12, 1, 20 / 30]])
    fisher = likelihood.fisher_matrix(theory, bins=[2, 3, 6])
    np.testing.assert_allclose(fisher, dense.fisher(theory, flat_dl_shapes), atol=1e-12)


def test_the_full_sky_bound_is_the_knox_formula():
    survey = plain_survey("T", 8, 8, 4000.0)
    fisher = hl.PixelLikelihood(wrap(survey, 8)).fisher_matrix()
    ell = np.arange(2, 9)
    knox_variance = 2 * (spectra(8)["tt"][ell] + 4000 * survey[0].grid.area) ** 2 / (2 * ell + 1)
    np.testing.assert_allclose(np.diag(np.linalg.inv(fisher)), knox_variance, rtol=2e-3)


def test_maps_need_no_noise_when_the_signal_fills_them():
    survey = plain_survey("T", 2, 9, 0.0, cut=0.2)
    sky = draw(survey, spectra(9), np.random.default_rng(3))
    dense = DenseModel(survey)
    expected = dense.log_likelihood(spectra(9, 2), sky) - dense.log_likelihood(spectra(9), sky)
    likelihood = hl.PixelLikelihood(wrap(survey, 5), sky[0][0])
    assert likelihood(spectra(9, 2)) == pytest.approx(expected, abs=1e-8)


@pytest.fixture(scope="module")
def survey():
    """Two TQU maps with every kind of noise."""
    return untidy_survey("TQU", 2)


@pytest.fixture(scope="module")
def sky(survey):
    return draw(survey, spectra(5), np.random.default_rng(4))


@pytest.fixture(scope="module")
def likelihood(survey, sky):
    return hl.PixelLikelihood(wrap(survey, 5), sky)


@given(st.lists(st.floats(-1e4, 1e4), min_size=5, max_size=5), st.sampled_from([np.nan, np.inf, healpy.UNSEEN]))
def test_templates_and_masked_pixels_change_nothing(survey, sky, likelihood, amplitudes, junk):
    monopole, *dipole, template_amplitude = amplitudes
    t_mask, p_mask = survey[0].masks
    dirty_map = sky[0] + template_amplitude * survey[0].templates[0]
    dirty_map[0] += monopole + np.dot(dipole, healpy.pix2vec(2, np.arange(48)))
    dirty_map[0, t_mask == 0] = junk
    dirty_map[1:, p_mask == 0] = junk

    theory = spectra(5, 1.5)
    dirty_value, swapped_value = likelihood.for_skies([[dirty_map, sky[1]], [sky[1], sky[0]]])(theory)
    assert dirty_value == pytest.approx(likelihood(theory), abs=1e-7)
    assert abs(swapped_value - dirty_value) > 1e-2


def test_the_likelihood_ratio_has_unit_mean_only_under_the_fiducial(survey, likelihood):
    rng = np.random.default_rng(5)

    def pull(true_theory):
        simulations = [draw(survey, true_theory, rng) for _ in range(400)]
        ratios = np.exp(likelihood.for_skies(simulations)(spectra(5, 0.9)))
        return abs(ratios.mean() - 1) / ratios.std() * np.sqrt(len(ratios))

    assert pull(spectra(5)) < 3.5
    assert pull(spectra(5, 0.8)) > 3.5


def test_low_resolution_maps_are_used_when_there_are_any():
    low_survey = plain_survey("T", 2, 5, 30.0)
    high_survey = plain_survey("T", 256, 5, 30.0)
    low_sky = draw(low_survey, spectra(5), np.random.default_rng(6))
    whole_sky = [np.zeros(high_survey[0].grid.npix), low_sky[0][0]]
    of_whole_sky = hl.PixelLikelihood(wrap(high_survey, 5, low_resolution=low_survey), whole_sky)
    of_low_sky = hl.PixelLikelihood(wrap(low_survey, 5), low_sky)
    assert of_whole_sky(spectra(5, 2)) == of_low_sky(spectra(5, 2))


def test_negative_power_is_impossible(likelihood):
    assert likelihood(spectra(5, -1)) == -np.inf


def test_a_repeated_template_is_marginalised_once(survey, sky, likelihood):
    maps = [replace(observed, templates=np.r_[observed.templates, 1e6 * observed.templates]) for observed in survey]
    with_repeats = hl.PixelLikelihood(wrap(Survey(tuple(maps)), 5), sky)
    assert with_repeats(spectra(5, 2)) == pytest.approx(likelihood(spectra(5, 2)))


def test_a_large_problem_is_refused():
    with pytest.raises(hl.InputError, match=r"196608 unmasked values at nside 128 .* GiB"):
        hl.PixelLikelihood(wrap(plain_survey("T", 128, 30, 1.0), 30))


@pytest.mark.parametrize("noise_variance", [0.0, 1e-11])
def test_a_singular_covariance_is_refused(noise_variance):
    with pytest.raises(hl.InputError, match="singular"):
        hl.PixelLikelihood(wrap(plain_survey("T", 4, 6, noise_variance), 6))


def test_more_than_one_channel_is_refused():
    experiment = small.experiment("channels")
    simulation = hl.simulate(experiment, seed=1)
    for estimator in (hl.PixelLikelihood, hl.nrml):
        with pytest.raises(hl.InputError, match="one channel, and the maps have 3: 100, 143, 217"):
            estimator(experiment, simulation)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda likelihood, sky: likelihood({"tt": np.ones(6)}), "no 'te'"),
        (lambda likelihood, sky: likelihood(spectra(4)), "to 5 or more"),
        (lambda likelihood, sky: likelihood(spectra(5, np.nan)), "NaN"),
        (lambda likelihood, sky: likelihood.for_skies([sky[0]]), "holds 1 maps"),
        (lambda likelihood, sky: likelihood.for_skies([]), "empty"),
        (lambda likelihood, sky: likelihood.for_skies([[sky[0], sky[1][:, :12]]]), "Map 2 has the shape"),
        (lambda likelihood, sky: likelihood.for_skies([[sky[0] + healpy.UNSEEN, sky[1]]]), "outside the mask"),
        (lambda likelihood, sky: likelihood.fisher_matrix(bins=[2, 9]), "bins"),
        (lambda likelihood, sky: likelihood.fisher_matrix(bins=1.5), "bins"),
        (lambda likelihood, sky: likelihood.fisher_matrix(spectra(5, -1)), "negative power"),
    ],
)
def test_bad_input_is_named(likelihood, sky, action, message):
    with pytest.raises(hl.InputError, match=message):
        action(likelihood, sky)


def test_an_lmax_above_that_of_the_maps_is_refused():
    with pytest.raises(hl.InputError, match="lmax <= 5"):
        hl.PixelLikelihood(wrap(untidy_survey("T", 1), 5), lmax=6)


def test_a_likelihood_without_a_sky_cannot_be_called():
    likelihood = hl.PixelLikelihood(wrap(untidy_survey("T", 1), 5))
    with pytest.raises(hl.InputError, match="no sky"):
        likelihood(spectra(5))
