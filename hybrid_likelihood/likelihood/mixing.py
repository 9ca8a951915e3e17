"""Mixed bands and offsets: what makes band powers fit for the Hamimeche-Lewis transformation.

That transformation is exact for independent Wishart matrices. On a cut sky, deconvolved bands
anticorrelate, so each scatters more than its share of the modes implies, and can fall below zero.
Averaging neighbours with the weights V^-1/2 undoes both, and loses nothing, since it is invertible.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, symmetric_function
from ..errors import InputError
from .selection import Selection

_RUN, _MIXED = 128, 256  # bands mix within runs of at most 128; past the first 256 they are nearly Gaussian anyway
_LEAST_RATIO = 1e-6


def not_positive_definite() -> InputError:
    return InputError("The covariance of the selected bands is not positive definite. Make the estimate anew.")


@dataclass(frozen=True, eq=False)
class Mixing:
    """A block-diagonal matrix M on the vectors of a selection. It leaves the other rows as they are."""

    rows: Array  # (nruns, size); a short run is padded with the number one past the last row
    weights: Array  # (nruns, size, size)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.weights)

    def _times(self, blocks: Array, values: Array) -> Array:
        padded = np.zeros((len(values) + 1, values[0].size))
        padded[:-1] = values.reshape(len(values), -1)
        padded[self.rows] = blocks @ padded[self.rows]
        return padded[:-1].reshape(values.shape)

    def apply(self, values: Array) -> Array:
        """M times a vector or a matrix."""
        return self._times(self.weights, values)

    def undo(self, values: Array) -> Array:
        """M^-1 times a vector or a matrix."""
        return self._times(self._inverse, values)


def _decorrelating_weights(covariance: Array, level: Array) -> Array:
    """The non-negative part of V^-1/2 in units of `level`, with rows scaled so that it maps `level` to itself."""
    sigma = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    if not values[0] > 0:
        raise not_positive_definite()
    weights = np.maximum((vectors / np.sqrt(values)) @ vectors.T, 0) / sigma
    return np.asarray(weights * (level / (weights @ level))[:, None])


def decorrelating_mixing(selection: Selection) -> Mixing:
    """The mixing that nearly decorrelates TT, and EE with BB.

    A cross-spectrum takes the geometric mean of its fields' weights. Each band's matrix is then a
    sum of terms K C K^T, so it stays positive definite for every possible theory.
    """
    count, spectra, level = len(selection.numbers), selection.spectra, fiducial_level(selection)
    runs = np.array_split(np.arange(min(count, _MIXED)), -(-min(count, _MIXED) // _RUN))
    width = len(runs[0])
    rows = np.full((len(runs), len(spectra), width), len(level))
    weights = np.tile(np.eye(len(spectra) * width), (len(runs), 1, 1))
    for run, where, matrix in zip(runs, rows, weights, strict=True):
        where[:, : len(run)] = run + count * np.arange(len(spectra))[:, None]
        local = {name: s * width + np.arange(len(run)) for s, name in enumerate(spectra)}
        for group in (("tt",), ("ee", "bb")):
            if present := [local[name] for name in group if name in local]:
                inside = np.concatenate(present)
                own = where.ravel()[inside]
                covariance = selection.estimate.covariance[np.ix_(selection.rows[own], selection.rows[own])]
                matrix[np.ix_(inside, inside)] = _decorrelating_weights(covariance, level[own])
        for x, y in map(tuple, spectra):
            if x != y and x + x in local and y + y in local:
                first, second = (matrix[np.ix_(local[f + f], local[f + f])] for f in (x, y))
                matrix[np.ix_(local[x + y], local[x + y])] = np.sqrt(first * second)
    return Mixing(rows.reshape(len(runs), -1), weights)


def fiducial_level(selection: Selection) -> Array:
    """The fiducial band powers plus their offsets, which must make positive definite matrices."""
    level = selection.fiducial + selection.offset
    if not (selection.errors > 0).all():
        raise not_positive_definite()
    try:
        np.linalg.cholesky(selection.matrices(level))
    except np.linalg.LinAlgError:
        raise InputError(
            "The estimate's fiducial plus its noise is not positive in every selected band, so its covariance "
            "cannot be rescaled. Use form: gaussian, or precompute with a positive fiducial."
        ) from None
    return level


def shifted_bands(selection: Selection, mix: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """The mixed data D and fiducial F, each plus the offset, and that offset.

    The offset is the noise's, and more where D would not be positive definite: each negative
    eigenvalue of F^-1/2 D F^-1/2 is lifted to its absolute value. Nothing is added in other
    directions, so a full-sky likelihood stays exact.
    """
    data, fiducial = mix(selection.data + selection.offset), mix(fiducial_level(selection))
    root = symmetric_function(selection.matrices(fiducial), np.sqrt)
    inverse = np.linalg.inv(root)
    lift = symmetric_function(
        inverse @ selection.matrices(data) @ inverse, lambda x: np.maximum(np.abs(x), _LEAST_RATIO) - x
    )
    extra = selection.elements(root @ lift @ root, np.zeros(len(data)))
    return data + extra, fiducial + extra, mix(selection.offset) + extra
