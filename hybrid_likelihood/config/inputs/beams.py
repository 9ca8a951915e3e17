"""Beam transfer functions b_l."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.fits_file import column_number
from ...io.map_file import path_of
from ...io.spectra import require_reach
from ...io.tables import Table, array_table, read_table
from .. import schema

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
    require_reach(table.name, beam, lmax)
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
