"""The hybrids of all pairs of channels, and the covariance between them."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from ...arrays import Array
from ...covariance.joint import JointCovariance
from ...covariance.pairs import pair_rows
from ...covariance.propagation import ScaledWeights, cross_covariance
from ...covariance.sampled import SampledCovariance
from ...parallel.sharing import map_over_ranks
from ...spectra.channels import Pair
from ..results import Combination, PairSolution

#: Gives one pair's band powers, and the weights from which their covariance with other pairs follows.
PairSolver = Callable[[Pair], tuple[PairSolution, ScaledWeights]]


def combine_pairs(pairs: Sequence[Pair], solve: PairSolver, joint: JointCovariance | SampledCovariance) -> Combination:
    """Solve each pair from its own statistics, and then find W V W'^T between every two pairs."""
    solutions = {}
    weights = {}
    for pair, result in zip(pairs, map_over_ranks(solve, pairs, "Combining the estimators"), strict=True):
        solutions[pair], weights[pair] = result

    rows = pair_rows({pair: solution.hybrid for pair, solution in solutions.items()})
    size = rows[pairs[-1]].stop
    covariance = np.empty((size, size))
    for pair, solution in solutions.items():
        solution.hybrid.parts.sum(axis=0, out=covariance[rows[pair], rows[pair]])

    def between(two_pairs: tuple[Pair, Pair]) -> Array:
        """Only one block of V, between two components, is held at a time."""
        p, q = two_pairs
        joint.expect(((a, p), (b, q)) for b in weights[q].matrices for a in weights[p].matrices)
        return cross_covariance(weights[p], weights[q], lambda a, b: (joint.block((a, p), (b, q))[0], 1.0))

    off_diagonal = list(combinations(pairs, 2))
    if off_diagonal:
        blocks = map_over_ranks(between, off_diagonal, "Covariance between pairs")
        for (p, q), block in zip(off_diagonal, blocks, strict=True):
            covariance[rows[p], rows[q]] = block
            covariance[rows[q], rows[p]] = block.T
    return Combination(solutions, covariance)
