"""The repair of a covariance that is not positive definite."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_likelihood.covariance.repair import repair
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), first_band=st.integers(0, 5))
def test_a_repair_gives_a_positive_definite_matrix_and_keeps_the_exact_bands(seed, first_band):
    layout = Layout(Bands(np.arange(2, 14)), {"tt": range(11)})
    root = np.tril(np.random.default_rng(seed).standard_normal((11, 11))) + 4 * np.eye(11)
    pivots = np.r_[np.ones(8), -0.01, np.ones(2)]
    flawed = root * pivots @ root.T

    repaired, share = repair(flawed, layout, first_band)
    assert np.linalg.eigvalsh(flawed)[0] < 0 < np.linalg.eigvalsh(repaired)[0]
    assert share == pytest.approx((repaired.diagonal() / flawed.diagonal()).max() - 1)
    assert share < 0.2
    np.testing.assert_array_equal(repaired[:first_band], flawed[:first_band])


def test_a_singular_matrix_is_not_repaired():
    with pytest.raises(np.linalg.LinAlgError):
        repair(np.ones((2, 2)), Layout(Bands(np.arange(2, 5)), {"tt": range(2)}), 0)
