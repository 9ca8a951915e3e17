"""The bands that the transformed forms act on: mixed, and with offsets that make their matrices positive definite.

A level is a vector of the fiducial plus its offset, which sets the scale of each band's scatter.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array, symmetric_function
from ...errors import AnalysisWarning, InputError
from ...spectra.channels import Spectrum
from ...spectra.theory import stack_spectra
from ..quadratic import not_positive_definite
from ..selection import Selection
from .common_sky import common_sky, keeps_whole_matrix
from .matrices import BandMatrices, band_matrices
from .mixing import MIXED_BANDS, Mixing, decorrelating_mixing

_LEAST_RATIO = 1e-6  # of the data to the fiducial in any direction, so that its logarithm is finite
_LEAST_NOISE = 1e-8  # of each channel's signal: channels without noise would make a singular matrix
_GAUSSIAN_FROM = 30  # the multipole below which a Gaussian likelihood deserves a warning


@dataclass(frozen=True, eq=False)
class ShiftedBands:
    """The data and the fiducial of a selection after a mixing M, each plus an offset.

    Attributes
    ----------
    runs
        The runs of bands that form matrices. All other rows are Gaussian.
    mixing
        M.
    data, fiducial, offset : (nrows,) arrays
        M D + offset, M F + offset, and the offset.
    """

    runs: list[BandMatrices]
    mixing: Mixing
    data: Array
    fiducial: Array
    offset: Array


def _is_positive_definite(matrix: Array) -> bool:
    if not np.isfinite(matrix).all():
        return False
    _, failure = lapack.dpotrf(matrix)
    return not failure


def _through_one_window(selection: Selection, run: BandMatrices) -> Array:
    """The fiducials of a run's matrix, (nbands, ninside), each as the first spectrum of its kind would see it.

    Pairs weigh the multipoles of a band differently. Where there is little noise, the matrix of their own band
    powers is therefore one that no sky could have.
    """
    estimate = selection.estimate
    first_of_kind: dict[str, int] = {}
    columns = []
    for number in run.inside:
        spectrum = run.spectra[number]
        reference_number = first_of_kind.setdefault(spectrum.common_kind, number)
        reference = run.spectra[reference_number]
        pair = next(pair for pair in selection.pairs if reference in pair.spectra.values())

        channels = spectrum.pair if spectrum.kind == reference.kind else spectrum.pair[::-1]  # ET is seen as TE
        sources = [Spectrum(*channels, source.kind) for source in pair.spectra.values()]
        fiducial = stack_spectra(estimate.fiducial, sources, estimate.windows.lmax + 1)
        band_powers = pair.windows.apply(fiducial)[pair.index]
        columns.append(band_powers[run.rows[:, reference_number] - pair.rows.start])
    return np.transpose(columns)


def _require_positive_level(selection: Selection, run: BandMatrices, level: Array) -> None:
    failures = [band for band, matrix in enumerate(run.matrices(level)) if not _is_positive_definite(matrix)]
    if failures:
        bands = selection.layout.bands.select(run.numbers)
        raise InputError(
            "The estimate's fiducial plus its noise is not positive in some bands at "
            f"l = {bands.first[failures[0]]}-{bands.last[failures[-1]]}, so its covariance cannot be rescaled. Leave "
            "them out, use form: gaussian, or precompute with a positive fiducial."
        )


def fiducial_level(selection: Selection, runs: Sequence[BandMatrices]) -> Array:
    """The fiducial plus the offsets on the diagonal of each matrix, which must then be positive definite."""
    if not (selection.errors > 0).all():
        raise not_positive_definite()
    level = selection.fiducial.copy()
    for run in runs:
        if run.is_cmb and not run.has_one_pair:
            level[run.inside_rows] = _through_one_window(selection, run)
        x, y = run.cells
        diagonal_rows = run.inside_rows[:, x == y]
        offset = selection.offset[diagonal_rows]
        if not run.has_one_pair:
            offset = np.maximum(offset, _LEAST_NOISE * level[diagonal_rows])
        level[diagonal_rows] += offset
        _require_positive_level(selection, run, level)
    return level


def _offset_for_positive_data(runs: Sequence[BandMatrices], data: Array, fiducial: Array) -> Array:
    """The further offset that takes each negative eigenvalue of F^-1/2 D F^-1/2 to its absolute value.

    Nothing is added in other directions, so a full-sky likelihood stays exact.
    """

    def shortfall(eigenvalues: Array) -> Array:
        return np.asarray(np.maximum(np.abs(eigenvalues), _LEAST_RATIO) - eigenvalues)

    offset = np.zeros(len(data))
    for run in runs:
        root = symmetric_function(run.matrices(fiducial), np.sqrt)
        inverse_root = np.linalg.inv(root)
        ratio = inverse_root @ run.matrices(data) @ inverse_root
        offset[run.inside_rows] = run.elements(root @ symmetric_function(ratio, shortfall) @ root, offset)
    return offset


def _above_leaks(selection: Selection, runs: Sequence[BandMatrices], mixing: Mixing, level: Array) -> Array:
    """The level of the mixed bands, raised in BB to 2 sigma (sigma / s - 1), where s is the error given all others.

    With no noise and little BB, a few leaked E modes make all the scatter. The bands then move together, and the
    transformation's second-order term, sigma^2 / 3 level, would push them apart by many times s. This level
    holds that term to about s / 6, and leaves independent bands as they are.
    """
    raised_level = level.copy()
    for run in runs:
        for number, x, y in zip(run.inside, *run.cells, strict=True):
            _, letter = run.axes[x]
            if x != y or letter != "b":
                continue
            rows = run.rows[:MIXED_BANDS, number]
            covariance = mixing.covariance_of(selection, rows)
            sigma = np.sqrt(covariance.diagonal())
            sigma_over_s = np.sqrt(np.linalg.inv(covariance / np.outer(sigma, sigma)).diagonal())
            raised_level[rows] = np.maximum(level[rows], 2 * sigma * (sigma_over_s - 1))
    return raised_level


def _warn_of_gaussian_bands(selection: Selection, runs: Sequence[BandMatrices]) -> None:
    for run in runs:
        bands = selection.layout.bands.select(run.numbers)
        if not run.axes and not run.has_one_pair and bands.first[0] < _GAUSSIAN_FROM:
            alternative = "or one pair alone, " if run.is_cmb else ""
            message = (
                f"At l = {bands.first[0]}-{bands.lmax}, the selected spectra do not fill a matrix over their channels, "
                f"so the likelihood is Gaussian there, which is poor below l = {_GAUSSIAN_FROM}. Select every auto- "
                f"and cross-spectrum of some channels, {alternative}or raise lmin."
            )
            warnings.warn(message, AnalysisWarning, stacklevel=2)


def _lowest_unbiased_bands(selection: Selection, run: BandMatrices, level: Array) -> BandMatrices | None:
    """The lowest half, quarter and so on of a run: the first such part whose whole matrix may be transformed."""
    nbands = len(run.numbers) // 2
    while nbands:
        part = run.part(run.numbers[:nbands])
        if keeps_whole_matrix(selection, part, level):
            return part
        nbands //= 2
    return None


class _Split(NamedTuple):
    """The runs of bands to transform, the mixing that takes some of them to their common sky, and their level."""

    runs: list[BandMatrices]
    mixing: Mixing
    level: Array


def _split_where_needed(selection: Selection, runs: Sequence[BandMatrices], level: Array) -> _Split:
    """Put the common sky in place of any matrix over channels whose transformation would be biased."""
    transformed_runs = []
    steps = []
    split_level = level.copy()
    for run in runs:
        if run.has_one_pair or keeps_whole_matrix(selection, run, level):
            transformed_runs.append(run)
        elif run.is_cmb:
            sky = common_sky(selection, run, level)
            split_level[run.rows] = 0
            split_level[sky.run.rows] = sky.level
            transformed_runs.append(sky.run)
            steps.append(sky.step)
        else:  # no sky is common, so only the lowest bands, which are the most skewed, are transformed
            lowest_bands = _lowest_unbiased_bands(selection, run, level)
            if lowest_bands is not None:
                transformed_runs.append(lowest_bands)
    return _Split(transformed_runs, Mixing(tuple(steps)), split_level)


def shifted_bands(selection: Selection, *, mixed: bool) -> ShiftedBands:
    """The data and the fiducial, each plus the noise's offset, and more where the data would not be positive.

    With `mixed`, neighbouring bands are first averaged so that they are nearly independent.
    """
    all_runs = band_matrices(selection)
    _warn_of_gaussian_bands(selection, all_runs)
    matrix_runs = [run for run in all_runs if run.axes]
    split = _split_where_needed(selection, matrix_runs, fiducial_level(selection, matrix_runs))
    averaging = decorrelating_mixing(selection, split.mixing, split.runs, split.level) if mixed else Mixing()
    mixing = Mixing(split.mixing.steps + averaging.steps)

    fiducial = _above_leaks(selection, split.runs, mixing, averaging.apply(split.level))
    offset = fiducial - mixing.apply(selection.fiducial)
    data = mixing.apply(selection.data) + offset
    extra_offset = _offset_for_positive_data(split.runs, data, fiducial)
    return ShiftedBands(split.runs, mixing, data + extra_offset, fiducial + extra_offset, offset + extra_offset)
