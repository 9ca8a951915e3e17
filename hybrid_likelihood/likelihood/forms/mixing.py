"""Mixed bands, which are nearly independent, as the Hamimeche-Lewis transformation assumes.

On a cut sky, deconvolved bands anticorrelate, so each scatters more than its share of the modes implies, and can
fall below zero. Averaging neighbours with the weights V^-1/2 undoes both, and loses nothing, since it is invertible.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ..quadratic import not_positive_definite
from ..selection import Selection
from .matrices import BandMatrices

_RUN, MIXED = 128, 256  # bands mix within runs of at most 128; past the first 256 they are nearly Gaussian anyway


@dataclass(frozen=True, eq=False)
class Step:
    """A matrix on each of some groups of rows."""

    rows: Array  # (ngroups, size)
    weights: Array  # (size, size) for all the groups, or (ngroups, size, size)


@dataclass(frozen=True, eq=False)
class Mixing:
    """A matrix M on the vectors of a selection: its steps, in turn. It leaves other rows as they are."""

    steps: tuple[Step, ...] = ()

    @cached_property
    def inverse(self) -> "Mixing":
        return Mixing(tuple(Step(step.rows, np.linalg.inv(step.weights)) for step in reversed(self.steps)))

    @cached_property
    def transposed(self) -> "Mixing":
        return Mixing(tuple(Step(step.rows, step.weights.swapaxes(-1, -2)) for step in reversed(self.steps)))

    def apply(self, values: Array) -> Array:
        """M times an array, along its first axis."""
        out = np.array(values, order="C").reshape(len(values), -1)
        for step in self.steps:
            out[step.rows] = step.weights @ out[step.rows]
        return out.reshape(values.shape)

    def propagate(self, covariance: Array) -> Array:
        """M V M^T."""
        return self.apply(self.apply(covariance).T)

    def between(self, selection: Selection, rows: Array) -> Array:
        """M V M^T between a few rows."""
        columns = self.transposed.apply(1.0 * (np.arange(len(selection.rows))[:, None] == rows))
        used = np.flatnonzero(columns.any(axis=1))
        own = selection.estimate.covariance[np.ix_(selection.rows[used], selection.rows[used])]
        return np.asarray(columns[used].T @ own @ columns[used])

    def block(self, selection: Selection, rows: Array) -> Array:
        """M V M^T between some rows, if the steps have one matrix for each band and act on separate rows."""
        sources, weights = rows[:, None], np.ones((len(rows), 1))
        for step in self.steps:
            if np.isin(rows[0], step.rows):
                place = np.empty(len(selection.rows), int)
                place[step.rows.ravel()] = np.arange(step.rows.size)
                group, number = np.divmod(place[rows], step.rows.shape[1])
                sources, weights = step.rows[group], step.weights[group, number]
        chosen = selection.rows[sources]
        left = np.array(
            [
                own @ selection.estimate.covariance[np.ix_(a, chosen.ravel())]
                for own, a in zip(weights, chosen, strict=True)
            ]
        )
        return np.asarray(np.einsum("abs,bs->ab", left.reshape(len(rows), *weights.shape), weights))


def _decorrelating_weights(covariance: Array, level: Array) -> Array:
    """The non-negative part of V^-1/2 in units of `level`, with rows scaled so that it maps `level` to itself."""
    sigma = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    if not values[0] > 0:
        raise not_positive_definite()
    weights = np.maximum((vectors / np.sqrt(values)) @ vectors.T, 0) / sigma
    return np.asarray(weights * (level / (weights @ level))[:, None])


def _shared_weights(selection: Selection, earlier: Mixing, level: Array, autos: Array) -> Array:
    """The weights for the mean fractional covariance of the channels' auto-spectra, whose rows are `autos`."""
    mean = np.exp(np.log(level[autos]).mean(axis=0))
    blocks = [earlier.block(selection, rows) for rows in autos]
    scaled = [block * np.outer(ratio, ratio) for block, ratio in zip(blocks, mean / level[autos], strict=True)]
    return _decorrelating_weights(np.mean(scaled, axis=0), mean)


def _steps(selection: Selection, earlier: Mixing, level: Array, run: BandMatrices, bands: Array) -> Iterator[Step]:
    """The mixing of some bands of a run: of TT, of EE with BB, and of the spectra between two letters."""
    own: dict[str, list[int]] = {}
    for s in run.inside:
        own.setdefault(run.spectra[s].common_kind, []).append(s)
    pairs = {kind: [run.spectra[s].pair for s in numbers] for kind, numbers in own.items()}
    rows = {kind: run.rows[bands][:, numbers].T for kind, numbers in own.items()}
    groups = [["tt"], ["ee", "bb"]] if pairs.get("ee") == pairs.get("bb") else [["tt"], ["ee"], ["bb"]]
    kernels = {}
    for group in (group for group in groups if group[0] in own):
        together = np.hstack([rows[kind] for kind in group])
        is_auto = np.array([run.has_one_pair or first == second for first, second in pairs[group[0]]])
        weights = _shared_weights(selection, earlier, level, together[is_auto])
        yield Step(together, weights)
        for k, kind in enumerate(group):
            part = slice(k * len(bands), (k + 1) * len(bands))
            kernels[kind[0]] = weights[part, part]
    for kind in own:
        if kind[0] != kind[1]:
            yield Step(rows[kind], np.sqrt(kernels[kind[0]] * kernels[kind[1]]))


def decorrelating_mixing(selection: Selection, earlier: Mixing, runs: Sequence[BandMatrices], level: Array) -> Mixing:
    """The mixing that nearly decorrelates TT, and EE with BB, after an `earlier` one and given their `level`.

    All pairs of channels share their weights, and a spectrum of two letters takes the geometric mean of theirs. Each
    band's matrix is then a sum of terms K C K^T, so it stays positive definite for every possible theory.
    """
    steps: list[Step] = []
    for run in runs:
        count = min(run.numbers.stop, selection.numbers.start + MIXED) - run.numbers.start
        for bands in np.array_split(np.arange(count), -(-count // _RUN)) if count > 0 else ():
            steps += _steps(selection, earlier, level, run, bands)
    return Mixing(tuple(steps))
