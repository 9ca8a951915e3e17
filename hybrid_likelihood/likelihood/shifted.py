"""The bands that the transformed forms act on: mixed, and with offsets that make their matrices positive definite."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, symmetric_function
from ..errors import AnalysisWarning, InputError
from .matrices import BandMatrices, band_matrices
from .mixing import Mixing, decorrelating_mixing
from .quadratic import not_positive_definite
from .selection import Selection
from .wishart import wishart_scaling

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


def fiducial_level(selection: Selection, runs: Sequence[BandMatrices]) -> Array:
    """The fiducial plus the offsets on the diagonal of each matrix, which must then be positive definite."""
    level = selection.fiducial.copy()
    if not (selection.errors > 0).all():
        raise not_positive_definite()
    for run in runs:
        diagonal = run.inside_rows[:, np.equal(*run.cells)]
        offset = selection.offset[diagonal]
        level[diagonal] += offset if run.has_one_pair else np.maximum(offset, _LEAST_NOISE * level[diagonal])
        try:
            np.linalg.cholesky(run.matrices(level))
        except np.linalg.LinAlgError:
            raise InputError(
                "The estimate's fiducial plus its noise is not positive in every selected band, so its covariance "
                "cannot be rescaled. Use form: gaussian, or precompute with a positive fiducial."
            ) from None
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


def _warn_of_gaussian_bands(selection: Selection, runs: Sequence[BandMatrices]) -> None:
    for run in runs:
        bands = selection.layout.bands.select(run.numbers)
        if not run.axes and not run.has_one_pair and bands.first[0] < _GAUSSIAN_FROM:
            message = (
                f"At l = {bands.first[0]}-{bands.lmax}, the selected spectra do not fill a matrix over their channels, "
                f"so the likelihood is Gaussian there, which is poor below l = {_GAUSSIAN_FROM}. Select every auto- "
                "and cross-spectrum of some channels, or one pair alone, or raise lmin."
            )
            warnings.warn(message, AnalysisWarning, stacklevel=2)


def _warn_of_different_masks(selection: Selection, runs: Sequence[BandMatrices]) -> None:
    fingerprints = selection.estimate.metadata.get("fingerprints", {})
    masks = {fingerprints.get(f"maps[{i}].mask") for i in range(int(fingerprints.get("maps", 1)))}
    if len(masks) > 1 and not all(run.has_one_pair for run in runs):
        message = (
            "The channels have different masks. The matrix form of the likelihood is then biased, by up to 0.3 sigma "
            "in an amplitude at low l, and its -2 ln L is too large. Use 'form: gaussian', or one pair alone."
        )
        warnings.warn(message, AnalysisWarning, stacklevel=2)


def shifted_bands(selection: Selection, *, mixed: bool) -> ShiftedBands:
    """The data and the fiducial, each plus the noise's offset, and more where the data would not be positive."""
    runs = band_matrices(selection)
    _warn_of_gaussian_bands(selection, runs)
    runs = [run for run in runs if run.axes]
    _warn_of_different_masks(selection, runs)
    level = fiducial_level(selection, runs)
    mixing = decorrelating_mixing(selection, runs, level) if mixed else Mixing()
    fiducial = mixing.apply(level)
    scalings = [wishart_scaling(selection, run, mixing, fiducial) for run in runs if not run.has_one_pair]
    mixing = Mixing((*mixing.steps, *scalings))
    offset = fiducial - mixing.apply(selection.fiducial)
    data = mixing.apply(selection.data) + offset
    extra = _lift(runs, data, fiducial)
    return ShiftedBands(runs, mixing, data + extra, fiducial + extra, offset + extra)
