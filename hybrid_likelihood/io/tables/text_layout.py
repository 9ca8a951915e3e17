"""How a text table is laid out: what parts its cells, where its rows start, and what its columns are called.

Each separator is tried on the first rows. The one that is kept gives a header with a known name, or else makes numbers
of the most cells. A table may have, from the top: titles, a header, a line of units, and its rows.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from ..cells import AXIS, is_missing, is_named, name_and_unit
from .text_cells import (
    SPACES,
    has_no_cells,
    in_numeric_columns,
    is_number,
    is_row,
    is_skipped,
    is_text,
    split_cells,
    without_comment_mark,
    without_trailing_comment,
)

_SEPARATORS = (";", "|", "\t", ",", SPACES)  # of two that serve equally well, the first is taken
_SAMPLED_LINES = 100

_BRACKETS = r"\[[^][]*\]|\([^()]*\)"
# A name in quotes, or a word with any unit in brackets, which may follow a space.
_HEADING = re.compile(rf'"[^"]*"|(?:[^\s,;|\[(]|{_BRACKETS})+(?:\s+(?:{_BRACKETS}))?')
_UNIT = (
    r"[\[(].*[])]"  # anything in brackets
    r"|deg(ree)?s?|rad(ian)?s?|h|hours?|hourangle|[hd]:m:s|arc(min|sec)"
    r"|[kmgt]?hz|1/cm|cm\^?-1"
    r"|\S{0,2}K\^?2"
)


@dataclass(frozen=True)
class Layout:
    separator: str
    header_lines: int  # how many lines there are, down to the header and its units
    first_row: int  # the number of its line, from 0
    names: list[str]
    units: list[str]
    is_numeric: list[bool]  # whether most cells of each column are numbers
    has_decimal_commas: bool
    merit: tuple[bool, float]  # whether the header has a known name, and the share of cells that are numbers


class _Header(NamedTuple):
    headings: list[str]  # the cells, each a name with any unit
    units: list[str]  # from a line of their own, or else none
    line_count: int  # down to the header and its units


def has_axis(names: list[str]) -> bool:
    """Whether a header names a column such as l, nu, z or ra."""
    return any(is_named(name_and_unit(name)[0], AXIS) for name in names)


def find_layout(lines: list[str]) -> Layout | None:
    """The layout of a table that starts with these lines, or None if they hold no row of numbers."""
    line_numbers = (number for number, line in enumerate(lines) if not is_skipped(line))
    sample = list(islice(line_numbers, _SAMPLED_LINES))
    layouts = [_layout_with(separator, lines, sample) for separator in _SEPARATORS]
    return max(filter(None, layouts), key=lambda layout: layout.merit, default=None)


def _layout_with(separator: str, lines: list[str], sample: list[int]) -> Layout | None:
    """The layout if this is the separator. `sample` holds the numbers of the first lines that are not skipped."""
    cells = {number: split_cells(without_trailing_comment(lines[number], separator), separator) for number in sample}
    rows = [row for row in cells.values() if any(is_number(cell) for cell in row)]
    columns = _filled_columns(rows, separator)
    if not columns:
        return None
    number_counts = [sum(is_number(cell) for cell in column) for column in columns]
    is_numeric = [count > 0 and 2 * count >= len(column) for count, column in zip(number_counts, columns, strict=True)]
    sure_rows = (number for number in sample if is_row(cells[number], is_numeric))
    first_sure_row = next(sure_rows, None)
    if first_sure_row is None:
        return None

    header = _find_header(lines[:first_sure_row], separator, is_numeric)
    if header is None:
        first_row = _first_row_without_header(cells, first_sure_row, len(columns), separator)
        header = _Header([""] * len(columns), [], first_row)
    else:
        first_row = _first_row_below(header, cells, first_sure_row, len(columns))
    names, units = _names_and_units(header)

    filled_cell_count = sum(len(row) - row.count("") for row in rows)
    data_rows = [cells[number] for number in sample if number >= first_row]
    return Layout(
        separator=separator,
        header_lines=header.line_count,
        first_row=first_row,
        names=names,
        units=units,
        is_numeric=is_numeric + [False] * (len(names) - len(columns)),
        has_decimal_commas=separator != "," and _has_decimal_commas(data_rows),
        merit=(has_axis(header.headings), sum(number_counts) / filled_cell_count),
    )


def _filled_columns(rows: list[list[str]], separator: str) -> list[list[str]]:
    """Each column's cells that are not empty, in the rows of the commonest length. A wrong separator gives none."""
    if not rows:
        return []
    ((column_count, _),) = Counter(len(row) for row in rows).most_common(1)
    if column_count == 1 and (separator != SPACES or "," in rows[-1][0]):
        return []
    whole_rows = [row for row in rows if len(row) == column_count]
    return [[cell for cell in column if cell] for column in zip(*whole_rows, strict=True)]


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    numbers = "".join("".join(filter(is_number, row)) for row in rows)
    return "," in numbers and "." not in numbers


