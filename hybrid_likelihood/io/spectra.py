"""Power spectra from tables in the layouts of CAMB, CLASS, Planck, WMAP and HEALPix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..model.theory import dl_factor
from ..remarks import understood
from .fits_file import listing
from .sources import TableForm
from .tables import Table, read_table
from .text import PathLike
from .units import IN_UK, T_CMB_UK, agreed_unit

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
    found = re.fullmatch(
        r"(?:[cdn]_?(?:l|ell)?[_^]?)?(tt|te|et|ee|bb|tb|bt|eb|be)(?:_?[cdn]_?l)?", name.strip().lower()
    )
    return found[1] if found else _HEALPIX_NAMES.get(name.lower())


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


def _columns(table: Table, stated: list[str] | None, wanted: Sequence[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for k in table.data_columns:
        if name := _spectrum_name((stated or table.names)[k]):
            found.setdefault(name, k)
    for name in ("te", *PARITY_ODD):
        if name[::-1] in found and name not in found:
            found[name] = found.pop(name[::-1])
    if not table.data_columns or (stated and not found):
        raise InputError(f"{table.name} has no spectrum among {listing(stated or table.names)}. Name one TT.")
    return found or _by_sign(table, table.data_columns, wanted)


def _stated_form(table: Table, columns: Sequence[int]) -> str | None:
    """What the names of the columns say that they hold."""
    names = [table.names[k].lower() for k in columns]
    if any(re.match(r"d_?(l|ell)", name) for name in names):
        return "dl"
    if table.is_text and any(re.match(r"[cn]_?(l|ell)", name) for name in names):
        raise InputError(
            f"{table.name} has a column named {table.names[columns[0]]}, but tables hold D_l = l (l + 1) C_l / 2 pi. "
            "Give it as {file: ..., holds: cl} if it holds C_l, or with 'holds: dl'."
        )
    return None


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
        f"{Path(table.name).name}: {named}"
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
