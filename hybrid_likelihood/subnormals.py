"""Keeps work in single precision clear of subnormal numbers, which are those below 1.2e-38.

Many processors take a hundred times longer over an operation that meets or makes a subnormal number, and such numbers
hold fewer digits. They have three causes, and each has its remedy here.

- A symmetry, such as that of a mask about the pole, makes most entries of a matrix zero but for rounding. The product
  of a few such entries is subnormal. `flush_to_zero` makes them exactly zero.
- The unit makes all entries small, as with the C_l of shear. `gain` gives a power of two that makes them large.
  Multiplying by the gain, and dividing the result by it, changes no digit.
- The inverse of a banded matrix falls exponentially away from its diagonal. `add_floor_in_place` ends that fall.
"""

from typing import Any, TypeAlias

import numpy as np

from .arrays import Array

Axis: TypeAlias = int | tuple[int, ...] | None

# An entry is negligible below this share of the rounding error of the largest entry. The 1e4 entries of a row, if all
# are so small, add up to a tenth of one rounding error.
_NEGLIGIBLE_ROUNDINGS = 1e-5
# `gain` brings the largest entry to 2^40, or 1e12. Sums of squares then stay 1e14 times below the overflow, and only an
# entry that is 1e-31 of the largest has a subnormal square.
_LARGE_EXPONENT = 40
# Beside entries of order 1 this is far below the rounding, and yet a product of two such numbers is normal.
_FLOOR = 1e-15
# `flush_to_zero_in_place` works on this many entries at a time, so that they stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**16


def negligible(dtype: Any) -> float:
    """Return the share of the largest entry below which other entries do not matter: 1.2e-12 in single precision."""
    return _NEGLIGIBLE_ROUNDINGS * float(np.finfo(dtype).eps)


def _largest_magnitude(values: Array, axis: Axis) -> Array:
    """Find max |values| along `axis`, which keeps a length of 1. Unlike `numpy.abs`, this makes no copy."""
    highest = values.max(axis=axis, keepdims=True, initial=0)
    lowest = values.min(axis=axis, keepdims=True, initial=0)
    return np.asarray(np.maximum(highest, -lowest), float)


def zeroed_below(values: Array, threshold: Array | float, dtype: Any) -> Array:
    """Copy real values to the precision `dtype`, with zeros for those that are below a threshold or subnormal."""
    smallest_normal = np.finfo(dtype).tiny
    cutoff = np.maximum(threshold, smallest_normal).astype(values.dtype)
    return np.where(np.abs(values) < cutoff, 0, values).astype(dtype, copy=False)


def flush_to_zero(values: Array, dtype: Any, axis: Axis = None) -> Array:
    """Copy real values to the precision `dtype`, with zeros for those that are `negligible` beside the largest.

    The largest value is sought along `axis`, so the entries along that axis should share one unit.
    """
    threshold = negligible(dtype) * _largest_magnitude(values, axis)
    return zeroed_below(values, threshold, dtype)


def flush_to_zero_in_place(values: Array, axis: Axis = None) -> None:
    """Set the negligible entries of a large array to zero, where the copy of `flush_to_zero` would cost too much.

    The largest value is sought along `axis`, which must include the first axis.
    """
    limits = np.finfo(values.dtype)
    threshold = np.maximum(negligible(values.dtype) * _largest_magnitude(values, axis), limits.tiny)
    # Adding this and taking it away rounds to multiples of the threshold, which is quicker than comparing with it.
    offset = (threshold / limits.eps).astype(values.dtype)
    rows_at_once = max(_ENTRIES_AT_ONCE // values[0].size, 1)
    for start in range(0, len(values), rows_at_once):
        rows = values[start : start + rows_at_once]
        rows += offset
        rows -= offset


def without_negligible(matrix: Array) -> Array:
    """Copy a matrix of order 1 to single precision, with zeros for the entries that are `negligible` beside 1."""
    return zeroed_below(matrix, negligible(np.float32), np.float32)


def add_floor_in_place(matrix: Array) -> None:
    """Add a tiny constant, in place, to a matrix of order 1 that is about to be factorised or solved for.

    A matrix in double precision needs no floor, and is left as it is.
    """
    if matrix.dtype == np.float32:
        matrix += _FLOOR


def gain(values: Array, axis: Axis = None) -> Array:
    """Find the power of two that brings the largest of some real values to about 1e12.

    The result is in double precision, but is small enough for single precision to hold. It has the shape of the
    values, with a length of 1 along `axis`.
    """
    _, largest_exponent = np.frexp(_largest_magnitude(values, axis))
    exponent = np.minimum(_LARGE_EXPONENT - largest_exponent, np.finfo(np.float32).maxexp - 2)
    return np.asarray(np.ldexp(1.0, exponent))
