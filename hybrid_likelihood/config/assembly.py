"""From checked settings to an analysis: every file read, and every input recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.analysis import BIAS_PER_TOLERANCE, TOLERANCE, Analysis, Options, WeightChoice
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import require_memory
from ..remarks import warn
from ..spectra.ranges import Ranges
from ..sphere.pixels.resample import degrade
from ..sphere.stokes import STOKES, Stokes, union
from . import schema
from .averaging import fine_nsides, with_averaging
from .fiducial.fiducial import load_fiducial, with_pair_fiducials
from .fiducial.foreground_model import with_foregrounds
from .fiducial.tracer_fiducial import blank_spectra, has_tracer_spectra, tracer_pairs, with_tracer_spectra
from .fingerprints import Record
from .fitted_fiducial import with_fitted_fiducial
from .galaxies.catalogues import with_catalogues
from .galaxies.depth import depth_key, load_depth
from .galaxies.tracers import channel_tracers
from .maps.channels import channel_lmax, find_channels
from .maps.independence import refuse_repeated_files, refuse_unlike_splits
from .maps.sky_grid import MapSet, SkyGrid
from .maps.sky_maps import require_instrument
from .maps.weights import load_weight
from .masks.masks import load_masks, report_loss, resampled_mask
from .sections import as_json
from .surveys import SurveyReader, kept_by_any
from .templates import with_templates


def _signal_lmax(stated: int | None, grid: SkyGrid, lmax: int, fine_nside: int | None = None) -> int:
    if lmax > 3 * (nside := grid.nside) - 1:
        raise InputError(
            f"lmax is {lmax}, but maps of {grid.pixels.describe()} hold l up to {3 * nside - 1}. Lower it."
        )
    sampled = fine_nside or nside
    if stated is not None and not lmax <= stated <= 6 * sampled:
        raise InputError(f"signal_lmax is {stated}. Give a value from lmax = {lmax} to 6 nside = {6 * sampled}.")
    return stated or 3 * sampled - 1


def _check_before_reading(settings: schema.Settings, grid: SkyGrid) -> None:
    if isinstance(settings.bins, tuple) and settings.bins[-1] > settings.lmax + 1:
        raise InputError(f"bins: the last edge is {settings.bins[-1]}. Give at most lmax + 1 = {settings.lmax + 1}.")
    if settings.lmin > settings.lmax:
        raise InputError(f"lmin is {settings.lmin}, above lmax = {settings.lmax}. Swap them.")
    if len(settings.maps) > 1 and any(
        entry.noise is None and entry.tracer != "counts" and not entry.catalogue for entry in settings.maps
    ):
        warn("A map with no 'noise' is taken as free of noise. Write 'noise: auto' to measure it, or 'noise: none'.")
    if any(entry.tracer != "cmb" for entry in settings.maps):
        given = [key for key in ("filter", "low_resolution") if any(getattr(entry, key) for entry in settings.maps)]
        for key in given + ["foreground_model"] * bool(settings.foreground_model):
            raise InputError(f"{key} is for experiments whose maps are all of the CMB. Remove it.")
    if settings.dipole == "keep" and all(entry.tracer in ("cmb", "shear") for entry in settings.maps):
        raise InputError("dipole: keep is for counts, density or convergence, and there is no such map. Remove it.")
    maps = (
        3
        + sum(1 + bool(entry.mask) + 2 * len(entry.templates) for entry in settings.maps)
        + 2 * len(settings.templates)
    )
    if grid.lattice:
        size = 4 * len(settings.fields) * (maps + 6) * grid.lattice.ny * grid.lattice.nx
        require_memory(size, f"Reading maps of {grid.lattice}", "Use larger pixels, or a smaller cut-out.")
    else:
        size = 48 * len(settings.fields) * max(maps * grid.nside**2, 4 * grid.finest**2)
        require_memory(size, f"Reading maps of nside {grid.finest}", "Use a lower nside.")


def _depths(maps: MapSet, record: Record) -> dict[str, Array | None]:
    """Each map's selection or weight, if it has one."""
    depths = {}
    for key, entry in maps.entries.items():
        with under(f"{key}.{depth_key(entry)}"):
            depths[key] = load_depth(entry)
        if depths[key] is not None:
            record.add(f"{key}.{depth_key(entry)}", depths[key])
    return depths


