"""The slope of a line through a map's pixels, and its jackknife error."""

import numpy as np

from hybrid_likelihood.sphere.pixels.regression import slope_with_error


def test_the_error_allows_for_correlated_neighbours():
    """With 12 regions, (slope - truth) / error follows Student's t with 11 degrees of freedom."""
    rng = np.random.default_rng(0)
    n_trials = 300
    pulls = []
    naive_pulls = []
    for _ in range(n_trials):
        x, noise = np.repeat(rng.standard_normal((2, 240)), 4, axis=1)
        slope, error = slope_with_error(x, 2 * x + noise)
        pulls.append((slope - 2) / error)
        naive_pulls.append((slope - 2) * np.sqrt(len(x)))

    expected_variance = 11 / 9
    excess_kurtosis = 6 / 7
    tolerance = 4 * expected_variance * np.sqrt((2 + excess_kurtosis) / n_trials)
    assert abs(np.mean(np.square(pulls)) - expected_variance) < tolerance
    assert abs(np.mean(np.square(naive_pulls)) - expected_variance) > tolerance


def test_a_nearly_constant_x_gives_no_slope():
    x = np.zeros(1000)
    x[:5] = 1
    assert slope_with_error(x, x) == (0, np.inf)
