"""A catalogue, binned into the maps that a user could have given in its place."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, under
from ...model.binning import PixelSums, turned
from ...sphere.frames import rotation
from .. import schema
from ..schema.tracers import SHEAR_SIGNS
from .catalogue_rows import CatalogueRows
from .sky_grid import MapEntry, MapSet, known_header


def _binned(table: CatalogueRows, entry: MapEntry) -> PixelSums:
    grid, has_shapes = entry.grid, entry.tracer == "shear"
    sums = PixelSums.empty(grid.pixels, has_shapes)
    matrix = None if table.frame == grid.frame else rotation(table.frame, grid.frame)
    first, second = SHEAR_SIGNS[getattr(entry.spec, "shear_convention", None) or "healpix"]
    for rows in table.chunks():
        shapes = first * rows["e1"] + 1j * second * rows["e2"] if has_shapes else None
        vectors, shapes = turned(rows["lon"], rows["lat"], shapes, matrix)
        sums.add(vectors, rows.get("weight", np.ones(len(vectors))), shapes)
    if not sums.weights.any():
        raise InputError(f"{table.name} has no selected row with a weight above 0. Check it, and 'select'.")
    return sums


def with_catalogues(maps: MapSet) -> MapSet:
    """The maps with each catalogue binned. If nothing else gives the coordinates, the first catalogue does."""
    tables = {}
    for key, entry in maps.entries.items():
        if (spec := getattr(entry.spec, "catalogue", None)) is not None:
            with under(f"{key}.catalogue"):
                maps.grid.require_healpix("it")
                tables[key] = CatalogueRows.of(spec, maps.grid.folder, entry.tracer == "shear")
    if not tables:
        return maps
    grid = maps.grid
    if not grid.frame_is_known and all(entry.header is None for entry in maps.entries.values()):
        grid = replace(grid, frame=next(iter(tables.values())).frame, frame_is_known=True)
    entries = {key: replace(entry, grid=grid) for key, entry in maps.entries.items()}
    for key, table in tables.items():
        with under(f"{key}.catalogue"):
            if not grid.frame_is_known:
                raise InputError("the other maps do not give their coordinates. Add 'coordinates' at the top level.")
            sums = _binned(table, entries[key])
        changes: dict[str, object] = {"file": sums.weights}
        if entries[key].tracer == "shear":
            weight = schema.MapFile(file=sums.effective_counts)
            changes = {"file": sums.shear, "weight": weight, "shear_convention": "healpix"}
        spec = entries[key].spec.model_copy(update=changes)
        entries[key] = replace(entries[key], spec=spec, header=known_header(spec, grid.folder), sums=sums)
    return MapSet(entries, grid)
