"""From a theory to the expected band powers, quickly enough for a chain."""

import numpy as np

from ..arrays import Array
from .quadratic import low_rank, times
from .selection import Selection

_LARGE = 200_000
_TOLERANCE = 1e-5  # in standard deviations, for each multipole 100% off the fiducial at random
_FURTHEST = 1.0


class Prediction:
    """W C for the selected rows, given spectra (all the estimate's, windows.lmax + 1).

    A large matrix of windows is compressed, and applied only to the theory's departure from the fiducial.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection, self._factors = selection, None
        windows = selection.estimate.windows
        if len(selection.rows) * windows.dense.shape[1] > _LARGE:
            self._fiducial = selection.fiducial_spectra.ravel()
            size = np.abs(selection.fiducial_spectra)
            size = np.where(size > 0, size, size.max(axis=0)).ravel()[windows.dense_columns]
            self._size = np.where(size > 0, size, 1)
            scaled = np.empty((len(selection.rows), len(size)), np.float32)
            np.multiply(windows.dense[selection.index], self._size, out=scaled, casting="same_kind")
            np.divide(scaled, selection.errors[:, None], out=scaled, casting="same_kind")
            self._factors = low_rank(scaled, _TOLERANCE)

    def __call__(self, spectra: Array) -> Array:
        selection, windows = self._selection, self._selection.estimate.windows
        if self._factors is not None:
            change = spectra.ravel() - self._fiducial
            relative = change[windows.dense_columns] / self._size
            if np.abs(relative).max() < _FURTHEST:
                singles = np.zeros(len(windows.dense))
                singles[windows.unit_rows] = change[windows.unit_columns]
                rest = selection.errors * times(self._factors, relative.astype(np.float32))
                return np.asarray(selection.fiducial + singles[selection.index] + rest)
        return windows.apply(spectra)[selection.index]
