"""From a theory to the expected band powers, quickly enough for a chain."""

import numpy as np

from ..arrays import Array
from ..parallel.tiles import in_strips
from ..subnormals import without_negligible
from .quadratic import LARGEST_ERROR, QuadraticForm, low_rank, times
from .selection import SelectedPair, Selection

_LARGE = 200_000
_TOLERANCE = 1e-5  # in standard deviations, for each multipole 100% off the fiducial at random
_FURTHEST = 1.0


class _CompressedWindows:
    """One pair's windows in single precision and of low rank, applied to a theory's departure from the fiducial."""

    def __init__(self, selection: Selection, pair: SelectedPair) -> None:
        self._pair, self._fiducial = pair, selection.fiducial_spectra[pair.sources]
        self._expected, self._errors = selection.fiducial[pair.rows], selection.errors[pair.rows]
        size = np.abs(self._fiducial)
        size = np.where(size > 0, size, size.max(axis=0)).ravel()[pair.windows.dense_columns]
        self._size = np.where(size > 0, size, 1)
        windows = pair.windows.dense[pair.index]
        scaled = np.empty(windows.shape, np.float32)

        def fill(rows: slice) -> None:
            scaled[rows] = without_negligible(windows[rows] * self._size / self._errors[rows, None])

        in_strips(fill, scaled.shape)
        self._factors = low_rank(scaled, _TOLERANCE)

    def __call__(self, spectra: Array) -> Array:
        pair, windows = self._pair, self._pair.windows
        change = (spectra[pair.sources] - self._fiducial).ravel()
        relative = change[windows.dense_columns] / self._size
        if not np.abs(relative).max(initial=0) < _FURTHEST:
            return windows.apply(spectra[pair.sources])[pair.index]
        singles = np.zeros(len(windows.dense))
        singles[windows.unit_rows] = change[windows.unit_columns]
        rest = self._errors * times(self._factors, relative.astype(np.float32))
        return np.asarray(self._expected + singles[pair.index] + rest)

    def transposed(self, vector: Array) -> Array:
        windows, whole = self._pair.windows, np.zeros(len(self._pair.windows.dense))
        whole[self._pair.index], out = vector, np.zeros(self._fiducial.size)
        scaled = (vector * self._errors).astype(np.float32)
        out[windows.dense_columns] = times([factor.T for factor in reversed(self._factors)], scaled) / self._size
        out[windows.unit_columns] += whole[windows.unit_rows]
        return out.reshape(self._fiducial.shape)


class Prediction:
    """W C for the selected rows, given spectra (all the estimate's, windows.lmax + 1).

    Large windows are compressed, if on a trial theory the error is negligible against the covariance.
    """

    def __init__(self, selection: Selection, quadratic: QuadraticForm) -> None:
        self._selection = selection
        self._compressed: list[_CompressedWindows] = []
        if sum((pair.rows.stop - pair.rows.start) * pair.windows.dense.shape[1] for pair in selection.pairs) > _LARGE:
            self._compressed = [_CompressedWindows(selection, pair) for pair in selection.pairs]
            fiducial = selection.fiducial_spectra
            trial = fiducial * np.random.default_rng(0).uniform(0.4, 1.8, fiducial.shape)
            if not quadratic(self(trial) - selection.expected(trial)) < len(selection.rows) * LARGEST_ERROR**2:
                self._compressed = []

    def __call__(self, spectra: Array) -> Array:
        if self._compressed:
            return np.concatenate([windows(spectra) for windows in self._compressed])
        return self._selection.expected(spectra)

    def transposed(self, vector: Array) -> Array:
        """W^T v."""
        if not self._compressed:
            return self._selection.transposed(vector)
        out = np.zeros(self._selection.fiducial_spectra.shape)
        for pair, windows in zip(self._selection.pairs, self._compressed, strict=True):
            out[pair.sources] = windows.transposed(vector[pair.rows])
        return out
