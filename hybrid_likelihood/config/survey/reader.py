"""From the entries of some maps to a survey: their masks, beams and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...model.field import Field, ObservedMap
from ...model.survey import Survey
from ...noise.forms import Noise
from ...spectra.tracers import CMB, Tracer
from ...sphere.frames import FrameChange
from ...sphere.pixels.values import LARGEST_VALUE, DistinctMaps
from ...sphere.stokes import Stokes
from ..fingerprints import Record
from ..galaxies.tracer_noise import TracerNoiseReader, shot_noise
from ..grids.sky_grid import MapEntry
from ..maps.alm_maps import band_limited
from ..maps.beams import load_transfer
from ..maps.sky_maps import missing_pixels, zero_gaps
from ..masks.masks import without_unobserved
from ..noise.noise import NoiseReader
from .measured_noise import with_measured_noise, with_simulated_noise
from .processing import with_processing

Gaps = dict[str, Array]  # a field's unobserved pixels, by the words for what shows them


@dataclass(frozen=True, eq=False)
class MapRequest:
    """What is wanted of one map, with all that has been settled before its beam and its noise are read.

    Attributes
    ----------
    masks
        One for each field, before the pixels that were never observed are taken out.
    lmax
        The last multipole that is to be measured with it.
    signal_lmax
        The last multipole that it holds.
    averaged_from
        The nside at which its data were binned, if the settings give one.
    depth
        Its selection or weight, if it is of galaxies and has one.
    has_local_window
        Whether its pixel window is that of the pixels that its masks keep, and not that of the whole sphere.
    """

    entry: MapEntry
    channel: int
    stokes: Stokes
    masks: Sequence[Array]
    lmax: int
    signal_lmax: int
    averaged_from: int | None = None
    depth: Array | None = None
    has_local_window: bool = False


def _record_noise(record: Record, key: str, name: str, value: object) -> None:
    record.add(f"{key}.noise.{name}", value)


def _noise_reader(key: str, request: MapRequest, record: Record) -> NoiseReader:
    record_noise = partial(_record_noise, record, key)
    if request.entry.tracer == CMB:
        return NoiseReader(request.entry, request.stokes, request.averaged_from, record_noise)
    return TracerNoiseReader(request.entry, request.stokes, request.averaged_from, record_noise, request.depth)


def _gaps(key: str, reader: NoiseReader, hits: Sequence[Array | None], record: Record) -> list[Gaps]:
    """The unobserved pixels of each field of a map."""
    entry, stokes = reader.entry, reader.stokes
    with under(f"{key}.noise"):
        gaps = [reader.gaps(spin, field_hits) for (spin, _), field_hits in zip(stokes.spins, hits, strict=True)]
    with under(key):
        if entry.spec.zeros == "mask":
            for field_gaps, is_zero in zip(gaps, zero_gaps(entry, stokes), strict=True):
                field_gaps["are exactly zero"] = is_zero
                record.add(f"{key}.zeros", is_zero)
        if entry.tracer != CMB and entry.header is not None:  # surveys mark their footprints in this way
            is_missing = missing_pixels(entry, stokes)
            if is_missing.any():
                gaps[0]["have no value"] = is_missing
                record.add(f"{key}.missing", is_missing)
    return gaps


def _observed_masks(requests: Mapping[str, MapRequest], gaps: Mapping[str, list[Gaps]]) -> dict[str, list[Array]]:
    """Each map's masks, less any pixel that it or another split on its grid never saw. Equal masks are one array."""
    groups: dict[object, list[str]] = {}
    for key, request in requests.items():
        groups.setdefault((request.channel, request.entry.grid), []).append(key)

    distinct = DistinctMaps()
    masks: dict[str, list[Array]] = {key: [] for key in requests}
    for keys in groups.values():
        for field in range(len(requests[keys[0]].masks)):
            stated_masks = {key: requests[key].masks[field] for key in keys}
            for key, mask in without_unobserved(stated_masks, {key: gaps[key][field] for key in keys}).items():
                masks[key].append(distinct.add(mask))
    return masks


