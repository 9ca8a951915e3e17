"""Masks, brought to the maps' resolution and coordinates."""

import warnings
from collections.abc import Sequence
from functools import reduce

import ducc0
import numpy as np

from ...arrays import Array
from ...errors import AnalysisWarning, InputError, under
from ...io.map_file import by_name, read_map
from ...sphere.frames import rotation
from ...sphere.grid import healpix
from ...sphere.resample import degrade, pixel_chunks, upgrade
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..sections import Split
from .sky_grid import SkyGrid

_ROUNDING = 1e-3  # smoothing in harmonic space leaves a mask this far outside [0, 1]


def galactic_cut(nside: int, cut_deg: float, frame: str = "galactic") -> Array:
    """1 where the Galactic latitude of a pixel's centre is at least the cut, in either hemisphere."""
    least = np.sin(np.radians(cut_deg)) - 1e-12
    if frame == "galactic":
        rings = healpix(nside).rings
        return np.repeat(np.abs(np.cos(rings["theta"])) >= least, rings["nphi"].astype(int)).astype(np.float32)
    pole = rotation("galactic", frame)[:, 2]
    return np.concatenate([np.abs(vectors @ pole) >= least for vectors in pixel_chunks(nside)]).astype(np.float32)


def resampled_mask(mask: Array, nside: int) -> Array:
    """A coarser pixel takes the mean of its finer ones, and is masked if any of them is."""
    if 12 * nside**2 >= mask.size:
        return upgrade(mask, nside)
    mean, masked = degrade(np.array([mask, mask == 0]), nside)
    return np.where(masked > 0, 0, mean.clip(0, 1)).astype(np.float32)


def _in_unit_range(values: Array, name: str) -> Array:
    low, high = values.min(), values.max()
    if np.isnan(high):
        return _in_unit_range(np.nan_to_num(values), name)
    if high == 255 and np.isin(values, (0, 255)).all():
        return values / high
    if low < -_ROUNDING or high > 1 + _ROUNDING:
        raise InputError(
            f"{name} has values from {low:g} to {high:g}. Give 0 for masked pixels, up to 1 for kept ones."
        )
    return values if low >= 0 and high <= 1 else values.clip(0, 1)


def load_mask(spec: schema.Mask, spin: int, grid: SkyGrid) -> Array:
    """The mask as float32. Its bad and missing pixels are masked."""
    if spec.galactic_cut_deg is not None:
        return galactic_cut(grid.nside, spec.galactic_cut_deg, grid.frame)
    if spec.file is None:
        if spec.model_fields_set:
            raise InputError("it has no file. Add one, or write 'mask: none'.")
        return np.ones(12 * grid.nside**2, np.float32)
    choose = by_name(["polarised mask"], ["mask"]) if spin else by_name(["mask"])
    loaded = read_map(spec, grid.folder, choose, np.float32)
    header = loaded.header
    if len(loaded.values) != 1:
        raise InputError(f"column is {spec.column}. Give one column.")
    mask = _in_unit_range(loaded.values[0], header.name)
    if header.frame not in (None, grid.frame):
        grid.require_known_frame(header)
        warnings.warn(
            f"The mask {header.name} is in {header.frame} coordinates, and was turned to the maps' {grid.frame} "
            "ones. Its edges may move by up to a pixel.",
            AnalysisWarning,
            stacklevel=2,
        )
        base, matrix = ducc0.healpix.Healpix_Base(header.nside, "RING"), rotation(grid.frame, str(header.frame))
        chunks = pixel_chunks(max(header.nside, grid.nside))
        mask = np.concatenate([mask[base.vec2pix(vectors @ matrix.T)] for vectors in chunks])
    return resampled_mask(mask, grid.nside)


def load_masks(
    factors: Sequence[Split[schema.Mask]], stokes: Stokes, grid: SkyGrid, key: str, record: Record
) -> list[Array]:
    """The product of some masks, for each field."""
    masks: list[Array] = []
    for spin, _ in stokes.spins:
        if masks and all(split.polarisation is None for split in factors):
            masks.append(masks[0])
        else:
            with under(key):
                specs = [spec for split in factors if (spec := split.for_spin(spin)) is not None]
                masks.append(reduce(np.multiply, (load_mask(spec, spin, grid) for spec in specs)))
        record.add(key, masks[-1])
    return masks


def without_unobserved(masks: dict[str, Array], hits: dict[str, Array | None]) -> dict[str, Array]:
    """The masks of a channel's maps, for one field, less any pixel that one of them keeps but never saw."""
    for key, counts in hits.items():
        if counts is not None and not counts.all() and (lost := (counts == 0) & (masks[key] > 0)).any():
            message = f"{key}: {np.count_nonzero(lost)} pixels outside the mask have no hits. They are masked"
            others = " in every map of its channel, unless its own 'mask' drops them" if len(masks) > 1 else ""
            warnings.warn(f"{message}{others}.", AnalysisWarning, stacklevel=2)
            masks = {name: mask * ~lost for name, mask in masks.items()}
    for key, mask in masks.items():
        if (kept := np.count_nonzero(mask)) < 10:
            raise InputError(
                f"mask: it is empty, or nearly: it keeps {kept} pixels of {key}. Give 1 for the pixels to keep."
            )
    return masks
