"""Sums of Xi over bands by integrals over the angle, against the whole matrix from 3j symbols."""

import numpy as np
import pytest

from hybrid_likelihood.sphere.coupling.bands import AngleIntegrals
from hybrid_likelihood.sphere.coupling.matrices import xi_matrix


def binning_matrix(edges, lmax):
    """Return the matrix (n_bands, lmax + 1) that sums over each band."""
    ell = np.arange(lmax + 1)
    return ((edges[:-1, None] <= ell) & (ell < edges[1:, None])).astype(float)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["00", "02", "++", "--"])
def test_integrals_over_bands_are_sums_of_3j_symbols(kind):
    rng = np.random.default_rng(0)
    lmax_row = 40
    lmax_column = 57
    spectrum = rng.standard_normal(70) / np.arange(1, 71) ** 2
    alphas = rng.random((3, lmax_row + 1))
    betas = rng.random((3, lmax_column + 1))
    row_edges = np.array([2, 3, 9, 41])
    column_edges = np.array([5, 30, 50])
    bin_rows = binning_matrix(row_edges, lmax_row)
    bin_columns = binning_matrix(column_edges, lmax_column)

    xi = xi_matrix(spectrum, lmax_row, lmax_column, kind)
    integrals = AngleIntegrals(lmax_row, lmax_column, 69)
    measure = integrals.measure(spectrum)
    assert_close(integrals.times(measure, kind, betas[0]), xi @ betas[0])
    assert_close(integrals.rows(measure, kind, alphas, row_edges), (bin_rows[:, None] * alphas) @ xi)
    assert_close(
        integrals.between(measure, kind, (alphas, betas), (row_edges, column_edges)),
        bin_rows @ (alphas.T @ betas * xi) @ bin_columns.T,
    )
