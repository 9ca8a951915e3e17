"""The maximum-likelihood band powers, against closed forms, a general optimiser and dense traces."""

import healpy
import numpy as np
import pytest
import scipy.optimize

import hybrid_likelihood as hl
from tests.experiments.small_surveys import DenseModel, draw, plain_survey, spectra, untidy_survey, wrap

EDGES = (2, 7, 9)
# dC_l / dC_b for a flat D_l in those two bands, whose centres are l = 4 and 7.5.
SHAPES = np.array(
    [
        [0, 0, 20 / 6, 20 / 12, 1, 20 / 30, 20 / 42, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 7.5 * 8.5 / 56, 7.5 * 8.5 / 72],
    ]
)


@pytest.mark.parametrize("amplitude", [0.01, 1, 100])
def test_on_the_full_sky_the_estimate_is_the_spectrum_of_the_map_from_any_start(amplitude):
    survey = plain_survey("T", 4, 6, 1e-3)
    temperature = draw(survey, spectra(6, amplitude), np.random.default_rng(1))[0][0]
    estimate = hl.nrml(wrap(survey, 6), temperature)
    np.testing.assert_allclose(estimate.cl["tt"], healpy.anafast(temperature, lmax=6, iter=20)[2:], rtol=1e-3)
    np.testing.assert_allclose(estimate.errors["tt"], spectra(6)["tt"][2:] / np.sqrt(estimate.ell + 0.5), rtol=1e-4)


def test_on_a_cut_sky_the_peak_is_that_which_a_general_optimiser_finds():
    survey = plain_survey("T", 4, 8, 100.0, cut=0.2)
    sky = draw(survey, spectra(8, 1.5), np.random.default_rng(2))
    dense = DenseModel(survey)
    fiducial_cl = spectra(8)["tt"]

    def minus_log_likelihood(log_cl):
        cl = fiducial_cl.copy()
        cl[2:6] = np.exp(log_cl)
        return -dense.log_likelihood({"tt": cl}, sky)

    peak = scipy.optimize.minimize(minus_log_likelihood, np.log(fiducial_cl[2:6]), jac="3-point")
    np.testing.assert_allclose(hl.nrml(wrap(survey, 5), sky).cl["tt"], np.exp(peak.x), rtol=1e-4)


@pytest.fixture(scope="module")
def survey():
    """Two TQU maps with every kind of noise."""
    return untidy_survey("TQU", 2, nside=4, lmax=8)


@pytest.fixture(scope="module")
def dense(survey):
    return DenseModel(survey)


@pytest.fixture(scope="module")
def sky(survey):
    return draw(survey, spectra(8, 1.3), np.random.default_rng(3))


@pytest.fixture(scope="module")
def estimate(survey, sky):
    return hl.nrml(wrap(survey, 8, bins=EDGES), sky)


def test_polarised_bands_lie_at_the_peak(dense, sky, estimate):
    fiducial = spectra(8)
    fiducial_powers = estimate.predict(fiducial)
    peak = {kind: fiducial.get(kind, 0) + (cl - fiducial_powers[kind]) @ SHAPES for kind, cl in estimate.cl.items()}
    for kind, errors in estimate.errors.items():
        step = 1e-3 * errors[0] * SHAPES[0]
        above = dense.log_likelihood(peak | {kind: peak[kind] + step}, sky)
        below = dense.log_likelihood(peak | {kind: peak[kind] - step}, sky)
        assert abs(above - below) < 1e-7, kind


def test_the_covariance_and_its_terms_equal_dense_traces(dense, estimate):
    fiducial = spectra(8)
    covariance = np.linalg.inv(dense.fisher(fiducial, SHAPES))
    noise_term = covariance @ dense.fisher(fiducial, SHAPES, dense.noise) @ covariance
    signal_term = covariance @ dense.fisher(fiducial, SHAPES, dense.signal(fiducial)) @ covariance
    np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-6)
    np.testing.assert_allclose(estimate.noise_covariance, noise_term, atol=1e-6)
    np.testing.assert_allclose(estimate.signal_covariance, signal_term, atol=1e-6)


def test_the_windows_return_the_powers_of_flat_bands(estimate):
    band_powers = {kind: np.array([number + 1.0, 2.0]) for number, kind in enumerate(estimate.cl)}
    predictions = estimate.predict({kind: powers @ SHAPES for kind, powers in band_powers.items()})
    assert len(predictions) == 6
    for kind, powers in band_powers.items():
        np.testing.assert_allclose(predictions[kind], powers, atol=1e-8)


def test_the_offset_is_the_noise_level_and_survives_a_file(tmp_path):
    survey = plain_survey("T", 8, 5, 900.0)
    sky = draw(survey, spectra(5), np.random.default_rng(4))
    hl.nrml(wrap(survey, 5), sky).save(tmp_path / "nrml.h5")
    offset = hl.Estimate.load(tmp_path / "nrml.h5").offset["tt"]
    np.testing.assert_allclose(offset, 900 * survey[0].grid.area, rtol=3e-3)


def test_bands_that_the_maps_cannot_tell_apart_are_refused():
    with pytest.raises(hl.InputError, match="wider bins"):
        hl.nrml(wrap(plain_survey("T", 1, 12, 1.0), 12), np.arange(12.0))


def test_a_likelihood_without_a_peak_is_refused():
    with pytest.raises(hl.InputError, match="no peak"):
        hl.nrml(wrap(plain_survey("T", 2, 4, 10.0), 4), np.zeros(48))
