"""The user's PCL weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_columns import WantedColumns
from ...io.maps.map_file import require_good
from ...model.analysis import WeightChoice
from ...model.field import ObservedMap
from ...model.survey import Survey
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import Entries, SkyGrid
from ..sections import as_json
from .templates import kept_by_any


def _built_in_weight(spec: schema.Weight, options: dict[str, Any]) -> WeightChoice:
    if spec.apodised_deg is not None:
        return WeightChoice("apodised", spec.apodised_deg, **options)
    if spec.compensated is not None:
        from_span = {**options, "lmin": spec.lmin or spec.compensated[0]}
        return WeightChoice("compensated", span=spec.compensated, **from_span)
    if spec.pure_b is not None:
        return WeightChoice("pure_b", span=spec.pure_b, **options)
    if spec.inverse_variance is not None:
        return WeightChoice("inverse_variance", spec.inverse_variance, **options)
    return WeightChoice("wmap" if spec.wmap else "equal", **options)


def _weights_on_grid(
    key: str, spec: schema.Weight, grid: SkyGrid, maps: Sequence[ObservedMap], nfields: int, record: Record
) -> dict[int, Array]:
    """A file's weight for each spin, with a peak of 1. It must be good wherever one of the grid's `maps` is kept.

    The file has one column, or one for each of the experiment's `nfields` fields.
    """
    spins = sorted({spin for observed in maps for spin, _ in observed.stokes.spins})
    with under(key):
        loaded = grid.read(spec, WantedColumns([], [["weight"], ["weight"] * nfields], any_name=True), np.float32)
        columns = grid.resampled(loaded.values)
        for spin, mask in zip(spins, kept_by_any(maps), strict=True):
            column = columns[-1 if spin else 0]
            require_good(column, mask, grid.pixels, loaded.header.name, column >= 0)
    columns = np.nan_to_num(columns, copy=False)
    record.add(key, columns)
    scaled = [column / (column.max() or 1) for column in columns]
    return {spin: scaled[-1 if spin else 0] for spin in spins}


def _weight_maps(
    key: str, spec: schema.Weight, entries: Entries, survey: Survey, record: Record
) -> tuple[tuple[Array, ...], ...]:
    """A file's weight for each field of each map."""
    grids = [entry.grid for entry in entries.values()]
    by_grid = {}
    for grid in dict.fromkeys(grids):
        maps = [observed for observed, other in zip(survey, grids, strict=True) if other == grid]
        by_grid[grid] = _weights_on_grid(key, spec, grid, maps, len(survey.stokes.spins), record)
    return tuple(
        tuple(by_grid[grid][spin] for spin, _ in observed.stokes.spins)
        for observed, grid in zip(survey, grids, strict=True)
    )


def _read_weight(key: str, spec: schema.Weight, entries: Entries, survey: Survey, record: Record) -> WeightChoice:
    options: dict[str, Any] = {"lmin": spec.lmin, "lmax": spec.lmax, "name": spec.name}
    if spec.purify or spec.pure_b:
        if "U" not in survey.stokes.name:
            raise InputError(f"{key}: it purifies B, and the fields are T. Remove it, or analyse Q and U.")
        options["purify"] = True
    if spec.file is None:
        record.add(key, as_json(spec))
        return _built_in_weight(spec, options)
    maps = _weight_maps(key, spec, entries, survey, record)
    record.add(key, options)
    return WeightChoice("map", maps=maps, **options)


def read_weights(
    settings: schema.Settings, entries: Entries, survey: Survey, record: Record
) -> tuple[WeightChoice, ...] | None:
    """The weights that the settings list, or None if they leave the choice to the plan."""
    if settings.weights is None:
        return None
    specs = enumerate(settings.weights)
    return tuple(_read_weight(f"weights[{place}]", spec, entries, survey, record) for place, spec in specs)
