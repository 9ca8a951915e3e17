"""Products that skip tiles of zeros, against whole products."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_likelihood.parallel import tiles

SIZES = st.integers(500, 700)  # on both sides of the least size that is done by tiles
MEMORY_ORDERS = st.sampled_from("CF")


def block_sparse_matrix(rng, n_rows, n_columns, memory_order):
    """Draw a matrix of 5 x 5 blocks, of which most are zero. The edges of the blocks are not those of the tiles."""
    row_blocks = np.sort(rng.integers(0, 5, n_rows))
    column_blocks = np.sort(rng.integers(0, 5, n_columns))
    values = rng.standard_normal((n_rows, n_columns))
    is_filled = rng.random((5, 5)) < 0.4
    return np.asarray(values * is_filled[np.ix_(row_blocks, column_blocks)], order=memory_order)


@settings(max_examples=15)
@given(st.integers(0, 10**6), SIZES, SIZES, SIZES, MEMORY_ORDERS, MEMORY_ORDERS)
def test_the_product_is_the_whole_product(seed, n_rows, n_inner, n_columns, left_order, right_order):
    rng = np.random.default_rng(seed)
    left = block_sparse_matrix(rng, n_rows, n_inner, left_order)
    right = block_sparse_matrix(rng, n_inner, n_columns, right_order)
    expected = left @ right
    np.testing.assert_allclose(tiles.product(left, right), expected, atol=1e-11)
    np.testing.assert_allclose(tiles.product(left, right, out=expected.copy()), 2 * expected, atol=1e-11)


@given(st.integers(0, 3000), st.integers(1, 10**5))
def test_strips_cover_every_row_once(n_rows, n_columns):
    visits = np.zeros(n_rows, int)

    def visit(strip):
        visits[strip] += 1

    tiles.in_strips(visit, (n_rows, n_columns))
    np.testing.assert_array_equal(visits, 1)


@pytest.mark.parametrize("memory_order", "CF")
def test_pruning_drops_no_more_than_it_may(memory_order):
    distance = np.abs(np.subtract.outer(np.arange(700), np.arange(600)))
    matrix = np.exp(-distance / 20)
    pruned_matrix = matrix.copy(order=memory_order)
    tiles.prune_in_place(pruned_matrix, 1e-3)
    assert 1e-4 < np.linalg.norm(pruned_matrix - matrix) < 1e-3
    assert np.mean(pruned_matrix == 0) > 0.3
