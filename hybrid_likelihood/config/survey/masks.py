"""Each map's masks, on its own pixels."""

from collections.abc import Mapping

from ...arrays import Array
from ...errors import under
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import Entries, SkyGrid
from ..maps.depth import depth_key, load_depth
from ..masks.masks import load_masks


def read_depths(entries: Entries, record: Record) -> dict[str, Array | None]:
    """Each map's selection or weight, (npix,), if it has one."""
    depths = {}
    for key, entry in entries.items():
        with under(f"{key}.{depth_key(entry)}"):
            depths[key] = load_depth(entry)
        if depths[key] is not None:
            record.add(f"{key}.{depth_key(entry)}", depths[key])
    return depths


def read_masks(
    settings: schema.Settings,
    entries: Entries,
    fields: Mapping[str, Stokes],
    depths: Mapping[str, Array | None],
    record: Record,
) -> dict[str, list[Array]]:
    """For each map and field, the top-level mask times the map's own, where the map has any depth."""
    top_level: dict[tuple[Stokes, SkyGrid], list[Array]] = {}
    for key, entry in entries.items():
        if (fields[key], entry.grid) not in top_level:
            top_level[fields[key], entry.grid] = load_masks(settings.mask, fields[key], entry.grid, "mask", record)

    masks = {}
    for (key, entry), spec in zip(entries.items(), settings.maps, strict=True):
        masks[key] = top_level[fields[key], entry.grid]
        if spec.mask:
            own_masks = load_masks(spec.mask, fields[key], entry.grid, f"{key}.mask", record)
            masks[key] = [common * mask for common, mask in zip(masks[key], own_masks, strict=True)]
        depth = depths[key]
        if depth is not None:
            masks[key] = [masks[key][0] * (depth > 0)]
    return masks
