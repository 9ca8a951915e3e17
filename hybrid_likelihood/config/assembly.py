"""From checked settings to the inputs of an analysis: every file read, and every input recorded."""

from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import under
from ..model.analysis import BIAS_PER_TOLERANCE, Analysis, Options, WeightChoice
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.ranges import Ranges
from ..sphere.stokes import STOKES, union
from . import schema
from .early_checks import check_before_reading
from .fiducial.foreground_model import with_foregrounds
from .fingerprints import Record
from .galaxies.catalogues import with_catalogues
from .galaxies.tracers import channel_tracers
from .grids.choice import analysis_frame, find_grids
from .grids.sky_grid import Entries
from .maps.channels import channel_fields, find_channels
from .maps.independence import refuse_repeated_files, refuse_unlike_splits
from .sections import as_json
from .survey.averaging import (
    Averaging,
    find_averaging,
    has_local_window,
    is_window_assumed,
    warn_of_assumed_windows,
    with_averaging,
)
from .survey.fiducial import is_left_to_fit, with_stated_spectra
from .survey.fitted_fiducial import fit_fiducial, read_fields_to_fit
from .survey.low_resolution import low_resolution_entries, read_low_resolution
from .survey.masks import read_depths, read_masks
from .survey.multipoles import channel_lmaxes, coarsest_grids, find_ranges, require_reach, signal_lmax
from .survey.reader import MapRequest, read_survey
from .survey.templates import with_templates
from .survey.weights import read_weights


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that an experiment's settings and files say. No estimator has run yet.

    Attributes
    ----------
    stated
        The analysis, but for the two things that `analysis` settles.
    entries
        Where to read each of its maps, with any low-resolution maps last.
    frame
        The coordinates of the analysis.
    averagings
        What each map of the survey is averaged from.
    assumed_windows
        The numbers, by their keys, of the maps that get the pixel window of their masks by default.
    lmaxes
        The last multipole that is wanted of each channel.
    fields_to_fit
        The maps to which a fiducial is to be fitted, if the settings give none.
    channel_metadata
        The bandpasses and the foreground model, for the stored files.
    """

    stated: Analysis
    entries: Entries
    frame: str
    averagings: list[Averaging]
    assumed_windows: dict[str, int]
    lmaxes: list[int]
    fields_to_fit: list[Array] | None
    fingerprints: dict[str, str]
    channel_metadata: dict[str, Any]

    def analysis(self) -> Analysis:
        """The analysis with any fiducial fitted, and with the averaging of its maps modelled where that matters."""
        stated = self.stated
        fiducial = stated.fiducial if self.fields_to_fit is None else fit_fiducial(stated, self.fields_to_fit)
        warn_of_assumed_windows(stated.survey, self.assumed_windows, self.lmaxes, fiducial, stated.options.most_bias)
        survey = with_averaging(stated.survey, self.averagings, self.lmaxes, fiducial, stated.options.most_bias)
        return replace(stated, survey=survey, fiducial=fiducial)


def _channels(settings: schema.Settings, entries: Entries, folder: Path) -> tuple[SkyModel, list[int]]:
    """The channels, as a sky that has no spectra yet; and the channel of each map."""
    names, channels = find_channels(settings.maps, folder)
    refuse_unlike_splits(entries)
    refuse_repeated_files(entries)
    tracers = channel_tracers(settings.maps, channels, folder)
    fields = channel_fields([entry.stokes(STOKES[settings.fields]) for entry in entries.values()], channels)
    sky = SkyModel(union(fields), names, {}, tracers, fields)
    cmb_fields = [stokes for channel, stokes in enumerate(fields) if sky.tracer(channel).is_cmb]
    return replace(sky, stokes=union(cmb_fields or fields)), channels


def _requests(
    settings: schema.Settings,
    entries: Entries,
    sky: SkyModel,
    channels: list[int],
    lmaxes: list[int],
    averagings: dict[str, Averaging],
    record: Record,
) -> dict[str, MapRequest]:
    """What is wanted of each map, with its masks."""
    signal_lmaxes = {}
    for (key, entry), channel in zip(entries.items(), channels, strict=True):
        sampled_nside = averagings[key].fine_nside or entry.grid.nside
        with under(key):
            stated = entry.spec.signal_lmax or settings.signal_lmax
            signal_lmaxes[key] = signal_lmax(stated, lmaxes[channel], sampled_nside)

    fields = {key: sky.stokes_of(channel) for key, channel in zip(entries, channels, strict=True)}
    depths = read_depths(entries, record)
    masks = read_masks(settings, entries, fields, depths, record)
    return {
        key: MapRequest(
            entry,
            channel,
            fields[key],
            masks[key],
            lmaxes[channel],
            signal_lmaxes[key],
            averagings[key].stated_nside,
            depths[key],
            has_local_window(entry, settings, is_averaged=averagings[key].fine_nside is not None),
        )
        for (key, entry), channel in zip(entries.items(), channels, strict=True)
    }


def _options(
    settings: schema.Settings, entries: Entries, ranges: Ranges, weights: tuple[WeightChoice, ...] | None
) -> Options:
    qml = settings.qml or schema.Qml()
    ends = [settings.signal_lmax or entry.spec.signal_lmax or entry.band_limit for entry in entries.values()]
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
        probe_components=settings.probe_components,
        is_band_limited=all(ends),
        keeps_dipole=settings.dipole == "keep",
        tolerance=settings.tolerance,
    )


def _record_options(settings: schema.Settings, options: Options, record: Record) -> None:
    """Record the top-level settings that need no file."""
    values = {
        "lmin": options.lmin if options.has_lmin else None,
        "lmax": settings.lmax,
        "ranges": as_json(settings.ranges or {}),
        "maps": len(settings.maps),
        "qml": options.qml_lmax if options.qml else False,
        "weights": None if options.weights is None else len(options.weights),
        "bins": options.bins,
        "auto_spectra": options.auto_spectra,
        "probes": options.probes,
        "tolerance": options.tolerance,
        "dipole": settings.dipole,
    }
    for key, value in values.items():
        record.add(key, "auto" if value is None else value)
    if options.probe_components:
        record.add("probe_components", True)


def _record_maps(entries: Entries, analysis: Analysis, averagings: dict[str, Averaging], record: Record) -> None:
    """Record each map's settings that need no file."""
    for (key, entry), observed in zip(entries.items(), analysis.maps, strict=True):
        lattice, frame_change = entry.grid.lattice, observed.grid.frame_change
        stated_averaging = averagings[key].stated_nside if key in averagings else None
        values = {
            "channel": analysis.fiducial.channels[observed.channel],
            "tracer": entry.tracer,
            "fields": observed.stokes.name,
            "nside": entry.grid.nside,
            "file_nside": entry.nside,
            "pixels": "HEALPix" if lattice is None else [f"{number:.8g}" for number in astuple(lattice)],
            "coordinates": "the analysis's" if frame_change is None else " to ".join(astuple(frame_change)),
            "averaged_from": stated_averaging or "none",
        }
        for name, value in values.items():
            record.add(f"{key}.{name}", value)


