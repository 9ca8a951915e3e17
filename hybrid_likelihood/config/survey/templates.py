"""Which templates are projected out of each map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...model.field import ObservedMap
from ...model.survey import Survey
from ...sphere.pixels.values import DistinctMaps
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import Entries, MapEntry
from ..maps.templates import count_columns, load_templates


def kept_by_any(maps: Sequence[ObservedMap]) -> tuple[Array, ...]:
    """For each field that some maps on one grid have, a mask that keeps what any of them keeps."""
    by_spin: dict[int, list[Array]] = {0: [], 2: []}
    for observed in maps:
        for mask, (spin, _) in zip(observed.masks, observed.stokes.spins, strict=True):
            by_spin[spin].append(mask)
    return tuple(reduce(np.maximum, masks) for masks in by_spin.values() if masks)


def _takers(settings: schema.Settings, survey: Survey, entries: Sequence[MapEntry]) -> list[int]:
    """The numbers of the maps that take the top-level templates: all, or among unlike tracers those of clustering."""
    kinds = {"clustering" if observed.tracer.is_clustering else observed.tracer.kind for observed in survey}
    if len(kinds) == 1:
        return list(range(len(survey)))
    for place, spec in enumerate(settings.templates):
        with under(f"templates[{place}]"):
            if "clustering" not in kinds or count_columns(spec, entries[0].grid) in (2, 3):
                raise InputError("the maps have unlike tracers. Move it to the 'templates' of each map that it is for.")
    return [number for number, observed in enumerate(survey) if observed.tracer.is_clustering]


def _top_level_templates(
    settings: schema.Settings, survey: Survey, entries: Sequence[MapEntry], record: Record
) -> dict[int, Array]:
    """The top-level templates of each map that takes them, read once for each grid and set of fields."""
    groups: dict[object, list[int]] = {}
    for number in _takers(settings, survey, entries) if settings.templates else ():
        groups.setdefault((entries[number].grid, survey[number].stokes), []).append(number)

    templates: dict[int, Array] = {}
    for numbers in groups.values():
        first = numbers[0]
        kept = kept_by_any([survey[number] for number in numbers])
        values = load_templates("templates", settings.templates, entries[first], survey[first].stokes, kept, record)
        templates |= dict.fromkeys(numbers, values)
    return templates


def with_templates(survey: Survey, settings: schema.Settings, entries: Entries, record: Record) -> Survey:
    """Each map with the top-level templates that it takes, and then its own. Equal sets are one array."""
    top_level = _top_level_templates(settings, survey, list(entries.values()), record)
    distinct = DistinctMaps()
    maps = []
    for number, (key, entry) in enumerate(entries.items()):
        observed, specs = survey[number], settings.maps[number].templates
        templates = top_level.get(number, observed.templates)
        if specs:
            further = load_templates(f"{key}.templates", specs, entry, observed.stokes, observed.masks, record)
            templates = distinct.add(np.concatenate([templates, further]))
        maps.append(replace(observed, templates=templates))
    return Survey(tuple(maps))
