"""How a text table is laid out: what parts its cells, where its rows start, and what its columns are called."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, islice

from ..cells import AXIS, is_missing, is_named, name_and_unit, parse_number, parse_sexagesimal

SPACES = " "  # as a separator, any run of spaces and tabs
_SEPARATORS = (";", "|", "\t", ",", SPACES)  # of two that serve equally well, the first is taken
_SAMPLED_LINES = 100

# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
COMMENT = re.compile(r"\s*(?:#(?!N/A\b|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)|%|!|//)+")
# An empty row, a ruled line, or the fence of a Markdown block.
_NO_CELLS = re.compile(r"[\s,;|\"']*|[\s,;|:+]*[-=]{3}[-=\s,;|:+]*|```\w*\s*")
_BRACKETS = r"\[[^][]*\]|\([^()]*\)"
# A name in quotes, or a word with any unit in brackets, which may follow a space.
_HEADING = re.compile(rf'"[^"]*"|(?:[^\s,;|\[(]|{_BRACKETS})+(?:\s+(?:{_BRACKETS}))?')
_COMMENT_AFTER_DIGIT = re.compile(r"(?<=\d)\s+(?:#|%(?=\s*[^\s,;|])|!|//)")
_UNIT = (
    r"[\[(].*[])]|deg(ree)?s?|rad(ian)?s?|h|hours?|hourangle|[hd]:m:s|arc(min|sec)|[kmgt]?hz|1/cm|cm\^?-1|\S{0,2}K\^?2"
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


def is_skipped(line: str) -> bool:
    """Whether a line is a comment, or has no cells."""
    return bool(COMMENT.match(line) or _NO_CELLS.fullmatch(line))


def without_trailing_comment(line: str, separator: str) -> str:
    """Only a mark that follows a cell of a number and a space starts a comment. Elsewhere it belongs to its cell."""
    for mark in _COMMENT_AFTER_DIGIT.finditer(line):
        before, after = line[: mark.start()], line[mark.end() :]
        if separator == SPACES:
            return before
        last_cell = before.rpartition(separator)[2]
        if is_number(last_cell) and ("#" in mark[0] or separator not in after):
            return before
    return line


def split_cells(line: str, separator: str) -> list[str]:
    """A line's cells. Separators within double quotes do not count."""
    if '"' not in line or len(line) > csv.field_size_limit():
        cells = line.split(None if separator == SPACES else separator)
    else:
        tidy_line = line.replace("\t", " ").strip() if separator == SPACES else line
        cells = next(csv.reader([tidy_line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark, or a sexagesimal angle."""
    return parse_number(re.sub(r"(?<=\d),(?=\d)", ".", cell)) is not None or parse_sexagesimal(cell) is not None


def _headings(line: str, separator: str, is_numeric: list[bool]) -> list[str] | None:
    """The cells of a line above the rows, if it has one for each column. It may use another separator than they do."""
    comment = COMMENT.match(line)
    line = line[comment.end() :] if comment else line
    count = len(is_numeric)
    if separator != SPACES:
        cells = split_cells(line, separator)
        if len(cells) >= count or len(cells) == max(_last_numeric(is_numeric) + 1, 2):
            return cells + [""] * (count - len(cells))
    words = _HEADING.findall(line)
    if all(word[0] in "[(" for word in words):  # a line of units
        words = line.split()
    return [word.strip('"') for word in words] if len(words) == count else None


def _last_numeric(is_numeric: list[bool]) -> int:
    return max(column for column, numeric in enumerate(is_numeric) if numeric)


def has_axis(names: list[str]) -> bool:
    """Whether a header names a column such as l, nu, z or ra."""
    return any(is_named(name_and_unit(name)[0], AXIS) for name in names)


def _numeric_cells(cells: list[str], is_numeric: list[bool]) -> list[str]:
    return [cell for cell, numeric in zip(cells, is_numeric, strict=False) if numeric]


def is_row(cells: list[str], is_numeric: list[bool]) -> bool:
    """Whether a line surely belongs to the data: it has a number, and no word where the rows have numbers."""
    cells = _numeric_cells(cells, is_numeric)
    has_word = any(re.match(r"[^\W\d]", cell) and not is_number(cell) and not is_missing(cell) for cell in cells)
    return len(cells) > sum(is_numeric) // 2 and any(map(is_number, cells)) and not has_word


def _find_header(above: list[str], separator: str, is_numeric: list[bool]) -> tuple[int, list[str]] | None:
    """The number and the cells of the line that names the columns: the last with a known name, or else the last."""
    candidates = []
    for number, line in enumerate(above):
        cells = None if _NO_CELLS.fullmatch(line) else _headings(line, separator, is_numeric)
        if cells is None:
            continue
        over_numbers = _numeric_cells(cells, is_numeric)
        name_count = sum(not is_number(cell) and not is_missing(cell) for cell in over_numbers)
        if 2 * name_count > len(over_numbers) or (has_axis(cells) and sum(map(bool, cells)) > 1):
            is_units = all(is_named(cell, _UNIT) or is_missing(cell) for cell in over_numbers)
            candidates.append(((not is_units, has_axis(cells), number), cells))
    if not candidates:
        return None
    rank, cells = max(candidates)
    return rank[-1], cells


def _stated_units(lines: list[str], separator: str, is_numeric: list[bool]) -> list[str]:
    """The cells of the first of the lines between the header and the rows, if it is a line of units."""
    cells = _headings(lines[0], separator, is_numeric) if lines else None
    if cells is None:
        return []
    has_unit = any(is_named(cell, _UNIT) for cell in _numeric_cells(cells, is_numeric))
    if not has_unit and set(cells) - {""} != {"-"}:
        return []
    return [re.sub(r"^\[(.*)\]$|^\(([^)]*)\)$", r"\1\2", cell) for cell in cells]


def _may_be_row(cells: list[str], count: int) -> bool:
    return len(cells) == count or is_number(cells[0]) or is_missing(cells[0])


def _is_faulty_row(cells: list[str], count: int, separator: str) -> bool:
    has_shape = separator != SPACES and len(cells) == count and any(map(is_number, cells))
    return has_shape or all(map(is_number, cells))


def _layout_with(separator: str, lines: list[str], sample: list[int]) -> Layout | None:
    """The layout if this is the separator. `sample` holds the numbers of the first lines that are not skipped."""
    cells = {number: split_cells(without_trailing_comment(lines[number], separator), separator) for number in sample}
    rows = [row for row in cells.values() if any(map(is_number, row))]
    count = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    is_one_column = count == 1 and separator == SPACES and "," not in rows[-1][0]
    if count < 2 and not is_one_column:
        return None
    columns = zip(*(row for row in rows if len(row) == count), strict=True)
    filled_columns = [[cell for cell in column if cell] for column in columns]
    number_counts = [sum(map(is_number, column)) for column in filled_columns]
    is_numeric = [
        2 * numbers >= max(len(column), 1) for numbers, column in zip(number_counts, filled_columns, strict=True)
    ]
    first_row = next((number for number in sample if is_row(cells[number], is_numeric)), None)
    if first_row is None:
        return None

    header_line, headings = _find_header(lines[:first_row], separator, is_numeric) or (None, [""] * count)
    names = [name_and_unit(heading)[0] for heading in headings]
    units = [name_and_unit(heading)[1] for heading in headings]
    if header_line is not None:
        stated_units = _stated_units(lines[header_line + 1 : first_row], separator, is_numeric)
        for column, unit in enumerate(stated_units[: len(units)]):
            units[column] = units[column] or unit
        header_lines = header_line + 1 + bool(stated_units)
        # Below a header, a line that has a number or the shape of a row is a row, however faulty.
        below = [number for number in sample if header_lines <= number < first_row]
        first_row = next((number for number in below if _may_be_row(cells[number], count)), first_row)
    else:
        # "Band 143" above two columns is a title, but "abc,0.5" and a lone "0" are faulty rows.
        while first_row - 1 in cells and _is_faulty_row(cells[first_row - 1], count, separator):
            first_row -= 1
        header_lines = first_row

    row_cells = chain.from_iterable(cells[number] for number in sample if number >= first_row)
    numbers = "".join(filter(is_number, row_cells))
    has_decimal_commas = separator != "," and "," in numbers and "." not in numbers
    share = sum(number_counts) / sum(bool(cell) for row in rows for cell in row)
    is_numeric += [False] * (len(names) - count)
    merit = (has_axis(headings), share)
    return Layout(separator, header_lines, first_row, names, units, is_numeric, has_decimal_commas, merit)


def find_layout(lines: list[str]) -> Layout | None:
    """The layout of a table that starts with these lines. None if they hold no row of numbers."""
    sample = list(islice((number for number, line in enumerate(lines) if not is_skipped(line)), _SAMPLED_LINES))
    layouts = [_layout_with(separator, lines, sample) for separator in _SEPARATORS]
    return max(filter(None, layouts), key=lambda layout: layout.merit, default=None)
