"""Bandpasses from text tables and from Planck's instrument models."""

import re
from pathlib import Path

import numpy as np
from scipy import constants

from ...arrays import Array
from ...errors import InputError
from ...remarks import understood
from ...spectra.bandpass import Bandpass
from ..cells import FREQUENCY, WAVELENGTH
from ..fits_file import column_number
from ..units import is_blank
from .table import Table, one_of_tables

_IN_GHZ = {"ghz": 1.0, "mhz": 1e-3, "khz": 1e-6, "thz": 1e3, "hz": 1e-9, "1/cm": 29.9792458, "cm-1": 29.9792458}
_IN_GHZ |= dict.fromkeys(("icm", "invcm"), _IN_GHZ["1/cm"])
_IN_METRES = {
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "\u03bcm": 1e-6,
    "micron": 1e-6,
    "microns": 1e-6,
    "nm": 1e-9,
    "m": 1.0,
}
_LOWEST_GHZ, _HIGHEST_GHZ = 0.1, 1e4
_MOST_IN_THZ = 1.5  # numbers that stay below this are more likely THz, or a response, than GHz
_NOISE = 0.1  # a measured response dips below zero by up to this share of its peak
_LARGEST_ERROR = 0.25  # as a share of the peak; the errors of ACT's passband at 90 GHz reach 0.034
_RESPONSE_NAMES = r"(spectral.?)?(resp(onse)?|trans(mission|mittance)?)|t|tau|(band)?pass(.?band)?|throughput|weights?"
_SOURCES = {"radiance": "flat radiance", "rj": "flat Rayleigh-Jeans temperature"}


def _frequency_column(table: Table) -> int | None:
    """A column named as a frequency, or else as a wavelength, or else with a frequency's unit."""
    by_unit = [column for column, unit in enumerate(table.units) if unit.lower() in _IN_GHZ and table.is_text]
    return next(iter(table.named(FREQUENCY) or table.named(WAVELENGTH) or by_unit), None)


def choose_bandpass(tables: list[Table]) -> Table:
    """The table of a file that is a bandpass."""
    fitting = [one for one in tables if _frequency_column(one) is not None and "PARAM" not in one.extension.upper()]
    return one_of_tables(tables, fitting, "bandpasses", may_take_first=False)


def _stated_unit(table: Table, column: int) -> str | None:
    """The unit of the column of frequencies: its own, or the end of its name, or one in brackets above the rows."""
    name = table.names[column].lower()
    unit = re.sub(r"[\s^*(){}]", "", table.units[column].lower())
    if not is_blank(unit):
        return unit
    if column in table.named(WAVELENGTH):
        return next((unit for unit in _IN_METRES if name.endswith(unit)), "no unit")
    from_name = next((unit for unit in _IN_GHZ if name.endswith(unit)), "1/cm" if name == "wavenumber" else None)
    bracketed = {re.sub(r"[\s^]", "", text) for text in re.findall(r"[\[(]([^][()]*)[])]", table.preamble.lower())}
    in_header = sorted(bracketed & _IN_GHZ.keys())
    if from_name is None and len(in_header) > 1:
        raise InputError(f"{table.name} mentions {' and '.join(in_header)}. Head its frequencies as in 'nu [GHz]'.")
    return from_name or next(iter(in_header), None)


def _frequencies(table: Table, column: int) -> Array:
    """In GHz, which is also the column's own unit unless its header says otherwise."""
    name = table.names[column].lower()
    unit = _stated_unit(table, column)
    if unit is None and np.nanmax(table.values[:, column]) <= _MOST_IN_THZ:
        raise InputError(
            f"{table.name} has frequencies up to only {np.nanmax(table.values[:, column]):g}, and no unit. Head "
            "that column as in 'nu [THz]' or 'nu [GHz]'."
        )
    unit = unit or "ghz"
    if unit in _IN_METRES:
        with np.errstate(divide="ignore"):
            return np.asarray(constants.c / 1e9 / (table.values[:, column] * _IN_METRES[unit]))
    if unit not in _IN_GHZ:
        raise InputError(f"{table.name} gives its {name or 'frequencies'} in '{unit}'. Give frequencies in GHz.")
    return np.asarray(table.values[:, column] * _IN_GHZ[unit])


