"""The array type of the annotations, and small helpers for indexing and dense linear algebra."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Key = TypeVar("Key")


def symmetric_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of symmetric matrices: U D U^T becomes U f(D) U^T.

    Parameters
    ----------
    matrices : (..., n, n) array
        A stack of symmetric matrices.
    function : callable
        Acts on each element of an array, as `numpy.sqrt` does.

    Returns
    -------
    (..., n, n) array
    """
    if matrices.shape[-1] == 1:
        return function(matrices)
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return (eigenvectors * function(eigenvalues)[..., None, :]) @ eigenvectors.swapaxes(-1, -2)


def semidefinite_cholesky(matrices: Array) -> Array:
    """Find the Cholesky factors of covariance matrices that may be singular, which LAPACK would refuse.

    Parameters
    ----------
    matrices : (..., n, n) array
        A stack of positive semi-definite matrices C.

    Returns
    -------
    (..., n, n) array
        Lower triangular matrices L with L L^T = C. A column whose pivot is zero is zero.
    """
    root = np.zeros_like(matrices)
    unexplained_variance = np.diagonal(matrices, axis1=-2, axis2=-1).clip(min=0)
    for column in range(matrices.shape[-1]):
        explained = np.einsum("...ik,...k->...i", root[..., column:, :column], root[..., column, :column])
        residual = matrices[..., column:, column] - explained
        pivot = np.sqrt(np.maximum(residual[..., :1], 0))
        # Where the pivot is only a rounding error, a row must still not take more than its own variance.
        bound = np.sqrt(unexplained_variance[..., column:])
        root[..., column:, column] = safe_ratio(residual, pivot).clip(-bound, bound)
        unexplained_variance = (unexplained_variance - root[..., column] ** 2).clip(min=0)
    return root


def complex_type(dtype: Any) -> np.dtype[Any]:
    """Return the complex type that has the precision of `dtype`: complex64 for float32, for example."""
    return np.result_type(np.dtype(dtype), np.complex64)


def safe_ratio(top: Array, bottom: Array | float, otherwise: float = 0.0) -> Array:
    """Return top / bottom, with the value `otherwise` wherever `bottom` is zero."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    ratio = np.full(shape, otherwise)
    return np.divide(top, bottom, out=ratio, where=bottom != 0)


def resized(values: Array, length: int) -> Array:
    """Return a copy of an array that is cut, or padded with zeros, to `length` along its last axis."""
    copy = np.zeros((*values.shape[:-1], length), values.dtype)
    common_length = min(length, values.shape[-1])
    copy[..., :common_length] = values[..., :common_length]
    return copy


def correlation(covariance: Array) -> Array:
    """Return the correlation matrix V_ij / sqrt(V_ii V_jj) of a covariance matrix V."""
    sigma = np.sqrt(np.diag(covariance))
    return covariance / sigma[:, None] / sigma


def rows_of_blocks(count: int, blocks: Array | list[int]) -> Array:
    """Return the indices of all the rows of some blocks, in the order given, where each block has `count` rows.

    For example, blocks 2 and 0 of two rows each are [4, 5, 0, 1].
    """
    return np.ravel(count * np.asarray(blocks)[:, None] + np.arange(count))


def block_rows(count: int, numbers: Array, nblocks: int) -> Array:
    """Return the indices of the rows `numbers` within each of `nblocks` consecutive blocks of `count` rows.

    For example, rows 0 and 1 of two blocks of ten rows are [0, 1, 10, 11].
    """
    block_starts = count * np.arange(nblocks)
    return np.add.outer(block_starts, numbers).ravel()


def consecutive_slices(lengths: Mapping[Key, int]) -> dict[Key, slice]:
    """Lay pieces of the given lengths one after another, and return the slice that each piece fills."""
    slices = {}
    start = 0
    for key, length in lengths.items():
        stop = start + int(length)
        slices[key] = slice(start, stop)
        start = stop
    return slices


def as_slice(numbers: Array) -> Array | slice:
    """Turn rising indices into a slice if they have no gaps, so that indexing with them copies nothing."""
    if len(numbers) > 0 and numbers[-1] - numbers[0] + 1 == len(numbers):
        return slice(numbers[0], numbers[-1] + 1)
    return numbers


def submatrix(matrix: Array, rows: Array) -> Array:
    """Select some rising rows, and the same columns, of an array (..., n, n). The result may be a view."""
    index = as_slice(rows)
    if isinstance(index, slice):
        return matrix[..., index, index]
    return matrix[..., rows[:, None], rows]


def take_columns(matrix: Array, numbers: Array) -> Array:
    """Select some rising indices along the last axis. The result may be a view."""
    index = as_slice(numbers)
    if isinstance(index, slice):
        return matrix[..., index]
    return matrix.take(numbers, axis=-1)


def cubic_interpolation(knots: Array, points: Array) -> Any:
    """Build the matrix that interpolates by Lagrange's cubic through the four knots nearest to each point.

    Parameters
    ----------
    knots : (n_knots,) array
        At least four rising positions at which a function is known.
    points : (n_points,) array
        The positions at which the function is wanted.

    Returns
    -------
    (n_points, n_knots) scipy.sparse.csr_array
        Multiply the values at the knots by this matrix to get the values at the points.
    """
    import scipy.sparse

    first_knot = np.clip(np.searchsorted(knots, points) - 2, 0, len(knots) - 4)
    columns = first_knot[:, None] + np.arange(4)
    positions = knots[columns].astype(float)
    weights = np.ones(columns.shape)
    for knot in range(4):
        for other in range(4):
            if other != knot:
                weights[:, knot] *= (points - positions[:, other]) / (positions[:, knot] - positions[:, other])
    row_starts = np.arange(0, columns.size + 1, 4)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape=(len(points), len(knots)))
