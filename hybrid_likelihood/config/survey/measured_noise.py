"""Noise that is not stated: measured from the differences of maps, or given as simulations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...model.field import ObservedMap
from ...noise.forms import Noise
from ...noise.measured import measure_noise, rough_noise
from ...remarks import record_reading, warn
from ...spectra.tracers import CMB
from ..fingerprints import Record
from ..grids.sky_grid import Entries, MapEntry
from ..maps.map_filters import map_streams
from ..maps.sky_maps import read_sky
from ..noise.noise import noise_spec

Hits = Mapping[str, Sequence[Array | None]]  # for each map and field

_FEWEST_PIXELS = 10  # that all the maps of a measurement must keep
_FITTED_SIMULATIONS = 3  # the fewest whose differences tell each one's noise from the others'


def _partners(key: str, entries: Entries, maps: Mapping[str, ObservedMap]) -> tuple[str, ...]:
    """The maps whose differences give the noise of one: its channel's, or other channels' if it has no splits."""
    splits = [other for other in maps if maps[other].channel == maps[key].channel]
    candidates = splits
    if len(splits) == 1 and entries[key].tracer == CMB:
        candidates = [other for other in maps if entries[other].tracer == CMB]
    if len(candidates) < 2 or any(entries[other].spec.file is None for other in candidates):
        raise InputError("noise: auto needs two or more maps, each with its file. Add them, or state the noise.")

    layout = entries[key].grid, maps[key].stokes
    partners = tuple(other for other in candidates if (entries[other].grid, maps[other].stokes) == layout)
    if len(partners) < 2:
        raise InputError(
            f"{key}: 'noise: auto' needs another map with the same pixels, coordinates and fields to subtract from "
            "it. State its noise."
        )
    if len(splits) == 1:
        warn(
            f"{key} is the only map of its channel, so 'noise: auto' measures it against other channels. Whatever "
            "differs between their skies counts as noise, and is subtracted from its auto-spectra."
        )
    return partners


def _measure(
    maps: Mapping[str, ObservedMap], values: Mapping[str, Array], hits: Hits, field: int, is_quick: bool
) -> dict[str, Noise]:
    """The noise of one field in each of some maps, which share a grid."""
    first = next(iter(maps.values()))
    spin, rows = first.stokes.spins[field]
    common_mask = reduce(np.minimum, (observed.masks[field] for observed in maps.values()))
    if np.count_nonzero(common_mask) < _FEWEST_PIXELS:
        raise InputError(f"noise: auto needs sky that all of {', '.join(maps)} keep. State their noise.")

    field_values = [values[key][rows] for key in maps]
    field_hits = {key: hits[key][field] for key in maps}
    if is_quick:
        to_nominal_area = np.sqrt(first.grid.areas / first.grid.area)
        noises = rough_noise([rows * to_nominal_area for rows in field_values], common_mask, list(field_hits.values()))
    else:
        transfers = np.array([observed.fields[field].transfer for observed in maps.values()])
        noises = measure_noise(field_values, transfers, common_mask, spin, first.grid, field_hits)
    return dict(zip(maps, noises, strict=True))


def with_measured_noise(
    entries: Entries, maps: Mapping[str, ObservedMap], hits: Hits, record: Record, *, is_quick: bool
) -> dict[str, ObservedMap]:
    """The maps with each `noise: auto` filled in. With `is_quick` it gets only a rough level."""
    values: dict[str, Array] = {}
    measurements: dict[tuple[tuple[str, ...], int], dict[str, Noise]] = {}

    def read(key: str) -> None:
        with under(key):
            values[key], _ = read_sky(entries[key], maps[key].stokes, maps[key].masks)
        if not is_quick:
            record.add(f"{key}.noise.auto", values[key] * (np.min(maps[key].masks, axis=0) > 0))

    def noise_of(key: str, field: int) -> Noise:
        spin, _ = maps[key].stokes.spins[field]
        settings, _ = noise_spec(entries[key].spec, spin)
        if settings is None or not settings.auto:
            return maps[key].fields[field].noise
        partners = _partners(key, entries, maps)
        if (partners, field) not in measurements:
            for partner in partners:
                if partner not in values:
                    read(partner)
            partner_maps = {partner: maps[partner] for partner in partners}
            measurements[partners, field] = _measure(partner_maps, values, hits, field, is_quick)
        with under(f"{key}.noise"):
            record_reading(
                f"to be measured from {', '.join(partners)}; the level here is from their pixels' differences"
            )
        return measurements[partners, field][key]

    measured = {}
    for key, observed in maps.items():
        noises = [noise_of(key, field) for field in range(len(observed.fields))]
        measured[key] = observed.with_noise(noises, observed.noise_covariance)
    return measured


def with_simulated_noise(
    key: str, entry: MapEntry, observed: ObservedMap, hits: Sequence[Array | None], record: Record
) -> ObservedMap:
    """The map with any simulations of its noise. A model that is fitted to the first few of them sets the weights."""
    by_field = [noise_spec(entry.spec, spin)[0] for spin, _ in observed.stokes.spins]
    folders = {settings.simulations if settings else None for settings in by_field}
    if len(folders) > 1:
        raise InputError(f"{key}.noise: simulations hold all the fields. Give them directly under 'noise'.")
    folder = folders.pop()
    if folder is None:
        return observed

    with under(f"{key}.noise.simulations"):
        (stream,) = map_streams([folder], entry, observed.stokes, observed.masks)
        examples = [stream[number] for number in range(_FITTED_SIMULATIONS)]
        record.add(f"{key}.noise.simulations", len(stream))
        record.add(f"{key}.noise.simulations", np.array([*examples, stream[-1]]) * np.min(observed.masks, axis=0))
        no_beam = np.ones((len(examples), observed.signal_lmax + 1))
        noises = []
        for (spin, rows), mask, field_hits in zip(observed.stokes.spins, observed.masks, hits, strict=True):
            named_hits = {f"simulation {number + 1}": field_hits for number in range(len(examples))}
            field_values = [example[rows] for example in examples]
            noises.append(measure_noise(field_values, no_beam, mask, spin, observed.grid, named_hits)[0])
    return replace(observed.with_noise(noises), noise_simulations=stream, is_noise_measured=True)
