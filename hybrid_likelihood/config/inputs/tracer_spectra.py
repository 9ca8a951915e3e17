"""Dimensionless spectra, keyed as in SACC, from arrays or tables."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...io.fits_file import listing
from ...io.sources import path_of
from ...io.spectra import require_lmax
from ...io.tables import Table, array_table, read_table
from ...model.channels import KINDS
from ...model.theory import dl_factor
from ...remarks import understood
from .. import schema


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


def _from_table(table: Table, spec: schema.SpectrumFile, first: str) -> dict[str, Array]:
    """A lone column without a name is the spectrum `first`."""
    names, data = spec.columns or table.names, table.data_columns
    if len(names) != len(table.names):
        raise InputError(f"columns has {len(names)} names, and {table.name} {len(table.names)} columns. Name all.")
    if table.is_text and table.multipole_column is None:
        raise InputError(f"{table.name} has no column of multipoles. Put l in its first column.")
    columns = {kind: k for k in data if (kind := _kind(names[k]))} or ({first: data[0]} if len(data) == 1 else {})
    if not columns:
        raise InputError(
            f"{table.name} has the columns {listing(names)}. Name them in 'columns', as in [l, 00, 0e, ee]."
        )
    form, out = _form(table, [names[k] for k in columns.values()], spec.holds), {}
    for kind, k in columns.items():
        values = np.r_[0, 0, table.by_multipole(k)[2:]]
        out[kind] = safe_ratio(values, dl_factor(np.arange(len(values)))) if form == "dl" else values
    understood(f"{Path(table.name).name}: {', '.join(out)} as {form[0].upper()}_l, to l = {len(values) - 1}")
    return out


def load_tracer_spectra(spec: schema.SpectrumFile, folder: Path, kinds: Sequence[str], lmax: int) -> dict[str, Array]:
    """C_l from l = 0 to `lmax` or more, by whatever keys the setting has. A lone spectrum is the first of `kinds`."""
    if spec.unit not in (None, "dimensionless"):
        raise InputError(f"unit is {spec.unit}, and these spectra have none. Remove it.")
    if isinstance(spec.file, str):
        out = _from_table(read_table(path_of(spec.file, folder), spec.hdu), spec, kinds[0])
    elif spec.file is not None:
        out = _from_table(array_table(spec.file), spec, kinds[0])
    else:
        given = {kind: own for kind in KINDS if "t" not in kind and (own := getattr(spec, kind, None)) is not None}
        out = {}
        for key, values in (given | spec.others).items():
            table = read_table(path_of(values, folder)) if isinstance(values, str) else array_table(values, key)
            out[key] = next(iter(_from_table(table, spec, key).values()))
    for key, values in out.items():
        require_lmax(f"'{key}'", values, lmax)
    return out


def continued(cl: Array, lmax: int, *, is_flat: bool = False) -> Array:
    """Cut to `lmax`, or continued with the power law of its last fifth if that falls."""
    end, start = len(cl) - 1, max(int(0.8 * (len(cl) - 1)), 2)
    falls = not is_flat and start < end and cl[start] * cl[end] > 0 and abs(cl[end]) < abs(cl[start])
    slope = np.log(cl[end] / cl[start]) / np.log(end / start) if falls else 0
    return np.r_[cl[: lmax + 1], cl[end] * (np.arange(end + 1, lmax + 1) / end) ** slope]
