"""Multiplication by a weight in harmonic space, against sums over pixels."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from hybrid_likelihood.sphere.coupling.multiplier import Multiplier
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import synthesis_matrix

GRID = healpix(2)


@given(st.sampled_from(list(STOKES)), st.integers(2, 9), st.integers(2, 9), st.booleans(), st.integers(0, 99))
@example("TQU", 4, 9, True, 0)
@example("QU", 8, 3, True, 0)
def test_the_matrix_and_its_transpose_equal_sums_over_pixels(fields, lmax_row, lmax_column, is_anisotropic, seed):
    rng = np.random.default_rng(seed)
    stokes = STOKES[fields]
    weight_lmax = lmax_row + lmax_column
    weights = rng.random((len(stokes.spins), GRID.npix))
    weights_alm = [GRID.adjoint(weight[None] * GRID.area, 0, weight_lmax)[0] for weight in weights]
    pixel_matrices = np.zeros((len(stokes), len(stokes), GRID.npix))
    for row in range(len(stokes)):
        pixel_matrices[row, row] = weights[stokes.field_of(row)]
    anisotropy_alm = None
    if is_anisotropic and "Q" in fields:
        s0, s1 = anisotropy = rng.standard_normal((2, GRID.npix))
        pixel_matrices[-2:, -2:] += [[s0, s1], [s1, -s0]]
        anisotropy_alm = GRID.adjoint(anisotropy * GRID.area, 4, weight_lmax)

    row_harmonics = synthesis_matrix(stokes, 2, lmax_row)
    column_harmonics = synthesis_matrix(stokes, 2, lmax_column)
    k = GRID.area * np.einsum("spxa,stp,tpyb->axby", row_harmonics, pixel_matrices, column_harmonics, optimize=True)
    multiplier = Multiplier(stokes, weights_alm, lmax_row, lmax_column, anisotropy_alm)
    for transpose, matrix in ((False, k), (True, k.transpose(2, 3, 0, 1))):
        vectors = rng.standard_normal((*matrix.shape[2:], 5))
        # Empty columns at either end are skipped, field by field.
        vectors[:, :, 0] = 0
        vectors[:, 0, 4] = 0
        actual = multiplier.apply(vectors, transpose=transpose)
        np.testing.assert_allclose(actual, np.tensordot(matrix, vectors), atol=1e-11)


def test_a_unit_weight_gives_the_identity_and_no_weight_gives_zero():
    unit_weight_alm = np.zeros(45, complex)
    unit_weight_alm[0] = np.sqrt(4 * np.pi)
    vectors = np.random.default_rng(1).standard_normal((25, 3, 2))
    products = Multiplier(STOKES["TQU"], [unit_weight_alm, None], 4, 4).apply(vectors)
    np.testing.assert_allclose(products[:, 0], vectors[:, 0], atol=1e-13)
    np.testing.assert_array_equal(products[:, 1:], 0)
