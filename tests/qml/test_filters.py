"""The QML's two kinds of filter, and the matrices that they are made from."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.qml.cholesky import regularised_cholesky
from hybrid_likelihood.qml.patch import patch_filter
from hybrid_likelihood.qml.patch_covariance import patch_covariance
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy
from tests.qml.building import ToyQml

LMAX = 3
seeds = st.integers(0, 2**32 - 1)


@cache
def map_and_filter(basis):
    survey = toy.survey(4, "TQU", noise="uneven anisotropic spectrum envelope second", ntemplates=1)
    fiducial, _ = toy.sky(survey)
    if basis == "points":
        return survey[0], patch_filter(survey[0], fiducial, PixelProducts(), lmax=LMAX, basis_lmax=5, signal_lmax=11)
    return survey[0], ToyQml(survey, fiducial, lmax=LMAX, data_lmax=5, sky_lmax=11).component.filters[0]


@pytest.mark.parametrize("basis", ["pseudo-a_lm", "points"])
@given(seeds)
def test_the_adjoint_of_a_filter_is_its_transpose(basis, seed):
    observed, filter_ = map_and_filter(basis)
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((3, observed.grid.npix))
    vector = rng.standard_normal((3, (LMAX + 1) ** 2))

    filtered = harmonic.to_real(filter_.apply(values))
    through_adjoint = np.vdot(filter_.adjoint(harmonic.from_real(vector)), values)
    assert abs(np.vdot(vector, filtered) - through_adjoint) < 1e-4 * np.linalg.norm(filtered)


@pytest.mark.parametrize("basis", ["pseudo-a_lm", "points"])
def test_a_filter_ignores_masked_pixels_the_monopole_and_templates(basis):
    observed, filter_ = map_and_filter(basis)
    values = np.random.default_rng(0).standard_normal((3, observed.grid.npix))
    is_masked = np.array([observed.masks[0], observed.masks[1], observed.masks[1]]) == 0
    contaminated = np.where(is_masked, 1e3, values) + 5 * observed.templates[0]
    contaminated[0] += 5

    clean = filter_.apply(values)
    assert np.abs(filter_.apply(contaminated) - clean).max() < 1e-4 * np.abs(clean).max()


@pytest.mark.parametrize("fields", ["T", "QU"])
def test_the_covariance_between_the_points_of_a_patch_is_that_of_the_pixels(fields, monkeypatch):
    """The model is given the whole range of the patterned noise, which it would otherwise cut short."""
    monkeypatch.setattr("hybrid_likelihood.qml.patch_covariance._PATTERNED_NOISE_RANGE", 2)
    lmax = 6
    survey = toy.survey(4, fields, noise="uneven anisotropic spectrum envelope second")
    (observed,) = survey
    fiducial, spectra = toy.sky(survey)
    weight = observed.masks[0]
    model = patch_covariance(observed, 0, weight, fiducial.signal_level(observed, 11), lmax, PixelProducts())

    nrows = len(observed.stokes)
    unit_alm = harmonic.from_real(np.eye(nrows * (lmax + 1) ** 2).reshape(-1, nrows, (lmax + 1) ** 2))
    at_points = model.basis.points.synthesis(unit_alm, model.basis.spin).reshape(len(unit_alm), -1)
    to_pseudo_alm = toy.synthesis_matrix(4, observed.stokes, lmax) * weight * observed.grid.area
    to_data = at_points.T @ to_pseudo_alm.reshape(len(unit_alm), -1)
    truth = to_data @ sum(toy.pixel_covariances(survey, spectra)) @ to_data.T
    assert np.abs(model.between_points() - truth).max() < 1e-3 * truth.max()


def test_a_covariance_gets_the_first_extra_variance_that_makes_it_positive_and_is_not_changed():
    covariance = np.array([[1.0, 1.05], [1.05, 1.0]])
    upper, diagonal = regularised_cholesky(covariance, 0.01, np.array([1, 10, 100]))
    np.testing.assert_allclose(upper.T @ upper, [[1.1, 1.05], [1.05, 1.1]])
    np.testing.assert_allclose(diagonal, 1.1)
    np.testing.assert_array_equal(covariance.diagonal(), 1)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        regularised_cholesky(covariance, 0.01, np.array([1, 2]))
