"""Moving the rows of the hybrid that one component measures better toward that component.

Equation 44 cannot lose to a component, but the hybrid can. Its weights are found with more variance than there is,
which keeps them stable. It also removes all power from above the QML's range by the PCL estimates, however noisy those
are, where the QML's own estimate leaves that power in its windows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, safe_ratio
from ...covariance.propagation import Blocks, ScaledWeights, Weights, total_variances
from ..results import Solution
from .combination import HybridWeights

_LEAST_GAIN = 0.1  # of the tolerance; a smaller gain is not worth finding the hybrid's covariance again


class BetterRows(NamedTuple):
    """The n rows of the hybrid in which one component's own estimate has the smaller error."""

    places: Array  # those rows, (n,)
    variances: Array  # of the component's estimates, (n,)
    unbiased: Weights  # each (n, rows of a statistic)
    modelled: Weights  # the weights from which its covariance follows

    @classmethod
    def of(cls, hybrid: Solution, component: Solution, modelled: ScaledWeights, tolerance: float) -> "BetterRows":
        places = hybrid.layout.locate(component.layout)
        variances = total_variances(component.parts)
        gains = np.sqrt(safe_ratio(total_variances(hybrid.parts)[places], variances)) - 1
        rows = np.flatnonzero(gains > _LEAST_GAIN * tolerance)
        sizes = {name: matrix.shape[1] for name, matrix in component.weights.items()}
        unbiased = {name: matrix[rows] for name, matrix in component.weights.items()}
        return cls(places[rows], variances[rows], unbiased, modelled.unscaled(sizes, rows))


def row_covariance(left: Weights, right: Weights, blocks: Blocks) -> Array:
    """The diagonal of W V W'^T."""
    diagonal = np.zeros(len(next(iter(left.values()))))
    for (a, b), block in blocks.items():
        if a in left and b in right:
            diagonal += np.einsum("pij,ij->i", left[a] @ block, right[b])
        if a != b and a in right and b in left:
            diagonal += np.einsum("pij,ij->i", right[a] @ block, left[b])
    return diagonal


def _blend(places: Array, shares: Array, rows: Weights, out: Weights) -> None:
    """Make the weights `out` take a share of each of their `places` from the `rows` of another estimator."""
    for name, matrix in out.items():
        matrix[places] *= 1 - shares[:, None]
        if name in rows:
            matrix[places] += shares[:, None] * rows[name]


def lean_on_best(weights: HybridWeights, better: Sequence[BetterRows], blocks: Blocks) -> HybridWeights:
    """The weights, with each row that a component measures better replaced by the best mean of the two."""
    unbiased = {name: matrix.copy() for name, matrix in weights.unbiased.items()}
    modelled = {name: matrix.copy() for name, matrix in weights.modelled.items()}
    for component in better:
        hybrid_rows = {name: matrix[component.places] for name, matrix in modelled.items()}
        variances = row_covariance(hybrid_rows, hybrid_rows, blocks)
        cross = row_covariance(hybrid_rows, component.modelled, blocks)
        shares = safe_ratio(variances - cross, variances + component.variances - 2 * cross, 1.0).clip(0, 1)
        _blend(component.places, shares, component.unbiased, out=unbiased)
        _blend(component.places, shares, component.modelled, out=modelled)
    return HybridWeights(unbiased, modelled, weights.boost)