def _masks(
    settings: schema.Settings, stokes: Stokes, maps: MapSet, depths: Mapping[str, Array | None], record: Record
) -> list[list[Array]]:
    """For each map and field, the top-level mask times the map's own, where it has any depth."""
    every = dict.fromkeys(entry.stokes(stokes) for entry in maps.entries.values())
    common, out = {own: load_masks(settings.mask, own, maps.grid, "mask", record) for own in every}, []
    for (key, entry), spec in zip(maps.entries.items(), settings.maps, strict=True):
        masks = common[own := entry.stokes(stokes)]
        if spec.mask:
            masks = [
                a * b for a, b in zip(masks, load_masks(spec.mask, own, maps.grid, f"{key}.mask", record), strict=True)
            ]
        out.append(masks if (depth := depths[key]) is None else [masks[0] * (depth > 0)])
    return out


def _low_resolution_masks(
    settings: schema.Settings, survey: Survey, grid: SkyGrid, record: Record
) -> list[list[Array]]:
    """Each map's mask degraded, or else `qml.mask`, times the degraded mask of any map that has its own."""
    qml = settings.qml or schema.Qml()
    degraded = {id(mask): resampled_mask(mask, grid.nside, qml.mask_threshold) for mask in survey.masks}
    out = [[degraded[id(mask)] for mask in one.masks] for one in survey]
    if "mask_threshold" in qml.model_fields_set:
        record.add("qml.mask_threshold", qml.mask_threshold)
    if not qml.mask:
        with under("qml.mask"):
            for mask in survey.masks:
                remedy = f"Lower qml.mask_threshold from {qml.mask_threshold:g}, or give qml.mask."
                report_loss(f"at nside {grid.nside}, the QML's mask", mask, degraded[id(mask)], remedy)
        return out
    common = load_masks(qml.mask, survey.stokes, grid, "qml.mask", record)
    return [
        [a * b for a, b in zip(common, own, strict=True)] if entry.mask else common
        for entry, own in zip(settings.maps, out, strict=True)
    ]


def _low_resolution(
    settings: schema.Settings, grid: SkyGrid, survey: Survey, lmaxes: Sequence[int], record: Record
) -> tuple[MapSet, Survey] | None:
    given = [entry.low_resolution for entry in settings.maps if entry.low_resolution is not None]
    qml = settings.qml or schema.Qml()
    if not given:
        if qml.mask:
            raise InputError("qml.mask is for 'low_resolution' maps, and there are none. Remove it.")
        return None
    grid.require_healpix("low_resolution")
    if len(given) != len(settings.maps) or not qml.enabled or any(entry.noise is None for entry in given):
        raise InputError(
            "low_resolution maps are the QML's. Give one for every map, each with its noise, and keep qml on."
        )
    entries = {
        f"maps[{i}].low_resolution": entry.model_copy(
            update={key: getattr(entry, key) or getattr(settings.maps[i], key) for key in ("beam", "frequency")}
        )
        for i, entry in enumerate(given)
    }
    for key, spec in entries.items():
        with under(key):
            require_instrument(spec)
    with under("low_resolution"):
        nside = next((entry.nside for entry in given if entry.nside), None)
        low = MapSet.of(entries, [[]] * len(given), nside, grid.frame if grid.frame_is_known else None, grid.folder)
        low.grid.require_healpix("it")
        refuse_repeated_files(low.entries)
        if low.grid.nside > grid.nside or low.grid.frame != grid.frame:
            raise InputError(f"its nside is {low.grid.nside}. Give at most {grid.nside}, in {grid.frame} coordinates.")
        if low.grid.finest > low.grid.nside:
            raise InputError(f"its nside is {nside}, and its file's is {low.grid.finest}. Remove 'nside'.")
        lmax = min(qml.lmax or 2 * low.grid.nside, settings.lmax, 3 * low.grid.nside - 1)
        top = _signal_lmax(given[0].signal_lmax, low.grid, lmax)
    record.add("low_resolution", {"nside": low.grid.nside, "signal_lmax": top})
    masks = _low_resolution_masks(settings, survey, low.grid, record)
    reader = SurveyReader(low, survey.stokes, [one.channel for one in survey], record)
    own = reader.read(masks, [min(lmax, wanted) for wanted in lmaxes], [top] * len(given))
    degraded = {one.projection: one.templates for one in survey if len(one.templates)}
    degraded = {key: np.array([degrade(template, own.nside) for template in some]) for key, some in degraded.items()}
    both = zip(own, survey, strict=True)
    return low, Survey(
        tuple(replace(one, templates=degraded.get(parent.projection, one.templates)) for one, parent in both)
    )


