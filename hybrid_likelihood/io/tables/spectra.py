"""Power spectra from tables in the layouts of CAMB, CLASS, Planck, WMAP and HEALPix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...remarks import understood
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


@dataclass(frozen=True, eq=False)
class Spectra:
    """C_l in uK^2 from l = 0. The flags tell which conventions were taken by default, and so deserve a check."""

    name: str
    cl: dict[str, Array]
    assumed_form: str | None = None  # "dl" or "cl"
    assumed_unit: bool = False
    is_file: bool = True


def _spectrum_name(name: str) -> str | None:
    """Such as "te" for a column named TE, TxE, Dl_TE or TE_cl."""
    name = name.strip().lower()
    parts = re.fullmatch(r"(?:[cdn]_?(?:l|ell)?[_^ ]?)?([teb])x?([teb])(?:_?[cdn]_?l)?", name)
    return parts[1] + parts[2] if parts else _HEALPIX_NAMES.get(name)


def _by_sign(table: Table, columns: list[int], wanted: Sequence[str]) -> dict[str, int]:
    """The spectra of a table without names. Layouts differ only in the place of TE, which alone changes sign."""
    if set(wanted) <= {"tt"} or len(columns) == 1:
        return {"tt": columns[0]}
    rest = columns[1:4]
    signed = [k for k in rest if (table.values[:, k] < 0).any()]
    others = [k for k in rest if k not in signed]
    if len(signed) == 1 and len(others) == 2 and np.subtract(*np.median(table.values[:, others], axis=0)) > 0:
        return {"tt": columns[0], "te": signed[0], "ee": others[0], "bb": others[1]}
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


def _columns(table: Table, stated: list[str] | None, wanted: Sequence[str]) -> dict[str, int]:
    """Each spectrum's column. `stated` names the columns in place of the header."""
    names = {column: _spectrum_name((stated or table.names)[column]) for column in table.data_columns}
    kinds = {column: name for column, name in names.items() if name}
    require_distinct(table, kinds)
    spectra = {name: column for column, name in kinds.items()}
    for name in ("te", *PARITY_ODD):
        if name[::-1] in spectra and name not in spectra:
            spectra[name] = spectra.pop(name[::-1])
    if not table.data_columns or (stated and not spectra):
        raise InputError(f"{table.name} has no spectrum among {listing(stated or table.names)}. Name one TT.")
    return spectra or _unnamed_spectra(table, wanted)


def _stated_form(table: Table, columns: Sequence[int]) -> str | None:
    """What the names of the columns say that they hold."""
    names = [table.names[column] for column in columns]
    named_dl = [name for name in names if re.search(r"^d_?(l|ell)|^\w\w_?d_?l$", name, re.I)]
    named_cl = [name for name in names if re.search(r"^[cn]_?(l|ell)|^\w\w_?[cn]_?l$", name, re.I)]
    if named_cl and table.multipole_column is not None:
        raise InputError(
            f"{table.name} has a column named {named_cl[0]}, but tables hold D_l = l (l + 1) C_l / 2 pi. "
            "Give it as {file: ..., holds: cl} if it holds C_l, or with 'holds: dl'."
        )
    return "dl" if named_dl else None


def from_table(table: Table, spec: TableForm, wanted: Sequence[str]) -> Spectra:
    """The spectra that a table holds. `wanted` matters only where its columns have no names."""
    if spec.columns and len(spec.columns) != len(table.names):
        raise InputError(
            f"columns has {len(spec.columns)} names, and {table.name} {len(table.names)} columns. Name all."
        )
    if table.is_text and table.multipole_column is None:
        raise InputError(f"{table.name} has no column of multipoles. Put l in its first column.")
    columns = _columns(table, spec.columns, wanted)
    form = spec.holds or _stated_form(table, list(columns.values()))
    usual = "cl" if table.multipole_column is None else "dl"  # HEALPix files and plain arrays hold C_l
    unit = agreed_unit(spec.unit, [table.units[k] for k in columns.values()], (2,))
    if (unit or "uK") not in _IN_UK:
        raise InputError(f"{table.name} is in {unit} squared. Convert it to CMB temperature.")
    factor = _IN_UK[unit or "uK"] ** 2
    if unit is None and "dimensionless total" in table.preamble and np.nanmax(table.values[:, 1]) < 1e-6:
        factor = T_CMB_UK**2  # CLASS's own format
    cl = {}
    for name, k in columns.items():
        values = table.by_multipole(k) * factor
        values[:2] = 0
        cl[name] = safe_ratio(values, dl_factor(np.arange(len(values)))) if (form or usual) == "dl" else values
    named = "".join(f"column {k} as {name.upper()}, " for name, k in columns.items() if len(table.names) > 1)
    understood(
        f"{Path(table.name).name}: {len(table.values)} rows; {named}"
        f"{'D_l' if (form or usual) == 'dl' else 'C_l'} in units of {factor:.6g} uK^2, to l = {len(values) - 1}"
    )
    return Spectra(table.name, cl, None if form else usual, unit is None)


def read_spectra(path: PathLike, wanted: Sequence[str] = SPECTRA) -> dict[str, Array]:
    """C_l in uK^2, from l = 0, of a table of D_l."""
    return from_table(read_table(path), TableForm(), wanted).cl


def require_lmax(name: str, values: Array, lmax: int) -> None:
    """Refuse a table that ends below lmax."""
    if len(values) <= lmax:
        raise InputError(f"{name} ends at l = {len(values) - 1}, below lmax = {lmax}. Extend it, or lower lmax.")
