"""Dimensionless spectra, keyed as in SACC, from arrays or tables."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...io.fits_file import listing
from ...io.sources import path_of
from ...io.tables.spectra import require_distinct, require_lmax
from ...io.tables.table import Table, array_table, read_table
from ...io.units import is_blank
from ...remarks import understood, warn
from ...spectra.channels import KINDS
from ...spectra.theory import dl_factor
from .. import schema
from .spectra import spectrum_table

_PLAIN_UNITS = r"1|dimensionless|sr|rad\^?2|(u|mu|\u03bc)K(_?CMB)?"  # the last for a pair with the CMB


def _kind(name: str) -> str | None:
    found = re.fullmatch(r"(?:[cdn]_?(?:l|ell)?[_^]?)?([0eb]{2})", name.strip().lower())
    return found[1] if found else None


def _form(table: Table, names: Sequence[str], stated: str | None) -> str:
    """Files of these spectra hold C_l as often as D_l."""
    if stated or table.multipole_column is None:
        return stated or "cl"
    said = {"dl" if name.lower().startswith("d") else "cl" for name in names if re.match(r"[cdn]_?(l|ell)", name, re.I)}
    if len(said) != 1:
        raise InputError(f"{table.name} does not say whether it holds C_l or D_l. Add 'holds: cl' or 'holds: dl'.")
    return said.pop()


def _columns(table: Table, names: Sequence[str], first: str) -> dict[str, int]:
    """Each spectrum's column. A lone column whose name is not a spectrum's is the spectrum `first`."""
    all_kinds = {column: _kind(names[column]) for column in table.data_columns}
    kinds = {column: kind for column, kind in all_kinds.items() if kind}
    require_distinct(table, kinds)
    if kinds:
        return {kind: column for column, kind in kinds.items()}
    candidates = table.without_errors(table.data_columns)
    if len(candidates) != 1:
        raise InputError(
            f"{table.name} has the columns {listing(names)}. Choose one with 'column', or name them in 'columns', "
            "as in [l, 00, 0e, ee]."
        )
    return {first: candidates[0]}


def _spectrum(table: Table, column: int, form: str, latest_start: int) -> Array:
    """C_l from l = 0. Below a table's first row it keeps the value there, as the noise of lensing nearly does."""
    unit = table.units[column]
    if not is_blank(unit) and not re.fullmatch(_PLAIN_UNITS, unit, re.I):
        raise InputError(f"{table.name} gives column {table.names[column]} in '{unit}'. Give it without a unit.")
    if re.search(r"phi|\u03c6|(^|[_^l])pp", table.names[column], re.I):
        raise InputError(
            f"{table.name} has the column {table.names[column]}, which is of the lensing potential. Give the "
            "convergence's spectrum: multiply it by (l (l + 1) / 2)^2."
        )
    cl = np.r_[0, 0, table.by_multipole(column, latest_start)[2:]]
    start = 2 + int(np.isnan(cl).sum())
    if form == "dl":
        cl = safe_ratio(cl, dl_factor(np.arange(len(cl))))
    if start > 2:
        cl[2:start] = cl[start]
        warn(
            f"{table.name} starts at l = {start}, and the noise below is taken to be the same as there. If the map "
            f"has no modes below l = {start}, set 'lmin: {start}' or more."
        )
    return cl


def _from_table(table: Table, spec: schema.SpectrumFile, first: str, lmax: int) -> dict[str, Array]:
    """The C_l of a table by kind. Only a table of noise, and not a fiducial, may start above l = 2."""
    names = spec.columns or table.names
    if len(names) != len(table.names):
        raise InputError(f"columns has {len(names)} names, and {table.name} {len(table.names)} columns. Name all.")
    if table.is_text and table.multipole_column is None:
        raise InputError(f"{table.name} has no column of multipoles. Put l in its first column.")
    columns = _columns(table, names, first)
    form = _form(table, [names[column] for column in columns.values()], spec.holds)
    latest_start = 2 if isinstance(spec, schema.Fiducial) else lmax
    spectra = {kind: _spectrum(table, column, form, latest_start) for kind, column in columns.items()}
    last = max(map(len, spectra.values())) - 1
    understood(
        f"{Path(table.name).name}: {len(table.values)} rows; {', '.join(spectra)} as {form[0].upper()}_l, to l = {last}"
    )
    return spectra


def load_tracer_spectra(spec: schema.SpectrumFile, folder: Path, kinds: Sequence[str], lmax: int) -> dict[str, Array]:
    """C_l from l = 0 to `lmax` or more, by whatever keys the setting has. A lone spectrum is the first of `kinds`."""
    if spec.unit not in (None, "dimensionless"):
        raise InputError(f"unit is {spec.unit}, and these spectra have none. Remove it.")
    if spec.file is not None:
        out = _from_table(spectrum_table(spec, folder), spec, kinds[0], lmax)
    else:
        given = {kind: own for kind in KINDS if "t" not in kind and (own := getattr(spec, kind, None)) is not None}
        out = {}
        for key, values in (given | spec.others).items():
            table = read_table(path_of(values, folder)) if isinstance(values, str) else array_table(values, key)
            out[key] = next(iter(_from_table(table, spec, key, lmax).values()))
    for key, values in out.items():
        require_lmax(f"'{key}'", values, lmax)
    return out


def continued(cl: Array, lmax: int, *, is_flat: bool = False) -> Array:
    """Cut to `lmax`, or continued with the power law of its last fifth if that falls."""
    end, start = len(cl) - 1, max(int(0.8 * (len(cl) - 1)), 2)
    falls = not is_flat and start < end and cl[start] * cl[end] > 0 and abs(cl[end]) < abs(cl[start])
    slope = np.log(cl[end] / cl[start]) / np.log(end / start) if falls else 0
    return np.r_[cl[: lmax + 1], cl[end] * (np.arange(end + 1, lmax + 1) / end) ** slope]
