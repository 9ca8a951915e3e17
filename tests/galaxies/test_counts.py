"""Counts, their overdensity, and what they say about their own selection."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.galaxies.counts import Counts
from hybrid_likelihood.galaxies.selection import followed_fractions


@given(st.floats(0.01, 100), st.integers(0, 999))
def test_the_overdensity_is_recovered_whatever_the_mean_count(true_mean_ratio, seed):
    rng = np.random.default_rng(seed)
    expected_counts = rng.uniform(1, 9, 48)
    mask = rng.random(48)
    mask[:10] = 0
    overdensity = rng.uniform(-0.3, 0.3, (1, 48))
    overdensity -= np.average(overdensity[0], weights=mask * expected_counts)

    values = true_mean_ratio * expected_counts * (1 + overdensity)
    measured_overdensity, mean_ratio = Counts(expected_counts, mask).overdensity(values, "the map")
    assert mean_ratio == pytest.approx(true_mean_ratio)
    np.testing.assert_allclose(measured_overdensity, np.where(mask > 0, overdensity, 0), atol=1e-12)


@pytest.mark.parametrize("true_names", [[], ["coverage"], ["coverage", "taper"]])
def test_the_counts_tell_which_fractions_they_follow(true_names):
    rng = np.random.default_rng(0)
    fractions = {"coverage": rng.uniform(0.3, 1, 500), "taper": rng.uniform(0.3, 1, 500)}
    means = np.full(500, 40.0)
    for name in true_names:
        means *= fractions[name]
    assert sorted(followed_fractions(rng.poisson(means), np.ones(500), fractions)) == true_names
