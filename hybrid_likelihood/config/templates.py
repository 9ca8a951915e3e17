"""Which templates are projected out of each map."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.survey import Survey
from . import schema
from .fingerprints import Record
from .maps.sky_grid import MapSet
from .maps.weights import count_columns, load_templates
from .surveys import kept_by_any


def _sharing(settings: schema.Settings, survey: Survey, maps: MapSet) -> list[int]:
    """The maps that take the top-level templates: all, or among unlike tracers the counts and densities."""
    kinds = {"clustering" if one.tracer.is_clustering else one.tracer.kind for one in survey}
    if len(kinds) == 1 or not settings.templates:
        return list(range(len(survey)))
    for k, spec in enumerate(settings.templates):
        with under(f"templates[{k}]"):
            if "clustering" not in kinds or count_columns(spec, maps.grid) in (2, 3):
                raise InputError("the maps have unlike tracers. Move it to the 'templates' of each map that it is for.")
    return [i for i, one in enumerate(survey) if one.tracer.is_clustering]


def with_templates(survey: Survey, settings: schema.Settings, maps: MapSet, record: Record) -> Survey:
    """Each map with the top-level templates that it takes, and then its own. Equal sets are one array."""
    entries, sharing = list(maps.entries.values()), _sharing(settings, survey, maps)
    kept, first = kept_by_any(Survey(tuple(survey[i] for i in sharing))), sharing[0]
    common = load_templates("templates", settings.templates, entries[first], survey[first].stokes, kept, record)
    out: list[Array] = []
    for i, (one, entry, spec) in enumerate(zip(survey, entries, settings.maps, strict=True)):
        templates = common if i in sharing and len(common) else one.templates
        if spec.templates:
            own = load_templates(f"maps[{i}].templates", spec.templates, entry, one.stokes, one.masks, record)
            templates = np.concatenate([templates, own])
            templates = next((other for other in out if np.array_equal(other, templates)), templates)
        out.append(templates)
    return Survey(tuple(replace(one, templates=templates) for one, templates in zip(survey, out, strict=True)))
