"""A quick way to the expected band powers: spectra are smooth, so the effects are evaluated at few multipoles.

Those multipoles are the knots. Between them, the spectra's departure from the fiducial is interpolated by cubics,
and the interpolation is folded into the windows once.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...arrays import Array, cubic_interpolation
from ...foregrounds.parameters import Values
from ...subnormals import negligible, zeroed_below
from ..effects.effect import SpectraGradient
from ..effects.observation import Observation
from ..quadratic import ChiSquared
from ..selection import SelectedPair, Selection

LEAST_WINDOW_SIZE = 200_000  # entries. Smaller windows are applied at every multipole.
_LARGEST_ERROR = 0.003  # the length of the whitened error, which moves chi^2 by about twice as much
_SPACINGS = (16, 8, 4)  # of the knots. The first that is accurate is used.
_KNOTS_PER_E_FOLD = 24  # at low l, knots are at most l / 24 apart
# From this far above the last band, where the windows fade, the spacing grows by 1 in every so many multipoles.
_TAIL_START = 100
_TAIL_GROWTH = 50
_TAIL_CELL = 32  # the width of the cells above the last band, in the test of a theory's roughness


class Prediction(NamedTuple):
    """Expected band powers, and the function that takes a derivative by them back to the theory and the parameters."""

    band_powers: Array
    backward: Callable[[Array], SpectraGradient]


def _knots(spacing: int, bands_lmax: int, windows_lmax: int) -> Array:
    knots = [2]
    while knots[-1] < windows_lmax:
        ell = knots[-1]
        tail_spacing = spacing + max(ell - bands_lmax - _TAIL_START, 0) // _TAIL_GROWTH
        step = max(1, min(ell // _KNOTS_PER_E_FOLD, tail_spacing))
        knots.append(min(ell + step, windows_lmax))
    return np.array(knots)


def _window_times(pair: SelectedPair, source: int, matrix: scipy.sparse.csr_array) -> Array:
    """The window from one of a pair's spectra to its selected rows, times a matrix (nell, n)."""
    windows = pair.windows
    dense_sources, dense_ell = np.divmod(windows.dense_columns, windows.lmax + 1)
    unit_sources, unit_ell = np.divmod(windows.unit_columns, windows.lmax + 1)
    is_dense = dense_sources == source
    is_unit = unit_sources == source
    product = np.array(windows.dense[:, is_dense] @ matrix[dense_ell[is_dense]])
    product[windows.unit_rows[is_unit]] += matrix[unit_ell[is_unit]].toarray()
    return product[pair.index]


class _Block(NamedTuple):
    """The windows of one selected spectrum, from only the spectra that it sees."""

    rows: slice  # in the selection's vector
    sources: Array  # the numbers of those spectra, among the estimate's
    matrix: Array  # (nrows, nsources * n), in single precision


class _BlockWindows:
    """The windows times a matrix (nell, n), in units of the bands' errors and without their blocks of zeros."""

    def __init__(self, selection: Selection, matrix: scipy.sparse.csr_array) -> None:
        self._errors = selection.errors
        self._shape = (len(selection.estimate.spectra), matrix.shape[1])
        self._blocks = []
        least_entry = negligible(np.float32) / np.abs(selection.fiducial_spectra).max()  # in errors for each uK^2
        for pair in selection.pairs:
            errors = selection.errors[pair.rows, None]
            by_source = [_window_times(pair, source, matrix) / errors for source in range(len(pair.spectra))]
            pair_windows = np.stack(by_source, axis=1)
            for name in pair.spectra:
                if name not in selection.spectra:
                    continue
                rows = selection.layout.rows[name]
                windows = pair_windows[rows.start - pair.rows.start : rows.stop - pair.rows.start]
                sources = np.flatnonzero(windows.any(axis=(0, 2)))
                entries = zeroed_below(windows[:, sources].reshape(len(windows), -1), least_entry, np.float32)
                self._blocks.append(_Block(rows, pair.sources.start + sources, entries))

    @property
    def size(self) -> int:
        return sum(block.matrix.size for block in self._blocks)

    def apply(self, spectra: Array) -> Array:
        """The band powers of spectra (nspectra, n)."""
        spectra = spectra.astype(np.float32)
        in_errors = np.empty(len(self._errors))
        for rows, sources, matrix in self._blocks:
            in_errors[rows] = matrix @ spectra[sources].ravel()
        return np.asarray(self._errors * in_errors)

    def transposed(self, vector: Array) -> Array:
        """The transpose of `apply`."""
        scaled_vector = (vector * self._errors).astype(np.float32)
        spectra = np.zeros(self._shape)
        for rows, sources, matrix in self._blocks:
            by_source = (scaled_vector[rows] @ matrix).reshape(len(sources), self._shape[1])
            for source, values in zip(sources.tolist(), by_source, strict=True):
                spectra[source] += values
        return spectra


