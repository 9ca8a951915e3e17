"""The hybrid's covariance over all pairs of channels."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ...arrays import Array, end_to_end
from ...covariance.joint import JointCovariance
from ...covariance.propagation import ScaledWeights, sandwich
from ...covariance.sampled import SampledCovariance
from ...parallel.sharing import divided
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from .pair import Solution


def joint_layout(solutions: Mapping[Pair, Solution]) -> Layout:
    """The pairs' layouts end to end."""
    return Layout.joined((one.layout, [f"{p} {kind}" for kind in one.layout.spans]) for p, one in solutions.items())


def pair_rows(solutions: Mapping[Pair, Solution]) -> dict[Pair, slice]:
    return end_to_end({pair: len(one.layout) for pair, one in solutions.items()})


def full_covariance(
    solutions: Mapping[Pair, Solution],
    weights: Mapping[Pair, ScaledWeights],
    joint: JointCovariance | SampledCovariance,
) -> Array:
    """W V W'^T between every two pairs, from one block between two components at a time."""
    rows = pair_rows(solutions)
    out = np.empty((sum(len(one.layout) for one in solutions.values()),) * 2)
    for pair, one in solutions.items():
        one.parts.sum(axis=0, out=out[rows[pair], rows[pair]])

    def between(both: tuple[Pair, Pair]) -> Array:
        p, q = both
        joint.expect(((a, p), (b, q)) for b in weights[q].matrices for a in weights[p].matrices)
        return sandwich(weights[p], weights[q], lambda a, b: (joint.block((a, p), (b, q))[0], 1.0))

    if every := list(combinations(solutions, 2)):
        for (p, q), block in zip(every, divided(between, every, "Covariance between pairs"), strict=True):
            out[rows[p], rows[q]], out[rows[q], rows[p]] = block, block.T
    return out
