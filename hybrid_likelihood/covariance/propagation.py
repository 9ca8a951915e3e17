"""W V W^T: the covariance of linear combinations of statistics (Efstathiou 2004, equations 17 and 45)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, as_slice
from ..parallel import tiles

#: For each component, the matrix (band powers, rows of its statistic) that takes its statistic to band powers.
Weights = Mapping[str, Array]
#: The covariance (part, rows, rows') between the statistics of every two components, in one of their two orders.
#: The parts are the signal, signal-noise and noise terms, or else there is one part, which is their sum.
Blocks = Mapping[tuple[str, str], Array]
#: Gives the covariance (rows, rows') between two components with a factor on it, or None to leave it out.
BlockLookup = Callable[[str, str], tuple[Array, float] | None]

LARGE = 800  # rows, above which single precision pays
NEGLIGIBLE = 1e-4  # the norm of what may be left out of weights whose rows have a norm of 1


def matrix_precision(nrows: int, allows_single: bool) -> type[np.floating]:
    """The precision for work on a matrix that needs to be good only to 1e-4."""
    return np.float32 if allows_single and nrows > LARGE else np.float64


def scaled(matrix: Array, rows: Array, columns: Array, dtype: Any) -> Array:
    """diag(rows) M diag(columns). Entries so small that their products would be subnormal, and slow, become zero."""
    result = np.empty(matrix.shape, dtype)

    def fill(strip: slice) -> None:
        values = matrix[strip] * columns
        values *= rows[strip, None]
        if dtype is np.float32:  # rounding takes away whatever is far below 1
            values += 1.0
            values -= 1.0
        result[strip] = values

    tiles.in_strips(fill, matrix.shape)
    return result


def total_variances(block: Array) -> Array:
    """The diagonal (rows,) of the sum of the parts of a covariance (part, rows, rows)."""
    return np.asarray(block.diagonal(0, 1, 2).sum(axis=0))


@dataclass(frozen=True, eq=False)
class ScaledWeights:
    """Weights scaled to order 1, and cut to the rows that they use. In single precision they are good to 1e-4.

    The weights on a component are diag(scale) matrices[name] diag(1 / sigma[name]), on its rows `used[name]`.
    """

    matrices: dict[str, Array]
    used: dict[str, Array | slice]
    sigma: dict[str, Array]  # the standard deviations of the rows that are used
    scale: Array  # of each band power
    dtype: type[np.floating]

    @classmethod
    def of(cls, weights: Weights, blocks: Blocks, allows_single: bool) -> "ScaledWeights":
        dtype = matrix_precision(len(next(iter(weights.values()))), allows_single)
        used = {name: as_slice(np.flatnonzero(matrix.any(axis=0))) for name, matrix in weights.items() if matrix.any()}
        sigma = {name: np.sqrt(total_variances(blocks[name, name]))[rows] for name, rows in used.items()}
        cut = {name: weights[name][:, rows] for name, rows in used.items()}
        scale = np.sqrt(sum(np.einsum("ij,ij,j->i", matrix, matrix, sigma[name] ** 2) for name, matrix in cut.items()))
        matrices = {name: scaled(matrix, 1 / scale, sigma[name], dtype) for name, matrix in cut.items()}
        if dtype is np.float32:
            for matrix in matrices.values():
                tiles.prune_in_place(matrix, NEGLIGIBLE)
        return cls(matrices, used, sigma, scale, dtype)

    def unscaled(self, sizes: Mapping[str, int], rows: Array | slice = slice(None)) -> dict[str, Array]:
        """The weights of some band powers themselves, on statistics that have these numbers of rows."""
        scale = self.scale[rows]
        weights = {name: np.zeros((len(scale), size)) for name, size in sizes.items()}
        for name, matrix in self.matrices.items():
            weights[name][:, self.used[name]] = scale[:, None] * matrix[rows] / self.sigma[name]
        return weights


def _scaled_transpose(left: ScaledWeights, right: ScaledWeights, lookup: BlockLookup) -> Array:
    """The transpose of `cross_covariance`, before the scales of the band powers are put back."""
    total = None
    for right_name, right_matrix in right.matrices.items():
        left_product = None
        for left_name, left_matrix in left.matrices.items():
            block_and_factor = lookup(left_name, right_name)
            if block_and_factor is None:
                continue
            block, factor = block_and_factor
            block = block[left.used[left_name]][:, right.used[right_name]]
            block = scaled(block, factor / left.sigma[left_name], 1 / right.sigma[right_name], left.dtype)
            left_product = tiles.product(left_matrix, block, left_product)
        if left_product is not None:
            total = tiles.product(right_matrix, left_product.T, total)
    assert total is not None
    return total


def cross_covariance(left: ScaledWeights, right: ScaledWeights, lookup: BlockLookup) -> Array:
    """sum_ab W_a V_ab W'_b^T: the covariance (left band powers, right band powers) between two sets of band powers."""
    return scaled(_scaled_transpose(left, right, lookup), right.scale, left.scale, np.float64).T


def _propagate_part(weights: ScaledWeights, blocks: Blocks, part: int, out: Array) -> None:
    """Fill `out` with one part of `propagate`."""
    # Each block between two components is held once, so the sum is H + H^T, where H has half of the diagonal blocks.
    halves = {(a, b): (block[part], 0.5 if a == b else 1.0) for (a, b), block in blocks.items()}
    half = _scaled_transpose(weights, weights, lambda a, b: halves.get((a, b)))

    def fill(rows: slice) -> None:
        np.multiply(half[rows] + half[:, rows].T, np.outer(weights.scale[rows], weights.scale), out=out[rows])

    tiles.in_strips(fill, half.shape)


def propagate(weights: ScaledWeights, blocks: Blocks) -> Array:
    """The covariance of band powers, sum_ab W_a V_ab W_b^T (Efstathiou 2004, equations 17 and 45).

    With W = M^-1 on one statistic this is equation 17. With the weights of equation 44 it is the inverse of the
    hybrid's Fisher matrix, equation 45, and unlike that inverse it stays right for weights that are not optimal.

    Parameters
    ----------
    weights : ScaledWeights
        W_a, of shape (n_band_powers, n_rows_a), for each component a.
    blocks : dict of (n_parts, n_rows_a, n_rows_b) arrays
        V_ab, the covariance between the statistics of the components a and b.

    Returns
    -------
    (n_parts, n_band_powers, n_band_powers) array
        Each part of the covariance, in the square of the band powers' unit.
    """
    nparts = len(next(iter(blocks.values())))
    size = len(weights.scale)
    covariance = np.empty((nparts, size, size))
    for part in range(nparts):
        _propagate_part(weights, blocks, part, out=covariance[part])
    return covariance
