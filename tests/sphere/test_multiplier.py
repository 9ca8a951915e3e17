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
def test_it_and_its_transpose_equal_sums_over_pixels(stokes, left, right, anisotropic, seed):
    rng, fields = np.random.default_rng(seed), STOKES[stokes]
    weights, anisotropy = rng.random((len(fields.spins), GRID.npix)), None
    in_pixel = np.eye(len(fields))[:, :, None] * weights[[fields.field_of(x) for x in range(len(fields))]]
    if anisotropic and "Q" in stokes:
        s = rng.standard_normal((2, GRID.npix))
        in_pixel[-2:, -2:] += [[s[0], s[1]], [s[1], -s[0]]]
        anisotropy = GRID.adjoint(s * GRID.area, 4, left + right)
    rows, columns = synthesis_matrix(fields, 2, left), synthesis_matrix(fields, 2, right)
    expected = GRID.area * np.einsum("spxa,stp,tpyb->axby", rows, in_pixel, columns, optimize=True)
    scalars = [GRID.adjoint(w[None] * GRID.area, 0, left + right)[0] for w in weights]
    multiplier = Multiplier(fields, scalars, left, right, anisotropy)
    for transpose, matrix in ((False, expected), (True, expected.transpose(2, 3, 0, 1))):
        vectors = rng.standard_normal((*matrix.shape[2:], 5))
        vectors[:, :, 0] = vectors[:, 0, 4] = 0  # empty columns are skipped
        found = multiplier.apply(vectors, transpose=transpose)
        np.testing.assert_allclose(found, np.tensordot(matrix, vectors), atol=1e-11)


def test_a_group_without_a_map_gives_zero_and_a_unit_map_the_identity():
    unit = np.r_[np.sqrt(4 * np.pi), np.zeros(44)].astype(complex)
    vectors = np.random.default_rng(1).standard_normal((25, 3, 2))
    found = Multiplier(STOKES["TQU"], [unit, None], 4, 4).apply(vectors)
    np.testing.assert_allclose(found, vectors * [[1], [0], [0]], atol=1e-13)
