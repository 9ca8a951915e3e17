"""The spectra that a setting gives."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ...io.sources import TableForm, path_of
from ...io.tables.spectra import SPECTRA, Spectra, from_table
from ...io.tables.table import Table, array_table, read_table
from ...sphere.stokes import STOKES
from .. import schema


def spectrum_table(spec: schema.SpectrumFile, folder: Path) -> Table:
    """The table under `file`, cut to any `column`."""
    table = read_table(path_of(spec.file, folder), spec.hdu) if isinstance(spec.file, str) else array_table(spec.file)
    return table if spec.column is None else table.with_only(spec.column)


def load_spectra(spec: schema.SpectrumFile, folder: Path, wanted: Sequence[str] = SPECTRA) -> Spectra:
    """From a file, an array, or one array of C_l for each spectrum."""
    form = TableForm(spec.columns, spec.holds, spec.unit)
    if spec.file is not None:
        return replace(from_table(spectrum_table(spec, folder), form, wanted), is_file=isinstance(spec.file, str))
    found = {}
    for name in STOKES["TQU"].cross_spectra:
        if isinstance(values := getattr(spec, name, None), str):
            raise InputError(f"{name} is '{values}'. Give an array of C_l, or one table of all spectra under 'file'.")
        if values is not None:
            found[name] = from_table(array_table(values, name), form, ["tt"])
    if not found:
        if spec.others:
            raise InputError(
                f"'{min(spec.others)}' is not a spectrum of the CMB. Set the maps' 'tracer', or give 'tt'."
            )
        raise InputError("it has no spectra. Give a file.")
    cl = {name: one.cl["tt"] for name, one in found.items()}
    return replace(next(iter(found.values())), name="the dict of arrays", cl=cl, is_file=False)
