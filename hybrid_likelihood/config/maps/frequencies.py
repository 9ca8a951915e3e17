"""A map's frequency, and the conversion of its unit to uK_CMB."""

from pathlib import Path

from ...errors import InputError, under
from ...io.sources import path_of
from ...io.tables.bandpass import bandpass_of, choose_bandpass
from ...io.tables.table import array_table, read_tables
from ...io.units import IN_JY_SR, IN_UK, RJ_IN_UK
from ...spectra.bandpass import Bandpass
from .. import schema


def load_bandpass(spec: schema.Frequency, folder: Path) -> Bandpass:
    if spec.file is None:
        if spec.GHz is None:
            raise InputError("it has neither GHz nor a file. Add one.")
        return Bandpass.single(spec.GHz)
    if isinstance(spec.file, str):
        table = choose_bandpass(read_tables(path_of(spec.file, folder), spec.hdu))
    else:
        table = array_table(spec.file)
    return bandpass_of(table, spec.response, spec.GHz, spec.column)


def in_uk_cmb(unit: str, frequency: schema.Frequency | None, folder: Path) -> float:
    """The size of a unit in uK_CMB. One that is not of CMB temperature needs the map's frequency."""
    if unit in IN_UK:
        return IN_UK[unit]
    if frequency is None:
        raise InputError(
            f"the unit '{unit}' is not one of CMB temperature. Add the map's 'frequency', such as 'frequency: 353' "
            "in GHz, or convert it."
        )
    with under("frequency"):
        band = load_bandpass(frequency, folder)
    if unit in RJ_IN_UK:
        return RJ_IN_UK[unit] * band.cmb_per_rayleigh_jeans()
    if band.nominal_ghz is None:
        raise InputError(
            f"{unit} is quoted at a nominal frequency. Add it to 'frequency', as in {{file: ..., GHz: 545}}."
        )
    return IN_JY_SR[unit] * IN_UK["K"] * band.cmb_per_intensity()
