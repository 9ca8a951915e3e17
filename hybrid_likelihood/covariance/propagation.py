"""W V W^T: the covariance of linear combinations of statistics (equations 17 and 45)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import tiles
from ..arrays import Array, as_slice

Weights = Mapping[str, Array]  # for each component, a matrix from its statistic to band powers
Blocks = Mapping[tuple[str, str], Array]  # (part, rows, rows') for each two components, in one of their orders

LARGE = 800  # rows, above which single precision pays
NEGLIGIBLE = 1e-4  # the norm of what may be left out of weights whose rows have a norm of 1


def scaled(matrix: Array, rows: Array, columns: Array, dtype: Any) -> Array:
    """diag(rows) M diag(columns). Entries so small that their products would be subnormal, and slow, become zero."""
    out = np.empty(matrix.shape, dtype)
    for start in range(0, len(out), 16):
        some = matrix[start : start + 16] * columns * rows[start : start + 16, None]
        out[start : start + 16] = some + 1.0 - 1.0 if dtype is np.float32 else some
    return out


class ScaledWeights:
    """Weights scaled to order 1 and cut to the rows that they use. In single precision they are good to 1e-4."""

    def __init__(self, weights: Weights, blocks: Blocks, single: bool) -> None:
        self.dtype = np.float32 if single else np.float64
        self.used = {a: as_slice(np.flatnonzero(w.any(axis=0))) for a, w in weights.items() if w.any()}
        self.sigma = {a: np.sqrt(blocks[a, a].diagonal(0, 1, 2).sum(axis=0))[rows] for a, rows in self.used.items()}
        cut = {a: weights[a][:, rows] for a, rows in self.used.items()}
        self.scale = np.sqrt(sum(np.einsum("ij,ij,j->i", w, w, self.sigma[a] ** 2) for a, w in cut.items()))
        self.matrices = {a: scaled(w, 1 / self.scale, self.sigma[a], self.dtype) for a, w in cut.items()}
        for matrix in self.matrices.values() if single else ():
            tiles.prune(matrix, NEGLIGIBLE)


def sandwich(
    left: ScaledWeights, right: ScaledWeights, block: Callable[[str, str], tuple[Array, float] | None]
) -> Array:
    """sum_ab W_a V_ab W'_b^T, where `block` gives V_ab with a factor, or None to leave it out."""
    total = np.zeros((len(left.scale), len(right.scale)), left.dtype)
    for b, outer in right.matrices.items():
        inner = np.zeros((len(left.scale), outer.shape[1]), left.dtype)
        for a, matrix in left.matrices.items():
            if (found := block(a, b)) is not None:
                values = found[0][left.used[a]][:, right.used[b]]
                inner += tiles.product(matrix, scaled(values, found[1] / left.sigma[a], 1 / right.sigma[b], left.dtype))
        total += tiles.product(outer, inner.T).T
    return np.asarray(total * left.scale[:, None] * right.scale)


def propagate(weights: ScaledWeights, blocks: Blocks) -> Array:
    """W V W^T for each part, (part, rows, rows)."""
    out = np.empty((len(next(iter(blocks.values()))), len(weights.scale), len(weights.scale)))
    for part, result in enumerate(out):
        halves = {(a, b): (values[part], 0.5 if a == b else 1.0) for (a, b), values in blocks.items()}
        half = sandwich(weights, weights, lambda a, b, halves=halves: halves.get((a, b)))  # type: ignore[misc]
        np.add(half, half.T, out=result)
    return out
