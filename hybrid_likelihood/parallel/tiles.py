"""Large matrices piece by piece: in strips that stay in the cache, and without their tiles of zeros."""

from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np

from ..arrays import Array
from .runtime import in_threads

_STRIP, _STRIPS_IN_TURN = 2**16, 16  # elements in a strip, and the strips that a thread takes at once
_TILE = 64  # rows and columns
_LEAST_TILES, _DENSE = 8, 0.7  # with fewer tiles a side, or a larger share of them filled, one whole product is quicker


def in_strips(job: Callable[[slice], object], shape: tuple[int, ...]) -> None:
    """Run a job on every few rows of a matrix, in threads if it is large."""
    rows = max(_STRIP // max(shape[1], 1), 1)
    starts = range(0, shape[0], rows)

    def some(first: int) -> None:
        for start in starts[first : first + _STRIPS_IN_TURN]:
            job(slice(start, min(start + rows, shape[0])))

    list(in_threads(some, range(0, len(starts), _STRIPS_IN_TURN)))


def _by_tiles(matrix: Array, of_columns: Callable[[Array], Array], joined: np.ufunc) -> Array:
    """A figure for each tile, from one for each of its columns."""
    if matrix.strides[0] < matrix.strides[1]:
        return _by_tiles(matrix.T, of_columns, joined).T
    strips = [of_columns(matrix[start : start + _TILE]) for start in range(0, len(matrix), _TILE)]
    return np.asarray(joined.reduceat(strips, np.arange(0, matrix.shape[1], _TILE), axis=1))


def _filled(matrix: Array) -> Array:
    """Whether each tile holds anything but zeros."""
    return _by_tiles(matrix, lambda strip: (strip != 0).any(axis=0), np.logical_or)


def _runs(filled: Array) -> Iterator[slice]:
    """Of true values."""
    ends = np.flatnonzero(np.diff(filled, prepend=False, append=False)).tolist()
    return map(slice, ends[::2], ends[1::2])


def _elements(tiles: slice) -> slice:
    return slice(_TILE * tiles.start, _TILE * tiles.stop)


def prune(matrix: Array, negligible: float) -> None:
    """Set the smallest tiles to zero, in place, as long as the norm of all that goes stays below `negligible`."""
    squares = _by_tiles(matrix, lambda strip: np.einsum("ij,ij->j", strip, strip).astype(float), np.add)
    order = np.argsort(squares, axis=None)
    dropped = np.zeros(squares.size, bool)
    dropped[order[np.cumsum(squares.ravel()[order]) < negligible**2]] = True
    for k, row in enumerate(dropped.reshape(squares.shape)):
        for columns in _runs(row):
            matrix[_elements(slice(k, k + 1)), _elements(columns)] = 0


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """left @ right, added to any `out`. It is quickest if the left one has most of the tiles of zeros."""
    is_small = min(*left.shape, *right.shape) < _LEAST_TILES * _TILE
    if is_small or (first := _filled(left)).mean() * (second := _filled(right)).mean() > _DENSE:
        return np.asarray(left @ right if out is None else np.add(out, left @ right, out=out))
    out, start = np.zeros((len(left), right.shape[1]), np.result_type(left, right)) if out is None else out, 0
    for _, alike in groupby(first, np.ndarray.tobytes):
        pattern, *others = alike
        rows = _elements(slice(start, start := start + 1 + len(others)))
        for inner in _runs(pattern):
            for columns in map(_elements, _runs(np.asarray(second[inner].any(axis=0)))):
                out[rows, columns] += left[rows, _elements(inner)] @ right[_elements(inner), columns]
    return out
