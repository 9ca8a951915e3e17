"""W V W^T: the covariance of linear combinations of statistics (equations 17 and 45)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array, as_slice
from ..parallel import tiles

Weights = Mapping[str, Array]  # for each component, a matrix from its statistic to band powers
Blocks = Mapping[tuple[str, str], Array]  # (part, rows, rows') for each two components, in one of their orders

LARGE = 800  # rows, above which single precision pays
NEGLIGIBLE = 1e-4  # the norm of what may be left out of weights whose rows have a norm of 1


def matrix_precision(rows: int, allows_single: bool) -> type[np.floating]:
    """Of the work on a matrix that need be good only to 1e-4."""
    return np.float32 if allows_single and rows > LARGE else np.float64


def scaled(matrix: Array, rows: Array, columns: Array, dtype: Any) -> Array:
    """diag(rows) M diag(columns). Entries so small that their products would be subnormal, and slow, become zero."""
    result = np.empty(matrix.shape, dtype)

    def fill(strip: slice) -> None:
        some = matrix[strip] * columns
        some *= rows[strip, None]
        if dtype is np.float32:
            some += 1.0
            some -= 1.0
        result[strip] = some

    tiles.in_strips(fill, matrix.shape)
    return result


class ScaledWeights:
    """Weights scaled to order 1 and cut to the rows that they use. In single precision they are good to 1e-4."""

    def __init__(self, weights: Weights, blocks: Blocks, single: bool) -> None:
        self.dtype = matrix_precision(len(next(iter(weights.values()))), single)
        self.used = {a: as_slice(np.flatnonzero(w.any(axis=0))) for a, w in weights.items() if w.any()}
        self.sigma = {a: np.sqrt(blocks[a, a].diagonal(0, 1, 2).sum(axis=0))[rows] for a, rows in self.used.items()}
        cut = {a: weights[a][:, rows] for a, rows in self.used.items()}
        self.scale = np.sqrt(sum(np.einsum("ij,ij,j->i", w, w, self.sigma[a] ** 2) for a, w in cut.items()))
        self.matrices = {a: scaled(w, 1 / self.scale, self.sigma[a], self.dtype) for a, w in cut.items()}
        for matrix in self.matrices.values() if self.dtype is np.float32 else ():
            tiles.prune(matrix, NEGLIGIBLE)


Lookup = Callable[[str, str], tuple[Array, float] | None]  # V_ab with a factor, or None to leave it out


def _in_own_scales(left: ScaledWeights, right: ScaledWeights, block: Lookup) -> Array:
    """The transpose of `sandwich`, before the weights' scales are put back."""
    total = None
    for b, outer in right.matrices.items():
        inner = None
        for a, matrix in left.matrices.items():
            if (found := block(a, b)) is not None:
                values = found[0][left.used[a]][:, right.used[b]]
                values = scaled(values, found[1] / left.sigma[a], 1 / right.sigma[b], left.dtype)
                inner = tiles.product(matrix, values, inner)
        total = total if inner is None else tiles.product(outer, inner.T, total)
    assert total is not None
    return total


def sandwich(left: ScaledWeights, right: ScaledWeights, block: Lookup) -> Array:
    """sum_ab W_a V_ab W'_b^T."""
    return scaled(_in_own_scales(left, right, block), right.scale, left.scale, np.float64).T


def propagate(weights: ScaledWeights, blocks: Blocks) -> Array:
    """W V W^T for each part, (part, rows, rows)."""
    out = np.empty((len(next(iter(blocks.values()))), len(scale := weights.scale), len(scale)))

    def fill(part: int) -> None:
        halves = {(a, b): (values[part], 0.5 if a == b else 1.0) for (a, b), values in blocks.items()}
        half = _in_own_scales(weights, weights, lambda a, b: halves.get((a, b)))
        tiles.in_strips(
            lambda rows: np.multiply(half[rows] + half[:, rows].T, np.outer(scale[rows], scale), out=out[part, rows]),
            half.shape,
        )

    for part in range(len(out)):
        fill(part)
    return out
