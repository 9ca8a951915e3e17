"""Bandpasses from text tables and from Planck's instrument models."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import constants

from ...arrays import Array
from ...errors import InputError
from ...remarks import record_reading
from ...spectra.bandpass import Bandpass
from ..cells import FREQUENCY, WAVELENGTH
from ..fits_file import column_number
from ..units import IN_GHZ, is_blank
from .table import Table, one_of_tables

_GHZ_PER_WAVENUMBER = 29.9792458  # the speed of light in cm / ns
# A column's name is searched for the units in this order, so "ghz" must come before "hz", and "mm" before "m".
_IN_GHZ = IN_GHZ | dict.fromkeys(("1/cm", "cm-1", "icm", "invcm"), _GHZ_PER_WAVENUMBER)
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
_PLAUSIBLE_GHZ = (0.1, 1e4)  # for a band's centre
_NOMINAL_FACTOR = 1.5  # a band's centre lies within this factor of its nominal frequency
_MOST_IN_THZ = 1.5  # numbers that stay below this are more likely THz, or a response, than GHz
_DEEPEST_DIP = 0.1  # a measured response dips below zero by up to this share of its peak
_LARGEST_ERROR = 0.25  # as a share of the peak; the errors of ACT's passband at 90 GHz reach 0.034
_RESPONSE_NAMES = r"(spectral.?)?(resp(onse)?|trans(mission|mittance)?)|t|tau|(band)?pass(.?band)?|throughput|weights?"
_SOURCES = {"radiance": "flat radiance", "rj": "flat Rayleigh-Jeans temperature"}


def _frequency_column(table: Table) -> int | None:
    """A column named as a frequency, or else as a wavelength, or else one of a text file with a frequency's unit."""
    columns = table.named(FREQUENCY) or table.named(WAVELENGTH)
    if not columns and table.is_text:
        columns = [column for column, unit in enumerate(table.units) if unit.lower() in _IN_GHZ]
    return columns[0] if columns else None


def _is_bandpass(table: Table) -> bool:
    """Planck's tables of parameters have a column of frequencies too."""
    return _frequency_column(table) is not None and "PARAM" not in table.extension.upper()


def choose_bandpass(tables: list[Table]) -> Table:
    """The table of a file that is a bandpass."""
    bandpasses = [table for table in tables if _is_bandpass(table)]
    return one_of_tables(tables, bandpasses, "bandpasses", may_take_first=False)


def _unit_at_end(name: str, units: Iterable[str]) -> str | None:
    return next((unit for unit in units if name.endswith(unit)), None)


def _unit_in_preamble(table: Table) -> str | None:
    """A unit of frequency that stands in brackets anywhere above the rows."""
    in_brackets = re.findall(r"[\[(]([^][()]*)[])]", table.preamble.lower())
    words = {re.sub(r"[\s^]", "", text) for text in in_brackets}
    units = sorted(words & _IN_GHZ.keys())
    if len(units) > 1:
        raise InputError(f"{table.name} mentions {' and '.join(units)}. Head its frequencies as in 'nu [GHz]'.")
    return units[0] if units else None


def _stated_unit(table: Table, column: int) -> str | None:
    """The unit of the column of frequencies: its own, or the end of its name, or one in brackets above the rows."""
    unit = re.sub(r"[\s^*(){}]", "", table.units[column].lower())
    if not is_blank(unit):
        return unit
    name = table.names[column].lower()
    if column in table.named(WAVELENGTH):
        return _unit_at_end(name, _IN_METRES) or "no unit"
    if name == "wavenumber":
        return "1/cm"
    return _unit_at_end(name, _IN_GHZ) or _unit_in_preamble(table)


def _frequencies_ghz(table: Table, column: int) -> Array:
    """A column of frequencies or wavelengths, in GHz. A column with no unit is taken to be in GHz already."""
    values = table.values[:, column]
    unit = _stated_unit(table, column)
    if unit is None:
        if np.nanmax(values) <= _MOST_IN_THZ:
            raise InputError(
                f"{table.name} has frequencies up to only {np.nanmax(values):g}, and no unit. Head "
                "that column as in 'nu [THz]' or 'nu [GHz]'."
            )
        unit = "ghz"
    if unit in _IN_GHZ:
        return np.asarray(values * _IN_GHZ[unit])
    if unit in _IN_METRES:
        with np.errstate(divide="ignore"):
            return np.asarray(constants.c / 1e9 / (values * _IN_METRES[unit]))
    name = table.names[column].lower() or "frequencies"
    raise InputError(f"{table.name} gives its {name} in '{unit}'. Give frequencies in GHz.")


