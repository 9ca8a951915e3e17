"""Products of matrices that are zero in large blocks, as those between unlike spectra are."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from .arrays import Array

_TILE = 64  # rows and columns
_LEAST_TILES, _DENSE = 8, 0.7  # with fewer tiles a side, or a larger share of them filled, one whole product is quicker


def _tile_squares(matrix: Array) -> Array:
    """The sum of the squares in each tile."""
    if matrix.strides[0] < matrix.strides[1]:
        return _tile_squares(matrix.T).T
    strips = (matrix[start : start + _TILE] for start in range(0, len(matrix), _TILE))
    squares = np.array([np.einsum("ij,ij->j", strip, strip) for strip in strips], float)
    return np.add.reduceat(squares, np.arange(0, matrix.shape[1], _TILE), axis=1)


def _filled(matrix: Array) -> Array:
    """Whether each tile holds anything but zeros."""
    if matrix.strides[0] < matrix.strides[1]:
        return _filled(matrix.T).T
    strips = [matrix[start : start + _TILE].any(axis=0) for start in range(0, len(matrix), _TILE)]
    return np.logical_or.reduceat(strips, np.arange(0, matrix.shape[1], _TILE), axis=1)


def _runs(filled: Array) -> Iterator[slice]:
    """Of true values."""
    ends = np.flatnonzero(np.diff(filled, prepend=False, append=False)).tolist()
    return map(slice, ends[::2], ends[1::2])


def _elements(tiles: slice) -> slice:
    return slice(_TILE * tiles.start, _TILE * tiles.stop)


def prune(matrix: Array, negligible: float) -> None:
    """Set the smallest tiles to zero, in place, as long as the norm of all that goes stays below `negligible`."""
    squares = _tile_squares(matrix)
    order = np.argsort(squares, axis=None)
    dropped = np.zeros(squares.size, bool)
    dropped[order[np.cumsum(squares.ravel()[order]) < negligible**2]] = True
    for k, row in enumerate(dropped.reshape(squares.shape)):
        for columns in _runs(row):
            matrix[_elements(slice(k, k + 1)), _elements(columns)] = 0


def product(left: Array, right: Array) -> Array:
    """left @ right, without the tiles of zeros. It is quickest if the left one has most of those."""
    if min(*left.shape, *right.shape) < _LEAST_TILES * _TILE:
        return np.asarray(left @ right)
    first, second = _filled(left), _filled(right)
    if first.mean() * second.mean() > _DENSE:
        return np.asarray(left @ right)
    out, start = np.zeros((len(left), right.shape[1]), np.result_type(left, right)), 0
    for _, alike in groupby(first, np.ndarray.tobytes):
        pattern, *others = alike
        rows = _elements(slice(start, start := start + 1 + len(others)))
        for inner in _runs(pattern):
            for columns in map(_elements, _runs(np.asarray(second[inner].any(axis=0)))):
                out[rows, columns] += left[rows, _elements(inner)] @ right[_elements(inner), columns]
    return out
