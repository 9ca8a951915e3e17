"""Moving rows of the hybrid toward a component that measures them better.

The hybrid's weights are found with more variance than there is, which keeps them stable. In BB that can leave a band
a few percent above the one weight that was made for it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array, safe_ratio
from ..covariance.propagation import Blocks, Weights


class Rows(NamedTuple):
    """One statistic's own estimate of some rows of the hybrid."""

    places: Array  # in the hybrid
    weights: Array
    modelled: Array  # the weights from which the covariance follows


def row_covariance(left: Weights, right: Weights, blocks: Blocks) -> Array:
    """The diagonal of W V W'^T."""
    total = np.zeros(len(next(iter(left.values()))))
    for (a, b), parts in blocks.items():
        for first, second in ((left, right), (right, left))[: 1 + (a != b)]:
            if a in first and b in second:
                total += np.einsum("pij,ij->i", first[a] @ parts, second[b])
    return total


def lean_on_best(weights: Weights, modelled: Weights, candidates: Mapping[str, Rows], blocks: Blocks) -> None:
    """Where a candidate has less variance than the hybrid, replace the row by the best mean of the two."""
    for name, own in candidates.items():
        ours, theirs = {a: w[own.places] for a, w in modelled.items()}, {name: own.modelled}
        hybrid, alone = row_covariance(ours, ours, blocks), row_covariance(theirs, theirs, blocks)
        if not (better := alone < hybrid).any():
            continue
        cross = row_covariance(ours, theirs, blocks)
        share = (safe_ratio(hybrid - cross, hybrid + alone - 2 * cross, 1.0).clip(0, 1) * better)[:, None]
        for matrices, rows in ((weights, own.weights), (modelled, own.modelled)):
            for matrix in matrices.values():
                matrix[own.places] *= 1 - share
            matrices[name][own.places] += share * rows
