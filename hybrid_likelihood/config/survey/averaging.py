"""Maps whose pixels are averages of finer ones, which folds power back from above l = 3 nside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import safe_ratio
from ...errors import InputError
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...model.survey import Survey
from ...remarks import warn
from ...sphere.pixels.window import window_change
from .. import schema
from ..grids.sky_grid import Entries, MapEntry
from ..maps.count_maps import simulation_header

_POINTS_PER_SIDE = 4  # sixteen points resolve a pixel well enough


@dataclass(frozen=True)
class Averaging:
    """What a map's pixels are averages of.

    Attributes
    ----------
    fine_nside
        An nside that resolves the finer pixels, or None if the map's pixels sample the sky at points.
    stated_nside
        The `averaged_from` that the settings give for the map, if any.
    """

    fine_nside: int | None
    stated_nside: int | None


def _holds_binned_objects(entry: MapEntry, is_band_limited: bool) -> bool:
    """Real objects are always binned. Counts that were made from a_lm state `signal_lmax`, or are our own."""
    if not entry.spec.pixel_window or entry.grid.lattice is not None:
        return False
    if entry.sums is not None:
        return True
    if entry.tracer != "counts" or entry.spec.file is None or is_band_limited:
        return False
    cards = simulation_header(entry)
    return not cards or cards.get("AVERAGED") is True


def _check_stated(averaged_from: int, entry: MapEntry) -> None:
    entry.grid.require_healpix("averaged_from")
    if averaged_from <= entry.grid.finest or averaged_from % entry.grid.finest:
        raise InputError(
            f"averaged_from is {averaged_from}. Give the nside that the maps had before, a multiple of their "
            f"files' {entry.grid.finest}. For a file that is still that fine, remove it."
        )
    if not entry.spec.pixel_window:
        raise InputError("averaged_from is for maps that have a pixel window. Remove it, or 'pixel_window: false'.")


def find_averaging(entries: Entries, settings: schema.Settings) -> dict[str, Averaging]:
    """What each map is taken to be averaged from. The top-level `averaged_from` holds for the HEALPix maps."""
    has_healpix = any(entry.grid.lattice is None for entry in entries.values())
    averagings = {}
    for (key, entry), spec in zip(entries.items(), settings.maps, strict=True):
        takes_top_level = entry.grid.lattice is None or not has_healpix
        stated = spec.averaged_from or (settings.averaged_from if takes_top_level else None)
        source_nside = entry.nside
        if stated is not None:
            _check_stated(stated, entry)
            source_nside = stated
        elif _holds_binned_objects(entry, bool(spec.signal_lmax or settings.signal_lmax)):
            source_nside = _POINTS_PER_SIDE * entry.nside
        fine_nside = min(source_nside, _POINTS_PER_SIDE * entry.grid.nside)
        averagings[key] = Averaging(fine_nside if fine_nside > entry.grid.nside else None, stated)
    return averagings


def has_local_window(entry: MapEntry, settings: schema.Settings, *, is_averaged: bool) -> bool:
    """Whether a map's transfer function takes the pixel window of the sky that its mask keeps.

    Data that were binned are smoothed by their own pixels. A HEALPix map that was made from a_lm, as a stated
    `signal_lmax` says, has the whole sphere's window. For an averaged map, each weight's response gets its own later.
    """
    is_from_alm = bool(entry.spec.signal_lmax or settings.signal_lmax or entry.band_limit)
    return entry.grid.lattice is not None or not (is_from_alm or is_averaged)


def is_window_assumed(entry: MapEntry) -> bool:
    """Whether a HEALPix map has values of its own, and neither its settings nor its header say how it was made."""
    is_stated = "pixel_window" in entry.spec.model_fields_set
    return entry.spec.file is not None and entry.grid.lattice is None and not (is_stated or simulation_header(entry))


def _folding_bias(observed: ObservedMap, fiducial: SkyModel, lmax: int) -> float:
    """About how far the power from above 3 nside - 1 moves a fitted amplitude, in standard deviations.

    That power lands about white, and the amplitude's relative error is about 2 / lmax.
    """
    ell = np.arange(3 * observed.nside, observed.signal_lmax + 1)
    power = fiducial.signal_level(observed, observed.signal_lmax) + observed.noise.spectrum(observed.signal_lmax)
    folded_level = (2 * ell + 1) @ power[ell] / observed.grid.npix
    share = safe_ratio(folded_level, fiducial.total_level(observed, lmax)[-1]).max()
    return float(share * lmax / 2)


def _window_bias(observed: ObservedMap, fine_nside: float, fiducial: SkyModel, lmax: int) -> float:
    """The most that the full sky's pixel window, in place of the mask's, moves a fit, in standard deviations."""
    signal_shares = safe_ratio(fiducial.signal_level(observed, lmax), fiducial.total_level(observed, lmax))
    half_modes = np.arange(lmax + 1) + 0.5
    chi2 = 0.0
    for mask, (_, rows) in zip(observed.masks, observed.stokes.spins, strict=True):
        change = window_change(mask, mask, lmax, fine_nside) - 1
        chi2 += np.mean(mask > 0) * half_modes * change**2 @ (signal_shares[:, rows] ** 2).sum(axis=1)
    return float(np.sqrt(chi2))


def warn_of_assumed_windows(
    survey: Survey, assumed: Mapping[str, int], lmaxes: Sequence[int], fiducial: SkyModel, most_bias: float
) -> None:
    """Warn if it matters that a map is taken as binned. `assumed` has the numbers of such maps, by their keys."""
    for key, number in assumed.items():
        observed = survey[number]
        bias = _window_bias(observed, np.inf, fiducial, lmaxes[observed.channel])
        if bias > most_bias:
            warn(
                f"{key} is taken to hold data that were binned, so its pixel window is that of the sky that is kept. "
                f"If the map was made from a_lm, that moves a fit by up to {bias:.2g} sigma: state 'signal_lmax'. "
                "If it was binned, write 'pixel_window: true'."
            )
            return


def _largest_bias(observed: ObservedMap, averaging: Averaging, fiducial: SkyModel, lmax: int) -> float:
    """The most that leaving the averaging out of a map's model would move a fit. Stated averaging always counts."""
    if averaging.stated_nside:
        return np.inf
    bias = _folding_bias(observed, fiducial, lmax)
    if averaging.fine_nside:
        bias = max(bias, _window_bias(observed, averaging.fine_nside, fiducial, lmax))
    return bias


def with_averaging(
    survey: Survey, averagings: Sequence[Averaging], lmaxes: Sequence[int], fiducial: SkyModel, most_bias: float
) -> Survey:
    """The survey with its maps' finer grids. `lmaxes` has the last multipole that is wanted of each channel.

    Modelling the averaging costs simulations. So where it could move no fit by `most_bias` standard deviations, the
    maps of a grid instead lose the scales that would fold back.
    """
    maps = list(survey)
    for grid in survey.grids:
        numbers = [number for number, observed in enumerate(survey) if observed.grid == grid]
        if not any(averagings[number].fine_nside for number in numbers):
            continue
        lmax = max(lmaxes[survey[number].channel] for number in numbers)
        bias = max(_largest_bias(survey[number], averagings[number], fiducial, lmax) for number in numbers)
        for number in numbers:
            if bias < most_bias:
                maps[number] = survey[number].up_to(min(survey[number].signal_lmax, 3 * grid.nside - 1))
            else:
                maps[number] = replace(survey[number], fine_nside=averagings[number].fine_nside)
    return Survey(tuple(maps))
