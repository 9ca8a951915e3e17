"""The rules of `select` and `drop_missing`, applied to a column of a catalogue."""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...io.cells import holds_text, is_missing, parse_number

_BOOLEANS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


def missing_cells(column: np.ma.MaskedArray) -> Array:
    """Which cells are blank, NaN or a usual word for a blank."""
    if holds_text(column):
        return np.ma.getmaskarray(column) | np.array([is_missing(cell) for cell in column.data], bool)
    return np.ma.getmaskarray(column)


def _exact_numbers(column: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """A column of text as Python's numbers, which compare exactly. Cells that hold none are masked."""
    numbers = [_BOOLEANS.get(cell.lower(), parse_number(cell)) for cell in column.data]
    is_unreadable = np.array([number is None or math.isnan(number) for number in numbers], bool)
    values = np.where(is_unreadable, 0, np.array(numbers, object))
    return np.ma.MaskedArray(values, np.ma.getmaskarray(column) | is_unreadable)


def _in_range(values: Array, low: float, high: float) -> Array:
    if values.dtype.kind in "iu":  # beside a float, NumPy would round integers above 2^53
        low, high = (math.ceil(end) if math.isfinite(end) else end for end in (low, high))
    elif values.dtype.kind == "f":
        values = values.astype(float)
    return np.asarray((values >= low) & (values < high), bool)


def apply_rule(column: np.ma.MaskedArray, rule: Any) -> tuple[Array, Array]:
    """Which rows a rule cuts, and which it cannot judge because their cell is blank or unreadable.

    The rule is a number or a word to keep, a list of words, or a tuple (low, high) that keeps low <= value < high.
    """
    if isinstance(rule, str | list):
        words = {rule} if isinstance(rule, str) else set(rule)
        wanted = words if holds_text(column) else {parse_number(word) for word in words}  # a CSV's "01" is read as 1
        is_kept = np.array([cell in wanted for cell in column.data.tolist()], bool)
    else:
        column = _exact_numbers(column) if holds_text(column) else column
        values = column.data.astype(np.uint8) if column.dtype.kind == "b" else column.data
        if isinstance(rule, tuple):
            is_kept = _in_range(values, *rule)
        else:
            is_kept = np.asarray(values == (int(rule) if float(rule).is_integer() else rule), bool)
    is_unreadable = np.ma.getmaskarray(column)
    return ~is_kept & ~is_unreadable, is_unreadable
