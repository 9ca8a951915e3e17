"""Reading maps of the sky: their Stokes parameters, unit, sign convention and bad pixels."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.map_file import Loaded, by_name, require_good
from ...io.units import IN_UK, agreed_unit
from ...model.survey import Survey, Theory
from ...sphere.grid import healpix
from ...sphere.stokes import Stokes
from .. import schema
from .sky_grid import SkyGrid, under

_SAMPLE = 20_000
# A wrong unit is a factor of 1000. Foregrounds and unstated noise can outweigh the polarised CMB by much less.
_MOST_RATIO = {"T": 100, "Q": 300}


def read_stokes(spec: schema.MapFile, fields: Stokes, masks: tuple[Array, ...], grid: SkyGrid) -> Loaded:
    """The fields' Stokes maps with the HEALPix sign of U. Bad pixels under the mask are zero."""
    loaded = grid.read(spec, by_name(list(fields.name), counts=[len(fields)]))
    values, name = loaded.values, loaded.header.name
    if len(values) != len(fields):
        raise InputError(f"column is {spec.column}, but the fields are {fields.name}. Give {len(fields)} column(s).")
    for x, (row, letter) in enumerate(zip(values, fields.name, strict=True)):
        if np.isnan(row.max()):
            require_good(row, masks[fields.group(x)], f"{name} ({letter})")
            np.nan_to_num(row, copy=False)
    if loaded.header.convention == "iau" and "U" in fields.name:
        values[-1] *= -1
    return loaded


def read_sky(spec: schema.Observed, fields: Stokes, masks: tuple[Array, ...], grid: SkyGrid) -> tuple[Array, str]:
    """One map in uK, (nfields, npix), and the words that tell where it came from."""
    loaded = read_stokes(spec, fields, masks, grid)
    name = loaded.header.name
    with under(name):
        unit = agreed_unit(spec.unit, loaded.units) or (None if loaded.header.is_file else "uK")
    if unit is None:
        raise InputError(f"{name} does not give its unit. Add 'unit: K', 'mK' or 'uK' to its entry.")
    values = loaded.values
    if unit != "uK":
        values *= IN_UK[unit]
    return values, f"{name}, read in {unit},"


def _rms_without_dipole(values: Array, mask: Array, nside: int) -> float:
    step = 1 + 2 * (mask.size // (2 * _SAMPLE))
    pixels = step * np.flatnonzero(mask[::step] > 0)
    pixels = pixels if len(pixels) > 100 else np.flatnonzero(mask > 0)
    rings = healpix(nside).rings
    ring = np.searchsorted(rings["ringstart"].astype(int), pixels, "right") - 1
    theta = rings["theta"][ring]
    phi = rings["phi0"][ring] + 2 * np.pi * (pixels - rings["ringstart"][ring].astype(int)) / rings["nphi"][ring]
    design = np.c_[np.ones(len(pixels)), np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    sample = values[pixels].astype(float)
    return float(np.std(sample - design @ np.linalg.lstsq(design, sample)[0]))


def check_level(values: Array, origin: str, survey: Survey, channel: int, fiducial: Theory) -> None:
    """Refuse a map whose rms is about 1000 times off the fiducial's, unless it is that of noise alone."""
    lmax, letter = survey.signal_lmax, survey.fields.name[0]
    modes = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    noise = np.sqrt(modes @ survey.noise_level(channel, lmax)[:, 0])
    expected = np.hypot(np.sqrt(modes @ survey.signal_level(channel, fiducial, lmax)[:, 0]), noise)
    rms = _rms_without_dipole(values[0], survey.masks[0], survey.nside)
    if not 1 / _MOST_RATIO["T"] < rms / expected < _MOST_RATIO[letter] and not noise / 2 < rms < 2 * noise:
        raise InputError(
            f"{origin} has an rms of {rms:.3g} uK in {letter} outside the mask, which is {rms / expected:.3g} "
            "times the "
            f"{expected:.3g} uK of the fiducial and the noise. Check its 'unit', its column and the mask."
        )
