"""Moving rows of the hybrid toward a component that measures them better.

The hybrid's weights are found with more variance than there is, which keeps them stable. In BB that can leave a band
a few percent above the one weight that was made for it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, safe_ratio
from ...covariance.propagation import LARGE, NEGLIGIBLE, Blocks, Weights, total_variances
from .combination import HybridWeights


class Candidate(NamedTuple):
    """One component's own estimate of n rows of the hybrid."""

    places: Array  # those rows, (n,)
    unbiased: Array  # its weights, (n, rows of its statistic)
    modelled: Array  # the weights from which its covariance follows


def row_covariance(left: Weights, right: Weights, totals: Mapping[tuple[str, str], Array]) -> Array:
    """The diagonal of W V W'^T, given the blocks (rows, rows') of V, each in one of its two orders."""
    diagonal = np.zeros(len(next(iter(left.values()))))
    for (a, b), block in totals.items():
        if a in left and b in right:
            diagonal += np.einsum("ij,ij->i", left[a] @ block, right[b])
        if a != b and a in right and b in left:
            diagonal += np.einsum("ij,ij->i", right[a] @ block, left[b])
    return diagonal


def _needed_rows(estimators: Sequence[Weights], blocks: Blocks) -> dict[str, Array]:
    """The rows of each statistic that some estimators rest on. A large statistic drops those that are negligible."""
    variances = {a: total_variances(block) for (a, b), block in blocks.items() if a == b}
    importance = {name: np.zeros(len(variance)) for name, variance in variances.items()}
    for weights in estimators:
        norms = sum(matrix**2 @ variances[name] for name, matrix in weights.items())
        for name, matrix in weights.items():
            importance[name] += 1 / norms @ matrix**2 * variances[name]

    needed = {}
    for name, shares in importance.items():
        is_large = len(shares) > LARGE
        needed[name] = np.flatnonzero(shares > NEGLIGIBLE**2 / len(shares)) if is_large else np.arange(len(shares))
    return needed


def _blended(weights: Weights, name: str, places: Array, rows: Array, share: Array) -> dict[str, Array]:
    """Weights that take a `share` of each of their `places` from the `rows` of one component."""
    blended = {other: matrix.copy(order="K") for other, matrix in weights.items()}
    for matrix in blended.values():
        matrix[places] *= 1 - share[:, None]
    blended[name][places] += share[:, None] * rows
    return blended


def lean_on_best(weights: HybridWeights, candidates: Mapping[str, Candidate], blocks: Blocks) -> HybridWeights:
    """The weights, with each row in which a candidate has less variance replaced by the best mean of the two."""
    if not candidates:
        return weights
    places = np.unique(np.concatenate([candidate.places for candidate in candidates.values()]))
    estimators = [{name: matrix[places] for name, matrix in weights.modelled.items()}]
    estimators += [{name: candidate.modelled} for name, candidate in candidates.items()]
    needed = _needed_rows(estimators, blocks)
    totals = {(a, b): block[:, needed[a][:, None], needed[b]].sum(axis=0) for (a, b), block in blocks.items()}

    def needed_part(matrices: Weights, rows: Array) -> Weights:
        return {name: matrix[np.ix_(rows, needed[name])] for name, matrix in matrices.items()}

    hybrid_rows = needed_part(weights.modelled, places)
    variances = np.zeros(places[-1] + 1)
    variances[places] = row_covariance(hybrid_rows, hybrid_rows, totals)
    for name, candidate in candidates.items():
        candidate_rows = {name: candidate.modelled[:, needed[name]]}
        hybrid_variance = variances[candidate.places]
        candidate_variance = row_covariance(candidate_rows, candidate_rows, totals)
        is_better = candidate_variance < hybrid_variance
        if not is_better.any():
            continue
        cross = row_covariance(needed_part(weights.modelled, candidate.places), candidate_rows, totals)
        best_share = safe_ratio(hybrid_variance - cross, hybrid_variance + candidate_variance - 2 * cross, 1.0)
        share = np.where(is_better, best_share.clip(0, 1), 0)
        variances[candidate.places] = (
            (1 - share) ** 2 * hybrid_variance + 2 * share * (1 - share) * cross + share**2 * candidate_variance
        )
        unbiased = _blended(weights.unbiased, name, candidate.places, candidate.unbiased, share)
        weights = replace(weights, unbiased=unbiased)
        modelled = _blended(weights.modelled, name, candidate.places, candidate.modelled, share)
        weights = replace(weights, modelled=modelled)
    return weights
