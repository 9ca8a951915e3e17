"""A quick way to the expected band powers: spectra are smooth, so the whole model is evaluated at few multipoles."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ..arrays import Array, cubic_interpolation
from ..foregrounds.component import Values
from ..subnormals import negligible, zeroed_below
from .effects.observation import Observation, Sampled
from .quadratic import QuadraticForm
from .selection import SelectedPair, Selection

LARGEST_ERROR = 0.003  # the length of the whitened error, which moves chi^2 by about twice as much
_SPACINGS = (16, 8, 4)
_GROWTH, _TAIL_CELL = 24, 32  # knots are at most l / 24 apart
_LARGE = 200_000

#: Band powers, and the function from a derivative by them to those by the nuisance parameters.
Predicted: TypeAlias = tuple[Array, Callable[[Array], dict[str, float]]]
_Block: TypeAlias = tuple[slice, Array, Array]  # one spectrum's rows, the spectra that they see, and the matrix


def _knots(spacing: int, lmax: int, end: int) -> Array:
    """Above the last band, where the windows fade, they move further apart."""
    knots = [2]
    while (last := knots[-1]) < end:
        knots.append(min(last + max(1, min(last // _GROWTH, spacing + max(last - lmax - 100, 0) // 50)), end))
    return np.array(knots)


def _reduced(pair: SelectedPair, source: int, matrix: scipy.sparse.csr_array) -> Array:
    """The window on one of a pair's spectra, times a matrix (l, n)."""
    windows, length = pair.windows, pair.windows.lmax + 1
    dense, unit = (columns // length == source for columns in (windows.dense_columns, windows.unit_columns))
    out = np.array(windows.dense[:, dense] @ matrix[windows.dense_columns[dense] % length])
    out[windows.unit_rows[unit]] += matrix[windows.unit_columns[unit] % length].toarray()
    return out[pair.index]


def _blocks(selection: Selection, matrix: scipy.sparse.csr_array) -> list[_Block]:
    """The windows times a matrix (l, n), in units of the errors and without the spectra that they do not see."""
    out = []
    least = negligible(np.float32) / np.abs(selection.fiducial_spectra).max()  # in errors for each uK^2
    for pair in selection.pairs:
        count, scale = pair.sources.stop - pair.sources.start, selection.errors[pair.rows, None]
        windows = np.stack([_reduced(pair, s, matrix) / scale for s in range(count)], axis=1)
        for rows in (selection.layout.rows[name] for name in pair.spectra if name in selection.spectra):
            own = windows[rows.start - pair.rows.start : rows.stop - pair.rows.start]
            seen = np.flatnonzero(own.any(axis=(0, 2)))
            block = zeroed_below(own[:, seen].reshape(len(own), -1), least, np.float32)
            out.append((rows, pair.sources.start + seen, block))
    return out


def _transposed(blocks: list[_Block], scaled: Array, shape: tuple[int, ...]) -> Array:
    out, scaled = np.zeros(shape), scaled.astype(np.float32)
    for rows, seen, matrix in blocks:
        for s, values in zip(seen.tolist(), (scaled[rows] @ matrix).reshape(len(seen), -1), strict=True):
            out[s] += values
    return out


class CoarsePrediction:
    """W C, with C's departure from the fiducial interpolated between knots. It declines a theory that is too rough."""

    def __init__(self, selection: Selection, observation: Observation, spacing: int) -> None:
        ell, pairs, errors = observation.ell, observation.pairs, selection.errors
        self._knots, self._pairs = _knots(spacing, selection.lmax, ell[-1]), pairs
        self._sampled, self._errors = Sampled(observation, self._knots), errors
        reference = observation.everywhere(pairs.fiducial, observation.defaults)
        self._reference, self._expected = reference[:, self._knots], selection.expected(reference)
        interpolation = scipy.sparse.diags_array(1.0 * (ell >= 2)) @ cubic_interpolation(self._knots, ell)

        edges = np.r_[0, selection.bands.edges, np.arange(selection.lmax + 1 + _TAIL_CELL, len(ell), _TAIL_CELL)]
        cell = np.searchsorted(edges, ell, "right") - 1
        cells = scipy.sparse.csr_array((1.0 * (ell >= 2), (ell, cell)))
        picks = scipy.sparse.eye_array(len(ell), format="csr")[self._knots]
        means = scipy.sparse.diags_array(1 / np.bincount(cell).clip(1)) @ cells.T
        self._roughness = scipy.sparse.csr_array(means - means @ interpolation @ picks)
        self._sensitivity = np.zeros((cells.shape[1], len(pairs.common)))

        for pair in selection.pairs:
            for s, source in enumerate(range(pair.sources.start, pair.sources.stop)):
                scaled = _reduced(pair, s, cells) / errors[pair.rows, None]
                self._sensitivity[:, pairs.kind_numbers[source]] += np.sum(scaled**2, 0)
        self._selection, self._blocks = selection, _blocks(selection, interpolation)
        self.size = sum(matrix.size for *_, matrix in self._blocks)

    def unguarded(self, common: Array, values: Values) -> Predicted:
        totals = common[:, self._knots][self._pairs.kind_numbers] + self._sampled.tables
        spectra, to_parameters = self._sampled.linearised(totals, values)
        change, out = (spectra - self._reference).astype(np.float32), np.empty(len(self._errors))
        for rows, seen, matrix in self._blocks:
            out[rows] = matrix @ change[seen].ravel()

        def backward(gradient: Array) -> dict[str, float]:
            return to_parameters(_transposed(self._blocks, gradient * self._errors, spectra.shape))

        return self._expected + self._errors * out, backward

    @cached_property
    def _whole_blocks(self) -> list[_Block]:
        return _blocks(self._selection, scipy.sparse.eye_array(self._roughness.shape[1], format="csr"))

    def transposed(self, gradient: Array) -> Array:
        """W^T v at every multipole, as a derivative by the theory is not smooth."""
        return _transposed(self._whole_blocks, gradient * self._errors, self._selection.fiducial_spectra.shape)

    def __call__(self, common: Array, values: Values) -> Predicted | None:
        """For the spectra that all pairs share, as `PairForegrounds.common_of` gives them."""
        missed = self._roughness @ (common - self._pairs.common).T
        return self.unguarded(common, values) if np.vdot(missed**2, self._sensitivity) < LARGEST_ERROR**2 else None


def coarse_prediction(
    selection: Selection, observation: Observation, quadratic: QuadraticForm
) -> CoarsePrediction | None:
    """The coarsest that is accurate on a trial theory with every parameter moved, if one is and it saves work."""
    full = sum((pair.rows.stop - pair.rows.start) * pair.windows.dense.shape[1] for pair in selection.pairs)
    if full < _LARGE or observation.tracers or not (observation.declared or selection.estimate.is_joint):
        return None
    pairs, ell = observation.pairs, observation.ell
    common = pairs.common * (1 + 0.01 * np.sin(ell / 50))  # acoustic peaks have that period
    values = {
        name: float(np.clip(one.value + (-1) ** k * 3 * one.step, one.min, one.max))
        for k, (name, one) in enumerate(observation.parameters.items())
    }
    exact = selection.expected(observation.everywhere(common[pairs.kind_numbers] + pairs.tables, values))
    for spacing in _SPACINGS:
        if 2 * (found := CoarsePrediction(selection, observation, spacing)).size > full:
            break
        if quadratic(found.unguarded(common, values)[0] - exact) < LARGEST_ERROR**2:
            return found
    return None
