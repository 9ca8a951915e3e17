"""The spectra by which the bands of a matrix are judged: those of the cleaned map, or else of each channel.

A level is a vector of the fiducial plus its offset, which sets the scale of each band's scatter.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..selection import Selection
from .matrices import BandMatrices


@dataclass(frozen=True, eq=False)
class TrackedSpectrum:
    """The auto-spectrum of one sky, as a sum of some rows in each band of a run.

    Attributes
    ----------
    rows : (nbands, n) array of int
        The spectra that see that sky, in the selection's vector.
    weights : (nbands, n) array
        Their weights, which sum to 1.
    """

    rows: Array
    weights: Array

    @classmethod
    def of_rows(cls, rows: Array) -> "TrackedSpectrum":
        """A spectrum that is in the vector as it is, in these rows, (nbands,)."""
        return cls(rows[:, None], np.ones((len(rows), 1)))

    def of(self, vector: Array) -> Array:
        """The spectrum, (nbands,), in a vector of the selection."""
        return np.asarray(np.sum(self.weights * vector[self.rows], axis=1))

    def first(self, count: int) -> "TrackedSpectrum":
        """The spectrum in only its first bands."""
        return TrackedSpectrum(self.rows[:count], self.weights[:count])

    def columns(self, nrows: int) -> Array:
        """The weights as a matrix (nrows of the selection, nbands)."""
        matrix = np.zeros((nrows, len(self.rows)))
        matrix[self.rows, np.arange(len(self.rows))[:, None]] = self.weights
        return matrix


def is_cleanable(selection: Selection, run: BandMatrices) -> bool:
    """Whether a run holds several channels of the CMB with one estimator, so that they have a cleaned map."""
    return run.is_cmb and not run.has_one_pair and selection.shares_footprint(run.spectra)


def tracked_spectra(selection: Selection, run: BandMatrices, level: Array, letter: str) -> list[TrackedSpectrum]:
    """The TT, EE or BB of each sky that a run's matrices hold, for the `letter` t, e or b.

    Channels of the CMB with one estimator give their cleaned map, whose weights are w = F^-1 e / (e^T F^-1 e). Here F
    is the level's matrix, and e is a vector of ones. Any other channel is a sky of its own.
    """
    x, y = run.cells
    axes = np.flatnonzero([axis_letter == letter for _, axis_letter in run.axes])
    if not axes.size:
        return []
    if not is_cleanable(selection, run):
        return [TrackedSpectrum.of_rows(run.inside_rows[:, (x == axis) & (y == axis)][:, 0]) for axis in axes]

    matrices = run.matrices(level)[:, axes[:, None], axes]
    map_weights = np.zeros((len(matrices), len(run.axes)))
    map_weights[:, axes] = np.linalg.solve(matrices, np.ones((1, len(axes), 1)))[..., 0]
    map_weights /= map_weights.sum(axis=1, keepdims=True)
    return [_spectrum_of_sum(run, axes, map_weights)]


def _spectrum_of_sum(run: BandMatrices, axes: Array, map_weights: Array) -> TrackedSpectrum:
    """The spectrum of a sum of some axes, whose weights are (nbands, naxes)."""
    x, y = run.cells
    is_used = np.isin(x, axes) & np.isin(y, axes)
    x, y = x[is_used], y[is_used]
    weights = map_weights[:, x] * map_weights[:, y] * np.where(x == y, 1, 2)
    return TrackedSpectrum(run.inside_rows[:, is_used], weights)
