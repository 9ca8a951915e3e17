"""Mixed bands, which are nearly independent, as the Hamimeche-Lewis transformation assumes.

On a cut sky, deconvolved bands anticorrelate, so each scatters more than its share of the modes implies, and can
fall below zero. Averaging neighbours with the weights V^-1/2 undoes both, and loses nothing, since it is invertible.

A level is a vector of the fiducial plus its offset, which sets the scale of each band's scatter.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..quadratic import not_positive_definite
from ..selection import Selection
from .adjoints import transposed
from .matrices import BandMatrices

MIXED_BANDS = 256  # only the lowest bands are mixed, since the others are nearly Gaussian anyway
_MOST_BANDS_TOGETHER = 128


@dataclass(frozen=True, eq=False)
class MixingStep:
    """A matrix that acts within each of some groups of rows."""

    rows: Array  # (ngroups, size)
    weights: Array  # (size, size) for all the groups, or (ngroups, size, size)


@dataclass(frozen=True, eq=False)
class Mixing:
    """A matrix M on the vectors of a selection: its steps, in turn. It leaves the rows of no step as they are."""

    steps: tuple[MixingStep, ...] = ()

    @cached_property
    def inverse(self) -> "Mixing":
        return Mixing(tuple(MixingStep(step.rows, np.linalg.inv(step.weights)) for step in reversed(self.steps)))

    @cached_property
    def transposed(self) -> "Mixing":
        return Mixing(tuple(MixingStep(step.rows, transposed(step.weights)) for step in reversed(self.steps)))

    def apply(self, values: Array) -> Array:
        """M times an array, along its first axis."""
        columns = np.array(values, order="C").reshape(len(values), -1)
        for step in self.steps:
            columns[step.rows] = step.weights @ columns[step.rows]
        return columns.reshape(values.shape)

    def propagate(self, covariance: Array) -> Array:
        """M V M^T."""
        return self.apply(self.apply(covariance).T)

    def covariance_of(self, selection: Selection, rows: Array) -> Array:
        """M V M^T between a few rows, for the estimate's covariance V."""
        unit_vectors = np.zeros((len(selection.rows), len(rows)))
        unit_vectors[rows, np.arange(len(rows))] = 1
        weights = self.transposed.apply(unit_vectors)
        sources = np.flatnonzero(weights.any(axis=1))
        in_estimate = selection.rows[sources]
        covariance = selection.estimate.covariance[np.ix_(in_estimate, in_estimate)]
        return np.asarray(weights[sources].T @ covariance @ weights[sources])


def _covariance_after_split(selection: Selection, split: Mixing, rows: Array) -> Array:
    """`split.covariance_of` some rows of one run of bands, but much quicker.

    Each step of `split` must have one matrix for each band, and no two steps may share a row.
    """
    sources = rows[:, None]  # the rows that each mixed row is made of, (nrows, nsources)
    weights = np.ones((len(rows), 1))
    for step in split.steps:
        if np.isin(rows[0], step.rows):
            position_in_step = np.empty(len(selection.rows), int)
            position_in_step[step.rows.ravel()] = np.arange(step.rows.size)
            bands, spectra = np.divmod(position_in_step[rows], step.rows.shape[1])
            sources = step.rows[bands]
            weights = step.weights[bands, spectra]

    in_estimate = selection.rows[sources]
    half_mixed = np.empty((len(rows), *sources.shape))
    for row in range(len(rows)):
        covariance = selection.estimate.covariance[np.ix_(in_estimate[row], in_estimate.ravel())]
        half_mixed[row] = (weights[row] @ covariance).reshape(sources.shape)
    return np.asarray(np.einsum("abs,bs->ab", half_mixed, weights))


def _decorrelating_weights(covariance: Array, level: Array) -> Array:
    """The non-negative part of V^-1/2, with its rows scaled so that it maps `level` to itself."""
    sigma = np.sqrt(covariance.diagonal())
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    if not eigenvalues[0] > 0:
        raise not_positive_definite()
    inverse_root = (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T
    weights = np.maximum(inverse_root, 0) / sigma
    return np.asarray(weights * (level / (weights @ level))[:, None])


def _shared_weights(selection: Selection, split: Mixing, level: Array, auto_rows: Array) -> Array:
    """The weights for the mean fractional covariance of some channels' auto-spectra, (nchannels, size) rows."""
    mean_level = np.exp(np.log(level[auto_rows]).mean(axis=0))
    covariances = []
    for rows in auto_rows:
        scale = mean_level / level[rows]
        covariances.append(_covariance_after_split(selection, split, rows) * np.outer(scale, scale))
    return _decorrelating_weights(np.mean(covariances, axis=0), mean_level)


def _steps_of_run(selection: Selection, split: Mixing, level: Array, run: BandMatrices) -> Iterator[MixingStep]:
    """The mixing of a run of bands: of TT, of EE with BB, and of the spectra between two letters."""
    spectra_by_kind: dict[str, list[int]] = {}
    for number in run.inside:
        spectra_by_kind.setdefault(run.spectra[number].common_kind, []).append(number)
    pairs = {kind: [run.spectra[number].pair for number in numbers] for kind, numbers in spectra_by_kind.items()}
    rows = {kind: run.rows[:, numbers].T for kind, numbers in spectra_by_kind.items()}  # each (npairs, nbands)

    groups = [["tt"], ["ee", "bb"]] if pairs.get("ee") == pairs.get("bb") else [["tt"], ["ee"], ["bb"]]
    nbands = len(run.numbers)
    weights_by_letter = {}
    for kinds in groups:
        if kinds[0] not in rows:
            continue
        group_rows = np.hstack([rows[kind] for kind in kinds])
        is_auto = np.array([run.has_one_pair or first == second for first, second in pairs[kinds[0]]])
        weights = _shared_weights(selection, split, level, group_rows[is_auto])
        yield MixingStep(group_rows, weights)
        for position, kind in enumerate(kinds):
            block = slice(position * nbands, (position + 1) * nbands)
            weights_by_letter[kind[0]] = weights[block, block]

    for kind, kind_rows in rows.items():
        if kind[0] != kind[1]:
            yield MixingStep(kind_rows, np.sqrt(weights_by_letter[kind[0]] * weights_by_letter[kind[1]]))


def decorrelating_mixing(selection: Selection, split: Mixing, runs: Sequence[BandMatrices], level: Array) -> Mixing:
    """The mixing of neighbouring bands that nearly decorrelates TT, and EE with BB.

    All pairs of channels share their weights, and a spectrum of two letters takes the geometric mean of theirs. Each
    band's matrix is then a sum of terms K C K^T, so it stays positive definite for every possible theory.

    Parameters
    ----------
    split
        The mixing that comes first, and takes some bands to their common sky.
    runs
        The runs of bands that form matrices after it.
    level : (nrows,) array
        The fiducial plus its offset after it.
    """
    steps: list[MixingStep] = []
    first_unmixed_band = selection.numbers.start + MIXED_BANDS
    for run in runs:
        mixed_numbers = np.arange(run.numbers.start, min(run.numbers.stop, first_unmixed_band))
        if not mixed_numbers.size:
            continue
        for numbers in np.array_split(mixed_numbers, math.ceil(len(mixed_numbers) / _MOST_BANDS_TOGETHER)):
            steps += _steps_of_run(selection, split, level, run.part(range(numbers[0], numbers[-1] + 1)))
    return Mixing(tuple(steps))
