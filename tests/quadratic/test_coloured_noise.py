"""Two coloured parts with different patterns in one field, against traces of dense pixel matrices."""

from itertools import product

import numpy as np
import pytest

from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.pcl.response import pcl_means
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.hybrid.stages import mean_errors, moments_and_covariance, quadratic_forms
from tests.oracles import toy

TWO_PARTS = "uneven spectrum envelope second"
ONE_PART = "uneven spectrum envelope"
WEIGHT = WeightChoice("inverse_variance", 0.2)


def toy_analysis(survey, **options):
    return Analysis(survey, toy.sky(survey)[0], Options(weights=(WEIGHT,), **options))


def pixel_covariances(survey):
    return toy.pixel_covariances(survey, toy.sky(survey)[1])


@pytest.mark.parametrize(("nside", "fields"), [(4, "T"), (2, "TQU")])
def test_the_exact_means_and_covariance_equal_pixel_traces(nside, fields):
    survey = toy.survey(nside, fields, noise=TWO_PARTS, ntemplates=1)
    analysis = toy_analysis(survey, lmax=2 * nside - 1, bins=2)
    moments, joint = moments_and_covariance(analysis)
    forms = quadratic_forms(moments)
    assert len(forms) == 2  # the weight and the QML

    total = sum(pixel_covariances(survey))
    assert np.abs(mean_errors(moments, forms, analysis.fiducial, total)).max() < 1e-5
    sigma = {name: np.sqrt(toy.covariance(q, q, total, total).diagonal()) for name, q in forms.items()}
    for a, b in product(forms, repeat=2):
        error = joint.block(a, b)[0] - toy.covariance(forms[a], forms[b], total, total)
        assert np.abs(error / np.outer(sigma[a], sigma[b])).max() < 1e-5

    without_second_part = sum(pixel_covariances(toy.survey(nside, fields, noise=ONE_PART)))
    assert np.abs(mean_errors(moments, forms, analysis.fiducial, without_second_part)).max() > 1e-2


def test_the_closed_form_noise_bias_of_a_weight_equals_the_pixel_trace():
    """In polarisation with no template, no mode is projected out, and the coupling matrices are the whole answer."""
    survey = toy.survey(4, "QU", noise=TWO_PARTS)
    analysis = toy_analysis(survey, lmax=7, bins=3, qml=False)
    (component,) = moments_and_covariance(analysis, exact_lmax=2)[0].components.values()
    means, _ = pcl_means(component, survey, analysis.fiducial, survey.signal_lmax, PixelProducts())
    forms = toy.quadratic_forms(component)[0, 0]

    def error(true_survey):
        truth = np.tensordot(forms, pixel_covariances(true_survey)[1])
        return np.abs(means[0, 0].noise_bias - truth).max() / truth.max()

    assert error(survey) < 1e-5
    assert error(toy.survey(4, "QU", noise=ONE_PART)) > 1e-2
