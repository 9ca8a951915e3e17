"""What the columns of a table of beams hold."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..cells import is_named
from .table import Table

# Regular expressions for the names of columns.
_BEAM = r"(?:b_?(?:l|ell)?|beam|transfer)(?:\((?:l|ell)\))?"
_WINDOW = r"(?:w_?(?:l|ell)?|window.*?)(?:\((?:l|ell)\))?"  # some write these for b_l
_SQUARED = r"(?:\^|\*\*)2|_?sq|_?squared"
_FIELDS = {  # by spin
    0: r"t|tt|i|temp|temperature|intensity|tt_2_tt|s(?:pin)?_?0",
    2: r"e|ee|p|qu|pol|polari[sz](?:ation|ed)|gradient|ee_2_ee|s(?:pin)?_?2",
}
# At l = 2, the errors that surveys publish beside a beam are below 1% of it.
_LARGEST_ERROR = 0.1
# ACT's b_0 is the solid angle over 2 pi. These are its values for beams of 0.45' and 80'.
_SOLID_ANGLES = (3e-9, 1e-4)


def _named_for(table: Table, spin: int) -> list[int]:
    """The columns named for a field, as in "T", "beam_pol" or "EE_bl"."""
    quantity = f"(?:{_BEAM}|{_WINDOW})"
    field = f"(?:{_FIELDS[spin]})"
    return table.named(rf"(?:{field}|{quantity}[-_ ^]?{field}|{field}[-_ ]?{quantity})(?:{_SQUARED})?")


def _large_columns(table: Table, columns: list[int]) -> list[int]:
    """The entries of `columns` that are too large at low l to be the errors of another."""
    quadrupole_row = np.argmin(np.abs(table.multipoles - 2))
    sizes = np.nan_to_num(np.abs(table.values[quadrupole_row, columns]))
    return [column for column, size in zip(columns, sizes, strict=True) if size >= _LARGEST_ERROR * sizes.max()]


def named_beams(table: Table) -> list[int]:
    """The columns that are named as a beam of no particular field."""
    return table.named(_BEAM)


def beam_column(table: Table, spin: int) -> int:
    """The column for a field: the one named for it, or else the one named as a beam, or else the only beam."""
    columns = table.without_errors(table.data_columns)
    if not columns:
        raise InputError(f"{table.name} has no column of b_l beside its multipoles. Add one.")
    candidates = _named_for(table, spin) or named_beams(table) or _large_columns(table, columns)
    is_of_other_field = spin == 0 and candidates[0] in _named_for(table, 2)
    if len(candidates) > 1 or is_of_other_field:
        field = "Q and U" if spin else "this field"
        raise InputError(
            f"{table.name} has the columns {table.listing(table.data_columns)}. Say which is the beam of "
            f"{field} with 'column'."
        )
    return candidates[0]


def _is_second_detector(table: Table, name: str) -> bool:
    """Whether the 2 of a name such as "b2" numbers a detector, since a "b1" stands beside it."""
    return name.endswith("2") and bool(table.named(re.escape(name[:-1]) + "[013]"))


def _says_window(table: Table, name: str) -> bool:
    """Whether the name is such as Planck's "TT_2_TT", "beam^2" or "bl2", or a FITS header says "W_l = B_l^2"."""
    if is_named(name, rf"(\w\w)_2_\1|.+(?:{_SQUARED})|b_?(?:l|ell)_?2"):
        return True
    comments = re.sub(r"[\s_()]", "", table.preamble.lower())
    return not table.is_text and "wl=bl^2" in comments


def _hint_of_window(table: Table, name: str) -> str | None:
    """What suggests that a column holds W_l without saying so, as a message puts it; or None if nothing does."""
    if name:
        is_doubtful = is_named(name, rf"(?:.+[-_ ])?{_WINDOW}(?:[-_ ^].+)?|{_BEAM}_?2|.+\^2.+")
        return f"has a column named {name}" if is_doubtful else None
    is_file_named_so = re.match(r"wl[_.]", Path(table.name).name, re.I)
    last_heading = table.preamble.strip().rpartition("\n")[2]
    is_headed_so = re.search(r"(\^|\*\*)2", last_heading)
    return "is named or headed as a window" if is_file_named_so or is_headed_so else None


def is_window(table: Table, column: int) -> bool:
    """Whether a column's name or a FITS header says that it holds W_l = b_l^2. A doubtful name is refused."""
    name = table.names[column]
    if _is_second_detector(table, name):
        return False
    if _says_window(table, name):
        return True
    hint = _hint_of_window(table, name)
    if hint is not None:
        raise InputError(
            f"{table.name} {hint}, so it may hold W_l = b_l^2. Add 'holds: wl' if it does, or 'holds: bl' if it "
            "holds the amplitude."
        )
    return False


def act_beam(table: Table) -> Array | None:
    """The beam, not normalised, of a table in ACT's layout; or None for any other table.

    ACT's columns are l from 0, b_l in steradians, and any modes of its error.
    """
    columns = table.data_columns
    if table.multipole_column is None or not columns or _large_columns(table, columns) != columns[:1]:
        return None
    beam = table.by_multipole(columns[0])
    falls = beam[0] == beam.max() > beam[-1]
    smallest, largest = _SOLID_ANGLES
    return beam if falls and smallest < beam[0] < largest else None