def _require_finite_noise(noise: Noise, mask: Array) -> None:
    """Settings that are each in range can still give a variance that single precision cannot hold."""
    white = np.max(noise.variance, where=mask > 0, initial=0) if np.ndim(noise.variance) else noise.variance
    largest = np.max([white, *(part.spectrum.max() for part in noise.coloured)])
    if not largest <= LARGEST_VALUE**2:
        raise InputError(
            f"its power reaches {largest:.3g}, and the limit is {LARGEST_VALUE**2:g}. Check its numbers and units."
        )


def _sharing_arrays(noise: Noise, distinct: DistinctMaps) -> Noise:
    """The noise with each of its maps replaced by an equal one that is already in memory, if there is one."""
    variance = distinct.add(noise.variance) if isinstance(noise.variance, np.ndarray) else noise.variance
    coloured = [
        part if part.pattern is None else replace(part, pattern=distinct.add(part.pattern)) for part in noise.coloured
    ]
    return Noise(variance, noise.anisotropy, tuple(coloured))


def _stated_model(
    key: str,
    request: MapRequest,
    reader: NoiseReader,
    masks: tuple[Array, ...],
    hits: list[Array | None],
    distinct: DistinctMaps,
    record: Record,
) -> ObservedMap:
    """A map in its own coordinates, with its beam and its stated noise."""
    entry, stokes, grid = request.entry, request.stokes, request.entry.grid.pixels
    transfers = []
    for (spin, _), mask in zip(stokes.spins, masks, strict=True):
        kept_sky = mask if request.has_local_window else None
        transfers.append(
            load_transfer(key, entry, spin, kept_sky, lmax=request.lmax, top=request.signal_lmax, record=record)
        )
    with under(f"{key}.noise"):
        counts = reader.counts(masks[0])
        noises = [shot_noise(counts, grid)] if counts else reader.read(masks, hits, request.lmax, request.signal_lmax)
        covariance = reader.covariance(masks)
        self_pairs = reader.self_pairs(masks[0], noises[0], counts)
        for noise, mask in zip(noises, masks, strict=True):
            _require_finite_noise(noise, mask)

    noises = [_sharing_arrays(noise, distinct) for noise in noises]
    observed = ObservedMap(
        request.channel,
        stokes,
        grid,
        tuple(map(Field, masks, transfers, noises)),
        templates=np.zeros((0, len(stokes), grid.npix)),
        noise_covariance=covariance,
        tracer=Tracer(entry.tracer),
        counts=counts,
        self_pairs=self_pairs,
    )
    with under(key):
        return band_limited(observed, entry, request.lmax)


def _in_frame(observed: ObservedMap, map_frame: str, analysis_frame: str) -> ObservedMap:
    if map_frame == analysis_frame:
        return observed
    return replace(observed, grid=observed.grid.rotated(FrameChange(map_frame, analysis_frame)))


def read_survey(requests: Mapping[str, MapRequest], frame: str, record: Record, *, is_quick: bool = False) -> Survey:
    """The models of some maps, with no templates yet, for an analysis in the coordinates `frame`.

    With `is_quick`, `noise: auto` gets only a rough level.
    """
    readers, hits, gaps = {}, {}, {}
    for key, request in requests.items():
        readers[key] = _noise_reader(key, request, record)
        with under(f"{key}.noise"):
            hits[key] = readers[key].hits()
        gaps[key] = _gaps(key, readers[key], hits[key], record)
    masks = _observed_masks(requests, gaps)

    maps = {}
    noise_maps = DistinctMaps()
    for key, request in requests.items():
        observed = _stated_model(key, request, readers[key], tuple(masks[key]), hits[key], noise_maps, record)
        # Maps on one grid are compared multipole by multipole, as when their noise is measured.
        neighbours = [other for other in requests.values() if other.entry.grid == request.entry.grid]
        maps[key] = observed.up_to(max(other.signal_lmax for other in neighbours))

    entries = {key: request.entry for key, request in requests.items()}
    maps = with_measured_noise(entries, maps, hits, record, is_quick=is_quick)
    maps = {key: with_simulated_noise(key, entries[key], maps[key], hits[key], record) for key in maps}
    maps = with_processing(entries, maps, record)
    return Survey(tuple(_in_frame(maps[key], entries[key].grid.frame, frame) for key in maps))
