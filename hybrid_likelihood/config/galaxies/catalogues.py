"""A catalogue, binned into the maps that a user could have given in its place."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...galaxies.binning import PixelSums, rotate_catalogue
from ...galaxies.shared_objects import PositionSample, shared_count
from ...remarks import record_reading
from ...sphere.frames import rotation
from .. import schema
from ..grids.sky_grid import Entries, MapEntry, known_header
from ..masks.coverage import Coverage, mask_coverages
from ..schema.tracers import SHEAR_SIGNS
from .catalogue_rows import CatalogueRows


def _masks_with_holes(entry: MapEntry) -> list[Coverage]:
    """The masks that are finer than the map, and whose `threshold` keeps pixels that they cover only in part."""
    factors = [factor for factor in entry.masks if factor.temperature and factor.temperature.threshold < 1]
    return [coverage for coverage in mask_coverages(factors, entry.grid) if coverage.is_finer]


def _shear_convention(entry: MapEntry) -> str:
    return getattr(entry.spec, "shear_convention", None) or "healpix"


def _ellipticities(rows: Mapping[str, Array], entry: MapEntry) -> Array | None:
    """e1 + i e2 with HEALPix's signs, if the map is of the shear."""
    if entry.tracer != "shear":
        return None
    sign_1, sign_2 = SHEAR_SIGNS[_shear_convention(entry)]
    return np.asarray(sign_1 * rows["e1"] + 1j * sign_2 * rows["e2"])


@dataclass(frozen=True, eq=False)
class _BinnedCatalogue:
    sums: PixelSums
    positions: PositionSample  # of some of its objects, to find those that another catalogue has too


def _significant_overlap(first: PositionSample, second: PositionSample, n_modes: int, max_bias: float) -> float:
    """The number of objects that two samples share, or 0 if those would move no fit by `max_bias` sigma.

    Shared objects add shared / sqrt(N_1 N_2) of the shot noise to the cross-spectrum, and a fit to `n_modes` modes
    measures its amplitude to 1 / sqrt(n_modes) of the shot noise at best.
    """
    shared = shared_count(first, second)
    is_significant = shared * np.sqrt(n_modes) > max_bias * np.sqrt(first.count * second.count)
    return shared if is_significant else 0.0


class _Binner:
    """Sums objects into the pixels of one map, file by file."""

    def __init__(self, entry: MapEntry) -> None:
        self.sums = PixelSums.empty(entry.grid.pixels, entry.tracer == "shear")
        self._entry = entry
        self._masks_with_holes = _masks_with_holes(entry)

    def add(self, file: CatalogueRows) -> PositionSample:
        """Add a file's objects, except those in the holes of the masks, and return a sample of their positions."""
        map_frame = self._entry.grid.frame
        to_map_frame = None if file.frame == map_frame else rotation(file.frame, map_frame)
        positions = PositionSample()
        masked_count = 0
        for rows in file.chunks():
            vectors, shapes = rotate_catalogue(
                rows["lon"], rows["lat"], _ellipticities(rows, self._entry), to_map_frame
            )
            is_kept = np.ones(len(vectors), bool)
            for mask in self._masks_with_holes:
                is_kept &= mask.contains(vectors)
            masked_count += int(np.count_nonzero(~is_kept))
            weights = np.where(is_kept, rows.get("weight", 1.0), 0.0)
            self.sums.add(vectors, weights, shapes)
            positions.add(vectors[weights > 0])
        if self._masks_with_holes:
            record_reading(f"{Path(file.name).name}: the mask cuts {masked_count} of the rows that are used")
        return positions


def _bin_catalogue(catalogue: CatalogueRows, entry: MapEntry, max_bias: float) -> _BinnedCatalogue:
    """Sum a catalogue's objects into a map's pixels. Its files must not repeat each other's objects."""
    binner = _Binner(entry)
    first_file, *other_files = catalogue.each_file()
    positions = binner.add(first_file)
    for file in other_files:
        file_positions = binner.add(file)
        n_modes = int(np.count_nonzero(binner.sums.weights))
        shared = _significant_overlap(positions, file_positions, n_modes, max_bias)
        if shared:
            raise InputError(
                f"{file.name} repeats about {shared:.0f} objects of the files before it, which would count "
                "twice. Give each object once."
            )
        positions.merge(file_positions)

    if not binner.sums.weights.any():
        raise InputError(f"{catalogue.name} has no selected row with a weight above 0. Check it, and 'select'.")
    if entry.tracer == "shear":
        record_reading(f"signs of the shear: {_shear_convention(entry)}")
    return _BinnedCatalogue(binner.sums, positions)


