"""The CMB spectra that a setting gives, whether of a fiducial or of noise."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ...io.sources import TableForm, path_of
from ...io.tables.spectra import SPECTRA, Spectra, from_table
from ...io.tables.table import Table, array_table, read_table
from ...spectra.channels import KINDS
from .. import schema


def spectrum_table(spec: schema.SpectrumFile, folder: Path) -> Table:
    """The table that a setting's `file` names or holds, cut to its `column` if it gives one."""
    table = read_table(path_of(spec.file, folder), spec.hdu) if isinstance(spec.file, str) else array_table(spec.file)
    return table if spec.column is None else table.with_only(spec.column)


def _from_arrays(spec: schema.SpectrumFile, form: TableForm) -> Spectra:
    """The spectra of a setting such as {"tt": array, "ee": array}."""
    readings = {}
    for kind in KINDS:
        values = getattr(spec, kind, None)
        if isinstance(values, str):
            raise InputError(f"{kind} is '{values}'. Give an array of C_l, or one table of all spectra under 'file'.")
        if values is not None:
            readings[kind] = from_table(array_table(values, kind), form, ["tt"])  # a lone column is read as TT
    if not readings and spec.others:
        raise InputError(f"'{min(spec.others)}' is not a spectrum of the CMB. Set the maps' 'tracer', or give 'tt'.")
    if not readings:
        raise InputError("it has no spectra. Give a file.")

    cls = {kind: reading.cl["tt"] for kind, reading in readings.items()}
    first_reading = next(iter(readings.values()))
    return replace(first_reading, name="the dict of arrays", cl=cls, is_file=False)


def load_spectra(spec: schema.SpectrumFile, folder: Path, wanted: Sequence[str] = SPECTRA) -> Spectra:
    """Read spectra from a file, from an array, or from one array of C_l for each spectrum.

    `wanted` are the kinds that the caller needs, which helps to read a table that does not name its columns.
    """
    form = TableForm(spec.columns, spec.holds, spec.unit)
    if spec.file is None:
        return _from_arrays(spec, form)
    spectra = from_table(spectrum_table(spec, folder), form, wanted)
    return replace(spectra, is_file=isinstance(spec.file, str))
