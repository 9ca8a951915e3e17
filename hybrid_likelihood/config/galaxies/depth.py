"""How deeply a galaxy survey saw each pixel: the `selection` of counts, or the `weight` of shapes."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.maps.map_columns import Wanted
from ..maps.sky_grid import MapEntry
from ..noise.noise_maps import in_own_file


def depth_key(entry: MapEntry) -> str:
    return "selection" if entry.tracer in ("counts", "density") else "weight"


def load_depth(entry: MapEntry) -> Array | None:
    """A map's selection or weight in the grid's pixels, (npix,), with zero where nothing was observed.

    A coarser pixel has the sum of a finer map's counts, and the mean of its shears.
    """
    spec = getattr(entry.spec, depth_key(entry), None)
    if spec is None:
        return None
    loaded = entry.grid.read(in_own_file(spec, entry), Wanted([["hits"]], [["hits"]], any_name=True), np.float32)
    values = np.nan_to_num(loaded.values)
    if values.min() < 0 or not values.any():
        raise InputError(
            f"{loaded.header.name} runs from {values.min():g} to {values.max():g}. Give values from 0 up, with 0 "
            "where nothing was observed."
        )
    if depth_key(entry) == "weight" and loaded.header.nside != entry.nside:
        raise InputError(f"{loaded.header.name} has nside {loaded.header.nside}, and its map {entry.nside}. Give one.")
    if entry.tracer == "counts":
        return np.asarray(entry.grid.resampled(values)[0], np.float32)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / entry.grid.resampled(1 / values)[0], np.float32)
