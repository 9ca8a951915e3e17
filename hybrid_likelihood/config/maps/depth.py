"""How deeply a galaxy survey saw each pixel: the `selection` of counts, or the `weight` of shapes."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.maps.map_columns import WantedColumns
from ..grids.sky_grid import MapEntry, in_own_file

_DEPTH_COLUMNS = WantedColumns([["hits"]], [["hits"]], any_name=True)


def depth_key(entry: MapEntry) -> str:
    """The key of a map's settings that gives its depth."""
    return "selection" if entry.tracer in ("counts", "density") else "weight"


def load_depth(entry: MapEntry) -> Array | None:
    """A map's selection or weight in the grid's pixels, (npix,), with zero where nothing was observed.

    A coarser pixel sums a finer map's counts, so its selection is the mean of theirs. It averages the values of any
    other tracer, whose variances go as 1 / depth, so its depth is the harmonic mean.
    """
    spec = getattr(entry.spec, depth_key(entry), None)
    if spec is None:
        return None
    loaded = entry.grid.read(in_own_file(spec, entry), _DEPTH_COLUMNS, np.float32)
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
        mean_inverse = entry.grid.resampled(1 / values)[0]
        return np.asarray(1 / mean_inverse, np.float32)
