"""The bands that the transformed forms act on: mixed, and with offsets that make their matrices positive definite.

A level is a vector of the fiducial plus its offset, which sets the scale of each band's scatter.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array, symmetric_function
from ...bandpowers.row_mixing import Mixing
from ...errors import AnalysisWarning, InputError
from ...spectra.channels import Spectrum
from ...spectra.theory import stack_spectra
from ..quadratic import not_positive_definite
from ..selection import Selection
from .adjoints import transposed, whitened_by
from .cleaned import TrackedSpectrum, is_cleanable, tracked_spectra
from .common_sky import BandScatter, common_sky, keeps_whole_matrix
from .matrices import BandMatrices, band_matrices
from .mixing import MIXED_BANDS, decorrelating_mixing, mixed_covariance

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


def _through_no_window(selection: Selection, run: BandMatrices) -> Array:
    """The fiducials of a run's matrix, (nbands, ninside), as their plain means over each band.

    A window that is made for the cleaned map has negative lobes, which can outweigh a steep foreground's own band.
    """
    bands = selection.layout.bands.select(run.numbers)
    spectra = [run.spectra[number] for number in run.inside]
    fiducial = stack_spectra(selection.estimate.fiducial, spectra, bands.lmax + 1)
    return np.asarray(bands.total(fiducial.T) / np.diff(bands.edges)[:, None])


def _require_positive_level(selection: Selection, run: BandMatrices, level: Array) -> None:
    failures = [band for band, matrix in enumerate(run.matrices(level)) if not _is_positive_definite(matrix)]
    if failures:
        bands = selection.layout.bands.select(run.numbers)
        raise InputError(
            "The estimate's fiducial plus its noise is not positive in some bands at "
            f"l = {bands.first[failures[0]]}-{bands.last[failures[-1]]}, so its covariance cannot be rescaled. Leave "
            "them out, use form: gaussian, or precompute with a positive fiducial."
        )


def _with_offsets(selection: Selection, run: BandMatrices, fiducial: Array) -> Array:
    """A run's fiducial, (nbands, ninside), plus the offsets on the diagonal of its matrices."""
    x, y = run.cells
    offset = selection.offset[run.inside_rows]
    if not run.has_one_pair:
        offset = np.maximum(offset, _LEAST_NOISE * fiducial)
    return np.asarray(fiducial + offset * (x == y))


def fiducial_level(selection: Selection, runs: Sequence[BandMatrices]) -> Array:
    """The fiducial plus the offsets on the diagonal of each matrix, which must then be positive definite."""
    if not (selection.errors > 0).all():
        raise not_positive_definite()
    level = selection.fiducial.copy()
    for run in runs:
        level[run.inside_rows] = _with_offsets(selection, run, selection.fiducial[run.inside_rows])
        if is_cleanable(selection, run):
            if not all(map(_is_positive_definite, run.matrices(level))):
                level[run.inside_rows] = _with_offsets(selection, run, _through_no_window(selection, run))
        elif run.is_cmb and not run.has_one_pair:
            level[run.inside_rows] = _with_offsets(selection, run, _through_one_window(selection, run))
        _require_positive_level(selection, run, level)
    return level


def _shortfall(data: Array, fiducial: Array) -> Array:
    """What takes each negative eigenvalue of F^-1/2 D F^-1/2 to its absolute value, for stacks of matrices.

    Nothing is added in other directions, so a full-sky likelihood stays exact.
    """

    def of_eigenvalues(eigenvalues: Array) -> Array:
        return np.asarray(np.maximum(np.abs(eigenvalues), _LEAST_RATIO) - eigenvalues)

    root = np.linalg.cholesky(fiducial)
    ratio = whitened_by(root, data)
    return np.asarray(root @ symmetric_function(ratio, of_eigenvalues) @ transposed(root))


def with_data(bands: ShiftedBands, band_powers: Array) -> ShiftedBands:
    """The bands with these data, and with a further offset that makes the data positive where they are transformed."""
    bands = replace(bands, data=bands.mixing.apply(band_powers) + bands.offset)
    offset = np.zeros(len(bands.data))
    for run in bands.runs:
        shortfall = _shortfall(run.matrices(bands.data), run.matrices(bands.fiducial))
        offset[run.inside_rows] = run.elements(shortfall, offset)
    return replace(bands, data=bands.data + offset, fiducial=bands.fiducial + offset, offset=bands.offset + offset)


def _above_leaks(selection: Selection, spectra: Sequence[TrackedSpectrum], mixing: Mixing, level: Array) -> Array:
    """The level of the mixed bands, raised in some spectra to 2 sigma (sigma / s - 1).

    Here s is a band's error given all the other bands. With no noise and little BB, a few leaked E modes make all the
    scatter. The bands then move together, and the transformation's second-order term, sigma^2 / 3 level, would push
    them apart by many times s. This level holds that term to about s / 6, and leaves independent bands as they are.
    """
    raised_level = level.copy()
    for whole_spectrum in spectra:
        spectrum = whole_spectrum.first(MIXED_BANDS)
        covariance = mixed_covariance(selection, mixing, [spectrum])
        sigma = np.sqrt(covariance.diagonal())
        sigma_over_s = np.sqrt(np.linalg.inv(covariance / np.outer(sigma, sigma)).diagonal())
        shortfall = 2 * sigma * (sigma_over_s - 1) - spectrum.of(level)
        raised_level[spectrum.rows] += shortfall.clip(0)[:, None]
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
        if keeps_whole_matrix(selection, part, level, BandScatter(selection, part, level)):
            return part
        nbands //= 2
    return None


class _Split(NamedTuple):
    """The runs of bands to transform, the mixing that takes some of them to their common sky, and their level."""

    runs: list[BandMatrices]
    mixing: Mixing
    level: Array


def _split_where_needed(selection: Selection, runs: Sequence[BandMatrices], level: Array) -> _Split:
    """Choose how each matrix over channels is transformed, so that no fit is biased."""
    transformed_runs = []
    steps = []
    split_level = level.copy()
    for run in runs:
        scatter = None if run.has_one_pair else BandScatter(selection, run, level)
        if scatter is None or keeps_whole_matrix(selection, run, level, scatter):
            transformed_runs.append(run)
        elif run.is_cmb:
            sky = common_sky(run, level, scatter)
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

    level = averaging.apply(split.level)
    spectra = [spectrum for run in split.runs for spectrum in tracked_spectra(selection, run, level, "b")]
    fiducial = _above_leaks(selection, spectra, mixing, level)
    offset = fiducial - mixing.apply(selection.fiducial)
    return with_data(ShiftedBands(split.runs, mixing, fiducial, fiducial, offset), selection.data)
