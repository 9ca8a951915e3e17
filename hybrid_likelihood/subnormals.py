"""Keeps work in single precision clear of subnormal numbers, which are those below 1.2e-38.

Many processors take a hundred times longer over an operation that meets or makes one, and they hold fewer digits.
They have three causes, and each has its remedy here.

- A symmetry, such as that of a mask about the pole, makes most entries of a matrix zero but for rounding. The product
  of a few such entries is subnormal. `flushed` makes them exactly zero.
- The unit makes all entries small, as with the C_l of shear. `gain` gives a power of two that makes them large.
  Multiplying by it, and dividing the result by it, changes no digit.
- The inverse of a banded matrix falls exponentially away from its diagonal. `add_floor` ends that fall.
"""

from typing import Any

import numpy as np

from .arrays import Array

# In roundings of the largest entry. The 1e4 entries of a row, if all so small, add up to a tenth of one rounding.
_NEGLIGIBLE = 1e-5
# The size that `gain` gives is 2^40, or 1e12. Sums of squares then stay 1e14 times below the overflow, and only an
# entry that is 1e-31 of the largest has a subnormal square.
_LARGE_EXPONENT = 40
# Beside entries of order 1 this is far below the rounding, and yet a product of two such numbers is normal.
_FLOOR = 1e-15
_CACHED = 2**16  # entries that are worked on at a time


def negligible(dtype: Any) -> float:
    """The share of the largest entry below which others do not matter: 1.2e-12 in single precision."""
    return _NEGLIGIBLE * float(np.finfo(dtype).eps)


def _largest(values: Array, axis: int | tuple[int, ...] | None) -> Array:
    """The largest magnitude, with the axes kept. It makes no copy of the values."""
    highest = values.max(axis=axis, keepdims=True, initial=0)
    lowest = values.min(axis=axis, keepdims=True, initial=0)
    return np.asarray(np.maximum(highest, -lowest), float)


def zeroed_below(values: Array, threshold: Array | float, dtype: Any) -> Array:
    """A copy of real values in the precision `dtype`, with zeros for those below a threshold or subnormal."""
    least = np.maximum(threshold, np.finfo(dtype).tiny).astype(values.dtype)
    return np.where(np.abs(values) < least, 0, values).astype(dtype, copy=False)


def flushed(values: Array, dtype: Any, axis: int | tuple[int, ...] | None = None) -> Array:
    """`zeroed_below` a `negligible` share of the largest along `axis`. The entries along it should share one unit."""
    return zeroed_below(values, negligible(dtype) * _largest(values, axis), dtype)


def flush(values: Array, axis: int | tuple[int, ...] | None = None) -> None:
    """`flushed` in place, for a large array whose first axis is among those of `axis`."""
    threshold = np.maximum(negligible(values.dtype) * _largest(values, axis), np.finfo(values.dtype).tiny)
    # Adding this and taking it away rounds to multiples of the threshold, which is quicker than comparing with it.
    offset = (threshold / np.finfo(values.dtype).eps).astype(values.dtype)
    step = max(_CACHED // values[0].size, 1)
    for start in range(0, len(values), step):
        piece = values[start : start + step]
        piece += offset
        piece -= offset


def without_negligible(matrix: Array) -> Array:
    """A matrix of order 1 in single precision, with zeros for the entries that are `negligible` beside 1."""
    return zeroed_below(matrix, negligible(np.float32), np.float32)


def add_floor(matrix: Array) -> None:
    """Prepare a matrix of order 1 to be factorised or solved for, in place. Double precision needs nothing."""
    if matrix.dtype == np.float32:
        matrix += _FLOOR


def gain(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The power of two that brings the largest of some real values to about 1e12.

    It is in double precision, and has the values' shape with a length of 1 along `axis`. Single precision holds it.
    """
    exponent = _LARGE_EXPONENT - np.frexp(_largest(values, axis))[1]
    return np.asarray(np.ldexp(1.0, exponent.clip(max=np.finfo(np.float32).maxexp - 2)))
