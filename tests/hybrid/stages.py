"""The first stages of a precompute, for the tests that look at the means and the covariance themselves."""

from dataclasses import replace

import numpy as np

from hybrid_likelihood.covariance.correction.prober import Prober
from hybrid_likelihood.hybrid.closed_form_moments import joint_covariance
from hybrid_likelihood.hybrid.filters import make_components
from hybrid_likelihood.hybrid.precompute import CLOSED_FORM, SAMPLED
from hybrid_likelihood.plan.leaks import complete_plan
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.theory import stack_spectra
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy


def moments_and_covariance(analysis, **plan_changes):
    """The `Moments` of an analysis, and the object that gives the blocks of its covariance."""
    outline = replace(make_plan(analysis), **plan_changes)
    products = PixelProducts(outline.map_dtype)
    plan = complete_plan(analysis, outline, products)
    method = SAMPLED if plan.is_sampled else CLOSED_FORM
    filters = make_components(analysis, plan, products)
    means = method.means(analysis, plan, filters, products)
    moments, covariance = method.covariance(analysis, plan, filters, means, products)
    if plan.is_sampled:
        return moments, covariance
    return moments, joint_covariance(analysis, plan, moments, covariance, products)


def quadratic_forms(moments):
    """The dense matrices Q (rows, pixels, pixels) of every statistic, by its component's name and its pair."""
    forms = {}
    for name, component in moments.components.items():
        for pair, matrices in toy.quadratic_forms(component).items():
            forms[name, pair] = matrices
    return forms


def predicted_signal(mean, sky, pair):
    """R C for the spectra of a sky model."""
    spectra = stack_spectra(sky.theory, sky.spectra_of(pair).values(), mean.response.shape[2])
    return np.tensordot(mean.response, spectra)


def mean_errors(moments, forms, sky, pixel_covariance):
    """How far each row's predicted mean is from tr(Q S), in its standard deviations."""
    errors = []
    for (name, pair), matrices in forms.items():
        mean = moments.means[name][pair]
        predicted = predicted_signal(mean, sky, pair) + mean.noise_bias
        sigma = np.sqrt(toy.covariance(matrices, matrices, pixel_covariance, pixel_covariance).diagonal())
        errors.append((predicted - np.tensordot(matrices, pixel_covariance)) / sigma)
    return np.concatenate(errors)


def probe_pulls(analysis, moments, truth, factors):
    """For each factor, the largest pull of the mean of 300 probes from that factor times the true covariance."""
    (component,) = moments.components.values()
    weights = {pair: {component.name: np.eye(statistic.size)} for pair, statistic in component.statistics.items()}
    prober = Prober(analysis, [component], weights, analysis.survey.signal_lmax, float)
    rng = np.random.default_rng(0)
    vector = rng.standard_normal(len(truth)) / np.sqrt(truth.diagonal())
    columns = np.array([prober.probe(vector, rng) for _ in range(300)])
    errors = columns.std(axis=0) / np.sqrt(len(columns))
    return [np.abs((columns.mean(axis=0) - factor * truth @ vector) / errors).max() for factor in factors]


def in_correlation_units(matrix, covariance):
    """A matrix over sqrt(V_ii V_jj)."""
    sigma = np.sqrt(covariance.diagonal())
    return matrix / np.outer(sigma, sigma)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