def _as_map(entry: MapEntry, sums: PixelSums) -> MapEntry:
    """The entry of a catalogue, with its binned maps in the place of files."""
    if entry.tracer == "shear":
        weight = schema.MapFile(file=sums.effective_counts)
        spec = entry.spec.model_copy(update={"file": sums.shear, "weight": weight, "shear_convention": "healpix"})
    else:
        spec = entry.spec.model_copy(update={"file": sums.weights})
    return replace(entry, spec=spec, header=known_header(spec, entry.grid.folder), sums=sums)


def _mode_count(first: MapEntry, second: MapEntry) -> int:
    """About how many modes the cross-spectrum of two binned catalogues has: the number of pixels with objects."""
    assert first.sums is not None and second.sums is not None
    if first.grid == second.grid:
        return int(np.count_nonzero(first.sums.weights + second.sums.weights))
    return int(min(np.count_nonzero(first.sums.weights), np.count_nonzero(second.sums.weights)))


def _refuse_shared_objects(entries: Entries, catalogues: Mapping[str, _BinnedCatalogue], max_bias: float) -> None:
    """Stop if two catalogues share enough objects to move a fit by `max_bias` sigma.

    The estimators take the noise of two maps as independent. Counts and shapes of the same objects have that.
    """
    for (first_key, first), (second_key, second) in combinations(catalogues.items(), 2):
        if entries[first_key].tracer != entries[second_key].tracer:
            continue
        n_modes = _mode_count(entries[first_key], entries[second_key])
        shared = _significant_overlap(first.positions, second.positions, n_modes, max_bias)
        if shared:
            raise InputError(
                f"{first_key} and {second_key} share about {shared:.0f} of their {first.positions.count} and "
                f"{second.positions.count} objects, whose noise would stay in their cross-spectrum. Give each object "
                "to one of them, as by 'select' ranges that do not overlap, or analyse the two apart."
            )


def _open_catalogues(entries: Entries) -> dict[str, CatalogueRows]:
    """The catalogue of each map that has one, by the map's key."""
    catalogues = {}
    for key, entry in entries.items():
        spec = getattr(entry.spec, "catalogue", None)
        if spec is not None:
            with under(f"{key}.catalogue"):
                entry.grid.require_healpix("it")
                catalogues[key] = CatalogueRows.of(spec, entry.grid.folder, entry.tracer == "shear")
    return catalogues


def _with_default_frame(entries: Entries, frame: str) -> Entries:
    """The maps in this frame, unless the settings give one or some map's file exists."""
    if any(entry.grid.frame_is_known or entry.header for entry in entries.values()):
        return entries
    return {
        key: replace(entry, grid=replace(entry.grid, frame=frame, frame_is_known=True))
        for key, entry in entries.items()
    }


def with_catalogues(entries: Entries, max_bias: float) -> Entries:
    """The maps with each catalogue binned. If nothing else gives the coordinates, the first catalogue does.

    Objects that come twice are refused if they could move a fit by `max_bias` sigma.
    """
    catalogues = _open_catalogues(entries)
    if not catalogues:
        return entries
    first_catalogue = next(iter(catalogues.values()))
    entries = dict(_with_default_frame(entries, first_catalogue.frame))

    binned_catalogues = {}
    for key, catalogue in catalogues.items():
        with under(f"{key}.catalogue"):
            if not entries[key].grid.frame_is_known:
                raise InputError("the other maps do not give their coordinates. Add 'coordinates' at the top level.")
            binned_catalogues[key] = _bin_catalogue(catalogue, entries[key], max_bias)
        entries[key] = _as_map(entries[key], binned_catalogues[key].sums)
    _refuse_shared_objects(entries, binned_catalogues, max_bias)
    return entries