class _RoughnessTest:
    """An estimate of the error that interpolation between the knots would leave in a theory's band powers.

    The multipoles are divided into cells: the bands, and runs of multipoles below and above them. What the
    interpolation misses is averaged over each cell, and weighted by the square of the bands' response to that cell.
    """

    def __init__(
        self, selection: Selection, observation: Observation, knots: Array, interpolation: scipy.sparse.csr_array
    ) -> None:
        ell = observation.ell
        pairs = observation.pairs
        tail_edges = np.arange(selection.lmax + 1 + _TAIL_CELL, len(ell), _TAIL_CELL)
        edges = np.r_[0, selection.bands.edges, tail_edges]
        cell_numbers = np.searchsorted(edges, ell, "right") - 1
        cells = scipy.sparse.csr_array((np.where(ell >= 2, 1.0, 0.0), (ell, cell_numbers)))  # (nell, ncells)
        cell_means = scipy.sparse.diags_array(1 / np.bincount(cell_numbers).clip(1)) @ cells.T
        at_knots = scipy.sparse.eye_array(len(ell), format="csr")[knots]
        self._missed_in_cells = scipy.sparse.csr_array(cell_means - cell_means @ interpolation @ at_knots)

        self._fiducial = pairs.common
        self._weights = np.zeros((cells.shape[1], len(pairs.common)))  # (ncells, nkinds)
        for pair in selection.pairs:
            for source, kind_number in enumerate(pairs.kind_numbers[pair.sources]):
                response = _window_times(pair, source, cells) / selection.errors[pair.rows, None]
                self._weights[:, kind_number] += np.sum(response**2, axis=0)

    def is_smooth(self, common: Array) -> bool:
        missed = self._missed_in_cells @ (common - self._fiducial).T
        return bool(np.vdot(missed**2, self._weights) < _LARGEST_ERROR**2)


class CoarsePredictor:
    """The band powers of a theory that all pairs share, with every effect evaluated at the knots alone.

    Such a theory is an array (nkinds, nell), as `PairForegrounds.common_of` gives it.
    """

    def __init__(self, selection: Selection, observation: Observation, spacing: int) -> None:
        ell = observation.ell
        self._selection = selection
        self._kind_numbers = observation.pairs.kind_numbers
        self._knots = _knots(spacing, selection.lmax, ell[-1])
        self._chain = observation.chain
        self._chain_at_knots = observation.chain.at(self._knots)

        fiducial = observation.chain.apply(observation.pairs.common[self._kind_numbers], observation.defaults)
        self._fiducial_at_knots = fiducial[:, self._knots]
        self._fiducial_bands = selection.expected(fiducial)

        from_quadrupole = scipy.sparse.diags_array(np.where(ell >= 2, 1.0, 0.0))
        interpolation = from_quadrupole @ cubic_interpolation(self._knots, ell)
        self.roughness = _RoughnessTest(selection, observation, self._knots, interpolation)
        self.windows = _BlockWindows(selection, interpolation)

    @cached_property
    def _windows_at_every_multipole(self) -> _BlockWindows:
        """The derivative by the theory is not smooth in l, so it cannot be interpolated."""
        nell = self._selection.fiducial_spectra.shape[1]
        return _BlockWindows(self._selection, scipy.sparse.eye_array(nell, format="csr"))

    def __call__(self, common: Array, values: Values) -> Prediction:
        """The prediction, which is accurate if the theory passes the test `roughness.is_smooth`."""
        theory = common[:, self._knots][self._kind_numbers]
        spectra, chain_backward = self._chain_at_knots.linearised(theory, values)
        band_powers = self._fiducial_bands + self.windows.apply(spectra - self._fiducial_at_knots)

        def backward(by_bands: Array) -> SpectraGradient:
            at_knots = chain_backward(self.windows.transposed(by_bands))
            by_spectra = self._chain.transpose(self._windows_at_every_multipole.transposed(by_bands), values)
            return SpectraGradient(by_spectra, at_knots.by_parameter)

        return Prediction(band_powers, backward)


def _trial_values(observation: Observation) -> dict[str, float]:
    """Every parameter three steps from its default, alternately up and down."""
    values = {}
    for number, (name, parameter) in enumerate(observation.parameters.items()):
        steps = 3 if number % 2 == 0 else -3
        values[name] = float(np.clip(parameter.value + steps * parameter.step, parameter.min, parameter.max))
    return values


def coarse_predictor(selection: Selection, observation: Observation, quadratic: ChiSquared) -> CoarsePredictor | None:
    """The coarsest predictor that is accurate on a trial theory with every parameter moved, if any saves work."""
    has_costly_effects = selection.estimate.is_joint or observation.foregrounds or observation.instrument.effects
    if selection.window_size < LEAST_WINDOW_SIZE or not observation.is_cmb or not has_costly_effects:
        return None
    pairs = observation.pairs
    trial_theory = pairs.common * (1 + 0.01 * np.sin(observation.ell / 50))  # acoustic peaks have that period
    trial_values = _trial_values(observation)
    exact = selection.expected(observation.chain.apply(trial_theory[pairs.kind_numbers], trial_values))
    for spacing in _SPACINGS:
        predictor = CoarsePredictor(selection, observation, spacing)
        if 2 * predictor.windows.size > selection.window_size:
            return None
        error = predictor(trial_theory, trial_values).band_powers - exact
        if quadratic(error) < _LARGEST_ERROR**2:
            return predictor
    return None
