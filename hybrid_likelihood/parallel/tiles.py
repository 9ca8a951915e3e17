"""Work on large matrices piece by piece: in strips that stay in the processor's cache, or skipping tiles of zeros.

A strip is a few whole rows. A tile is a square block. The matrices between band powers are nearly banded within each
pair of spectra, so most of their tiles are zero or negligible.
"""

from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np

from ..arrays import Array
from .runtime import in_threads

_ELEMENTS_PER_STRIP = 2**16
_STRIPS_PER_TASK = 16  # a thread takes this many strips at a time
_TILE_SIDE = 64
# With fewer tiles along any side, or a larger share of the work left after skipping, one whole product is quicker.
_MIN_TILES_PER_SIDE = 8
_MAX_SHARE_OF_WORK = 0.7


def in_strips(job: Callable[[slice], object], shape: tuple[int, ...]) -> None:
    """Call a job with the slice of each strip of rows of a matrix of this shape. A large matrix is done in threads."""
    n_rows, n_columns = shape[:2]
    rows_per_strip = max(_ELEMENTS_PER_STRIP // max(n_columns, 1), 1)
    strip_starts = range(0, n_rows, rows_per_strip)

    def run_task(first_strip: int) -> None:
        for start in strip_starts[first_strip : first_strip + _STRIPS_PER_TASK]:
            job(slice(start, min(start + rows_per_strip, n_rows)))

    list(in_threads(run_task, range(0, len(strip_starts), _STRIPS_PER_TASK)))


def _reduce_tiles(matrix: Array, reduce_columns: Callable[[Array], Array], combine: np.ufunc) -> Array:
    """Reduce each tile of a matrix to one value, to give (n_tile_rows, n_tile_columns).

    `reduce_columns` takes a row of tiles and returns a value for each column. `combine` joins the values of a tile.
    """
    is_column_major = matrix.strides[0] < matrix.strides[1]
    if is_column_major:
        return _reduce_tiles(matrix.T, reduce_columns, combine).T
    column_values = [reduce_columns(matrix[start : start + _TILE_SIDE]) for start in range(0, len(matrix), _TILE_SIDE)]
    first_columns = np.arange(0, matrix.shape[1], _TILE_SIDE)
    return np.asarray(combine.reduceat(column_values, first_columns, axis=1))


def _filled_tiles(matrix: Array) -> Array:
    """Flag the tiles that hold anything but zeros."""
    return _reduce_tiles(matrix, lambda rows: (rows != 0).any(axis=0), np.logical_or)


def _squared_tile_norms(matrix: Array) -> Array:
    """Sum the squares of the elements of each tile."""
    return _reduce_tiles(matrix, lambda rows: np.einsum("ij,ij->j", rows, rows).astype(float), np.add)


def _flagged_runs(flags: Array) -> Iterator[slice]:
    """Yield a slice for each run of true values in a vector."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    for start, stop in zip(changes[::2], changes[1::2], strict=True):
        yield slice(start, stop)


def _elements(tiles: slice) -> slice:
    """Turn a slice of tiles into the slice of their rows or columns."""
    return slice(_TILE_SIDE * tiles.start, _TILE_SIDE * tiles.stop)


def prune_in_place(matrix: Array, negligible: float) -> None:
    """Set the smallest tiles to zero, in place, while the Frobenius norm of all that goes is below `negligible`."""
    squared_norms = _squared_tile_norms(matrix)
    smallest_first = np.argsort(squared_norms, axis=None)
    cumulative_loss = np.cumsum(squared_norms.ravel()[smallest_first])
    is_dropped = np.zeros(squared_norms.shape, bool)
    is_dropped.flat[smallest_first[cumulative_loss < negligible**2]] = True
    for tile_row, flags in enumerate(is_dropped):
        rows = _elements(slice(tile_row, tile_row + 1))
        for tile_columns in _flagged_runs(flags):
            matrix[rows, _elements(tile_columns)] = 0


def _runs_of_equal_rows(flags: Array) -> Iterator[slice]:
    """Yield a slice for each run of identical rows of a matrix."""
    start = 0
    for _, equal_rows in groupby(flags, key=np.ndarray.tobytes):
        stop = start + len(list(equal_rows))
        yield slice(start, stop)
        start = stop


def _whole_product(left: Array, right: Array, out: Array | None) -> Array:
    if out is None:
        return np.asarray(left @ right)
    out += left @ right
    return out


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Compute left @ right, skipping tiles of zeros. It is quickest if `left` is the matrix with more such tiles.

    If `out` is given, the product is added to it in place, and `out` is returned.
    """
    if min(*left.shape, *right.shape) < _MIN_TILES_PER_SIDE * _TILE_SIDE:
        return _whole_product(left, right, out)
    left_filled = _filled_tiles(left)
    right_filled = _filled_tiles(right)
    if left_filled.mean() * right_filled.mean() > _MAX_SHARE_OF_WORK:
        return _whole_product(left, right, out)

    if out is None:
        out = np.zeros((len(left), right.shape[1]), np.result_type(left, right))
    for tile_rows in _runs_of_equal_rows(left_filled):
        rows = _elements(tile_rows)
        for inner_tiles in _flagged_runs(left_filled[tile_rows.start]):
            inner = _elements(inner_tiles)
            for tile_columns in _flagged_runs(np.asarray(right_filled[inner_tiles].any(axis=0))):
                columns = _elements(tile_columns)
                out[rows, columns] += left[rows, inner] @ right[inner, columns]
    return out
