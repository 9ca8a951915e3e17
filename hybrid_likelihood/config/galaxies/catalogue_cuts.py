"""The rules of `select` and `drop_missing`, applied to a column of a catalogue."""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...io.cells import holds_text, is_missing, parse_number

_BOOLEANS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


def missing_cells(column: np.ma.MaskedArray) -> Array:
    """Which cells are blank, NaN or a usual word for a blank."""
    is_blank = np.ma.getmaskarray(column)
    if not holds_text(column):
        return is_blank
    return is_blank | np.array([is_missing(cell) for cell in column.data], bool)


def _as_numbers(column: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """A column as numbers, with the cells that hold none masked. Text becomes Python's numbers, which are exact."""
    if not holds_text(column):
        return np.ma.MaskedArray(column, dtype=np.uint8) if column.dtype.kind == "b" else column
    numbers = [_BOOLEANS.get(cell.lower(), parse_number(cell)) for cell in column.data]
    is_unreadable = np.array([number is None or math.isnan(number) for number in numbers], bool)
    values = np.where(is_unreadable, 0, np.array(numbers, object))
    return np.ma.MaskedArray(values, np.ma.getmaskarray(column) | is_unreadable)


def _is_among(column: np.ma.MaskedArray, words: list[str]) -> Array:
    """Which cells hold one of some words. In a column of numbers, "01" matches 1, since a CSV's 01 is read as that."""
    wanted = set(words) if holds_text(column) else {parse_number(word) for word in words}
    return np.array([cell in wanted for cell in column.data.tolist()], bool)


def _is_in_range(values: Array, low: float, high: float) -> Array:
    if values.dtype.kind in "iu":  # beside a float, NumPy would round integers above 2^53
        low = math.ceil(low) if math.isfinite(low) else low
        high = math.ceil(high) if math.isfinite(high) else high
    elif values.dtype.kind == "f":
        values = values.astype(float)
    return np.asarray((values >= low) & (values < high), bool)


def _is_equal(values: Array, number: float) -> Array:
    exact_number = int(number) if float(number).is_integer() else number
    return np.asarray(values == exact_number, bool)


def apply_rule(column: np.ma.MaskedArray, rule: Any) -> tuple[Array, Array]:
    """Which rows a rule cuts, and which it cannot judge because their cell is blank or unreadable.

    The rule is a number or a word to keep, a list of words, or a tuple (low, high) that keeps low <= value < high.
    """
    if isinstance(rule, str):
        is_kept = _is_among(column, [rule])
    elif isinstance(rule, list):
        is_kept = _is_among(column, rule)
    else:
        column = _as_numbers(column)
        is_kept = _is_in_range(column.data, *rule) if isinstance(rule, tuple) else _is_equal(column.data, rule)
    is_unreadable = np.ma.getmaskarray(column)
    return ~is_kept & ~is_unreadable, is_unreadable
