"""The QML against the textbook: equations 24, 25, 28 and 53 with dense pixel matrices, and the full sky's result."""

from dataclasses import replace
from functools import cache
from itertools import product
from unittest import mock

import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.qml.component import e_matrix, fisher_matrix
from hybrid_likelihood.sphere import alm as harmonic
from tests.oracles import toy
from tests.qml.building import ToyQml

PAIR = (0, 0)
LMAX = 4
# The sky ends below the last pseudo-a_lm, which then hold all that the pixels do if the weights are inverse variances.
SIGNAL_LMAX = 5
DATA_LMAX = 6
TOLERANCE = 1e-5  # the filter is regularised, and may be rounded to single precision
#: The keywords of each toy survey.
CASES = {
    "T with a template": dict(fields="T", noise="even", ntemplates=1),
    "T under uneven noise": dict(fields="T", noise="uneven"),
    "TQU": dict(fields="TQU", noise="even"),
}


class DenseQml:
    """The E-matrices of one map, from the inverse of its pixels' covariance. Rows are (spectrum, l), from l = 2."""

    def __init__(self, survey):
        (observed,) = survey
        stokes = observed.stokes
        signal, self.noise = toy.pixel_covariances(survey, toy.sky(survey)[1])
        modes = toy.synthesis_matrix(observed.nside, stokes, LMAX).reshape(len(stokes), (LMAX + 1) ** 2, -1)

        # The data are the combinations of kept pixels that hold no monopole, dipole or template.
        masks = [observed.masks[stokes.field_of(row)] for row in range(len(stokes))]
        kept_pixels = np.eye(len(signal))[:, np.concatenate(masks) > 0]
        removed_maps = np.vstack([modes[0, :4], observed.templates.reshape(-1, len(signal))])
        basis = kept_pixels @ scipy.linalg.null_space(removed_maps @ kept_pixels)
        inverse = basis @ np.linalg.solve(basis.T @ (signal + self.noise) @ basis, basis.T)

        degrees = harmonic.real_degrees(LMAX)
        beamed_modes = modes * observed.transfer(LMAX).T[:, degrees, None]
        self.rows = list(product(stokes.spectra, range(2, LMAX + 1)))
        self.derivatives = []
        self.e_matrices = []
        for kind, ell in self.rows:
            x, y = stokes.rows_of(kind)
            first = beamed_modes[x, degrees == ell]
            second = beamed_modes[y, degrees == ell]
            derivative = first.T @ second
            filtered_derivative = (first @ inverse).T @ (second @ inverse)
            if x != y:
                derivative = derivative + derivative.T
                filtered_derivative = filtered_derivative + filtered_derivative.T
            self.derivatives.append(derivative.ravel())
            self.e_matrices.append(filtered_derivative.ravel() / 2)
        self.fisher = np.array(self.e_matrices) @ np.array(self.derivatives).T


@cache
def ours_and_dense(case):
    survey = Survey((toy.survey(4, **CASES[case])[0].up_to(SIGNAL_LMAX),))
    fiducial, _ = toy.sky(survey)
    with mock.patch("hybrid_likelihood.qml.weights._LEAST_FLOOR", 1e-9):  # so that the weights are inverse variances
        qml = ToyQml(survey, fiducial, lmax=LMAX, data_lmax=DATA_LMAX, sky_lmax=DATA_LMAX)
    return qml, DenseQml(survey)


def largest_scaled_error(matrix, truth):
    """The largest element of the difference, over the square roots of the truth's diagonal."""
    sigma = np.sqrt(truth.diagonal())
    return np.abs((matrix - truth) / np.outer(sigma, sigma)).max()


@pytest.mark.parametrize("case", CASES)
def test_the_e_matrices_are_those_of_the_inverse_pixel_covariance(case):
    qml, dense = ours_and_dense(case)
    for (kind, ell), truth in zip(dense.rows, dense.e_matrices, strict=True):
        ours = e_matrix(qml.component.filters, qml.component.statistics[PAIR], ell, kind)
        assert np.linalg.norm(ours.ravel() - truth) < TOLERANCE * np.linalg.norm(truth)


@pytest.mark.parametrize("case", CASES)
def test_the_response_and_the_covariance_are_both_the_dense_fisher_matrix(case):
    qml, dense = ours_and_dense(case)
    fisher = fisher_matrix(qml.component.statistics[PAIR], qml.means[PAIR].response, LMAX - 1)
    assert largest_scaled_error(fisher, dense.fisher) < TOLERANCE
    assert largest_scaled_error(qml.covariances[PAIR], dense.fisher) < TOLERANCE


@pytest.mark.parametrize("case", CASES)
def test_the_noise_bias_is_the_trace_of_the_noise_with_the_dense_e_matrices(case):
    qml, dense = ours_and_dense(case)
    truth = np.array(dense.e_matrices) @ dense.noise.ravel()
    assert np.abs((qml.means[PAIR].noise_bias - truth) / qml.errors[PAIR]).max() < TOLERANCE


def test_on_the_full_sky_the_fisher_matrix_has_its_closed_form():
    """F = (2l + 1) b^4 / 2 (b^2 C + N)^2, as far as a sum over pixels is an integral."""
    (masked,) = toy.survey(16, noise="even", rms=100.0)
    field = replace(masked.fields[0], mask=np.ones(masked.grid.npix, np.float32))
    survey = Survey((replace(masked, fields=(field,)).up_to(8),))
    fiducial, _ = toy.sky(survey)
    qml = ToyQml(survey, fiducial, lmax=6, data_lmax=8, sky_lmax=8)

    ell = np.arange(2, 7)
    beam = field.transfer[ell]
    total_power = beam**2 * fiducial.theory["tt"][ell] + 100.0**2 * masked.grid.area
    truth = np.diag((2 * ell + 1) / 2 * (beam**2 / total_power) ** 2)
    fisher = fisher_matrix(qml.component.statistics[PAIR], qml.means[PAIR].response, len(ell))
    assert largest_scaled_error(fisher, truth) < 1e-3


def test_maps_share_a_filter_only_if_they_have_the_same_model():
    first, other = toy.survey(2, channels=(0, 0))
    survey = Survey((first, other, toy.survey(2)[0]))
    filters = ToyQml(survey, toy.sky(survey)[0], lmax=3, data_lmax=5, sky_lmax=5).component.filters
    assert filters[0] is filters[2]
    assert filters[0] is not filters[1]


def test_only_filters_that_weight_by_an_inverse_covariance_have_a_fisher_matrix():
    component = ours_and_dense("T with a template")[0].component
    plain_filters = tuple(replace(filter_, matrix=None) for filter_ in component.filters)
    assert replace(component, name="any other name").has_fisher_matrix
    assert not replace(component, filters=plain_filters).has_fisher_matrix


@pytest.mark.parametrize(("ell", "kind"), [(1, "tt"), (LMAX + 1, "tt"), (2, "ee")])
def test_an_e_matrix_that_does_not_exist_is_refused(ell, kind):
    component = ours_and_dense("T with a template")[0].component
    with pytest.raises(
        hl.InputError, match=f"no E-matrix for '{kind}' at l = {ell}. Choose from tt, and l from 2 to 4"
    ):
        e_matrix(component.filters, component.statistics[PAIR], ell, kind)
