"""The spectra that a setting gives."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ...io.sources import TableForm, path_of
from ...io.spectra import SPECTRA, Spectra, from_table
from ...io.tables import array_table, read_table
from .. import schema


def load_spectra(spec: schema.SpectrumFile, folder: Path, wanted: Sequence[str] = SPECTRA) -> Spectra:
    """From a file, an array, or one array of C_l for each spectrum."""
    form = TableForm(spec.columns, spec.holds, spec.unit)
    if isinstance(spec.file, str):
        return from_table(read_table(path_of(spec.file, folder), spec.hdu), form, wanted)
    if spec.file is not None:
        return Spectra("the array", from_table(array_table(spec.file), form, wanted).cl)
    cl = {}
    for name in (*SPECTRA, "et"):
        if isinstance(values := getattr(spec, name, None), str):
            raise InputError(f"{name} is '{values}'. Give an array of C_l, or one table of all spectra under 'file'.")
        if values is not None:
            cl[name] = from_table(array_table(values, name), form, ["tt"]).cl["tt"]
    if not cl:
        raise InputError("it has no spectra. Give a file.")
    return Spectra("the arrays", cl)
