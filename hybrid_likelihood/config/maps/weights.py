"""The user's PCL weights and templates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_columns import Wanted
from ...io.maps.map_file import read_header, require_good
from ...model.analysis import WeightChoice
from ...spectra.tracers import CMB
from ...sphere.frames import rotation
from ...sphere.stokes import STOKES, Stokes
from .. import schema
from ..fingerprints import Record
from ..sections import as_json
from .sky_grid import MapEntry, SkyGrid
from .sky_maps import on_grid, read_stokes


def _built_in(spec: schema.MapFile, stokes: Stokes, grid: SkyGrid) -> Array | None:
    """The size of the ecliptic or Galactic latitude, with which a survey's depth often changes."""
    if not isinstance(spec.file, str) or not (found := re.fullmatch("(ecliptic|galactic)_latitude", spec.file)):
        return None
    if len(stokes) > 1:
        raise InputError(f"{spec.file} is for maps of spin 0. Move it to those maps' own 'templates'.")
    if not grid.frame_is_known:
        raise InputError(f"{spec.file} needs the maps' coordinates. Add 'coordinates' at the top level.")
    pole = rotation(found[1], grid.frame)[:, 2]
    return np.concatenate([np.arcsin(np.abs(own @ pole).clip(0, 1)) for own in grid.pixels.vector_chunks()])[None]


def count_columns(spec: schema.MapFile, grid: SkyGrid) -> int:
    if spec.file is None or _built_in(spec, STOKES["T"], grid) is not None:
        return 1
    return len(spec.column or read_header(spec, grid.folder).columns)


def _template_columns(spec: schema.MapFile, entry: MapEntry) -> list[schema.MapFile]:
    """For a tracer of spin 0, each column is a template."""
    if entry.tracer in (CMB, "shear") or (count := count_columns(spec, entry.grid)) == 1:
        return [spec]
    return [spec.model_copy(update={"column": [column]}) for column in spec.column or range(count)]


def load_templates(
    key: str, specs: Sequence[schema.MapFile], entry: MapEntry, stokes: Stokes, kept: tuple[Array, ...], record: Record
) -> Array:
    """For maps like this entry's, as (ntemplates, nrows, npix). They must be good wherever a field is `kept`.

    T and P get their own amplitudes. With a common one, the far larger scatter of T would pass into Q and U.
    """
    out, grid = [], entry.grid
    for k, spec in enumerate(specs):
        with under(f"{key}[{k}]"):
            for column in _template_columns(spec, entry):
                if (values := _built_in(column, stokes, grid)) is None:
                    values = on_grid(read_stokes(column, stokes, grid, entry.spec), stokes, kept, grid)
                if not values.any():
                    raise InputError("it is zero everywhere. Remove it.")
                record.add(f"{key}[{k}]", values)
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
