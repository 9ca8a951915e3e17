"""The windows of channels that share an estimator, applied to all their pairs in one product of matrices."""

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...bandpowers.shared.factored import FactoredCovariance


class SharedWindows:
    """W C in some `rows` of an estimate, for all its spectra, and the transpose.

    Each pair's spectra are multiplied by its beams, go through the one estimator's windows, and are then rebinned.
    """

    def __init__(self, factored: FactoredCovariance, rows: Array) -> None:
        estimator = factored.estimator
        matrix = estimator.rebinning.window_matrix
        self._matrix = matrix.reshape(len(matrix), -1)
        sources = []
        beams = []
        rebinnings = []
        self._nspectra = 0
        for pair in factored.pairs:
            view = estimator.view(pair)
            sources.append(self._nspectra + view.sources)
            beams.append(view.beams)
            rebinnings.append(estimator.rebinning.of_pair(view)[estimator.reported_rows(pair)])
            self._nspectra += len(view.kinds)
        self._sources = np.array(sources)  # (npairs, the estimator's kinds)
        self._beams = np.array(beams)  # (npairs, the estimator's kinds, l)
        self._rebinning = scipy.sparse.block_diag(rebinnings, format="csr")[rows]

    def expected(self, spectra: Array) -> Array:
        """The band powers, (nrows,), of spectra (nspectra, l)."""
        seen = (spectra[self._sources] * self._beams).reshape(len(self._beams), -1)
        return np.asarray(self._rebinning @ (seen @ self._matrix.T).ravel())

    def transposed(self, vector: Array) -> Array:
        """The transpose of `expected`."""
        in_sub_bands = (self._rebinning.T @ vector).reshape(len(self._beams), -1)
        by_seen = (in_sub_bands @ self._matrix).reshape(self._beams.shape)
        spectra = np.zeros((self._nspectra, self._beams.shape[2]))
        np.add.at(spectra, self._sources, by_seen * self._beams)
        return spectra
