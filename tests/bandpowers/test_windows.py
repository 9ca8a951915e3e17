"""Windows against the dense array that they stand for."""

import numpy as np

from hybrid_likelihood.bandpowers.windows import JointWindows, Windows

RNG = np.random.default_rng(0)
# Three spectra to l = 3, and four rows. Two columns hold a single 1, three are dense, and the others are zero.
DENSE = RNG.random((4, 3))
WINDOWS = Windows(3, 3, np.array([0, 2]), np.array([2, 6]), np.array([3, 7, 10]), DENSE)
FULL = np.zeros((4, 3, 4))
FULL[0, 0, 2] = FULL[2, 1, 2] = 1
FULL[:, 0, 3], FULL[:, 1, 3], FULL[:, 2, 2] = DENSE.T


def test_the_full_array_and_its_products():
    theory = RNG.random((3, 4))
    vector = RNG.random(4)
    for windows in (WINDOWS, Windows.from_matrix(FULL)):
        np.testing.assert_array_equal(windows.matrix(), FULL)
        np.testing.assert_allclose(windows.apply(theory), np.einsum("bsl,sl->b", FULL, theory))
        np.testing.assert_allclose(windows.transposed(vector), np.einsum("bsl,b->sl", FULL, vector))


def test_rows_can_be_picked_and_spectra_reordered():
    rows = np.array([3, 2, 1])
    spectra = np.array([1, 2, 0])  # a permutation that is not its own inverse
    np.testing.assert_array_equal(WINDOWS.rearranged(rows).matrix(), FULL[rows])
    np.testing.assert_array_equal(WINDOWS.rearranged(rows, spectra).matrix(), FULL[rows][:, spectra])


def test_each_pair_responds_only_to_its_own_spectra():
    second_block = RNG.random((2, 1, 4))
    windows = JointWindows((WINDOWS, Windows.from_matrix(second_block)))
    expected = np.zeros((6, 4, 4))
    expected[:4, :3] = FULL
    expected[4:, 3:] = second_block
    theory = RNG.random((4, 4))
    np.testing.assert_array_equal(windows.matrix(), expected)
    np.testing.assert_allclose(windows.apply(theory), np.einsum("bsl,sl->b", expected, theory))
