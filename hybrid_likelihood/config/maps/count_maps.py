"""What is particular to the files of counts: their objects' weights, and the empty pixels that they leave out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...galaxies.selection import empty_region, leaves_out_empty_pixels
from ...io.maps.map_columns import WantedColumns
from ...io.maps.map_file import LoadedMap, simulation_cards
from ...remarks import record_reading
from .. import schema
from ..grids.sky_grid import MapEntry, in_own_file
from .depth import load_depth

_SQUARED_WEIGHT_COLUMNS = WantedColumns([], [["squared weights"]], any_name=True)


def _noise_setting(entry: MapEntry) -> schema.NoiseSettings:
    """A tracer's `noise`, which has no keys if it is not given."""
    if entry.spec.noise is None or entry.spec.noise.temperature is None:
        return schema.NoiseSettings()
    return entry.spec.noise.temperature


def simulation_header(entry: MapEntry) -> Mapping[str, Any]:
    """The header of the entry's file, if `simulate` wrote it. It is empty otherwise."""
    if entry.header is None or not entry.header.is_file:
        return {}
    return simulation_cards(Path(entry.header.columns[0].file))


def stated_dispersion(entry: MapEntry) -> float | None:
    """The settings' ratio of a count's variance to its mean, which is sum w^2 / sum w for objects of weights w."""
    return _noise_setting(entry).dispersion


def squared_weights(entry: MapEntry) -> Array | None:
    """The sum of w^2 in each of the grid's pixels, (npix,), if a catalogue or the settings give it."""
    spec = _noise_setting(entry).squared_weights
    if spec is None:
        return None if entry.sums is None else entry.sums.squares
    with under("squared_weights"):
        loaded = entry.grid.read(in_own_file(spec, entry), _SQUARED_WEIGHT_COLUMNS, float)
        entry.grid.require_as_fine(loaded.header)
    means = entry.grid.resampled(np.nan_to_num(loaded.values))[0]
    merged_pixels = (loaded.header.nside / entry.grid.nside) ** 2
    return np.asarray(means * merged_pixels)


def _object_weight(counts: Array, entry: MapEntry) -> float:
    """What a typical object adds to its pixel."""
    squares = squared_weights(entry)
    if squares is None:
        return stated_dispersion(entry) or 1.0
    return float(squares.sum() / np.nansum(counts))


def has_unlisted_zeros(loaded: LoadedMap, entry: MapEntry) -> bool:
    """Whether the missing pixels of a map stand for counts of zero, and not for unobserved sky."""
    counts = loaded.values[0]
    if entry.tracer != "counts" or not np.isnan(counts).any():
        return False
    return leaves_out_empty_pixels(counts, _object_weight(counts, entry))


def refuse_unobserved_region(counts: Array, mask: Array, entry: MapEntry, name: str) -> None:
    """Stop if a map that leaves out its empty pixels also leaves out some of the sky that the mask keeps."""
    grid = entry.grid.pixels
    depth = load_depth(entry)
    selection = mask if depth is None else mask * depth
    object_counts = counts / _object_weight(counts, entry)
    region = empty_region(object_counts, selection, grid)
    if region is not None:
        raise InputError(
            f"{name} leaves out its empty pixels, so its footprint must come from the mask. But the mask keeps regions "
            f"with no object at all, such as the {len(region)} around {grid.name_pixels(region[:1])}. Give the "
            "survey's footprint as the 'mask'."
        )
    record_reading("the pixels that it leaves out hold no objects")
