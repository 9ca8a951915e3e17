"""The hybrid's covariance over all pairs of channels."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, submatrix
from ..covariance.joint import JointCovariance
from ..covariance.propagation import ScaledWeights, sandwich
from ..errors import InputError
from ..model.bands import Bands
from ..model.channels import Pair
from ..model.layout import Layout
from ..runtime import track
from .solution import Solution

JOIN_WIDTH = 16  # below the exact range's end by this much, the hybrid owes nothing to the analytic covariance
_MOST_REPAIR = 0.1


def joint_layout(solutions: Mapping[Pair, Solution]) -> Layout:
    """The pairs' layouts end to end."""
    bands = Bands(np.unique(np.concatenate([one.layout.bands.edges for one in solutions.values()])))
    spans: dict[str, range] = {}
    for pair, one in solutions.items():
        first = int(np.searchsorted(bands.edges, one.layout.bands.edges[0]))
        spans |= {f"{pair} {kind}": range(first, first + len(span)) for kind, span in one.layout.spans.items()}
    return Layout(bands, spans)


def pair_rows(solutions: Mapping[Pair, Solution]) -> dict[Pair, slice]:
    ends = np.cumsum([0, *(len(one.layout) for one in solutions.values())]).tolist()
    return {pair: slice(ends[k], ends[k + 1]) for k, pair in enumerate(solutions)}


def full_covariance(
    solutions: Mapping[Pair, Solution], weights: Mapping[Pair, ScaledWeights], joint: JointCovariance
) -> Array:
    """W V W'^T between every two pairs, from one block between two components at a time."""
    rows = pair_rows(solutions)
    out = np.empty((sum(len(one.layout) for one in solutions.values()),) * 2)
    for pair, one in solutions.items():
        one.parts.sum(axis=0, out=out[rows[pair], rows[pair]])
    for p, q in track(list(combinations(solutions, 2)), "Covariance between pairs") if len(solutions) > 1 else ():
        block = sandwich(weights[p], weights[q], lambda a, b, p=p, q=q: (joint.block((a, p), (b, q))[0], 1.0))  # type: ignore[misc]
        out[rows[p], rows[q]], out[rows[q], rows[p]] = block, block.T
    return out


def join_repair(covariance: Array, layout: Layout, exact_lmax: int) -> Array:
    """The share of each row's variance to add, so that a covariance over pairs is safely positive definite.

    Differences of channels have so little variance that the step from the exact to the analytic covariance can leave
    them less than none. Twice the least amount that mends this is added, around that step alone.
    """
    first, last = layout.bands.first[layout.band], layout.bands.last[layout.band]
    rows = np.flatnonzero(first <= 4 * exact_lmax)
    near = (last > exact_lmax - JOIN_WIDTH) / np.maximum(first / exact_lmax, 1) ** 4
    matrix = correlation(submatrix(covariance, rows))
    for share in [0.0, *np.geomspace(1e-8, _MOST_REPAIR / 2, 23)] if len(rows) else [0.0]:
        if not scipy.linalg.lapack.dpotrf(matrix + np.diag(share * near[rows]), lower=True)[1]:
            return np.asarray(2 * share * near)
    raise InputError(
        f"The covariance between pairs of channels is not positive definite around l = {exact_lmax}, where its exact "
        "and analytic parts meet. Raise 'qml.lmax', use wider 'bins', or drop pairs or spectra under 'ranges'."
    )
