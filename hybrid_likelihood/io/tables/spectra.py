"""Power spectra from tables in the layouts of CAMB, CLASS, Planck, WMAP and HEALPix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...remarks import record_reading
from ...spectra.theory import dl_factor
from ..fits_file import listing
from ..sources import TableForm
from ..text import PathLike
from ..units import IN_UK, T_CMB_UK, agreed_unit
from .table import Table, read_table

SPECTRA = ("tt", "te", "ee", "bb")
PARITY_ODD = ("tb", "eb")  # zero unless they are given
_HEALPIX_NAMES = {"temperature": "tt", "gradient": "ee", "curl": "bb", "g-t": "te", "c-t": "tb", "c-g": "eb"}
_IN_UK = {**IN_UK, "dimensionless": T_CMB_UK}
# CLASS's own format holds D_l / T_CMB^2, whose TT peaks near 8e-10. In uK^2 it would be far above this.
_LARGEST_DIMENSIONLESS = 1e-6


@dataclass(frozen=True, eq=False)
class Spectra:
    """The spectra of a table or of arrays, and which conventions were taken by default and so deserve a check."""

    name: str
    cl: dict[str, Array]  # C_l in uK^2, from l = 0
    assumed_form: str | None = None  # "dl" or "cl"
    assumed_unit: bool = False
    is_file: bool = True


def _spectrum_name(name: str) -> str | None:
    """The spectrum that a column is named for, if any: "te" for TE, TxE, Dl_TE or TE_cl."""
    name = name.strip().lower()
    parts = re.fullmatch(r"(?:[cdn]_?(?:l|ell)?[_^ ]?)?([teb])x?([teb])(?:_?[cdn]_?l)?", name)
    return parts[1] + parts[2] if parts else _HEALPIX_NAMES.get(name)


def _by_sign(table: Table, columns: list[int], wanted: Sequence[str]) -> dict[str, int]:
    """The spectra of a table without names. Layouts differ only in the place of TE, which alone changes sign."""
    if set(wanted) <= {"tt"} or len(columns) == 1:
        return {"tt": columns[0]}
    polarised = columns[1:4]
    signed = [column for column in polarised if (table.values[:, column] < 0).any()]
    positive = [column for column in polarised if column not in signed]
    if len(signed) == 1 and len(positive) == 2:
        ee_median, bb_median = np.median(table.values[:, positive], axis=0)
        if ee_median > bb_median:
            return {"tt": columns[0], "te": signed[0], "ee": positive[0], "bb": positive[1]}
    raise InputError(
        f"{table.name} does not name its spectra, and their order is unclear. Add a header such as '# L TT TE EE BB'."
    )


def _unnamed_spectra(table: Table, wanted: Sequence[str]) -> dict[str, int]:
    """The spectra of a table none of whose columns is named as TT, EE and so on."""
    if not any(table.names):
        return _by_sign(table, table.data_columns, wanted)
    columns = table.named(r"[cdn]_?(l|ell)") or table.without_errors(table.data_columns)
    if len(columns) != 1:
        raise InputError(
            f"{table.name} has the columns {listing(table.names)}. Choose one with 'column', or name them all with "
            "'columns', as in [l, tt, te, ee, bb]."
        )
    return {"tt": columns[0]}


def require_distinct(table: Table, kinds: dict[int, str]) -> None:
    """Refuse a table in which two columns, the keys of `kinds`, are named for one spectrum."""
    for kind in kinds.values():
        alike = [column for column in kinds if kinds[column] == kind]
        if len(alike) > 1:
            raise InputError(
                f"{table.name} has {kind.upper()} in the columns {table.listing(alike)}. Choose one with 'column', "
                "or name them all with 'columns'."
            )


def _spectrum_columns(table: Table, stated_names: list[str] | None, wanted: Sequence[str]) -> dict[str, int]:
    """Each spectrum's column. The user's `stated_names` take the place of the header's."""
    names = stated_names or table.names
    kinds = {}
    for column in table.data_columns:
        kind = _spectrum_name(names[column])
        if kind is not None:
            kinds[column] = kind
    require_distinct(table, kinds)

    columns = {kind: column for column, kind in kinds.items()}
    for kind in ("te", *PARITY_ODD):
        if kind not in columns and kind[::-1] in columns:  # ET serves as TE
            columns[kind] = columns.pop(kind[::-1])
    if not table.data_columns or (stated_names and not columns):
        raise InputError(f"{table.name} has no spectrum among {listing(names)}. Name one TT.")
    return columns or _unnamed_spectra(table, wanted)