def _first_row_below(header: _Header, cells: dict[int, list[str]], first_sure_row: int, column_count: int) -> int:
    """Below a header, a line that starts with a number or has the shape of a row is a row, however faulty."""
    for number, row in cells.items():
        may_be_row = len(row) == column_count or not is_text(row[0])
        if header.line_count <= number < first_sure_row and may_be_row:
            return number
    return first_sure_row


def _first_row_without_header(
    cells: dict[int, list[str]], first_sure_row: int, column_count: int, separator: str
) -> int:
    """Faulty rows may lie just above the first sure one. "abc,0.5" and a lone "0" are such, but "Band 143" is not."""
    first_row = first_sure_row
    while first_row - 1 in cells:
        are_numbers = [is_number(cell) for cell in cells[first_row - 1]]
        has_shape_of_row = separator != SPACES and len(are_numbers) == column_count and any(are_numbers)
        if not has_shape_of_row and not all(are_numbers):
            break
        first_row -= 1
    return first_row


def _headings(line: str, separator: str, is_numeric: list[bool]) -> list[str] | None:
    """The cells of a line above the rows, if it has one for each column. It may use another separator than they do."""
    line = without_comment_mark(line)
    column_count = len(is_numeric)
    if separator != SPACES:
        cells = split_cells(line, separator)
        # A header may end with the last column of numbers, and leave the notes after it unnamed.
        last_numeric = max(column for column, numeric in enumerate(is_numeric) if numeric)
        if len(cells) >= column_count or len(cells) == max(last_numeric + 1, 2):
            return cells + [""] * (column_count - len(cells))

    words = _HEADING.findall(line)
    if all(word[0] in "[(" for word in words):  # a line of units
        words = line.split()
    if len(words) != column_count:
        return None
    return [word.strip('"') for word in words]


def _find_header(lines_above: list[str], separator: str, is_numeric: list[bool]) -> _Header | None:
    """The line that names the columns: the last with a known name, or else the last. Units alone come last of all."""
    candidates = {}  # by their rank
    for number, line in enumerate(lines_above):
        cells = None if has_no_cells(line) else _headings(line, separator, is_numeric)
        if cells is None:
            continue
        over_numbers = in_numeric_columns(cells, is_numeric)
        is_mostly_text = 2 * sum(is_text(cell) for cell in over_numbers) > len(over_numbers)
        has_several_names = len(cells) - cells.count("") > 1
        if is_mostly_text or (has_axis(cells) and has_several_names):
            is_units = all(is_named(cell, _UNIT) or is_missing(cell) for cell in over_numbers)
            candidates[not is_units, has_axis(cells), number] = cells
    if not candidates:
        return None

    best_rank = max(candidates)
    line_count = best_rank[-1] + 1
    units = _line_of_units(lines_above[line_count], separator, is_numeric) if line_count < len(lines_above) else []
    if units:
        line_count += 1
    return _Header(candidates[best_rank], units, line_count)


def _line_of_units(line: str, separator: str, is_numeric: list[bool]) -> list[str]:
    """The units on the line below a header, without their brackets. The list is empty for any other line."""
    cells = _headings(line, separator, is_numeric)
    if cells is None:
        return []
    has_unit = any(is_named(cell, _UNIT) for cell in in_numeric_columns(cells, is_numeric))
    is_only_dashes = set(cells) - {""} == {"-"}
    if not has_unit and not is_only_dashes:
        return []
    return [re.sub(r"^\[(.*)\]$|^\(([^)]*)\)$", r"\1\2", cell) for cell in cells]


def _names_and_units(header: _Header) -> tuple[list[str], list[str]]:
    """A unit beside a name comes before one on the line of units."""
    units_below = dict(enumerate(header.units))
    names = []
    units = []
    for column, heading in enumerate(header.headings):
        name, unit = name_and_unit(heading)
        names.append(name)
        units.append(unit or units_below.get(column, ""))
    return names, units