def _cmb_fiducial(settings: schema.Settings, sky: SkyModel, top: int, folder: Path, record: Record) -> SkyModel:
    spec, pairs = settings.fiducial, settings.pair_fiducials
    if sky.tracers:
        if not any(one.is_cmb for one in sky.tracers):
            return sky
        pairs = {key: own for key, own in pairs.items() if key not in tracer_pairs(settings, sky)}
        spec = spec if spec and spec.model_fields_set - {"others", "holds"} else None
    with under("fiducial"):
        common = load_fiducial(spec, sky.stokes, settings.lmax, top, folder)
    if spec is None or spec.camb is not None:
        record.add("fiducial", as_json(spec) or "Planck 2018")
    else:
        record.add("fiducial", np.array(list(common.values())))
    names = tuple(name for c, name in enumerate(sky.channels) if sky.tracer(c).is_cmb)
    if sky.tracers and len(names) == 1 and pairs:
        raise InputError(f"pair_fiducials: {min(pairs)} is the only pair of the CMB. Give it as 'fiducial'.")
    cmb = with_pair_fiducials(SkyModel(sky.stokes, names, common), pairs, settings.lmax, folder, record)
    return replace(sky, theory=cmb.theory)


def _fiducial(settings: schema.Settings, sky: SkyModel, top: int, folder: Path, record: Record) -> SkyModel:
    """Any spectra that are left to a fit are zero."""
    sky = _cmb_fiducial(settings, sky, top, folder, record)
    if not sky.tracers:
        return sky
    return (
        with_tracer_spectra(sky, settings, top, folder, record)
        if has_tracer_spectra(settings, sky)
        else blank_spectra(sky, top)
    )


def _options(settings: schema.Settings, ranges: Ranges, weights: tuple[WeightChoice, ...] | None) -> Options:
    qml = settings.qml or schema.Qml()
    return Options(
        lmax=settings.bins[-1] - 1 if isinstance(settings.bins, tuple) else settings.lmax,
        lmin=settings.lmin,
        has_lmin="lmin" in settings.model_fields_set,
        ranges=ranges,
        bins=settings.bins,
        qml=qml.enabled,
        qml_lmax=qml.lmax,
        weights=weights,
        auto_spectra=settings.auto_spectra,
        probes=settings.probes,
        is_band_limited=settings.signal_lmax is not None,
        keeps_dipole=settings.dipole == "keep",
        tolerance=settings.tolerance,
    )


def _record_plain(settings: schema.Settings, maps: MapSet, survey: Survey, options: Options, record: Record) -> None:
    """The settings that need no file. Those that format 1 lacked appear only if given, so its files still match."""
    plain = {
        "fields": settings.fields,
        "nside": survey.nside,
        "lmax": settings.lmax,
        "signal_lmax": survey.signal_lmax,
        "maps": len(survey),
        "qml": options.qml and (options.qml_lmax or "auto"),
        "weights": None if options.weights is None else len(options.weights),
        **{key: getattr(options, key) for key in ("bins", "auto_spectra", "probes")},
        **({"pixels": [f"{x:.8g}" for x in astuple(maps.grid.lattice)]} if maps.grid.lattice else {}),
        **({"lmin": settings.lmin} if options.has_lmin else {}),
        **({"averaged_from": settings.averaged_from} if settings.averaged_from else {}),
        **({"tolerance": settings.tolerance} if settings.tolerance != TOLERANCE else {}),
        **({"ranges": as_json(settings.ranges)} if settings.ranges else {}),
        **{f"maps[{i}].channel": entry.channel for i, entry in enumerate(settings.maps) if entry.channel},
        **{f"{key}.tracer": entry.tracer for key, entry in maps.entries.items() if entry.tracer != "cmb"},
        **({"dipole": settings.dipole} if options.keeps_dipole else {}),
        **{f"{key}.nside": entry.nside for key, entry in maps.entries.items() if entry.nside > survey.nside},
    }
    for key, value in plain.items():
        record.add(key, "auto" if value is None else value)


