"""The rows of maps, and the arrangement of spectra as matrices."""

import numpy as np

from hybrid_likelihood.sphere.stokes import STOKES, StokesPair, union


def test_spectra_fill_symmetric_matrices_and_absent_ones_are_zero():
    spectra = {"tt": np.array([1.0]), "te": np.array([2.0, 5]), "eb": np.array([3.0, 0, 9])}
    at_monopole = [[1, 2, 0], [2, 0, 3], [0, 3, 0]]
    at_dipole = [[0, 5, 0], [5, 0, 0], [0, 0, 0]]
    np.testing.assert_array_equal(STOKES["TQU"].matrix(spectra, 2), [at_monopole, at_dipole])


def test_the_first_letter_of_a_spectrum_belongs_to_the_first_map():
    pair = StokesPair(STOKES["QU"], STOKES["T"])
    assert pair.cross_spectra == ("et", "bt")
    assert pair.shared is None
    assert union([pair.first, pair.second]) == STOKES["TQU"]
    spectra = {"te": np.array([1.0]), "et": np.array([2.0]), "tb": np.array([3.0])}
    np.testing.assert_array_equal(pair.matrix(spectra, 1), [[[2], [3]]])
