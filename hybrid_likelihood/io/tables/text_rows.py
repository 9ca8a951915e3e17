"""The rows of a text table of any size, read by pandas a block at a time.

pandas would pad a short row, and would cut a cell at a comment's mark. So each line is checked before pandas sees it.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..cells import Chunk, astropy_units, from_series
from ..text import text_blocks
from .text_cells import SPACES, is_row, is_skipped, split_cells, with_decimal_points, without_trailing_comment
from .text_layout import Layout, find_layout

_MOST_COLUMNS = 10_000
_MEASURED_LINES = 1000  # the first lines, in which that limit is checked


def _layout_of(lines: list[str], path: Path) -> Layout:
    """The layout of a file that starts with these lines. A file that holds no table is refused."""
    most_separators = max(len(re.findall(r"[\s,;|]+", line)) for line in lines[:_MEASURED_LINES])
    if most_separators > _MOST_COLUMNS:
        raise InputError(f"{path} has a line of over {_MOST_COLUMNS} cells. Give one row on each line.")
    layout = find_layout(lines)
    if layout is None:
        raise InputError(f"{path} is neither a FITS table nor text with a table: it has no rows of numbers. Check it.")
    return layout


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


class TextRows:
    """A text table. Every line from the first row on is a row, a comment or empty; anything else is an error.

    Attributes
    ----------
    names, units
        Of each column, and "" where the header gives none.
    preamble
        The lines above the first row.
    commented_rows
        How many rows `chunks` has found to be commented out.
    """

    def __init__(self, path: Path, largest: int) -> None:
        with closing(text_blocks(path, largest)) as blocks:
            first_block = next(blocks, "")
        if first_block.lstrip().startswith(("<?xml", "<VOTABLE")):
            raise InputError(f"{path} is XML, such as a VOTable. Save the table as FITS or as tab-separated values.")
        lines = first_block.split("\n")

        self.path = path
        self.layout = _layout_of(lines, path)
        self.names = self.layout.names
        self.units = self.layout.units
        self.preamble = "\n".join(lines[: self.layout.first_row])
        self.commented_rows = 0
        if first_block.startswith("# %ECSV"):
            yaml_lines = [line.removeprefix("# ") for line in lines[1 : self.layout.first_row] if line.startswith("# ")]
            units = astropy_units("\n".join(yaml_lines), path)
            self.units = [units.get(name, "") for name in self.names]

        self._largest = largest
        # A cell that is wholly within double quotes.
        not_separator = r"\S" if self.layout.separator == SPACES else f"[^{self.layout.separator}]"
        self._quoted_cell = re.compile(f'"(?<!{not_separator}")[^"]*"(?!{not_separator})')

    def _check_comment(self, line: str, number: int) -> None:
        """Count a comment that has the cells of a row, or refuse it if it could be one.

        Where rows start with a name, "#12,10.5,20.5" may be either. Before a number, # always starts a comment.
        """
        cells = split_cells(line, self.layout.separator)
        if len(cells) != len(self.names) or not is_row(cells, self.layout.is_numeric):
            return
        if not self.layout.is_numeric[0]:
            raise InputError(
                f"{self.path}, line {number}: '{cells[0]:.40}' may start a comment or a row. Put it in double quotes "
                "if it is a name, or else delete the line."
            )
        self.commented_rows += 1

    def _is_plain(self, line: str) -> bool:
        """A quick test that a line has one cell for each column, and no comment or stray quote."""
        if '"' in line:
            line = self._quoted_cell.sub("q", line)
        if '"' in line or "#" in line or "%" in line or "!" in line or "//" in line:
            return False
        separator = self.layout.separator
        return len(line.split(None if separator == SPACES else separator)) == len(self.names)

    def _checked_row(self, line: str, number: int) -> str:
        """A row as pandas is to read it. At its end, cells of text may be absent and empty cells may be added."""
        separator = self.layout.separator
        count = len(self.names)
        line = without_trailing_comment(line, separator)
        cells = split_cells(line, separator)
        lacks_numbers = any(self.layout.is_numeric[len(cells) :])
        is_short = len(cells) < count and (separator == SPACES or lacks_numbers)
        is_long = any(cells[count:])
        if is_short or is_long:
            raise InputError(
                f"{self.path} cannot be read as a table: line {number}: it has {len(cells)} values, and the table has "
                f"{count} columns. Give every row the same columns, on one line."
            )
        padded_cells = cells[:count] + [""] * (count - len(cells))
        return separator.join(_quoted(cell) for cell in padded_cells)

    def _rows(self, lines: list[str], first_number: int) -> dict[int, str]:
        """The rows among some lines, by the numbers of their lines."""
        rows = {}
        for number, line in enumerate(lines, first_number):
            if number <= self.layout.header_lines:
                continue
            if is_skipped(line):
                self._check_comment(line, number)
            elif number <= self.layout.first_row:
                continue  # a title below the header
            elif self._is_plain(line):
                rows[number] = line
            else:
                rows[number] = self._checked_row(line, number)
        return rows

    def chunks(self, columns: Sequence[int], *, as_text: bool = False) -> Iterator[Chunk]:
        """Some columns, by their numbers. Unless they are wanted `as_text`, pandas finds their types."""
        import pandas as pd

        next_number = 1
        self.commented_rows = 0
        for block in text_blocks(self.path, self._largest):
            if self.layout.has_decimal_commas:
                block = with_decimal_points(block)
            lines = block.removesuffix("\n").split("\n")
            rows = self._rows(lines, next_number)
            next_number += len(lines)
            if not rows:
                continue
            frame = pd.read_csv(
                io.StringIO("\n".join(rows.values())),
                sep=r"\s+" if self.layout.separator == SPACES else self.layout.separator,
                header=None,
                names=range(len(self.names)),
                usecols=sorted(set(columns)),
                dtype=object if as_text else None,
                dtype_backend="numpy_nullable",
                keep_default_na=False,
                na_values=[] if as_text else ["", "nan", "NaN"],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
            yield Chunk({column: from_series(frame[column]) for column in columns}, np.array(list(rows)))
