"""A catalogue, binned into the maps that a user could have given in its place."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ...errors import InputError, under
from ...galaxies.binning import PixelSums, turned
from ...galaxies.shared_objects import PositionSample, shared_count
from ...remarks import understood
from ...sphere.frames import rotation
from .. import schema
from ..maps.sky_grid import Entries, MapEntry, known_header
from ..masks.coverage import Coverage, mask_coverages
from ..schema.tracers import SHEAR_SIGNS
from .catalogue_rows import CatalogueRows


def _masks_with_holes(entry: MapEntry) -> list[Coverage]:
    """The masks that are finer than the map, and whose `threshold` keeps pixels that they cover only in part."""
    factors = [factor for factor in entry.masks if factor.temperature and factor.temperature.threshold < 1]
    return [coverage for coverage in mask_coverages(factors, entry.grid) if coverage.is_finer]


def _add_rows(table: CatalogueRows, entry: MapEntry, fine_masks: list[Coverage], sums: PixelSums) -> PositionSample:
    """Add a table's objects to the sums, without those in the holes of the masks. Returns a sample of the objects."""
    positions = PositionSample()
    matrix = None if table.frame == entry.grid.frame else rotation(table.frame, entry.grid.frame)
    sign_1, sign_2 = SHEAR_SIGNS[getattr(entry.spec, "shear_convention", None) or "healpix"]
    masked_count = 0
    for rows in table.chunks():
        shapes = sign_1 * rows["e1"] + 1j * sign_2 * rows["e2"] if entry.tracer == "shear" else None
        vectors, shapes = turned(rows["lon"], rows["lat"], shapes, matrix)
        is_kept = np.ones(len(vectors), bool)
        for mask in fine_masks:
            is_kept &= mask.contains(vectors)
        masked_count += int(np.count_nonzero(~is_kept))
        weights = rows.get("weight", 1.0) * is_kept
        sums.add(vectors, weights, shapes)
        positions.add(vectors[weights > 0])
    if fine_masks:
        understood(f"{Path(table.name).name}: the mask cuts {masked_count} of the rows that are used")
    return positions


def _shared_if_it_matters(first: PositionSample, second: PositionSample, modes: int, most_bias: float) -> float:
    """The number of shared objects, or 0 if they would move no fit by `most_bias` standard deviations."""
    shared = shared_count(first, second)
    return shared if shared * np.sqrt(modes) > most_bias * np.sqrt(first.count * second.count) else 0.0


def _binned(table: CatalogueRows, entry: MapEntry, most_bias: float) -> tuple[PixelSums, PositionSample]:
    """The sums over each pixel's objects, and a sample of those objects. Its files must not repeat each other."""
    sums = PixelSums.empty(entry.grid.pixels, entry.tracer == "shear")
    fine_masks = _masks_with_holes(entry)
    positions = _add_rows(replace(table, parts=table.parts[:1]), entry, fine_masks, sums)
    for part in table.parts[1:]:
        added = _add_rows(replace(table, parts=[part]), entry, fine_masks, sums)
        shared = _shared_if_it_matters(positions, added, int(np.count_nonzero(sums.weights)), most_bias)
        if shared:
            raise InputError(
                f"{part.file.path} repeats about {shared:.0f} objects of the files before it, which would count "
                "twice. Give each object once."
            )
        positions.merge(added)
    if not sums.weights.any():
        raise InputError(f"{table.name} has no selected row with a weight above 0. Check it, and 'select'.")
    if entry.tracer == "shear":
        understood(f"signs of the shear: {getattr(entry.spec, 'shear_convention', None)}")
    return sums, positions


def _as_map(entry: MapEntry, sums: PixelSums) -> MapEntry:
    """The entry of a catalogue, with its binned maps in the place of files."""
    changes: dict[str, object] = {"file": sums.weights}
    if entry.tracer == "shear":
        weight = schema.MapFile(file=sums.effective_counts)
        changes = {"file": sums.shear, "weight": weight, "shear_convention": "healpix"}
    spec = entry.spec.model_copy(update=changes)
    return replace(entry, spec=spec, header=known_header(spec, entry.grid.folder), sums=sums)


def _refuse_shared_objects(
    entries: Mapping[str, MapEntry], positions: Mapping[str, PositionSample], most_bias: float
) -> None:
    """Stop if two catalogues share enough objects to move a fit by `most_bias` standard deviations.

    The estimators take the noise of two maps as independent. Counts and shapes of the same objects have that.
    """
    for first, second in combinations(positions, 2):
        first_sums, second_sums = entries[first].sums, entries[second].sums
        assert first_sums is not None and second_sums is not None
        if entries[first].tracer != entries[second].tracer:
            continue
        same_grid = entries[first].grid == entries[second].grid
        weights = [first_sums.weights + second_sums.weights] if same_grid else [first_sums.weights, second_sums.weights]
        modes = min(int(np.count_nonzero(values)) for values in weights)
        shared = _shared_if_it_matters(positions[first], positions[second], modes, most_bias)
        if shared:
            raise InputError(
                f"{first} and {second} share about {shared:.0f} of their {positions[first].count} and "
                f"{positions[second].count} objects, whose noise would stay in their cross-spectrum. Give each object "
                "to one of them, as by 'select' ranges that do not overlap, or analyse the two apart."
            )


def with_catalogues(maps: Entries, most_bias: float) -> Entries:
    """The maps with each catalogue binned. If nothing else gives the coordinates, the first catalogue does."""
    tables = {}
    for key, entry in maps.items():
        spec = getattr(entry.spec, "catalogue", None)
        if spec is not None:
            with under(f"{key}.catalogue"):
                entry.grid.require_healpix("it")
                tables[key] = CatalogueRows.of(spec, entry.grid.folder, entry.tracer == "shear")
    if not tables:
        return maps
    entries = dict(maps)
    if not any(entry.grid.frame_is_known or entry.header for entry in maps.values()):
        frame = next(iter(tables.values())).frame
        for key, entry in maps.items():
            entries[key] = replace(entry, grid=replace(entry.grid, frame=frame, frame_is_known=True))
    positions = {}
    for key, table in tables.items():
        with under(f"{key}.catalogue"):
            if not entries[key].grid.frame_is_known:
                raise InputError("the other maps do not give their coordinates. Add 'coordinates' at the top level.")
            sums, positions[key] = _binned(table, entries[key], most_bias)
        entries[key] = _as_map(entries[key], sums)
    _refuse_shared_objects(entries, positions, most_bias)
    return entries
