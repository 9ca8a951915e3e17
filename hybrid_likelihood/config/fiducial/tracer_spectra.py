"""The dimensionless spectra of galaxies and lensing that a setting gives, keyed as in SACC: "00", "0e", "ee"..."""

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
from ...remarks import record_reading, warn
from ...spectra.channels import KINDS
from ...spectra.theory import dl_factor
from .. import schema
from .spectra import spectrum_table

_ALLOWED_UNIT = re.compile(r"1|dimensionless|sr|rad\^?2|(u|mu|\u03bc)K(_?CMB)?", re.I)  # uK for a pair with the CMB
_SPECTRUM_NAME = re.compile(r"(?:[cdn]_?(?:l|ell)?[_^]?)?(?P<kind>[0eb]{2})")  # such as 0e, cl_0e or d_ell^ee
_FORM_PREFIX = re.compile(r"[cdn]_?(l|ell)", re.I)
_LENSING_POTENTIAL_NAME = re.compile(r"phi|\u03c6|(^|[_^l])pp", re.I)


def _form(table: Table, names: Sequence[str], stated_form: str | None) -> str:
    """Whether the columns of these names hold "cl" or "dl". Files hold one as often as the other, so they must say."""
    if stated_form:
        return stated_form
    if table.multipole_column is None:
        return "cl"
    forms = {"dl" if name.lower().startswith("d") else "cl" for name in names if _FORM_PREFIX.match(name)}
    if len(forms) != 1:
        raise InputError(f"{table.name} does not say whether it holds C_l or D_l. Add 'holds: cl' or 'holds: dl'.")
    return forms.pop()


def _spectrum_columns(table: Table, names: Sequence[str], default_kind: str) -> dict[str, int]:
    """The column of each kind of spectrum. A lone column whose name is not a spectrum's holds the `default_kind`."""
    kinds = {}
    for column in table.data_columns:
        match = _SPECTRUM_NAME.fullmatch(names[column].strip().lower())
        if match:
            kinds[column] = match["kind"]
    require_distinct(table, kinds)
    if kinds:
        return {kind: column for column, kind in kinds.items()}

    candidates = table.without_errors(table.data_columns)
    if len(candidates) != 1:
        raise InputError(
            f"{table.name} has the columns {listing(names)}. Choose one with 'column', or name them in 'columns', "
            "as in [l, 00, 0e, ee]."
        )
    return {default_kind: candidates[0]}


def _read_column(table: Table, column: int, form: str, latest_start: int) -> Array:
    """One column as C_l from l = 0. Its first row may be at any multipole up to `latest_start`.

    Below the first row it keeps the value there, as the noise of lensing nearly does.
    """
    name, unit = table.names[column], table.units[column]
    if not is_blank(unit) and not _ALLOWED_UNIT.fullmatch(unit):
        raise InputError(f"{table.name} gives column {name} in '{unit}'. Give it without a unit.")
    if _LENSING_POTENTIAL_NAME.search(name):
        raise InputError(
            f"{table.name} has the column {name}, which is of the lensing potential. Give the convergence's spectrum: "
            "multiply it by (l (l + 1) / 2)^2."
        )

    cl = np.concatenate([[0, 0], table.by_multipole(column, latest_start)[2:]])  # NaN below the first row
    first_ell = 2 + int(np.isnan(cl).sum())
    if form == "dl":
        cl = safe_ratio(cl, dl_factor(np.arange(len(cl))))
    if first_ell > 2:
        cl[2:first_ell] = cl[first_ell]
        warn(
            f"{table.name} starts at l = {first_ell}, and the noise below is taken to be the same as there. If the map "
            f"has no modes below l = {first_ell}, set 'lmin: {first_ell}' or more."
        )
    return cl


def _from_table(table: Table, spec: schema.SpectrumFile, default_kind: str, lmax: int) -> dict[str, Array]:
    """The C_l of a table by their kind. Only a table of noise, and not a fiducial, may start above l = 2."""
    names = spec.columns or table.names
    if len(names) != len(table.names):
        raise InputError(f"columns has {len(names)} names, and {table.name} {len(table.names)} columns. Name all.")
    if table.is_text and table.multipole_column is None:
        raise InputError(f"{table.name} has no column of multipoles. Put l in its first column.")

    columns = _spectrum_columns(table, names, default_kind)
    form = _form(table, [names[column] for column in columns.values()], spec.holds)
    latest_start = 2 if isinstance(spec, schema.Fiducial) else lmax
    cls = {kind: _read_column(table, column, form, latest_start) for kind, column in columns.items()}

    last_ell = max(len(cl) for cl in cls.values()) - 1
    contents = f"{', '.join(cls)} as {form[0].upper()}_l, to l = {last_ell}"
    record_reading(f"{Path(table.name).name}: {len(table.values)} rows; {contents}")
    return cls


def _from_separate_sources(spec: schema.SpectrumFile, folder: Path, lmax: int) -> dict[str, Array]:
    """The C_l of a setting that has an array or a file for each spectrum, such as {"00": array, "ee": "ee.txt"}."""
    sources = {kind: getattr(spec, kind, None) for kind in KINDS if "t" not in kind} | spec.others
    cls = {}
    for key, source in sources.items():
        if source is None:
            continue
        table = read_table(path_of(source, folder)) if isinstance(source, str) else array_table(source, key)
        table_cls = _from_table(table, spec, key, lmax)
        cls[key] = next(iter(table_cls.values()))
    return cls


def load_tracer_spectra(spec: schema.SpectrumFile, folder: Path, kinds: Sequence[str], lmax: int) -> dict[str, Array]:
    """Read C_l from l = 0 to `lmax` or further, under whatever keys the setting has.

    A lone spectrum with no name is taken as the first of `kinds`.
    """
    if spec.unit not in (None, "dimensionless"):
        raise InputError(f"unit is {spec.unit}, and these spectra have none. Remove it.")
    if spec.file is None:
        cls = _from_separate_sources(spec, folder, lmax)
    else:
        cls = _from_table(spectrum_table(spec, folder), spec, kinds[0], lmax)
    for key, cl in cls.items():
        require_lmax(f"'{key}'", cl, lmax)
    return cls
