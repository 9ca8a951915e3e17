"""Beam transfer functions b_l."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.fits_file import column_number
from ...io.sources import path_of
from ...io.spectra import require_lmax
from ...io.tables import Table, array_table, read_table
from ...sphere.pixel_window import pixel_window
from .. import schema
from ..fingerprints import Record
from .sky_grid import SkyGrid

_FAINTEST_TRANSFER = 1e-7
_POLARISED_NAMES = r"e|p|pol(_?beam)?|gradient|b_?l?_?[ep]"


def gaussian_beam(fwhm_arcmin: float, lmax: int, spin: int = 0) -> Array:
    """b_l = exp(-(l (l + 1) - s^2) sigma^2 / 2)."""
    ell, sigma = np.arange(lmax + 1.0), np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.asarray(np.exp(-0.5 * np.maximum(ell * (ell + 1) - spin**2, 0) * sigma**2))


def _column(table: Table, spec: schema.Beam, spin: int) -> int:
    if spec.column is not None:
        return column_number(spec.column, table.names, table.name)
    if not table.data_columns:
        raise InputError(f"{table.name} has only a column of multipoles. Add one of b_l.")
    polarised = [k for k in table.data_columns if re.fullmatch(_POLARISED_NAMES, table.names[k], re.I)]
    return (polarised if spin and polarised else table.data_columns)[0]


def _continued(beam: Array, lmax: int) -> Array:
    """Cut to `lmax`, or continued as the Gaussian that fits the last tenth."""
    end, start = len(beam) - 1, int(0.9 * (len(beam) - 1))
    rate = np.log(beam[start] / beam[end]) / (end**2 - start**2) if beam[start] > beam[end] > 0 else 0
    return np.r_[beam[: lmax + 1], beam[end] * np.exp(-rate * (np.arange(end + 1, lmax + 1.0) ** 2 - end**2))]


def load_beam(spec: schema.Beam | None, spin: int, lmax: int, top: int, folder: Path) -> Array:
    """b_l from l = 0 to `top`. A table must reach `lmax`."""
    if spec is None or spec.file is None:
        return gaussian_beam((spec and spec.fwhm_arcmin) or 0, top, spin)
    table = read_table(path_of(spec.file, folder), spec.hdu) if isinstance(spec.file, str) else array_table(spec.file)
    beam = table.by_multipole(_column(table, spec, spin))
    require_lmax(table.name, beam, lmax)
    if table.is_text and table.multipole_column is None and beam[0] not in (0, 1):
        raise InputError(
            f"{table.name} has no column of multipoles, and does not start at b_0 = 1. Put l in a first column."
        )
    if not 0.5 < np.abs(beam[2:]).max() < 1.5:
        raise InputError(
            f"{table.name} peaks at {np.abs(beam[2:]).max():.3g}. Give the amplitude b_l, which is about 1 at low l, "
            "or choose another 'column'."
        )
    beam[:2] = np.where(np.isfinite(beam[:2]), beam[:2], beam[2])
    return _continued(beam, top)


def load_transfer(
    key: str, entry: schema.Observed, spin: int, grid: SkyGrid, lmax: int, top: int, record: Record
) -> Array:
    """A field's beam times its pixel window, to `top`. It must pass some signal up to `lmax`."""
    with under(f"{key}.beam"):
        spec = None if entry.beam is None else entry.beam.for_spin(spin)
        beam = load_beam(spec, spin, lmax, top, grid.folder)
        if (faint := np.flatnonzero(beam[2 : lmax + 1] < _FAINTEST_TRANSFER)).size:
            raise InputError(
                f"it falls to {beam[faint[0] + 2]:.2g} at l = {faint[0] + 2}, which leaves no signal up to "
                f"lmax = {lmax}. Lower lmax (for one channel, under 'ranges'), or check the beam."
            )
    given = spec is not None and spec.file is not None
    record.add(f"{key}.beam", beam[2:] if given else f"{(spec and spec.fwhm_arcmin) or 0:.10g} arcmin")
    record.add(f"{key}.pixel_window", entry.pixel_window)
    return beam * pixel_window(grid.nside, top, spin) if entry.pixel_window else beam
