"""What the columns of a table of beams hold."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..cells import is_named
from .table import Table

_BEAM = r"(?:b_?(?:l|ell)?|beam|transfer)(?:\((?:l|ell)\))?"
_WINDOW = r"(?:w_?(?:l|ell)?|window.*?)(?:\((?:l|ell)\))?"  # some write these for b_l
_SQUARED = r"(?:\^|\*\*)2|_?sq|_?squared"
_FIELDS = {
    0: r"t|tt|i|temp|temperature|intensity|tt_2_tt|s(?:pin)?_?0",
    2: r"e|ee|p|qu|pol|polari[sz](?:ation|ed)|gradient|ee_2_ee|s(?:pin)?_?2",
}
# At l = 2, the errors that surveys publish beside a beam are below 1% of it.
_LARGEST_ERROR = 0.1
# ACT's b_0 is the solid angle over 2 pi. These are its values for beams of 0.45' and 80'.
_SOLID_ANGLES = (3e-9, 1e-4)


def _named_for(table: Table, spin: int) -> list[int]:
    """The columns named for a field, as in "T", "beam_pol" or "EE_bl"."""
    quantity, field = f"(?:{_BEAM}|{_WINDOW})", f"(?:{_FIELDS[spin]})"
    return table.named(rf"(?:{field}|{quantity}[-_ ^]?{field}|{field}[-_ ]?{quantity})(?:{_SQUARED})?")


def _large_columns(table: Table, columns: list[int]) -> list[int]:
    """The entries of `columns` that are too large at low l to be the errors of another."""
    ell = np.arange(len(table.values)) if table.multipole_column is None else table.values[:, table.multipole_column]
    sizes = np.nan_to_num(np.abs(table.values[np.argmin(np.abs(ell - 2)), columns]))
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
    if len(candidates) > 1 or (spin == 0 and candidates[0] in _named_for(table, 2)):
        raise InputError(
            f"{table.name} has the columns {table.listing(table.data_columns)}. Say which is the beam of "
            f"{'Q and U' if spin else 'this field'} with 'column'."
        )
    return candidates[0]


def is_window(table: Table, column: int) -> bool:
    """Whether a column's name or a FITS header says that it holds W_l = b_l^2. A doubtful name is refused."""
    name = table.names[column]
    statement = re.sub(r"[\s_()]", "", table.preamble.lower())
    if name.endswith("2") and any(is_named(other, re.escape(name[:-1]) + "[013]") for other in table.names):
        return False  # one of several numbered detectors
    if is_named(name, rf"(\w\w)_2_\1|.+(?:{_SQUARED})|b_?(?:l|ell)_?2") or (
        not table.is_text and "wl=bl^2" in statement
    ):
        return True
    is_doubtful = is_named(name, rf"(?:.+[-_ ])?{_WINDOW}(?:[-_ ^].+)?|{_BEAM}_?2|.+\^2.+")
    last_heading = table.preamble.strip().rpartition("\n")[2]
    seems_squared = re.match(r"wl[_.]", Path(table.name).name, re.I) or re.search(r"(\^|\*\*)2", last_heading)
    if is_doubtful or (not name and seems_squared):
        reason = f"has a column named {name}" if name else "is named or headed as a window"
        raise InputError(
            f"{table.name} {reason}, so it may hold W_l = b_l^2. Add 'holds: wl' if it does, or 'holds: bl' if it "
            "holds the amplitude."
        )
    return False


def act_beam(table: Table) -> Array | None:
    """The beam, not normalised, of a table in ACT's layout: l from 0, b_l in steradians, and any errors of b_l."""
    columns = table.data_columns
    if table.multipole_column is None or not columns or _large_columns(table, columns) != columns[:1]:
        return None
    beam = table.by_multipole(columns[0])
    falls = beam[0] == beam.max() > beam[-1]
    return beam if falls and _SOLID_ANGLES[0] < beam[0] < _SOLID_ANGLES[1] else None
