"""From checked settings to an analysis: every file read, and every input recorded."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import AnalysisWarning, InputError
from ..io.map_file import by_name, require_good
from ..model.analysis import Analysis, WeightChoice
from ..model.measured_noise import measure_noise
from ..model.survey import Channel, Survey
from ..runtime import require_memory
from ..sphere.pixel_window import pixel_window
from ..sphere.resample import degrade
from ..sphere.stokes import STOKES, Stokes
from . import schema
from .fingerprints import Record
from .inputs.beams import load_beam
from .inputs.fiducial import load_fiducial
from .inputs.masks import load_mask, resampled_mask
from .inputs.noise import NoiseReader, noise_spec
from .inputs.sky_grid import SkyGrid, find_grid, known_header, under
from .inputs.sky_maps import read_sky, read_stokes
from .sections import Split, as_json

_FAINTEST_TRANSFER = 1e-7


@dataclass(frozen=True, eq=False)
class MapSet:
    """The maps of one resolution as the settings give them, each under its key."""

    entries: dict[str, schema.Observed]
    grid: SkyGrid


def _for_group(split: Split[Any] | None, spin: int) -> Any:
    if split is None:
        return None
    if not spin and split.temperature is None:
        raise InputError("it has 'polarisation' but no 'temperature'. Add that.")
    return split.polarisation if spin and split.polarisation is not None else split.temperature


def _map_set(entries: dict[str, Any], mask: Any, nside: int | None, frame: str | None, folder: Path) -> MapSet:
    noises = [n for e in entries.values() if e.noise for n in (e.noise.temperature, e.noise.polarisation) if n]
    others = [spec for n in noises for spec in (n.variance, n.hits) if spec]
    others += [spec for spec in (mask.temperature, mask.polarisation) if spec] if mask else []
    return MapSet(entries, find_grid(list(entries.values()), others, nside, frame, folder))


def _masks(split: Split[schema.Mask], fields: Stokes, grid: SkyGrid, key: str, record: Record) -> list[Array]:
    masks: list[Array] = []
    for spin, _ in fields.groups:
        with under(key):
            masks.append(
                masks[0] if masks and split.polarisation is None else load_mask(_for_group(split, spin), spin, grid)
            )
        record.add(key, masks[-1])
    return masks


def _observed_masks(masks: Sequence[Array], hits: dict[str, list[Array | None]]) -> tuple[Array, ...]:
    """The masks less the pixels that some map never saw. Equal masks share one array."""
    out: list[Array] = []
    for g, mask in enumerate(masks):
        for key, counts in hits.items():
            if (own := counts[g]) is not None and not own.all() and (lost := np.count_nonzero(mask[own == 0])):
                message = f"{key}: {lost} pixels outside the mask have no hits. They are masked."
                warnings.warn(message, AnalysisWarning, stacklevel=2)
                mask = mask * (own > 0)
        if (kept := np.count_nonzero(mask)) < 10:
            raise InputError(f"mask: it is empty, or nearly: it keeps {kept} pixels. Give 1 for the pixels to keep.")
        out.append(out[0] if g and (mask is out[0] or np.array_equal(mask, out[0])) else mask)
    return tuple(out)


def _transfer(key: str, entry: Any, fields: Stokes, grid: SkyGrid, lmax: int, top: int, record: Record) -> Array:
    transfer = np.empty((len(fields), top + 1))
    for spin, rows in fields.groups:
        with under(f"{key}.beam"):
            spec = _for_group(entry.beam, spin)
            transfer[rows] = beam = load_beam(spec, spin, lmax, top, grid.folder)
            if (faint := np.flatnonzero(beam[2 : lmax + 1] < _FAINTEST_TRANSFER)).size:
                raise InputError(
                    f"it falls to {beam[faint[0] + 2]:.2g} at l = {faint[0] + 2}, which leaves no signal up to "
                    f"lmax = {lmax}. Lower lmax, or check the beam."
                )
        given = spec is not None and spec.file is not None
        record.add(f"{key}.beam", beam[2:] if given else f"{(spec and spec.fwhm_arcmin) or 0:.10g} arcmin")
        if entry.pixel_window:
            transfer[rows] *= pixel_window(grid.nside, top, spin)
    record.add(f"{key}.pixel_window", entry.pixel_window)
    return transfer


def _with_measured_noise(survey: Survey, maps: MapSet, hits: list[list[Array | None]], record: Record) -> Survey:
    """The survey with `noise: auto` filled in."""
    fields, channels = survey.fields, list(survey.channels)
    skies: list[Array] = []
    for g, (spin, rows) in enumerate(fields.groups):
        wanted = [bool((spec := noise_spec(entry, spin)[0]) and spec.auto) for entry in maps.entries.values()]
        if not any(wanted):
            continue
        if len(survey) < 2 or any(entry.file is None for entry in maps.entries.values()):
            raise InputError("noise: auto needs two or more maps, each with its file. Add them, or state the noise.")
        for key, entry in list(maps.entries.items())[len(skies) :]:
            with under(key):
                skies.append(read_sky(entry, fields, survey.masks, maps.grid)[0])
            record.add(f"{key}.noise.auto", skies[-1] * (np.min(survey.masks, axis=0) > 0))
        transfers = np.array([channel.transfer[rows.start] for channel in channels])
        own = [sky[rows] for sky in skies]
        measured = measure_noise(own, transfers, survey.masks[g], spin, survey.grid, [h[g] for h in hits])
        for i in np.flatnonzero(wanted):
            noise, (white, excess) = channels[i].noise, measured[i]
            spectrum = np.zeros(channels[i].transfer.shape) if noise.spectrum is None else noise.spectrum.copy()
            spectrum[rows] = excess
            whites = (*noise.white[:g], white, *noise.white[g + 1 :])
            noise = replace(noise, white=whites, spectrum=spectrum if spectrum.any() else None)
            channels[i] = replace(channels[i], noise=noise)
    return replace(survey, channels=tuple(channels))


def _survey(maps: MapSet, fields: Stokes, masks: Sequence[Array], lmax: int, top: int, record: Record) -> Survey:
    grid, readers, hits, channels = maps.grid, {}, {}, []
    for key, entry in maps.entries.items():

        def add(name: str, value: Any, key: str = key) -> None:
            record.add(f"{key}.noise.{name}", value)

        readers[key] = NoiseReader(entry, known_header(entry, grid.folder), fields, grid, add)
        with under(f"{key}.noise"):
            hits[key] = readers[key].hits()
    observed = _observed_masks(masks, hits)
    for key, entry in maps.entries.items():
        transfer = _transfer(key, entry, fields, grid, lmax, top, record)
        with under(f"{key}.noise"):
            channels.append(Channel(transfer, readers[key].read(observed, hits[key], lmax, top)))
    survey = Survey(fields, grid.nside, observed, tuple(channels), np.zeros((0, len(fields), observed[0].size)))
    return _with_measured_noise(survey, maps, list(hits.values()), record)


def _templates(specs: Sequence[schema.MapFile], survey: Survey, grid: SkyGrid, record: Record) -> Array:
    """T and P get their own amplitudes. With a common one, the far larger scatter of T would pass into Q and U."""
    out = []
    for k, spec in enumerate(specs):
        with under(f"templates[{k}]"):
            values = read_stokes(spec, survey.fields, survey.masks, grid).values
            if not values.any():
                raise InputError("it is zero everywhere. Remove it.")
        record.add(f"templates[{k}]", values)
        for _, rows in survey.fields.groups:
            if values[rows].any():
                out.append(np.zeros(values.shape))
                out[-1][rows] = values[rows]
    return np.reshape(out, (-1, *survey.templates.shape[1:]))


def _weight(key: str, spec: schema.Weight, survey: Survey, grid: SkyGrid, record: Record) -> WeightChoice:
    limits: dict[str, Any] = {"lmin": spec.lmin, "lmax": spec.lmax, "name": spec.name}
    if spec.file is None:
        record.add(key, as_json(spec))
        if spec.apodised_deg is not None:
            return WeightChoice("apodised", spec.apodised_deg, **limits)
        if spec.inverse_variance is not None:
            return WeightChoice("inverse_variance", spec.inverse_variance, **limits)
        return WeightChoice("wmap" if spec.wmap else "equal", **limits)
    with under(key):
        loaded = grid.read(spec, by_name(counts=(1, len(survey.masks))), np.float32)
        rows = [loaded.values[min(g, len(loaded.values) - 1)] for g in range(len(survey.masks))]
        for row, mask in zip(rows, survey.masks, strict=True):
            require_good(row, mask, loaded.header.name, row >= 0)
    np.nan_to_num(loaded.values, copy=False)
    record.add(key, loaded.values)
    record.add(key, limits)
    return WeightChoice("map", maps=tuple(row / (row.max() or 1) for row in rows), **limits)


def _signal_lmax(stated: int | None, nside: int, lmax: int) -> int:
    if lmax > 3 * nside - 1:
        raise InputError(f"lmax is {lmax}, but maps of nside {nside} hold l up to {3 * nside - 1}. Lower it.")
    if stated is not None and not lmax <= stated <= 6 * nside:
        raise InputError(f"signal_lmax is {stated}. Give a value from lmax = {lmax} to 6 nside = {6 * nside}.")
    return stated or 3 * nside - 1


def _low_resolution(
    settings: schema.Settings, maps: MapSet, survey: Survey, record: Record
) -> tuple[MapSet, Survey] | None:
    given = [entry.low_resolution for entry in settings.maps if entry.low_resolution is not None]
    qml = settings.qml or schema.Qml()
    if not given:
        if qml.mask is not None:
            raise InputError("qml.mask is for 'low_resolution' maps, and there are none. Remove it.")
        return None
    if len(given) != len(settings.maps) or not qml.enabled or any(entry.noise is None for entry in given):
        raise InputError(
            "low_resolution maps are the QML's. Give one for every map, each with its noise, and keep qml on."
        )
    entries = {
        f"maps[{i}].low_resolution": entry.model_copy(update={"beam": entry.beam or settings.maps[i].beam})
        for i, entry in enumerate(given)
    }
    grid = maps.grid
    with under("low_resolution"):
        nside = next((entry.nside for entry in given if entry.nside), None)
        low = _map_set(entries, None, nside, grid.frame if grid.frame_is_known else None, grid.folder)
        if low.grid.nside > grid.nside or low.grid.frame != grid.frame:
            raise InputError(f"its nside is {low.grid.nside}. Give at most {grid.nside}, in {grid.frame} coordinates.")
        lmax = min(qml.lmax or 2 * low.grid.nside, settings.lmax, 3 * low.grid.nside - 1)
        top = _signal_lmax(given[0].signal_lmax, low.grid.nside, lmax)
    record.add("low_resolution", {"nside": low.grid.nside, "signal_lmax": top})
    if qml.mask is None:
        masks = [resampled_mask(mask, low.grid.nside) for mask in survey.masks]
    else:
        masks = _masks(qml.mask, survey.fields, low.grid, "qml.mask", record)
    own = _survey(low, survey.fields, masks, lmax, top, record)
    if len(survey.templates):
        own = replace(own, templates=np.array([degrade(template, own.nside) for template in survey.templates]))
    return low, own


def assemble(settings: schema.Settings, folder: Path) -> tuple[Analysis, list[MapSet], Record]:
    """The analysis, where to read each of its surveys' maps, and the fingerprints of what it depends on."""
    fields, lmax, qml, record = STOKES[settings.fields], settings.lmax, settings.qml or schema.Qml(), Record()
    entries = {f"maps[{i}]": entry for i, entry in enumerate(settings.maps)}
    maps = _map_set(entries, settings.mask, settings.nside, settings.coordinates, folder)
    grid = maps.grid
    top = _signal_lmax(settings.signal_lmax, grid.nside, lmax)
    if isinstance(settings.bins, tuple) and settings.bins[-1] > lmax + 1:
        raise InputError(f"bins: the last edge is {settings.bins[-1]}. Give at most lmax + 1 = {lmax + 1}.")
    if len(entries) > 1 and any(entry.noise is None for entry in settings.maps):
        message = (
            "A map with no 'noise' is taken as free of noise. Write 'noise: auto' to measure it, or 'noise: none'."
        )
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    rows = 3 + len(entries) + 2 * len(settings.templates)
    require_memory(48 * rows * len(fields) * grid.nside**2, f"Reading maps of nside {grid.nside}", "Use a lower nside.")
    survey = _survey(maps, fields, _masks(settings.mask, fields, grid, "mask", record), lmax, top, record)
    survey = replace(survey, templates=_templates(settings.templates, survey, grid, record))
    low = _low_resolution(settings, maps, survey, record)
    with under("fiducial"):
        fiducial = load_fiducial(settings.fiducial, fields, lmax, max(top, low[1].signal_lmax if low else 0), folder)
    if settings.fiducial is None or settings.fiducial.camb is not None:
        record.add("fiducial", as_json(settings.fiducial) or "Planck 2018")
    else:
        record.add("fiducial", np.array(list(fiducial.values())))
    weights = None
    if settings.weights is not None:
        weights = tuple(_weight(f"weights[{k}]", spec, survey, grid, record) for k, spec in enumerate(settings.weights))
    analysis = Analysis(
        survey,
        fiducial,
        settings.bins[-1] - 1 if isinstance(settings.bins, tuple) else lmax,
        low_resolution=low[1] if low else None,
        qml=qml.enabled,
        qml_lmax=qml.lmax,
        weights=weights,
        bins=settings.bins,
        auto_spectra=settings.auto_spectra,
        probes=settings.probes,
    )
    plain = {"fields": fields.name, "nside": grid.nside, "lmax": lmax, "signal_lmax": top, "maps": len(entries)}
    plain |= {"qml": qml.enabled and (qml.lmax or "auto"), "weights": "auto" if weights is None else len(weights)}
    for key, value in (plain | {k: getattr(settings, k) for k in ("bins", "auto_spectra", "probes")}).items():
        record.add(key, "auto" if value is None else value)
    return analysis, [maps] if low is None else [maps, low[0]], record
