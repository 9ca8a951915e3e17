"""chi^2 for many channels of one footprint, without their dense covariance.

In each band the channels are turned into *modes*: a few that see the sky, and others that see only noise. The spectra
between the sky's modes hold all that any parameter of the CMB changes, and they are solved together. The spectrum of a
noise mode with a sky mode is correlated only with the other spectra of that noise mode. The spectrum of two noise modes
is correlated only with itself in other bands. So the covariance falls into many small blocks.

Within one band all correlations are kept. Those that are left out are between two blocks in different bands, and arise
only because the modes change slightly from band to band.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import Array, safe_ratio
from ...bandpowers.estimate import factored_covariance
from ...bandpowers.row_mixing import Mixing, MixingStep
from ...bandpowers.shared.factored import FactoredCovariance
from ...bandpowers.shared.source_covariance import Loadings
from ...parallel.runtime import require_memory
from ..quadratic import ChiSquared, QuadraticForm, not_positive_definite
from ..selection import Selection

# A mode counts as one of the sky's if its ratio of signal to noise reaches this in any band. A fainter sky changes the
# correlations between bands by under a per cent.
_LEAST_SIGNAL = 0.05
# Up to this many rows, the blocks would save no time, so all the rows are one block.
_FEW_ROWS = 1000

_Block = tuple[int, ...]  # the noise modes in a spectrum: none, one or two


class _Modes:
    """The modes of each band and letter. Each noise mode is turned as little as possible from the last one made."""

    def __init__(self, covariance: FactoredCovariance) -> None:
        estimator = covariance.estimator
        coaddition = estimator.beams.coaddition
        noise = estimator.sources.channel_power(coaddition, is_noise=True).diagonal(0, 2, 3)
        has_noise = bool(noise.all())
        self._scales = noise**-0.5 if has_noise else np.ones(noise.shape)
        sky = estimator.sources.channel_power(coaddition, is_noise=False)
        # The CMB is a direction of the sky even where the fiducial has none of it.
        sky += 1 / np.sum(self._scales**2, axis=-1)[..., None, None]
        self._sky = sky * self._scales[..., :, None] * self._scales[..., None, :]
        is_seen = np.linalg.eigvalsh(self._sky).max(axis=(0, 1)) > _LEAST_SIGNAL
        self.nsky = np.count_nonzero(is_seen) if has_noise else len(coaddition)
        self._last_noise_modes: dict[tuple[int, ...], Array] = {}

    def of(self, band: int, letter: int, channels: Array) -> Array:
        """The weights on some channels, (nmodes, nchannels), of the sky's modes and then of the noise's."""
        _, vectors = np.linalg.eigh(self._sky[band, letter][np.ix_(channels, channels)])
        modes = vectors[:, ::-1].T.copy()
        noise_modes = modes[self.nsky :]
        key = tuple(channels.tolist())
        if len(noise_modes) and key in self._last_noise_modes:
            rotation, _ = scipy.linalg.polar(self._last_noise_modes[key] @ noise_modes.T)
            noise_modes[:] = rotation @ noise_modes
        self._last_noise_modes[key] = noise_modes
        return np.asarray(modes * self._scales[band, letter, channels])


class _Cell(NamedTuple):
    """The selected rows in one band and one kind of spectrum, with ET counted as TE."""

    rows: Array  # in the selection's vector
    band: int
    letters: tuple[int, int]
    channels: Array  # (nrows, 2): the channel that has the first letter, and the channel that has the second


def _cells(selection: Selection, covariance: FactoredCovariance) -> Iterator[_Cell]:
    """The cells of a selection, in the order of their bands."""
    estimate = selection.estimate
    letters = covariance.estimator.beams.letters
    ends = []  # of each spectrum: the letter and the channel of one end, and then those of the other
    for name in selection.spectra:
        numbered = [
            (letters.index(letter), estimate.channels.index(channel)) for channel, letter in estimate.spectra[name].ends
        ]
        ends.append(sorted(numbered))
    row_ends = np.array(ends)[selection.layout.spectrum]
    first_band = np.searchsorted(covariance.estimator.rebinning.bands.edges, estimate.edges[0])
    keys = np.column_stack([selection.layout.band + first_band, row_ends[:, :, 0]])
    distinct_keys, cell_of_row = np.unique(keys, axis=0, return_inverse=True)
    for number, (band, first, second) in enumerate(distinct_keys.tolist()):
        rows = np.flatnonzero(cell_of_row.ravel() == number)
        yield _Cell(rows, band, (first, second), row_ends[rows, :, 1])


def _to_modes(cell: _Cell, modes: _Modes) -> tuple[Array, list[_Block]]:
    """The matrix from a cell's rows to the spectra of its modes, and the block of each of those.

    The spectra of the sky's modes come last. Rows that do not fill a matrix over channels stay as they are.
    """
    is_symmetric = cell.letters[0] == cell.letters[1]
    first_channels, first = np.unique(cell.channels if is_symmetric else cell.channels[:, 0], return_inverse=True)
    second_channels, second = np.unique(cell.channels[:, 1], return_inverse=True)
    if is_symmetric:
        second_channels = first_channels
        first, second = first.reshape(-1, 2).T
    mode_pairs = list(product(range(len(first_channels)), range(len(second_channels))))
    if is_symmetric:
        mode_pairs = [(a, b) for a, b in mode_pairs if a <= b]
    if len(mode_pairs) > len(cell.rows):
        return np.eye(len(cell.rows)), [()] * len(cell.rows)

    def block_of(pair: tuple[int, int]) -> _Block:
        return tuple(sorted(mode for mode in pair if mode >= modes.nsky))

    mode_pairs.sort(key=lambda pair: -len(block_of(pair)))
    a, b = np.transpose(mode_pairs)
    first_modes = modes.of(cell.band, cell.letters[0], first_channels)[a]
    second_modes = modes.of(cell.band, cell.letters[1], second_channels)[b]
    matrix = first_modes[:, first] * second_modes[:, second]
    if is_symmetric:
        matrix += first_modes[:, second] * second_modes[:, first] * (first != second)
    return matrix, [block_of(pair) for pair in mode_pairs]


def _inverse_root(covariance: Array) -> Array:
    """L^-1 for the Cholesky factor L."""
    inverse_sigma = safe_ratio(np.ones(1), np.sqrt(covariance.diagonal().clip(0)))
    try:
        root = scipy.linalg.cholesky(covariance * np.outer(inverse_sigma, inverse_sigma), lower=True)
    except np.linalg.LinAlgError:
        raise not_positive_definite() from None
    inverse, _ = scipy.linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)
    return np.asarray(inverse * inverse_sigma)


def _steps(groups: list[tuple[Array, Array]]) -> list[MixingStep]:
    """The steps for some groups of rows with a matrix each. Groups of one size are one step."""
    by_size = defaultdict(list)
    for rows, matrix in groups:
        by_size[len(rows)].append((rows, matrix))
    return [MixingStep(*map(np.array, zip(*members, strict=True))) for members in by_size.values()]


def block_whitening(selection: Selection, covariance: FactoredCovariance) -> Mixing:
    """The matrix L^-1 that gives the selected band powers a unit covariance: band by band, and then block by block."""
    sources = covariance.estimator.sources
    loadings = sources.in_order(covariance.loadings(selection.rows))
    modes = _Modes(covariance)
    within_cells = []
    rows_of_block = defaultdict(list)
    for cell in _cells(selection, covariance):
        to_modes, blocks = _to_modes(cell, modes)
        of_modes = loadings[cell.rows].combined(to_modes)
        inverse_root = _inverse_root(sources.between(of_modes, of_modes))
        within_cells.append((cell.rows, inverse_root @ to_modes))
        loadings.matrices[cell.rows] = of_modes.combined(inverse_root).matrices
        for row, block in zip(cell.rows, blocks, strict=True):
            rows_of_block[block if len(selection.rows) > _FEW_ROWS else ()].append(row)

    job = f"The likelihood of {len(selection.rows)} band powers"
    remedy = "Use wider 'bins', or select every spectrum between the channels that are used."
    require_memory(32.0 * sum(len(rows) ** 2 for rows in rows_of_block.values()), job, remedy)
    within_blocks = []
    for rows in map(np.array, rows_of_block.values()):
        of_block: Loadings = loadings[rows]
        within_blocks.append((rows, _inverse_root(sources.between(of_block, of_block))))
    return Mixing((*_steps(within_cells), *_steps(within_blocks)))


class BlockQuadraticForm:
    """`ChiSquared` by a whitening of V. The marginalised modes U then stretch a few of the whitened directions."""

    def __init__(self, whitening: Mixing, modes: Array) -> None:
        self.modes = modes
        self._whitening = whitening
        white_modes = whitening.apply(modes) if modes.size else modes
        self._directions, sizes, _ = np.linalg.svd(white_modes, full_matrices=False)
        self._stretches = np.sqrt(1 + sizes**2)

    def _stretched(self, white: Array, factors: Array) -> Array:
        return np.asarray(white + self._directions * (factors - 1) @ (self._directions.T @ white))

    def whiten(self, values: Array) -> Array:
        return self._stretched(self._whitening.apply(values), 1 / self._stretches)

    def colour_transposed(self, columns: Array) -> Array:
        return self._stretched(self._whitening.inverse.transposed.apply(columns), self._stretches)

    def linearised(self, vector: Array) -> tuple[float, Callable[[], Array]]:
        white = self.whiten(vector)

        def gradient() -> Array:
            return np.asarray(2 * self._whitening.transposed.apply(self._stretched(white, 1 / self._stretches)))

        return float(white @ white), gradient

    def __call__(self, vector: Array) -> float:
        chi_squared, _ = self.linearised(vector)
        return chi_squared


def chi_squared_of(selection: Selection, modes: Array | None = None) -> ChiSquared:
    """The quadratic form of a selection's covariance, with any marginalised `modes`, (nrows, k), added to that."""
    if modes is None:
        modes = np.zeros((len(selection.rows), 0))
    factored = factored_covariance(selection.estimate)
    if factored is None or not selection.estimate.is_joint:
        return QuadraticForm(selection.covariance(), modes)
    return BlockQuadraticForm(block_whitening(selection, factored), modes)
