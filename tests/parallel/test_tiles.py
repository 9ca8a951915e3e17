"""Products that skip tiles of zeros, against whole ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_likelihood.parallel import tiles


def blocky(rng, shape, order):
    """Random blocks whose edges are not the tiles'."""
    rows, columns = (np.sort(rng.integers(0, 5, size)) for size in shape)
    return np.asarray(rng.standard_normal(shape) * (rng.random((5, 5)) < 0.4)[rows[:, None], columns], order=order)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.tuples(*[st.integers(500, 700)] * 3), st.sampled_from("CF"), st.sampled_from("CF"))
def test_the_product_is_the_whole_one(seed, sizes, first, second):
    rng = np.random.default_rng(seed)
    left, right = blocky(rng, sizes[:2], first), blocky(rng, sizes[1:], second)
    np.testing.assert_allclose(tiles.product(left, right), left @ right, atol=1e-11)
    np.testing.assert_allclose(tiles.product(left, right, left @ right), 2 * left @ right, atol=1e-11)


@given(st.integers(0, 3000), st.integers(1, 10**5))
def test_strips_cover_every_row_once(rows, columns):
    counts = np.zeros(rows, int)
    tiles.in_strips(lambda strip: np.add(counts[strip], 1, out=counts[strip]), (rows, columns))
    assert (counts == 1).all()


@pytest.mark.parametrize("order", "CF")
def test_pruning_drops_no_more_than_it_may(order):
    distance = np.abs(np.subtract.outer(np.arange(700), np.arange(600)))
    matrix = np.asarray(np.exp(-distance / 20), order=order)
    tiles.prune(pruned := matrix.copy(order="K"), 1e-3)
    assert 1e-4 < np.linalg.norm(pruned - matrix) < 1e-3
    assert np.mean(pruned == 0) > 0.3
