"""The helpers for dense linear algebra, against their definitions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.arrays import cubic_interpolation, semidefinite_cholesky, submatrix

SEEDS = st.integers(0, 2**16)


@given(st.integers(1, 6), st.integers(0, 6), SEEDS)
def test_the_triangular_root_reproduces_a_matrix_of_any_rank(size, rank, seed):
    factors = np.random.default_rng(seed).standard_normal((3, size, rank))
    matrices = factors @ factors.swapaxes(1, 2)
    roots = semidefinite_cholesky(matrices)
    np.testing.assert_array_equal(np.triu(roots, 1), 0)
    np.testing.assert_allclose(roots @ roots.swapaxes(1, 2), matrices, atol=1e-6)


@given(st.integers(4, 12), SEEDS)
def test_cubic_interpolation_is_exact_for_cubics(n_knots, seed):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(rng.uniform(0.5, 2, n_knots))
    points = rng.uniform(knots[0], knots[-1], 20)
    cubic = np.polynomial.Polynomial(rng.standard_normal(4))
    np.testing.assert_allclose(cubic_interpolation(knots, points) @ cubic(knots), cubic(points), atol=1e-9)


@given(st.sets(st.integers(0, 5)))
def test_a_submatrix_is_the_same_with_and_without_gaps(row_set):
    rows = np.array(sorted(row_set), int)
    matrix = np.arange(36).reshape(6, 6)
    np.testing.assert_array_equal(submatrix(matrix, rows), matrix[np.ix_(rows, rows)])
