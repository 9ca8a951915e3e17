"""Dividing one line of a text table into its cells."""

import csv
import re

from ..cells import is_missing, parse_number, parse_sexagesimal

SPACES = " "  # as a separator, any run of spaces and tabs

# The mark that starts a comment. A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
_COMMENT_MARK = re.compile(r"\s*(?:#(?!N/A\b|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)|%|!|//)+")
_MARK_AFTER_DIGIT = re.compile(r"(?<=\d)\s+(?:#|%(?=\s*[^\s,;|])|!|//)")
_NO_CELLS = re.compile(
    r"[\s,;|\"']*"  # an empty row
    r"|[\s,;|:+]*[-=]{3}[-=\s,;|:+]*"  # a ruled line
    r"|```\w*\s*"  # the fence of a Markdown block
)
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


def has_no_cells(line: str) -> bool:
    return _NO_CELLS.fullmatch(line) is not None


def is_skipped(line: str) -> bool:
    """Whether a line is a comment, or has no cells."""
    return bool(_COMMENT_MARK.match(line) or _NO_CELLS.fullmatch(line))


def without_comment_mark(line: str) -> str:
    """The text of a comment. Any other line is returned as it is."""
    mark = _COMMENT_MARK.match(line)
    return line[mark.end() :] if mark else line


def without_trailing_comment(line: str, separator: str) -> str:
    """A row without the comment at its end.

    Only a mark that follows a cell of a number and a space starts a comment. Elsewhere it belongs to its cell.
    """
    for mark in _MARK_AFTER_DIGIT.finditer(line):
        before = line[: mark.start()]
        after = line[mark.end() :]
        if separator == SPACES:
            return before
        last_cell = before.rpartition(separator)[2]
        starts_cell = separator in mark[0]  # as it does after a tab, in a file of tabs
        may_hold_separators = "#" in mark[0] and not starts_cell
        if is_number(last_cell) and (may_hold_separators or separator not in after):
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


def with_decimal_points(text: str) -> str:
    """The text with a point for every comma that stands between digits."""
    return _DECIMAL_COMMA.sub(".", text)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark, or a sexagesimal angle."""
    return parse_number(with_decimal_points(cell)) is not None or parse_sexagesimal(cell) is not None


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor blank."""
    return not is_number(cell) and not is_missing(cell)


def in_numeric_columns(cells: list[str], is_numeric: list[bool]) -> list[str]:
    """The cells of a line that stand in the columns where the rows have numbers."""
    return [cell for cell, numeric in zip(cells, is_numeric, strict=False) if numeric]


def is_row(cells: list[str], is_numeric: list[bool]) -> bool:
    """Whether a line surely belongs to the data: it has a number, and no word where the rows have numbers."""
    cells = in_numeric_columns(cells, is_numeric)
    has_most_columns = len(cells) > sum(is_numeric) // 2
    has_number = any(is_number(cell) for cell in cells)
    has_word = any(re.match(r"[^\W\d]", cell) and is_text(cell) for cell in cells)  # which starts with a letter
    return has_most_columns and has_number and not has_word
