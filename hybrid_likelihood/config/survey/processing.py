"""The linear processing that a survey's own pipeline has applied to its maps. The settings call it `filter`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ...errors import InputError, under
from ...model.field import ObservedMap
from ...model.survey import Survey
from ...processing.filtering import Filtering
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import Entries, MapEntry, is_iau
from ..maps.map_filters import load_filter
from ..noise.noise import noise_spec


def _is_noise_measured(key: str, entry: MapEntry, observed: ObservedMap) -> bool:
    by_field = [noise_spec(entry.spec, spin)[0] for spin, _ in observed.stokes.spins]
    answers = {settings.is_measured for settings in by_field if settings}
    if len(answers) > 1:
        raise InputError(f"{key}: measured noise is that after the filter, and stated noise that before. Use one kind.")
    return any(answers)


def _are_same_setting(first: schema.MapFilter, second: schema.MapFilter) -> bool:
    """Names are the same if they are equal, and functions and matrices if they are one object."""
    values = zip(dict(first).values(), dict(second).values(), strict=True)
    return all(a == b if isinstance(a, str) and isinstance(b, str) else a is b for a, b in values)


def with_processing(entries: Entries, maps: Mapping[str, ObservedMap], record: Record) -> dict[str, ObservedMap]:
    """The maps with their processing. Maps with the same setting, fields and footprint share one."""
    loaded: list[tuple[schema.MapFilter, object, Filtering]] = []
    processed = dict(maps)
    for key, entry in entries.items():
        spec = getattr(entry.spec, "filter", None)
        if spec is None:
            continue
        observed = maps[key]
        is_noise_measured = _is_noise_measured(key, entry, observed)
        layout = observed.stokes, observed.footprint, entry.grid.frame, is_iau(entry, None)
        matches = [k for k, (other, used, _) in enumerate(loaded) if used == layout and _are_same_setting(spec, other)]
        number = matches[0] if matches else len(loaded)
        if not matches:
            with under(f"{key}.filter"):
                record_filter = partial(record.add, f"{key}.filter")
                filtering = load_filter(
                    spec, entry, observed.stokes, observed.masks, observed.signal_lmax, record_filter
                )
            loaded.append((spec, layout, filtering))
        record.add(f"{key}.filter", f"number {number + 1}")
        processed[key] = replace(observed, filtering=loaded[number][2], is_noise_measured=is_noise_measured)

    if len({Survey((observed,)).example_count for observed in processed.values()}) > 1:
        raise InputError("filter: simulations must hold the same skies in every map. Give each map as many.")
    return processed
