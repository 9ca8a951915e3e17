"""Maps whose pixels are averages of finer ones, which folds power back from above l = 3 nside."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import safe_ratio
from ..errors import InputError
from ..model.analysis import Options
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..sphere.pixels.window import window_change
from .galaxies.count_maps import simulation_of
from .maps.sky_grid import MapEntry, MapSet


def _holds_binned_objects(entry: MapEntry, is_band_limited: bool) -> bool:
    """Real objects are always binned. Counts that were made from a_lm state `signal_lmax`, or are our own."""
    if not entry.spec.pixel_window or entry.grid.lattice is not None:
        return False
    if entry.sums is not None:
        return True
    if entry.tracer != "counts" or entry.spec.file is None or is_band_limited:
        return False
    cards = simulation_of(entry)
    return not cards or cards.get("AVERAGED") is True


def fine_nsides(maps: MapSet, averaged_from: int | None, is_band_limited: bool) -> list[int | None]:
    """For each map, the grid from which it is taken to be averaged. Sixteen points resolve a pixel well enough."""
    if averaged_from is not None:
        if averaged_from <= maps.grid.finest or averaged_from % maps.grid.finest:
            raise InputError(
                f"averaged_from is {averaged_from}. Give the nside that the maps had before, a multiple of their "
                f"files' {maps.grid.finest}. For a file that is still that fine, remove it."
            )
        if not all(entry.spec.pixel_window for entry in maps.entries.values()):
            raise InputError("averaged_from is for maps that have a pixel window. Remove it, or 'pixel_window: false'.")
    parents = [
        averaged_from or entry.nside * (4 if _holds_binned_objects(entry, is_band_limited) else 1)
        for entry in maps.entries.values()
    ]
    return [min(parent, 4 * maps.grid.nside) if parent > maps.grid.nside else None for parent in parents]


def _folded_share(one: ObservedMap, fiducial: SkyModel, lmax: int) -> float:
    """The power from above 3 nside - 1, which lands about white, over the map's signal and noise at `lmax`."""
    top, ell = one.signal_lmax, np.arange(3 * one.nside, one.signal_lmax + 1)
    power = fiducial.signal_level(one, top) + one.noise_spectrum(top)
    return float(safe_ratio((2 * ell + 1) @ power[ell] / one.grid.npix, fiducial.total_level(one, lmax)[-1]).max())


def _window_bias(one: ObservedMap, fine_nside: int, fiducial: SkyModel, lmax: int) -> float:
    """The most that the full sky's pixel window, in place of the mask's, moves a fit, in standard deviations."""
    lmax = min(lmax, 3 * one.nside - 1)
    shares = safe_ratio(fiducial.signal_level(one, lmax), fiducial.total_level(one, lmax)) ** 2
    chi2 = 0.0
    for mask, (_, rows) in zip(one.masks, one.stokes.spins, strict=True):
        change = window_change(mask, mask, fine_nside, lmax) - 1
        chi2 += np.mean(mask > 0) * (np.arange(lmax + 1) + 0.5) * change**2 @ shares[:, rows].sum(axis=1)
    return float(np.sqrt(chi2))


def with_averaging(
    survey: Survey, fine: Sequence[int | None], fiducial: SkyModel, options: Options, *, is_stated: bool
) -> Survey:
    """The survey with its maps' finer grids, or else, if they could move no fit, without the scales that fold back."""
    if not any(fine):
        return survey
    lmax = options.lmax
    biases = [_folded_share(one, fiducial, lmax) * lmax / 2 for one in survey]  # an amplitude's error is about 2 / lmax
    biases += [_window_bias(one, own, fiducial, lmax) for one, own in zip(survey, fine, strict=True) if own]
    if not is_stated and max(biases) < options.most_bias:
        return Survey(tuple(one.up_to(min(one.signal_lmax, 3 * one.nside - 1)) for one in survey))
    return Survey(tuple(replace(one, fine_nside=own) for one, own in zip(survey, fine, strict=True)))