def _is_band_with_errors(values: Array) -> bool:
    """Whether the first of some columns, (rows, columns), rises and falls, and the rest could be its errors."""
    steps = np.diff(values[:, 0])
    has_peak = steps.max() > 0 > steps.min()
    return bool(has_peak and np.abs(values[:, 1:]).max() < _LARGEST_ERROR * values[:, 0].max())


def _response_column(table: Table, frequency_column: int) -> int:
    others = table.without_errors(table.columns_beside(frequency_column))
    named = [column for column in others if column in table.named(_RESPONSE_NAMES)]
    if len(named or others) == 1:
        return (named or others)[0]
    if others and not any(table.names) and _is_band_with_errors(table.values[:, others]):
        return others[0]
    raise InputError(
        f"{table.name} has the columns {table.listing(range(len(table.names)))}. Say which is the response with "
        "'column', and give the frequency first or name it 'nu'."
    )


def frequency_curve(table: Table, column: int | str | None = None) -> tuple[Array, Array]:
    """A table's frequencies in GHz, and its values at them. `column` names those values."""
    if table.values.shape[1] < 2 or len(table.values) < 2:
        raise InputError(f"{table.name} is too small. Give rows of a frequency in GHz and the value there.")
    chosen = None if column is None else column_number(column, table.names, table.name)
    axis = _frequency_column(table)
    if axis is None:
        unknown = [number for number in table.columns_beside(chosen) if number not in table.named(_RESPONSE_NAMES)]
        axis = next(iter(unknown), 0)
    if chosen is None:
        chosen = _response_column(table, axis)
    if chosen == axis:
        raise InputError(f"column {column} of {table.name} holds its frequencies. Choose the column of responses.")
    if table.units[chosen].lower() == "db":
        return _frequencies(table, axis), 10 ** (table.values[:, chosen] / 10)
    return _frequencies(table, axis), table.values[:, chosen]


def bandpass_of(table: Table, response: str | None, nominal_ghz: float | None, column: int | str | None) -> Bandpass:
    """From a table of the response to a source of flat `radiance`, or of flat Rayleigh-Jeans temperature (`rj`)."""
    ghz, values = frequency_curve(table, column)
    if not (finite := np.isfinite(ghz + values)).all():
        raise InputError(f"{table.name} has no finite value in row {np.argmin(finite) + 1}. Fill it in, or remove it.")
    if ghz.min() < 0 or ghz.max() <= max(ghz.min(), 0) or values.max() <= 0 or values.min() < -_NOISE * values.max():
        raise InputError(
            f"{table.name} has responses from {values.min():g} to {values.max():g}, at {ghz.min():g} to {ghz.max():g} "
            "GHz. Give the frequency first, and a linear response that is not negative."
        )
    order = np.argsort(ghz, kind="stable")
    ghz, values = (one[order][ghz[order] > 0] for one in (ghz, values))
    is_lfi = re.match(r"BANDPASS_0\d\d", table.extension)
    convention = response or ("rj" if is_lfi else "radiance")
    if convention == "rj":
        values = values / ghz**2
    band = Bandpass.sampled(ghz, values, nominal_ghz)
    low, high = (nominal_ghz / 1.5, nominal_ghz * 1.5) if nominal_ghz else (_LOWEST_GHZ, _HIGHEST_GHZ)
    if not low < band.centre_ghz < high:
        raise InputError(
            f"{table.name} is centred on {band.centre_ghz:.4g} GHz, outside {low:.4g} to {high:.4g} GHz. Give its "
            "frequencies in GHz, and check that it is the right band."
        )
    understood(
        f"{Path(table.name).name}: {len(table.values)} rows, centred on {band.centre_ghz:.5g} GHz, as the response to "
        f"a source of {_SOURCES[convention]} (response: {convention}{'' if response else ', by default'})"
    )
    return band
