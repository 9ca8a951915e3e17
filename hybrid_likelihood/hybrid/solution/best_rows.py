"""Moving rows of the hybrid toward a component that measures them better.

The hybrid's weights are found with more variance than there is, which keeps them stable. In BB that can leave a band
a few percent above the one weight that was made for it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, safe_ratio
from ...covariance.propagation import LARGE, NEGLIGIBLE, Blocks, Weights


class Rows(NamedTuple):
    """One statistic's own estimate of some rows of the hybrid."""

    places: Array  # in the hybrid
    weights: Array
    modelled: Array  # the weights from which the covariance follows


def row_covariance(left: Weights, right: Weights, blocks: Mapping[tuple[str, str], Array]) -> Array:
    """The diagonal of W V W'^T, for blocks that are summed over their parts."""
    total = np.zeros(len(next(iter(left.values()))))
    for (a, b), values in blocks.items():
        for first, second in ((left, right), (right, left))[: 1 + (a != b)]:
            if a in first and b in second:
                total += np.einsum("ij,ij->i", first[a] @ values, second[b])
    return total


def _needed_columns(estimators: Sequence[Weights], blocks: Blocks) -> dict[str, Array]:
    """Of each large statistic, the rows on which some estimators rest but for a negligible part."""
    variances = {a: parts.diagonal(0, 1, 2).sum(axis=0) for (a, b), parts in blocks.items() if a == b}
    sizes = {a: np.zeros(len(own)) for a, own in variances.items()}
    for weights in estimators:
        norms = sum(w**2 @ variances[a] for a, w in weights.items())
        for a, w in weights.items():
            sizes[a] += 1 / norms @ w**2 * variances[a]
    least = {a: NEGLIGIBLE**2 / len(own) if len(own) > LARGE else -1 for a, own in sizes.items()}
    return {a: np.flatnonzero(own > least[a]) for a, own in sizes.items()}


def lean_on_best(weights: Weights, modelled: Weights, candidates: Mapping[str, Rows], blocks: Blocks) -> None:
    """Where a candidate has less variance than the hybrid, replace the row by the best mean of the two."""
    if not candidates:
        return
    places = np.unique(np.concatenate([own.places for own in candidates.values()]))
    estimators = [{a: w[places] for a, w in modelled.items()}, *({a: own.modelled} for a, own in candidates.items())]
    used = _needed_columns(estimators, blocks)
    totals = {(a, b): parts[:, used[a][:, None], used[b]].sum(axis=0) for (a, b), parts in blocks.items()}

    def hybrid_rows(rows: Array) -> Weights:
        return {a: w[np.ix_(rows, used[a])] for a, w in modelled.items()}

    variance = np.zeros(places[-1] + 1)
    variance[places] = row_covariance(ours := hybrid_rows(places), ours, totals)
    for name, own in candidates.items():
        theirs = {name: own.modelled[:, used[name]]}
        hybrid, alone = variance[own.places], row_covariance(theirs, theirs, totals)
        if not (better := alone < hybrid).any():
            continue
        cross = row_covariance(hybrid_rows(own.places), theirs, totals)
        share = safe_ratio(hybrid - cross, hybrid + alone - 2 * cross, 1.0).clip(0, 1) * better
        variance[own.places] = (1 - share) ** 2 * hybrid + 2 * share * (1 - share) * cross + share**2 * alone
        for matrices, rows in ((weights, own.weights), (modelled, own.modelled)):
            for matrix in matrices.values():
                matrix[own.places] *= 1 - share[:, None]
            matrices[name][own.places] += share[:, None] * rows
