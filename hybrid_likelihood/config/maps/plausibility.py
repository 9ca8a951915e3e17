"""Checks that a map's values agree with its model: its level, and that it has not been masked already."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.field import ObservedMap
from ...model.suspect_maps import mask_notes, refuse_premasked
from ...remarks import record_reading, warn
from ...sphere.pixels.grids import PixelGrid
from ..grids.sky_grid import MapEntry

_SAMPLED_PIXELS = 20_000  # which give an rms to far better than the factors that matter here
_FEWEST_PIXELS = 100  # of that sample outside the mask; with fewer, every kept pixel is taken
# A wrong unit is a factor of 1000. Foregrounds and unstated noise can outweigh the polarised CMB by much less.
_LEAST_RATIO = 1 / 100
_MOST_RATIO = {"T": 100, "Q": 300}


def check_masking(number: int, values: Array, entry: MapEntry, observed: ObservedMap) -> None:
    """Stop for a map that seems to be masked already, and warn of one that seems wrongly divided by its mask."""
    if observed.counts is not None or entry.sums is not None:
        return
    is_vouched_for = "premasked" in entry.spec.model_fields_set and not entry.spec.premasked
    if not is_vouched_for:
        refuse_premasked(number, values, observed.masks, observed.stokes)
    for note in mask_notes(number, values, observed.masks, observed.stokes):
        warn(note)


def _rms_without_dipole(values: Array, mask: Array, grid: PixelGrid) -> float:
    step = 1 + 2 * (mask.size // (2 * _SAMPLED_PIXELS))
    pixels = step * np.flatnonzero(mask[::step] > 0)
    if len(pixels) <= _FEWEST_PIXELS:
        pixels = np.flatnonzero(mask > 0)
    design = np.c_[np.ones(len(pixels)), grid.vectors(pixels)]
    sample = values[pixels].astype(float)
    amplitudes = np.linalg.lstsq(design, sample)[0]
    return float(np.std(sample - design @ amplitudes))


def check_level(values: Array, origin: str, observed: ObservedMap, signal: Array) -> None:
    """Refuse a map of the CMB whose rms is about 1000 times off the fiducial's, unless it is that of noise alone.

    `signal` is the fiducial's b_l^2 C_l, as (signal_lmax + 1, nrows), and `origin` names the map in the message.
    """
    if not observed.tracer.is_cmb:
        return
    letter = observed.stokes.name[0]
    variance_per_cl = (2 * np.arange(observed.signal_lmax + 1) + 1) / (4 * np.pi)
    noise_rms = np.sqrt(variance_per_cl @ observed.noise.level(observed.signal_lmax)[:, 0])
    expected = np.hypot(np.sqrt(variance_per_cl @ signal[:, 0]), noise_rms)
    rms = _rms_without_dipole(values[0], observed.masks[0], observed.grid)
    record_reading(f"rms of {letter}: {rms:.4g} uK, against {expected:.4g} uK from the fiducial and the noise")

    is_noise_alone = noise_rms / 2 < rms < 2 * noise_rms
    if not _LEAST_RATIO < rms / expected < _MOST_RATIO[letter] and not is_noise_alone:
        raise InputError(
            f"{origin} has an rms of {rms:.3g} uK in {letter} outside the mask, which is {rms / expected:.3g} times "
            f"the {expected:.3g} uK of the fiducial and the noise. Check its 'unit', its column and the mask."
        )
