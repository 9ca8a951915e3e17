"""The quadrature over the separation, against Wigner's sums."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere.coupling.spin_terms import WignerQuadrature
from tests.oracles.harmonics import small_d

SPINS = st.integers(-2, 2)


@given(SPINS, SPINS)
def test_the_shared_tables_give_every_wigner_function_with_its_sign(m, n):
    cosines, weights = np.polynomial.legendre.leggauss(7)
    theta = np.arccos(cosines[::-1])
    angles = WignerQuadrature(6)
    sign, table = angles.table(m, n, 5)
    np.testing.assert_allclose(angles.weights, 2 * np.pi * weights)
    for ell in range(2, 6):
        np.testing.assert_allclose(sign * table[ell], small_d(ell, m, n, theta), atol=1e-13)