def _is_band_with_errors(columns: Array) -> bool:
    """Whether the first of some columns, (n_rows, n_columns), rises and falls, and the rest could be its errors."""
    response = columns[:, 0]
    steps = np.diff(response)
    has_peak = steps.max() > 0 > steps.min()
    return bool(has_peak and np.abs(columns[:, 1:]).max() < _LARGEST_ERROR * response.max())


def _response_column(table: Table, frequency_column: int) -> int:
    """The column named as a response, or else the only one that is not the frequency or an error."""
    others = table.without_errors(table.columns_beside(frequency_column))
    named_responses = [column for column in others if column in table.named(_RESPONSE_NAMES)]
    candidates = named_responses or others
    if len(candidates) == 1:
        return candidates[0]
    if others and not any(table.names) and _is_band_with_errors(table.values[:, others]):
        return others[0]
    raise InputError(
        f"{table.name} has the columns {table.listing(range(len(table.names)))}. Say which is the response with "
        "'column', and give the frequency first or name it 'nu'."
    )


def frequency_curve(table: Table, column: int | str | None = None) -> tuple[Array, Array]:
    """A table's frequencies in GHz, and its values at them. `column` names the values; those in dB are made linear."""
    row_count, column_count = table.values.shape
    if row_count < 2 or column_count < 2:
        raise InputError(f"{table.name} is too small. Give rows of a frequency in GHz and the value there.")

    value_column = None if column is None else column_number(column, table.names, table.name)
    frequency_column = _frequency_column(table)
    if frequency_column is None:
        responses = table.named(_RESPONSE_NAMES)
        others = [number for number in table.columns_beside(value_column) if number not in responses]
        frequency_column = others[0] if others else 0
    if value_column is None:
        value_column = _response_column(table, frequency_column)
    if value_column == frequency_column:
        raise InputError(f"column {column} of {table.name} holds its frequencies. Choose the column of responses.")

    values = table.values[:, value_column]
    if table.units[value_column].lower() == "db":
        values = 10 ** (values / 10)
    return _frequencies_ghz(table, frequency_column), values


def _require_response(name: str, ghz: Array, values: Array) -> None:
    """Refuse a curve that cannot be a linear response at positive frequencies."""
    is_finite = np.isfinite(ghz + values)
    if not is_finite.all():
        raise InputError(f"{name} has no finite value in row {np.argmin(is_finite) + 1}. Fill it in, or remove it.")
    has_frequencies = ghz.min() >= 0 and len(np.unique(ghz[ghz > 0])) > 1
    is_response = values.max() > 0 and values.min() >= -_DEEPEST_DIP * values.max()
    if not (has_frequencies and is_response):
        raise InputError(
            f"{name} has responses from {values.min():g} to {values.max():g}, at {ghz.min():g} to {ghz.max():g} "
            "GHz. Give the frequency first, and a linear response that is not negative."
        )


def _require_centre(name: str, centre_ghz: float, nominal_ghz: float | None) -> None:
    low, high = _PLAUSIBLE_GHZ
    if nominal_ghz:
        low = nominal_ghz / _NOMINAL_FACTOR
        high = nominal_ghz * _NOMINAL_FACTOR
    if not low < centre_ghz < high:
        raise InputError(
            f"{name} is centred on {centre_ghz:.4g} GHz, outside {low:.4g} to {high:.4g} GHz. Give its "
            "frequencies in GHz, and check that it is the right band."
        )


def bandpass_of(table: Table, response: str | None, nominal_ghz: float | None, column: int | str | None) -> Bandpass:
    """The bandpass that a table describes.

    Parameters
    ----------
    table
        Rows of a frequency and the response there.
    response
        "radiance" if that is the response to a source of flat spectral radiance, or "rj" if to one of flat
        Rayleigh-Jeans temperature. The default is "radiance", except in the instrument model of Planck's LFI.
    nominal_ghz
        The frequency at which a map in MJy/sr is quoted, if it is known.
    column
        The name or number of the column of responses, if the user gave one.
    """
    ghz, values = frequency_curve(table, column)
    _require_response(table.name, ghz, values)
    rising = np.argsort(ghz, kind="stable")
    rows = rising[ghz[rising] > 0]
    ghz = ghz[rows]
    values = values[rows]

    is_lfi = re.match(r"BANDPASS_0\d\d", table.extension)
    default_convention = "rj" if is_lfi else "radiance"
    convention = response or default_convention
    if convention == "rj":
        values = values / ghz**2
    band = Bandpass.sampled(ghz, values, nominal_ghz)
    _require_centre(table.name, band.centre_ghz, nominal_ghz)

    setting = convention if response else f"{convention}, by default"
    record_reading(
        f"{Path(table.name).name}: {len(table.values)} rows, centred on {band.centre_ghz:.5g} GHz, as the response to "
        f"a source of {_SOURCES[convention]} (response: {setting})"
    )
    return band
