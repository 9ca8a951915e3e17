"""`low_resolution`: a further map for each of the survey's, with its own nside, that the QML reads in its place."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...model.field import ObservedMap
from ...model.survey import Survey
from ...sphere.pixels.pixel_map import PixelMap
from ...sphere.pixels.resample import degrade
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..grids.choice import find_grids
from ..grids.sky_grid import Entries, MapEntry, SkyGrid
from ..maps.independence import refuse_repeated_files
from ..maps.sky_maps import require_instrument
from ..masks.masks import load_masks, report_loss, resampled_mask
from .averaging import has_local_window
from .multipoles import signal_lmax
from .reader import MapRequest, read_survey


def _inheriting(spec: schema.Observed, parent: MapEntry) -> schema.Observed:
    """A low-resolution entry with its parent's beam, frequency and coordinates, where it states none."""
    inherited = {"beam": spec.beam or parent.spec.beam, "frequency": spec.frequency or parent.spec.frequency}
    if parent.grid.frame_is_known and spec.coordinates is None:
        return spec.model_copy(update={**inherited, "coordinates": parent.grid.frame})
    return spec.model_copy(update=inherited)


def _require_within_parent(grid: SkyGrid, parent: SkyGrid) -> None:
    """The map's noise is averaged from its parent's pixels."""
    grid.require_healpix("it")
    if grid.nside > parent.nside or grid.frame != parent.frame:
        raise InputError(f"its nside is {grid.nside}. Give at most {parent.nside}, in {parent.frame} coordinates.")
    if grid.finest > grid.nside:
        raise InputError(f"its nside is {grid.nside}, and its file's is {grid.finest}. Remove 'nside'.")


def low_resolution_entries(settings: schema.Settings, parents: Entries) -> Entries:
    """The entries of the low-resolution maps, in the order of their parents. There are none, or one for each."""
    qml = settings.qml or schema.Qml()
    stated = [spec.low_resolution for spec in settings.maps if spec.low_resolution is not None]
    if not stated:
        if qml.mask:
            raise InputError("qml.mask is for 'low_resolution' maps, and there are none. Remove it.")
        return {}
    for parent in parents.values():
        parent.grid.require_healpix("low_resolution")
    if len(stated) != len(settings.maps) or not qml.enabled or any(spec.noise is None for spec in stated):
        raise InputError(
            "low_resolution maps are the QML's. Give one for every map, each with its noise, and keep qml on."
        )

    specs = {}
    for (key, parent), spec in zip(parents.items(), stated, strict=True):
        specs[f"{key}.low_resolution"] = _inheriting(spec, parent)
        with under(f"{key}.low_resolution"):
            require_instrument(specs[f"{key}.low_resolution"])
    first_nside = next((spec.nside for spec in stated if spec.nside), None)
    folder = next(iter(parents.values())).grid.folder
    entries = find_grids(specs, dict.fromkeys(specs, ()), first_nside, None, folder)
    refuse_repeated_files(entries)
    for (key, entry), parent in zip(entries.items(), parents.values(), strict=True):
        with under(key):
            _require_within_parent(entry.grid, parent.grid)
    return entries


def _masks(settings: schema.Settings, entries: Entries, parents: Survey, record: Record) -> list[list[Array]]:
    """For each map and field, the parent's mask degraded; or else `qml.mask`, times that if the parent has its own."""
    qml = settings.qml or schema.Qml()

    @cache
    def degraded(mask: PixelMap, nside: int) -> Array:
        coarse_mask = resampled_mask(mask.values, nside, qml.mask_threshold)
        if not qml.mask:
            remedy = f"Lower qml.mask_threshold from {qml.mask_threshold:g}, or give qml.mask."
            with under("qml.mask"):
                report_loss(f"at nside {nside}, the QML's mask", mask.values, coarse_mask, remedy)
        return coarse_mask

    @cache
    def stated(stokes: Stokes, grid: SkyGrid) -> list[Array]:
        return load_masks(qml.mask, stokes, grid, "qml.mask", record)

    masks = []
    for entry, parent, spec in zip(entries.values(), parents, settings.maps, strict=True):
        from_parent = [degraded(mask, entry.grid.nside) for mask in parent.footprint]
        if not qml.mask:
            masks.append(from_parent)
        elif spec.mask:
            masks.append([a * b for a, b in zip(stated(parent.stokes, entry.grid), from_parent, strict=True)])
        else:
            masks.append(stated(parent.stokes, entry.grid))
    return masks


def _as_child(observed: ObservedMap, number: int, parent: ObservedMap) -> ObservedMap:
    """A low-resolution map with its parent's number and templates."""
    templates = observed.templates
    if len(parent.templates):
        templates = np.array([degrade(template, observed.nside) for template in parent.templates])
    return replace(observed, parent=number, templates=templates)


def read_low_resolution(
    settings: schema.Settings, entries: Entries, parents: Survey, lmaxes: Sequence[int], frame: str, record: Record
) -> Survey:
    """The models of the low-resolution maps. `lmaxes` has the last multipole that is wanted of each channel."""
    qml = settings.qml or schema.Qml()
    record.add("qml.mask_threshold", qml.mask_threshold)
    first_signal_lmax = next(iter(entries.values())).spec.signal_lmax
    masks = _masks(settings, entries, parents, record)
    requests = {}
    for number, (key, entry) in enumerate(entries.items()):
        parent, nside = parents[number], entry.grid.nside
        lmax = min(qml.lmax or 2 * nside, 3 * nside - 1, lmaxes[parent.channel])
        with under(key):
            last_multipole = signal_lmax(entry.spec.signal_lmax or first_signal_lmax, lmax, nside)
        is_local = has_local_window(entry, settings, is_averaged=False)
        requests[key] = MapRequest(
            entry, parent.channel, parent.stokes, masks[number], lmax, last_multipole, has_local_window=is_local
        )
    survey = read_survey(requests, frame, record)
    return Survey(tuple(_as_child(survey[number], number, parent) for number, parent in enumerate(parents)))
