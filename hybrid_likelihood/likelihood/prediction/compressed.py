"""The windows W applied to spectra at every multipole, in compressed form where that is accurate."""

import numpy as np

from ...arrays import Array
from ...parallel.tiles import in_strips
from ...subnormals import without_negligible
from ..quadratic import LARGEST_ERROR, ChiSquared, LowRankMatrix
from ..selection import SelectedPair, Selection

LEAST_WINDOW_SIZE = 200_000  # entries. Smaller windows are applied as they are.
_TOLERANCE = 1e-5  # in standard deviations, for each multipole 100% off the fiducial at random
_LARGEST_DEPARTURE = 1.0  # from the fiducial, as a fraction. A theory that is further off takes the exact windows.


class _CompressedPair:
    """One pair's windows in single precision and of low rank, applied to a theory's departure from the fiducial.

    The matrix that is compressed takes fractions of the fiducial to standard deviations of the bands.
    """

    def __init__(self, selection: Selection, pair: SelectedPair) -> None:
        self._pair = pair
        self._fiducial = selection.fiducial_spectra[pair.sources]
        self._fiducial_bands = selection.fiducial[pair.rows]
        self._errors = selection.errors[pair.rows]

        # Where a spectrum's fiducial is zero, as that of EB is, the pair's largest spectrum sets its unit.
        magnitude = np.abs(self._fiducial)
        magnitude = np.where(magnitude > 0, magnitude, magnitude.max(axis=0))
        units = magnitude.ravel()[pair.windows.dense_columns]
        self._units = np.where(units > 0, units, 1)

        windows = pair.windows.dense[pair.index]
        scaled_windows = np.empty(windows.shape, np.float32)

        def fill(rows: slice) -> None:
            scaled_windows[rows] = without_negligible(windows[rows] * self._units / self._errors[rows, None])

        in_strips(fill, scaled_windows.shape)
        self._matrix = LowRankMatrix.of(scaled_windows, _TOLERANCE)

    def apply(self, spectra: Array) -> Array:
        """W C in the pair's selected rows, for the pair's own spectra."""
        pair = self._pair
        windows = pair.windows
        departure = (spectra - self._fiducial).ravel()
        relative_departure = departure[windows.dense_columns] / self._units
        if not np.abs(relative_departure).max(initial=0) < _LARGEST_DEPARTURE:
            return windows.apply(spectra)[pair.index]
        from_unit_columns = np.zeros(len(windows.dense))
        from_unit_columns[windows.unit_rows] = departure[windows.unit_columns]
        from_dense_columns = self._errors * self._matrix.times(relative_departure.astype(np.float32))
        return np.asarray(self._fiducial_bands + from_unit_columns[pair.index] + from_dense_columns)

    def transposed(self, vector: Array) -> Array:
        """W^T v for a vector in the pair's selected rows, in the shape of the pair's spectra."""
        windows = self._pair.windows
        in_all_rows = np.zeros(len(windows.dense))
        in_all_rows[self._pair.index] = vector
        scaled_vector = (vector * self._errors).astype(np.float32)
        spectra = np.zeros(self._fiducial.size)
        spectra[windows.dense_columns] = self._matrix.transposed_times(scaled_vector) / self._units
        spectra[windows.unit_columns] += in_all_rows[windows.unit_rows]
        return spectra.reshape(self._fiducial.shape)


class CompressedWindows:
    """A quicker stand-in for a selection's `expected` and `transposed`."""

    def __init__(self, selection: Selection) -> None:
        self._shape = selection.fiducial_spectra.shape
        self._pairs = [(pair, _CompressedPair(selection, pair)) for pair in selection.pairs]

    def expected(self, spectra: Array) -> Array:
        """W C in the selected rows, for all the estimate's spectra, (nspectra, windows.lmax + 1)."""
        return np.concatenate([windows.apply(spectra[pair.sources]) for pair, windows in self._pairs])

    def transposed(self, vector: Array) -> Array:
        """W^T v, in the shape of the spectra."""
        spectra = np.zeros(self._shape)
        for pair, windows in self._pairs:
            spectra[pair.sources] = windows.transposed(vector[pair.rows])
        return spectra


def quickest_windows(selection: Selection, quadratic: ChiSquared) -> CompressedWindows | Selection:
    """Compressed windows if they are large, and if their error on a rough trial theory is negligible in chi^2.

    Otherwise the selection itself, which applies them exactly.
    """
    if selection.window_size <= LEAST_WINDOW_SIZE:
        return selection
    compressed = CompressedWindows(selection)
    fiducial = selection.fiducial_spectra
    trial = fiducial * np.random.default_rng(0).uniform(0.4, 1.8, fiducial.shape)
    error = compressed.expected(trial) - selection.expected(trial)
    is_accurate = quadratic(error) < len(selection.rows) * LARGEST_ERROR**2
    return compressed if is_accurate else selection
