"""Reading maps of the sky: their Stokes parameters, unit, sign convention and bad pixels."""

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.map_file import Loaded, by_name, require_good
from ...io.units import IN_UK, agreed_unit
from ...model.field import ObservedMap
from ...sphere.grid import healpix
from ...sphere.stokes import Stokes
from .. import schema
from .sky_grid import SkyGrid

_SAMPLE = 20_000
# A wrong unit is a factor of 1000. Foregrounds and unstated noise can outweigh the polarised CMB by much less.
_MOST_RATIO = {"T": 100, "Q": 300}


def read_stokes(spec: schema.MapFile, stokes: Stokes, masks: tuple[Array, ...], grid: SkyGrid) -> Loaded:
    """The Stokes maps with the HEALPix sign of U. Bad pixels under the mask are zero."""
    loaded = grid.read(spec, by_name(list(stokes.name), counts=[len(stokes)]))
    values, name = loaded.values, loaded.header.name
    if len(values) != len(stokes):
        raise InputError(f"column is {spec.column}, but the fields are {stokes.name}. Give {len(stokes)} column(s).")
    for x, (row, letter) in enumerate(zip(values, stokes.name, strict=True)):
        if np.isnan(row.max()):
            require_good(row, masks[stokes.field_of(x)], f"{name} ({letter})")
            np.nan_to_num(row, copy=False)
    if loaded.header.convention == "iau" and "U" in stokes.name:
        values[-1] *= -1
    return loaded


def read_sky(spec: schema.Observed, stokes: Stokes, masks: tuple[Array, ...], grid: SkyGrid) -> tuple[Array, str]:
    """One map in uK, (nrows, npix), and the words that tell where it came from."""
    loaded = read_stokes(spec, stokes, masks, grid)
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


def check_level(values: Array, origin: str, one: ObservedMap, signal: Array) -> None:
    """Refuse a map whose rms is about 1000 times off the fiducial's, unless it is that of noise alone.

    `signal` is the fiducial's b_l^2 C_l, as (l, nrows).
    """
    lmax, letter = one.signal_lmax, one.stokes.name[0]
    modes = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    noise = np.sqrt(modes @ one.noise_level(lmax)[:, 0])
    expected = np.hypot(np.sqrt(modes @ signal[:, 0]), noise)
    rms = _rms_without_dipole(values[0], one.masks[0], one.nside)
    if not 1 / _MOST_RATIO["T"] < rms / expected < _MOST_RATIO[letter] and not noise / 2 < rms < 2 * noise:
        raise InputError(
            f"{origin} has an rms of {rms:.3g} uK in {letter} outside the mask, which is {rms / expected:.3g} "
            "times the "
            f"{expected:.3g} uK of the fiducial and the noise. Check its 'unit', its column and the mask."
        )
