"""The sampler, on densities whose moments are known."""

import numpy as np
import pytest

from hybrid_likelihood.fitting.sampling import sample_posterior
from hybrid_likelihood.foregrounds.parameters import Parameter
from hybrid_likelihood.likelihood.refit.parameter_space import ParameterSpace


def test_it_finds_the_moments_of_a_cut_and_curved_density():
    """x is half of a unit Gaussian, and y is x^2 plus a unit Gaussian. The start and the covariance are poor."""

    def chi2(point):
        x, y = point
        return x**2 + (y - x**2) ** 2

    space = ParameterSpace({"x": Parameter(1, min=0), "y": Parameter(1)})
    samples, error = sample_posterior(chi2, space, np.ones(2), 25 * np.eye(2))
    assert error < 0.07
    pulls = (samples.mean(axis=0) - [np.sqrt(2 / np.pi), 1]) / samples.std(axis=0)
    assert np.abs(pulls).max() < 4 * error
    assert samples.std(axis=0) == pytest.approx([np.sqrt(1 - 2 / np.pi), np.sqrt(3)], rel=0.15)


def test_it_leaves_a_corner_of_the_prior_and_avoids_impossible_points():
    """Each parameter is half of a unit Gaussian: seven by their priors, and the last by a chi^2 that is NaN."""

    def chi2(point):
        return np.nan if point[-1] < 0 else point[-1] ** 2

    parameters = {f"x{number}": Parameter(0, min=0, sigma=1) for number in range(7)} | {"last": Parameter(0.5)}
    space = ParameterSpace(parameters)
    samples, error = sample_posterior(chi2, space, space.start, np.eye(8))
    width = np.sqrt(1 - 2 / np.pi)
    assert samples.min() >= 0
    assert error < 0.07
    assert samples.mean(axis=0) == pytest.approx(np.sqrt(2 / np.pi), abs=4 * error * width)
    assert samples.std(axis=0).mean() == pytest.approx(width, rel=4 * error / np.sqrt(8))


def test_the_same_arguments_give_the_same_samples():
    space = ParameterSpace({"x": Parameter(0, sigma=1)})
    first, second = (sample_posterior(lambda point: 0.0, space, space.start, np.eye(1))[0] for _ in range(2))
    np.testing.assert_array_equal(first, second)
