"""The user's PCL weights and templates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.map_columns import Wanted
from ...io.map_file import require_good
from ...model.analysis import WeightChoice
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..sections import as_json
from .sky_grid import SkyGrid
from .sky_maps import on_grid, read_stokes


def load_templates(
    specs: Sequence[schema.MapFile], stokes: Stokes, kept: tuple[Array, ...], grid: SkyGrid, record: Record
) -> Array:
    """(ntemplates, nrows, npix), which must be good wherever a field is `kept`.

    T and P get their own amplitudes. With a common one, the far larger scatter of T would pass into Q and U.
    """
    out = []
    for k, spec in enumerate(specs):
        with under(f"templates[{k}]"):
            values = on_grid(read_stokes(spec, stokes, grid), stokes, kept, grid)
            if not values.any():
                raise InputError("it is zero everywhere. Remove it.")
        record.add(f"templates[{k}]", values)
        for _, rows in stokes.spins:
            if values[rows].any():
                out.append(np.zeros(values.shape))
                out[-1][rows] = values[rows]
    return np.reshape(out, (-1, len(stokes), kept[0].size))


def load_weight(
    key: str, spec: schema.Weight, kept: tuple[Array, ...], grid: SkyGrid, record: Record, *, has_polarisation: bool
) -> WeightChoice:
    """One weight. A map of it must be good wherever a field is `kept`."""
    limits: dict[str, Any] = {"lmin": spec.lmin, "lmax": spec.lmax, "name": spec.name}
    if spec.purify or spec.pure_b:
        if not has_polarisation:
            raise InputError(f"{key}: it purifies B, and the fields are T. Remove it, or analyse Q and U.")
        limits["purify"] = True
    if spec.file is None:
        record.add(key, as_json(spec))
        if spec.apodised_deg is not None:
            return WeightChoice("apodised", spec.apodised_deg, **limits)
        if spec.compensated is not None:
            limits["lmin"] = spec.lmin or spec.compensated[0]
            return WeightChoice("compensated", span=spec.compensated, **limits)
        if spec.pure_b is not None:
            return WeightChoice("pure_b", span=spec.pure_b, **limits)
        if spec.inverse_variance is not None:
            return WeightChoice("inverse_variance", spec.inverse_variance, **limits)
        return WeightChoice("wmap" if spec.wmap else "equal", **limits)
    with under(key):
        loaded = grid.read(spec, Wanted([], [["weight"], ["weight"] * len(kept)], any_name=True), np.float32)
        values = grid.resampled(loaded.values)
        rows = [values[min(f, len(values) - 1)] for f in range(len(kept))]
        for row, mask in zip(rows, kept, strict=True):
            require_good(row, mask, grid.pixels, loaded.header.name, row >= 0)
    np.nan_to_num(values, copy=False)
    record.add(key, values)
    record.add(key, limits)
    return WeightChoice("map", maps=tuple(row / (row.max() or 1) for row in rows), **limits)