def assemble(
    settings: schema.Settings, folder: Path, *, is_quick: bool
) -> tuple[Analysis, list[MapSet], Record, dict[str, Any]]:
    """The analysis, where to read its surveys' maps, the fingerprints of its inputs, and metadata on its channels."""
    stokes, record = STOKES[settings.fields], Record()
    entries = {f"maps[{i}]": entry for i, entry in enumerate(settings.maps)}
    masks = [[*settings.mask, *entry.mask] for entry in settings.maps]
    maps = MapSet.of(entries, masks, settings.nside, settings.coordinates, folder)
    _signal_lmax(None, maps.grid, settings.lmax)  # which refuses an lmax that the grid cannot hold
    for key, spec in entries.items():
        with under(key):
            require_instrument(spec)
    _check_before_reading(settings, maps.grid)
    channels, numbers = find_channels(settings.maps, folder)
    refuse_unlike_splits(maps.entries)
    refuse_repeated_files(maps.entries)
    if (tracers := channel_tracers(settings.maps, numbers, folder)) and not any(one.is_cmb for one in tracers):
        stokes = union(one.stokes(stokes) for one in tracers)
    sky = SkyModel(stokes, channels, {}, tracers)
    ranges = Ranges.parse(settings.ranges, channels, list(dict.fromkeys(one.kind for one in sky.spectra.values())))
    maps = with_catalogues(maps, BIAS_PER_TOLERANCE * settings.tolerance)
    if settings.averaged_from:
        maps.grid.require_healpix("averaged_from")
    grid = maps.grid
    fine = fine_nsides(maps, settings.averaged_from, settings.signal_lmax is not None)
    tops = [_signal_lmax(settings.signal_lmax, grid, settings.lmax, own) for own in fine]

    lmaxes = channel_lmax(ranges.within(settings.lmin, None), sky, settings.lmax)
    depths = _depths(maps, record)
    reader = SurveyReader(maps, stokes, numbers, record, settings.averaged_from, is_quick, depths)
    survey = reader.read(_masks(settings, stokes, maps, depths, record), lmaxes, tops)
    kept, survey = kept_by_any(survey), with_templates(survey, settings, maps, record)
    low = _low_resolution(settings, grid, survey, lmaxes, record)
    fiducial = _fiducial(settings, sky, max(*tops, low[1].signal_lmax if low else 0), folder, record)
    fiducial, described = with_foregrounds(fiducial, settings, folder, record)

    weights = None
    if settings.weights is not None:
        weights = tuple(
            load_weight(f"weights[{k}]", w, kept, grid, record, has_polarisation="U" in survey.stokes.name)
            for k, w in enumerate(settings.weights)
        )
    options = _options(settings, ranges, weights)
    if all(entry.band_limit for entry in maps.entries.values()):
        options = replace(options, is_band_limited=True)
    if tracers and not has_tracer_spectra(settings, sky):
        fiducial = with_fitted_fiducial(Analysis(survey, fiducial, options), maps, record)
    survey = with_averaging(survey, fine, fiducial, options, is_stated=bool(settings.averaged_from))
    _record_plain(settings, maps, survey, options, record)
    for name, one in zip(channels, tracers, strict=False):  # which the stored files pass on to a likelihood
        if one.z or one.lenses_cmb:
            record.add(f"{name}: redshifts", np.array([one.z, one.n]))
        if (one.bias, one.magnification) != (None, None):
            record.add(f"{name}: bias, magnification", [one.bias, one.magnification])
    analysis = Analysis(survey, fiducial, options, low[1] if low else None)
    return analysis, [maps, low[0]] if low else [maps], record, described
