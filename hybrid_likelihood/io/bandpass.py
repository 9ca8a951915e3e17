"""Bandpasses from text tables and from Planck's instrument models."""

import re

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.bandpass import Bandpass
from .tables import FREQUENCY, Table, one_of_tables
from .units import is_blank

_IN_GHZ = {"ghz": 1.0, "mhz": 1e-3, "thz": 1e3, "hz": 1e-9, "1/cm": 29.9792458, "cm-1": 29.9792458}
_LOWEST_GHZ, _HIGHEST_GHZ = 0.1, 1e4
_NOISE = 0.1  # a measured response dips below zero by up to this share of its peak


def _frequency_column(table: Table) -> int | None:
    return next((k for k, name in enumerate(table.names) if re.fullmatch(FREQUENCY, name, re.I)), None)


def choose_bandpass(tables: list[Table]) -> Table:
    """The table of a file that is a bandpass."""
    fitting = [one for one in tables if _frequency_column(one) is not None and "PARAM" not in one.extension.upper()]
    return one_of_tables(tables, fitting, "bandpasses", may_take_first=False)


def _frequencies(table: Table, column: int) -> Array:
    """In GHz, unless the column's unit or name says otherwise."""
    name, unit = table.names[column].lower(), re.sub(r"[\s^*(){}]", "", table.units[column].lower())
    if is_blank(unit):
        unit = next((unit for unit in _IN_GHZ if name.endswith(unit)), "1/cm" if name == "wavenumber" else "ghz")
    if unit not in _IN_GHZ:
        raise InputError(f"{table.name} gives its frequencies in '{table.units[column]}'. Give them in GHz.")
    return np.asarray(table.values[:, column] * _IN_GHZ[unit])


def bandpass_of(table: Table, response: str | None, nominal_ghz: float | None) -> Bandpass:
    """From a column of frequencies and the next one. That is the response to a flat `radiance`, or to a flat `rj`."""
    if table.values.shape[1] < 2 or len(table.values) < 2:
        raise InputError(f"{table.name} is not a bandpass. Give rows of a frequency in GHz and the response there.")
    column = _frequency_column(table) or 0
    ghz, values = _frequencies(table, column), table.values[:, (column + 1) % table.values.shape[1]]
    if not (finite := np.isfinite(ghz + values)).all():
        raise InputError(f"{table.name} has no finite value in row {np.argmin(finite) + 1}. Fill it in, or remove it.")
    if ghz.min() < 0 or ghz.max() <= max(ghz.min(), 0) or values.max() <= 0 or values.min() < -_NOISE * values.max():
        raise InputError(
            f"{table.name} has responses from {values.min():g} to {values.max():g}, at {ghz.min():g} to {ghz.max():g} "
            "GHz. Give the frequency first, and a linear response that is not negative."
        )
    order = np.argsort(ghz, kind="stable")
    ghz, values = (one[order][ghz[order] > 0] for one in (ghz, values))
    if (response or ("rj" if re.match(r"BANDPASS_0\d\d", table.extension) else "radiance")) == "rj":  # LFI's
        values = values / ghz**2
    band = Bandpass.sampled(ghz, values, nominal_ghz)
    low, high = (nominal_ghz / 1.5, nominal_ghz * 1.5) if nominal_ghz else (_LOWEST_GHZ, _HIGHEST_GHZ)
    if not low < band.centre_ghz < high:
        raise InputError(
            f"{table.name} is centred on {band.centre_ghz:.4g} GHz, outside {low:.4g} to {high:.4g} GHz. Give its "
            "frequencies in GHz, and check that it is the right band."
        )
    return band
