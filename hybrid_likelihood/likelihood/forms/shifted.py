"""The bands that the transformed forms act on: mixed, and with offsets that make their matrices positive definite."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg

from ...arrays import Array, symmetric_function
from ...errors import AnalysisWarning, InputError
from ...spectra.channels import Spectrum
from ...spectra.theory import stacked
from ..quadratic import not_positive_definite
from ..selection import Selection
from .common_sky import common_sky, keeps_whole_matrix
from .matrices import BandMatrices, band_matrices
from .mixing import MIXED, Mixing, decorrelating_mixing

_LEAST_RATIO = 1e-6
_LEAST_NOISE = 1e-8  # of each channel's signal: channels without noise would make a singular matrix
_GAUSSIAN_FROM = 30  # the multipole


@dataclass(frozen=True, eq=False)
class ShiftedBands:
    """M D + offset and M F + offset, as vectors of the selection, and the runs of bands that form matrices."""

    runs: list[BandMatrices]
    mixing: Mixing
    data: Array
    fiducial: Array
    offset: Array


def _are_positive(matrices: Array) -> Array:
    return np.array([np.isfinite(one).all() and not scipy.linalg.lapack.dpotrf(one)[1] for one in matrices])


def _through_one_window(selection: Selection, run: BandMatrices) -> Array:
    """The fiducials of a run's matrix, (nbands, inside), each as the first spectrum of its kind would see it.

    Pairs weigh the multipoles of a band differently. Where there is little noise, the matrix of their own band
    powers is therefore one that no sky could have.
    """
    firsts = {run.spectra[s].common_kind: s for s in reversed(run.inside)}
    estimate, columns = selection.estimate, []
    for spectrum in (run.spectra[s] for s in run.inside):
        first = run.spectra[s := firsts[spectrum.common_kind]]
        pair = next(one for one in selection.pairs if first in one.spectra.values())
        channels = spectrum.pair if spectrum.kind == first.kind else spectrum.pair[::-1]
        sources = [Spectrum(*channels, one.kind) for one in pair.spectra.values()]
        seen = pair.windows.apply(stacked(estimate.fiducial, sources, estimate.windows.lmax + 1))[pair.index]
        columns.append(seen[run.rows[:, s] - pair.rows.start])
    return np.transpose(columns)


def fiducial_level(selection: Selection, runs: Sequence[BandMatrices]) -> Array:
    """The fiducial plus the offsets on the diagonal of each matrix, which must then be positive definite."""
    level = selection.fiducial.copy()
    if not (selection.errors > 0).all():
        raise not_positive_definite()
    for run in runs:
        if run.is_cmb and not run.has_one_pair:
            level[run.inside_rows] = _through_one_window(selection, run)
        diagonal = run.inside_rows[:, np.equal(*run.cells)]
        offset = selection.offset[diagonal]
        level[diagonal] += offset if run.has_one_pair else np.maximum(offset, _LEAST_NOISE * level[diagonal])
        if not (is_positive := _are_positive(run.matrices(level))).all():
            bands = selection.layout.bands.select(run.numbers)
            first, last = bands.first[~is_positive][0], bands.last[~is_positive][-1]
            raise InputError(
                f"The estimate's fiducial plus its noise is not positive in some bands at l = {first}-{last}, so its "
                "covariance cannot be rescaled. Leave them out, use form: gaussian, or precompute with a "
                "positive fiducial."
            )
    return level


def _lift(runs: Sequence[BandMatrices], data: Array, fiducial: Array) -> Array:
    """The further offset that takes each negative eigenvalue of F^-1/2 D F^-1/2 to its absolute value.

    Nothing is added in other directions, so a full-sky likelihood stays exact.
    """
    extra = np.zeros(len(data))
    for run in runs:
        root = symmetric_function(run.matrices(fiducial), np.sqrt)
        inverse = np.linalg.inv(root)
        lift = symmetric_function(
            inverse @ run.matrices(data) @ inverse, lambda x: np.maximum(np.abs(x), _LEAST_RATIO) - x
        )
        run.fill(extra, root @ lift @ root)
    return extra


def _above_leaks(selection: Selection, runs: Sequence[BandMatrices], mixing: Mixing, level: Array) -> Array:
    """The level of the mixed bands, raised in BB to 2 sigma (sigma / s - 1), where s is the error given all others.

    With no noise and little BB, a few leaked E modes make all the scatter. The bands then move together, and the
    transformation's second-order term, sigma^2 / 3 level, would push them apart by many times s. This level
    holds it to about s / 6, and leaves independent bands as they are.
    """
    out = level.copy()
    for run in runs:
        for s, x, y in zip(run.inside, *run.cells, strict=True):
            if x == y and run.axes[x][1] == "b":
                covariance = mixing.between(selection, rows := run.rows[:MIXED, s])
                sigma = np.sqrt(covariance.diagonal())
                excess = np.sqrt(np.linalg.inv(covariance / np.outer(sigma, sigma)).diagonal()) - 1
                out[rows] = np.maximum(level[rows], 2 * sigma * excess)
    return out


def _warn_of_gaussian_bands(selection: Selection, runs: Sequence[BandMatrices]) -> None:
    for run in runs:
        bands = selection.layout.bands.select(run.numbers)
        if not run.axes and not run.has_one_pair and bands.first[0] < _GAUSSIAN_FROM:
            message = (
                f"At l = {bands.first[0]}-{bands.lmax}, the selected spectra do not fill a matrix over their channels, "
                f"so the likelihood is Gaussian there, which is poor below l = {_GAUSSIAN_FROM}. Select every auto- "
                f"and cross-spectrum of some channels, {'or one pair alone, ' * run.is_cmb}or raise lmin."
            )
            warnings.warn(message, AnalysisWarning, stacklevel=2)


def _split_where_needed(
    selection: Selection, runs: Sequence[BandMatrices], level: Array
) -> tuple[list[BandMatrices], Mixing, Array]:
    """The runs, with the common sky in place of any matrix over channels that is not Wishart; and their level."""
    out, steps, changed = [], [], level.copy()
    for run in runs:
        if run.has_one_pair or keeps_whole_matrix(selection, run, level):
            out.append(run)
            continue
        if not run.is_cmb:  # no sky is common, so only the lowest bands, which are the most skewed, are transformed
            parts = (run.part(run.numbers[: len(run.numbers) >> k]) for k in range(1, len(run.numbers).bit_length()))
            out += islice((part for part in parts if keeps_whole_matrix(selection, part, level)), 1)
            continue
        split = common_sky(selection, run, level)
        changed[run.rows], changed[split.run.rows] = 0, split.level
        out.append(split.run)
        steps.append(split.step)
    return out, Mixing(tuple(steps)), changed


def shifted_bands(selection: Selection, *, mixed: bool) -> ShiftedBands:
    """The data and the fiducial, each plus the noise's offset, and more where the data would not be positive."""
    runs = band_matrices(selection)
    _warn_of_gaussian_bands(selection, runs)
    runs = [run for run in runs if run.axes]
    runs, split, level = _split_where_needed(selection, runs, fiducial_level(selection, runs))
    neighbours = decorrelating_mixing(selection, split, runs, level) if mixed else Mixing()
    mixing = Mixing((*split.steps, *neighbours.steps))
    fiducial = _above_leaks(selection, runs, mixing, neighbours.apply(level))
    offset = fiducial - mixing.apply(selection.fiducial)
    data = mixing.apply(selection.data) + offset
    extra = _lift(runs, data, fiducial)
    return ShiftedBands(runs, mixing, data + extra, fiducial + extra, offset + extra)
