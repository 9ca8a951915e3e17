"""What a survey's own pipeline adds to its maps: their filters, and simulations of their noise."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.field import ObservedMap
from ..model.survey import Survey
from ..noise.measured import measure_noise
from ..processing.filtering import Filtering
from .fingerprints import Record
from .maps.map_filters import load_filter, map_streams
from .maps.sky_grid import MapEntry
from .noise.noise import noise_spec
from .noise.noise_maps import is_iau


def with_simulated_noise(
    key: str, entry: MapEntry, one: ObservedMap, hits: list[Array | None], record: Record
) -> ObservedMap:
    """A model that is fitted to the first few simulations sets the weights."""
    specs = [noise_spec(entry.spec, spin)[0] for spin, _ in one.stokes.spins]
    if len(folders := {spec.simulations if spec else None for spec in specs}) > 1:
        raise InputError(f"{key}.noise: simulations hold all the fields. Give them directly under 'noise'.")
    if (folder := folders.pop()) is None:
        return one
    with under(f"{key}.noise.simulations"):
        (stream,), noises = map_streams([folder], entry, one.stokes, one.masks), []
        firsts = [stream[k] for k in range(3)]
        record.add(f"{key}.noise.simulations", len(stream))
        record.add(f"{key}.noise.simulations", np.array([*firsts, stream[-1]]) * np.min(one.masks, axis=0))
        for (spin, rows), mask, counts in zip(one.stokes.spins, one.masks, hits, strict=True):
            flat, names = np.ones((3, one.signal_lmax + 1)), {f"simulation {k + 1}": counts for k in range(3)}
            noises.append(measure_noise([own[rows] for own in firsts], flat, mask, spin, one.grid, names)[0])
    return replace(one.with_noise(noises), noise_simulations=stream, is_noise_measured=True)


def with_filters(
    entries: Mapping[str, MapEntry], maps: dict[str, ObservedMap], record: Record
) -> dict[str, ObservedMap]:
    """Maps with the same setting and masks share one filter."""
    made: dict[tuple[object, ...], Filtering] = {}
    for key, entry in entries.items():
        if (spec := getattr(entry.spec, "filter", None)) is None:
            continue
        one = maps[key]
        noises = [noise_spec(entry.spec, spin)[0] for spin, _ in one.stokes.spins]
        if len(measured := {noise.is_measured for noise in noises if noise}) > 1:
            raise InputError(
                f"{key}: measured noise is that after the filter, and stated noise that before. Use one kind."
            )
        same = (*(v if isinstance(v, str) else id(v) for _, v in spec), *map(id, one.masks), is_iau(entry, None))
        if same not in made:
            with under(f"{key}.filter"):
                add = partial(record.add, f"{key}.filter")
                made[same] = load_filter(spec, entry, one.stokes, one.masks, one.signal_lmax, add)
        record.add(f"{key}.filter", f"number {list(made).index(same) + 1}")
        maps[key] = replace(one, filtering=made[same], is_noise_measured=any(measured))
    if len({Survey((one,)).example_count for one in maps.values()}) > 1:
        raise InputError("filter: simulations must hold the same skies in every map. Give each map as many.")
    return maps
