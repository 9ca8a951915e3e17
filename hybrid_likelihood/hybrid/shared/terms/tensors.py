"""From the covariance of the statistics of two terms to that of each estimator's band powers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ....arrays import Array, rows_of_blocks
from ....bandpowers.shared.source_covariance import exchanged_cells, term_pairs
from ....covariance.correction.self_check import SelfCheck
from ..design import Design, SharedEstimator
from .terms import STAND_IN


@dataclass(frozen=True, eq=False)
class TermMoments:
    """The result of the stage "terms".

    Attributes
    ----------
    tensors
        For each of the design's estimators, T^gh for each of `term_pairs`, in the rows of its `rebinning`.
    shifts
        For each component and term, the part of the mean of the term's statistic that the response does not give.
    shift_lmin
        The first multipole of the sky that those parts come from.
    probes, self_check
        Of all the terms together.
    """

    tensors: list[Array]
    shifts: dict[str, dict[int, Array]]
    shift_lmin: int = 0
    probes: int = 0
    self_check: SelfCheck | None = None


def empty_tensors(design: Design, nterms: int) -> list[Array]:
    """Room for `TermMoments.tensors`. The components' own covariances need only single precision."""
    tensors = []
    for number, estimator in enumerate(design.estimators[STAND_IN]):
        size = len(estimator.rebinning.layout)
        tensors.append(np.empty((len(term_pairs(nterms)), size, size), np.float32 if number else np.float64))
    return tensors


def rebinned_weights(estimator: SharedEstimator, weights: Mapping[str, Array]) -> dict[str, Array]:
    """Weights that give an estimator's sub-bands, as weights that give its bands."""
    return {name: estimator.rebinning.matrix @ matrix for name, matrix in weights.items()}


def propagated(weights: Mapping[str, Array], blocks: Mapping[tuple[str, str], Array]) -> Array:
    """W V W^T, for the blocks (rows, rows') of V between components, each in one of its two orders.

    Unlike `covariance.propagation.propagate`, this allows rows with no variance, such as the BB of a term with no B.
    """
    size = len(next(iter(weights.values())))
    half = np.zeros((size, size))
    for (a, b), block in blocks.items():
        if a in weights and b in weights:
            half += (0.5 if a == b else 1.0) * (weights[a] @ block) @ weights[b].T
    return half + half.T


def cell_rows(estimator: SharedEstimator, letters: str) -> Array:
    """For each cell (X, Y, band) of a `SourceCovariance`, the row of the estimator's bands."""
    rebinning = estimator.rebinning
    places = [rebinning.kinds.index(first + second) for first in letters for second in letters]
    return rows_of_blocks(len(rebinning.bands), places)


def in_cells(tensors: Array, estimator: SharedEstimator, letters: str, nterms: int) -> Array:
    """`TermMoments.tensors` of one estimator as `SourceCovariance.tensors`.

    Two sources of one term can be exchanged, so their T is given that symmetry exactly.
    """
    rows = cell_rows(estimator, letters)
    exchanged = exchanged_cells(len(letters), len(estimator.rebinning.bands))
    ordered = tensors[:, rows[:, None], rows]
    for tensor, (g, h) in zip(ordered, term_pairs(nterms), strict=True):
        if g == h:
            tensor[:] = (tensor + tensor[np.ix_(exchanged, exchanged)]) / 2
    return np.asarray(ordered)