def _record_tracers(sky: SkyModel, record: Record) -> None:
    """Record what the stored files pass on to a likelihood of galaxies."""
    for channel, name in enumerate(sky.channels):
        tracer = sky.tracer(channel)
        if tracer.z or tracer.lenses_cmb:
            record.add(f"{name}: redshifts", np.array([tracer.z, tracer.n]))
        if (tracer.bias, tracer.magnification) != (None, None):
            record.add(f"{name}: bias, magnification", [tracer.bias, tracer.magnification])


def read_inputs(settings: schema.Settings, folder: Path, *, is_quick: bool) -> Inputs:
    """Read every file that the settings name, relative to `folder`. `is_quick` gives `noise: auto` a rough level."""
    record = Record()
    specs = {f"maps[{number}]": spec for number, spec in enumerate(settings.maps)}
    mask_factors = {key: [*settings.mask, *spec.mask] for key, spec in specs.items()}
    entries = find_grids(specs, mask_factors, settings.nside, settings.coordinates, folder)
    require_reach(settings.lmax, [entry.grid for entry in entries.values()])
    check_before_reading(settings, entries)

    sky, channels = _channels(settings, entries, folder)
    channel_grids = coarsest_grids([entry.grid for entry in entries.values()], channels)
    require_reach(settings.lmax, channel_grids)
    ranges = find_ranges(settings, sky, channel_grids)
    lmaxes = channel_lmaxes(ranges.within(settings.lmin, None), sky, settings.lmax)

    entries = with_catalogues(entries, BIAS_PER_TOLERANCE * settings.tolerance)
    frame = analysis_frame(entries, settings.coordinates)
    averagings = find_averaging(entries, settings)
    requests = _requests(settings, entries, sky, channels, lmaxes, averagings, record)
    survey = with_templates(read_survey(requests, frame, record, is_quick=is_quick), settings, entries, record)
    low_entries = low_resolution_entries(settings, entries)
    low_survey = read_low_resolution(settings, low_entries, survey, lmaxes, frame, record) if low_entries else None

    sky_lmax = max(settings.lmax, Survey((*survey, *(low_survey or ()))).signal_lmax)
    fiducial = with_stated_spectra(sky, settings, sky_lmax, folder, record)
    fiducial, channel_metadata = with_foregrounds(fiducial, settings, folder, record)
    options = _options(settings, entries, ranges, read_weights(settings, entries, survey, record))
    fields_to_fit = read_fields_to_fit(survey, entries, record) if is_left_to_fit(settings, sky) else None

    analysis = Analysis(survey, fiducial, options, low_survey)
    all_entries = entries | low_entries
    _record_options(settings, options, record)
    _record_maps(all_entries, analysis, averagings, record)
    _record_tracers(sky, record)
    assumed_windows = {
        key: number
        for number, (key, request) in enumerate(requests.items())
        if request.has_local_window and is_window_assumed(request.entry)
    }
    return Inputs(
        stated=analysis,
        entries=all_entries,
        frame=frame,
        averagings=list(averagings.values()),
        assumed_windows=assumed_windows,
        lmaxes=lmaxes,
        fields_to_fit=fields_to_fit,
        fingerprints=dict(record),
        channel_metadata=channel_metadata,
    )
