"""Beam transfer functions b_l."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError, under
from ...io.fits_file import column_number
from ...io.sources import path_of
from ...io.tables.beam_table import act_beam, beam_column, is_window
from ...io.tables.spectra import require_lmax
from ...io.tables.table import Table, array_table, one_of_tables, read_tables
from ...remarks import record_reading
from ...spectra.tracers import CMB
from ...sphere.pixels.window import pixel_window
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import MapEntry

_FAINTEST_TRANSFER = 1e-7  # below which single precision holds no signal
_PEAK_RANGE = (0.5, 1.5)  # of b_l at low l
_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def gaussian_beam(fwhm_arcmin: float, lmax: int, spin: int = 0) -> Array:
    """b_l = exp(-(l (l + 1) - s^2) sigma^2 / 2) for the spin s, as (lmax + 1,)."""
    ell = np.arange(lmax + 1.0)
    sigma = np.radians(fwhm_arcmin / 60) / _FWHM_PER_SIGMA
    return np.asarray(np.exp(-0.5 * np.maximum(ell * (ell + 1) - spin**2, 0) * sigma**2))


def _is_near_one(value: float) -> bool:
    return _PEAK_RANGE[0] < value < _PEAK_RANGE[1]


def _is_beam(table: Table) -> bool:
    """Whether some column starts near 1, in an extension that is not known for something else."""
    if re.search("BANDPASS|PARAM", table.extension, re.I) or len(table.values) < 3:
        return False
    return any(_is_near_one(table.values[2, column]) for column in table.data_columns)


def _table(spec: schema.Beam, spin: int, folder: Path) -> Table:
    """The table that holds a field's beam. Planck's window files have an extension for each spectrum."""
    if not isinstance(spec.file, str):
        return array_table(spec.file)
    tables = read_tables(path_of(spec.file, folder), spec.hdu)
    column_name = str(spec.column or ("EE_2_EE" if spin else "TT_2_TT")).upper()
    for table in tables:
        if "_2_" in column_name and column_name in table.names:
            return table
    return one_of_tables(tables, [table for table in tables if _is_beam(table)], "beams", may_take_first=True)


def _continued(beam: Array, lmax: int) -> Array:
    """A beam cut at `lmax`, or continued up to there as the Gaussian that fits its last tenth."""
    end = len(beam) - 1
    start = int(0.9 * end)
    rate = np.log(beam[start] / beam[end]) / (end**2 - start**2) if beam[start] > beam[end] > 0 else 0
    tail = beam[end] * np.exp(-rate * (np.arange(end + 1, lmax + 1.0) ** 2 - end**2))
    return np.r_[beam[: lmax + 1], tail]


def _amplitudes(spec: schema.Beam, table: Table, spin: int) -> Array:
    """b_l from a table that may hold its square, or hold it without normalisation."""
    column = beam_column(table, spin) if spec.column is None else column_number(spec.column, table.names, table.name)
    beam = table.by_multipole(column)
    is_squared = spec.holds == "wl" if spec.holds else is_window(table, column)
    reading = "W_l = b_l^2" if is_squared else "b_l"
    if is_squared:
        beam = np.sqrt(np.maximum(beam, 0))
    elif [column] == table.data_columns[:1] and act_beam(table) is not None:
        reading += f", divided by b_0 = {beam[0]:.6g}"
        beam = beam / beam[0]
    place = Path(table.name).name + (f", hdu {table.extension}" if table.extension else "")
    record_reading(f"{place}: {len(table.values)} rows; column {table.names[column] or column} as {reading}")
    return beam


def load_beam(spec: schema.Beam | None, spin: int, lmax: int, top: int, folder: Path) -> Array:
    """b_l from l = 0 to `top`. A table must reach `lmax`."""
    if spec is None or spec.file is None:
        return gaussian_beam((spec and spec.fwhm_arcmin) or 0, top, spin)
    table = _table(spec, spin, folder)
    beam = _amplitudes(spec, table, spin)
    require_lmax(table.name, beam, lmax)
    if table.is_text and table.multipole_column is None and beam[0] not in (0, 1):
        raise InputError(
            f"{table.name} has no column of multipoles, and does not start at b_0 = 1. Put l in a first column."
        )
    peak = np.abs(beam[2:]).max()
    if not _is_near_one(peak):
        raise InputError(
            f"{table.name} peaks at {peak:.3g}. Give the amplitude b_l, which is about 1 at low l, or choose another "
            "'column'."
        )
    lowest = np.where(np.isfinite(beam[:2]), beam[:2], beam[2])
    return _continued(np.r_[lowest, beam[2:]], top)


def averaging_window(entry: MapEntry, top: int, spin: int) -> Array:
    """What averaging a map's pixels into the grid's multiplies its a_lm by, (top + 1,)."""
    return safe_ratio(pixel_window(entry.grid.nside, top, spin), pixel_window(entry.nside, top, spin))


def _width_arcmin(beam: Array) -> float:
    """The FWHM of the Gaussian that falls as far as this beam, by where that has halved or else by its end."""
    has_halved = np.r_[beam[2:-1] < beam[2] / 2, True]
    ell = int(np.argmax(has_halved)) + 2
    if beam[ell] <= 0:
        return np.inf
    variance = 2 * np.log(max(beam[2] / beam[ell], 1)) / max(ell * (ell + 1) - 6, 1)
    return float(60 * np.degrees(_FWHM_PER_SIGMA * np.sqrt(variance)))


def _require_signal(beam: Array, lmax: int) -> None:
    faint = 2 + np.flatnonzero(beam[2 : lmax + 1] < _FAINTEST_TRANSFER)
    if faint.size:
        raise InputError(
            f"it falls to {beam[faint[0]]:.2g} at l = {faint[0]}, which leaves no signal up to "
            f"lmax = {lmax}. Lower lmax (for one channel, under 'ranges'), or check the beam."
        )


def load_transfer(
    key: str, entry: MapEntry, spin: int, kept_sky: Array | None, *, lmax: int, top: int, record: Record
) -> Array:
    """A field's beam times its pixel window, (top + 1,). It must pass some signal up to `lmax`.

    The window is the mean over the pixels of the mask `kept_sky`, or else over all the HEALPix pixels of the sphere.
    """
    has_window = entry.spec.pixel_window
    with under(f"{key}.beam"):
        spec = None if entry.spec.beam is None else entry.spec.beam.for_spin(spin)
        beam = load_beam(spec, spin, lmax, top, entry.grid.folder)
        _require_signal(beam, lmax)
        cmb_name = "QU" if spin else "T"
        record_reading(
            f"{cmb_name if entry.tracer == CMB else entry.tracer}: FWHM {_width_arcmin(beam):.4g} arcmin, "
            f"b_l = {beam[lmax]:.3g} at l = {lmax}; {'times the' if has_window else 'no'} pixel window"
        )
    is_table = spec is not None and spec.file is not None
    record.add(f"{key}.beam", beam[2:] if is_table else f"{(spec and spec.fwhm_arcmin) or 0:.10g} arcmin")
    record.add(f"{key}.pixel_window", has_window)
    record.add(f"{key}.pixel_window.sky", "whole" if kept_sky is None else "kept")
    if has_window and kept_sky is not None:
        return np.asarray(beam * entry.grid.pixels.window(top, spin, kept_sky))
    if has_window:
        return np.asarray(beam * pixel_window(entry.grid.nside, top, spin))
    return beam * averaging_window(entry, top, spin) if entry.nside > entry.grid.nside else beam