def _stated_form(table: Table, columns: Sequence[int]) -> str | None:
    """The form "dl" if the columns are named so, and otherwise None. A table by l with a column C_l is refused."""
    names = [table.names[column] for column in columns]
    named_dl = [name for name in names if re.search(r"^d_?(l|ell)|^\w\w_?d_?l$", name, re.I)]
    named_cl = [name for name in names if re.search(r"^[cn]_?(l|ell)|^\w\w_?[cn]_?l$", name, re.I)]
    if named_cl and table.multipole_column is not None:
        raise InputError(
            f"{table.name} has a column named {named_cl[0]}, but tables hold D_l = l (l + 1) C_l / 2 pi. "
            "Give it as {file: ..., holds: cl} if it holds C_l, or with 'holds: dl'."
        )
    return "dl" if named_dl else None


def _factor_to_uk2(table: Table, unit: str | None) -> float:
    """What takes the table's values to uK^2. `unit` is the temperature in whose square they are, if it is known."""
    if unit is None:
        is_class_format = "dimensionless total" in table.preamble
        if is_class_format and np.nanmax(table.values[:, 1]) < _LARGEST_DIMENSIONLESS:
            return T_CMB_UK**2
        return 1.0
    if unit not in _IN_UK:
        raise InputError(f"{table.name} is in {unit} squared. Convert it to CMB temperature.")
    return _IN_UK[unit] ** 2


def from_table(table: Table, spec: TableForm, wanted: Sequence[str]) -> Spectra:
    """The spectra that a table holds.

    Parameters
    ----------
    table
        One row for each multipole.
    spec
        What the user says of the table's columns, its form (C_l or D_l) and its unit.
    wanted
        The spectra that are needed, such as "te". They matter only if the columns have no names.
    """
    if spec.columns and len(spec.columns) != len(table.names):
        raise InputError(
            f"columns has {len(spec.columns)} names, and {table.name} {len(table.names)} columns. Name all."
        )
    if table.is_text and table.multipole_column is None:
        raise InputError(f"{table.name} has no column of multipoles. Put l in its first column.")

    columns = _spectrum_columns(table, spec.columns, wanted)
    stated_form = spec.holds or _stated_form(table, list(columns.values()))
    usual_form = "cl" if table.multipole_column is None else "dl"  # HEALPix files and plain arrays hold C_l
    holds_dl = (stated_form or usual_form) == "dl"
    unit = agreed_unit(spec.unit, [table.units[column] for column in columns.values()], powers=(2,))
    factor = _factor_to_uk2(table, unit)

    cl = {}
    for kind, column in columns.items():
        values = table.by_multipole(column) * factor
        values[:2] = 0
        cl[kind] = safe_ratio(values, dl_factor(np.arange(len(values)))) if holds_dl else values

    uses = [f"column {column} as {kind.upper()}" for kind, column in columns.items()] if len(table.names) > 1 else []
    form = "D_l" if holds_dl else "C_l"
    reading = ", ".join([*uses, f"{form} in units of {factor:.6g} uK^2", f"to l = {len(values) - 1}"])
    record_reading(f"{Path(table.name).name}: {len(table.values)} rows; {reading}")
    return Spectra(table.name, cl, assumed_form=None if stated_form else usual_form, assumed_unit=unit is None)


def read_spectra(path: PathLike, wanted: Sequence[str] = SPECTRA) -> dict[str, Array]:
    """C_l in uK^2, from l = 0, of a table of D_l."""
    return from_table(read_table(path), TableForm(), wanted).cl


def require_lmax(name: str, values: Array, lmax: int) -> None:
    """Refuse a table that ends below lmax."""
    if len(values) <= lmax:
        raise InputError(f"{name} ends at l = {len(values) - 1}, below lmax = {lmax}. Extend it, or lower lmax.")
