"""Reading the templates that are projected out of a map."""

import re
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_file import read_header
from ...spectra.tracers import CMB
from ...sphere.frames import rotation
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import MapEntry, SkyGrid
from .sky_maps import on_grid, read_stokes


def _latitude_frame(spec: schema.MapFile) -> str | None:
    """The coordinates of a built-in template, such as ecliptic_latitude. None if the template is a file or an array."""
    match = re.fullmatch("(ecliptic|galactic)_latitude", spec.file) if isinstance(spec.file, str) else None
    return match[1] if match else None


def _latitude(frame: str, stokes: Stokes, grid: SkyGrid) -> Array:
    """The size of the ecliptic or Galactic latitude, (1, npix), with which a survey's depth often changes."""
    if len(stokes) > 1:
        raise InputError(f"{frame}_latitude is for maps of spin 0. Move it to those maps' own 'templates'.")
    if not grid.frame_is_known:
        raise InputError(f"{frame}_latitude needs the maps' coordinates. Add 'coordinates' at the top level.")
    pole = rotation(frame, grid.frame)[:, 2]
    sines = np.concatenate([np.abs(vectors @ pole) for vectors in grid.pixels.vector_chunks()])
    return np.arcsin(sines.clip(0, 1))[None]


def count_columns(spec: schema.MapFile, grid: SkyGrid) -> int:
    if spec.file is None or _latitude_frame(spec):
        return 1
    return len(spec.column or read_header(spec, grid.folder).columns)


def _single_templates(spec: schema.MapFile, entry: MapEntry) -> list[schema.MapFile]:
    """A file as one template; or for a tracer of spin 0, as one for each of its columns."""
    count = 1 if entry.tracer in (CMB, "shear") else count_columns(spec, entry.grid)
    if count == 1:
        return [spec]
    return [spec.model_copy(update={"column": [column]}) for column in spec.column or range(count)]


def _read_template(spec: schema.MapFile, entry: MapEntry, stokes: Stokes, kept: Sequence[Array]) -> Array:
    frame = _latitude_frame(spec)
    if frame:
        return _latitude(frame, stokes, entry.grid)
    values = on_grid(read_stokes(spec, stokes, entry.grid, entry.spec), stokes, kept, entry.grid)
    if not values.any():
        raise InputError("it is zero everywhere. Remove it.")
    return values


def _one_for_each_field(values: Array, stokes: Stokes) -> list[Array]:
    """T and P get their own amplitudes. With a common one, the far larger scatter of T would pass into Q and U."""
    templates = []
    for _, rows in stokes.spins:
        if values[rows].any():
            template = np.zeros(values.shape)
            template[rows] = values[rows]
            templates.append(template)
    return templates


def load_templates(
    key: str, specs: Sequence[schema.MapFile], entry: MapEntry, stokes: Stokes, kept: Sequence[Array], record: Record
) -> Array:
    """Templates for maps like this entry's, (ntemplates, nrows, npix). They must be good wherever a field is `kept`."""
    templates = []
    for place, spec in enumerate(specs):
        with under(f"{key}[{place}]"):
            for single in _single_templates(spec, entry):
                values = _read_template(single, entry, stokes, kept)
                record.add(f"{key}[{place}]", values)
                templates += _one_for_each_field(values, stokes)
    return np.reshape(templates, (-1, len(stokes), kept[0].size))
