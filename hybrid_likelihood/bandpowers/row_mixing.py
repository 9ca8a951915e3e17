"""Matrices that act within small groups of an estimate's rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class MixingStep:
    """A matrix that acts within each of some groups of rows."""

    rows: Array  # (ngroups, size)
    weights: Array  # (size, size) for all the groups, or (ngroups, size, size)


@dataclass(frozen=True, eq=False)
class Mixing:
    """A matrix M on vectors of band powers: its steps, in turn. It leaves the rows of no step as they are."""

    steps: tuple[MixingStep, ...] = ()

    @cached_property
    def inverse(self) -> "Mixing":
        return Mixing(tuple(MixingStep(step.rows, np.linalg.inv(step.weights)) for step in reversed(self.steps)))

    @cached_property
    def transposed(self) -> "Mixing":
        return Mixing(tuple(MixingStep(step.rows, step.weights.swapaxes(-1, -2)) for step in reversed(self.steps)))

    def apply(self, values: Array) -> Array:
        """M times an array, along its first axis."""
        columns = np.array(values, order="C").reshape(len(values), -1)
        for step in self.steps:
            columns[step.rows] = step.weights @ columns[step.rows]
        return columns.reshape(values.shape)

    def propagate(self, covariance: Array) -> Array:
        """M V M^T."""
        return self.apply(self.apply(covariance).T)
