"""Masks, brought to the maps' resolution and coordinates."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_file import Header, read_header
from ...remarks import understood, warn
from ...sphere.frames import rotation
from ...sphere.pixels.grids import Healpix, PixelGrid, healpix
from ...sphere.pixels.resample import degrade, upgrade
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..maps.sky_grid import SkyGrid
from ..sections import Split
from .mask_files import mask_columns, read_mask, warn_of_second_mask
from .sparse_masks import SparseMask

_NOTABLE_LOSS = 0.1  # of the sky that a mask keeps, which adds 5% to the errors


def galactic_cut(grid: PixelGrid, cut_deg: float, frame: str = "galactic") -> Array:
    """1 where the Galactic latitude of a pixel's centre is at least the cut, in either hemisphere."""
    least = np.sin(np.radians(cut_deg)) - 1e-12
    if frame == "galactic" and isinstance(grid, Healpix):
        return np.repeat(np.abs(np.cos(grid.rings["theta"])) >= least, grid.rings["nphi"].astype(int)).astype(
            np.float32
        )
    pole = rotation("galactic", frame)[:, 2]
    return np.concatenate([np.abs(vectors @ pole) >= least for vectors in grid.vector_chunks()]).astype(np.float32)


def _above_threshold(mean: Array, kept: Array, threshold: float) -> Array:
    """A pixel is kept if the share `threshold` of its area is, and takes the mask's mean over that part."""
    return np.where(kept >= threshold - 1e-9, mean / np.maximum(kept, threshold), 0).clip(0, 1).astype(np.float32)


def resampled_mask(mask: Array, nside: int, threshold: float = 1.0) -> Array:
    """A coarser pixel is kept if this share of it is, and takes the mean of those finer ones."""
    if 12 * nside**2 >= mask.size:
        return upgrade(mask, nside)
    mean, kept = (degrade(row[None], nside)[0] for row in (mask, mask > 0))
    return _above_threshold(mean, kept, threshold)


def _report_sky_fractions(what: str, before: float, after: float, remedy: str) -> None:
    text = f"{what} keeps {after:.1%} of the sky, of the {before:.1%} that it kept in finer pixels"
    understood(text)
    if after < (1 - _NOTABLE_LOSS) * before:
        warn(f"{text[0].upper()}{text[1:]}. {remedy}")


def report_loss(what: str, before: Array, after: Array, remedy: str) -> None:
    """Say how much sky a mask has lost to larger pixels."""
    _report_sky_fractions(what, float(np.mean(before > 0)), float(np.mean(after > 0)), remedy)


def _report_loss_on_grid(header: Header, sky_fraction: float, mask: Array, grid: SkyGrid) -> None:
    """Say how much of the `sky_fraction` that a file's mask keeps was lost on the grid."""
    remedy = "To keep pixels that are partly masked, lower its 'threshold'."
    if grid.finest > grid.nside:
        remedy = "Raise 'nside'."
    what = f"at {grid.pixels.describe()}, the mask {header.name}"
    _report_sky_fractions(what, sky_fraction, grid.pixels.sky_fraction(mask), remedy)


def _needs_moving(header: Header, grid: SkyGrid) -> bool:
    """Whether a mask has other coordinates than the maps, or another kind of pixels. Then its own must be known."""
    if header.frame not in (None, grid.frame):
        grid.require_known_frame(header)
        return True
    if header.frame is None and not grid.fits(header):
        raise InputError(
            f"{header.name} has other pixels than the maps, and does not give its coordinates. Add them, as in "
            "{file: ..., coordinates: galactic}."
        )
    return not grid.fits(header)


def _moved(mask: Array, header: Header, grid: SkyGrid) -> Array:
    """A mask's values at the centres of the maps' own pixels, or of finer HEALPix ones if it has those."""
    if header.frame != grid.frame:
        change = f"is in {header.frame} coordinates, and was turned to the maps' {grid.frame} ones"
    else:
        change = f"has {header.pixels.describe()}, and was sampled at the centres of the maps' pixels"
    warn(f"The mask {header.name} {change}. Its edges may move by up to a pixel.")
    matrix, is_nested = rotation(grid.frame, str(header.frame)), grid.lattice is None and header.lattice is None
    target = grid.pixels if grid.lattice else healpix(max(header.nside * is_nested, grid.finest))
    return np.concatenate([header.pixels.sampled(mask, vectors @ matrix.T) for vectors in target.vector_chunks()])


def _from_sparse_file(spec: schema.Mask, header: Header, spin: int, grid: SkyGrid) -> Array:
    """The threshold applies to the pixels of the finest sky map, as it does for any other mask."""
    grid.require_stated_frame(header)
    sparse = SparseMask(spec, header, spin, grid)
    understood(sparse.description)
    if _needs_moving(header, grid):
        understood(f"averaged over the maps' pixels, in their {grid.frame} coordinates")
    pixels = grid.pixels if grid.lattice else healpix(grid.finest)
    mean, kept = sparse.shares(pixels)
    mask = _above_threshold(mean, kept, spec.threshold)
    if not grid.lattice:
        mask = resampled_mask(mask, grid.nside)
    _report_loss_on_grid(header, pixels.mean(kept), mask, grid)
    return mask


def _from_file(spec: schema.Mask, header: Header, spin: int, grid: SkyGrid) -> Array:
    """No pixel of a finer sky map is kept unless its own mask keeps it."""
    if header.sparse_format:
        return _from_sparse_file(spec, header, spin, grid)
    values, loaded = read_mask(spec, grid.folder, header, spin)
    warn_of_second_mask(spec, grid.folder, header, loaded)
    understood(str(loaded))
    values = _moved(values, header, grid) if _needs_moving(header, grid) else grid.aligned(values[None], header, 0)[0]
    if grid.lattice:
        return values
    if values.size <= 12 * grid.nside**2:
        return upgrade(values, grid.nside)
    mask = resampled_mask(values, grid.finest, spec.threshold) if values.size > 12 * grid.finest**2 else values
    mask = resampled_mask(mask, grid.nside)
    _report_loss_on_grid(header, float(np.mean(values > 0)), mask, grid)
    return mask


def _factor(split: Split[schema.Mask], stokes: Stokes, grid: SkyGrid) -> list[Array]:
    """One mask for each field, as float32. Its bad and missing pixels are masked."""
    found: dict[object, Array] = {}
    keys: list[object] = []
    for spin, _ in stokes.spins:
        spec = split.for_spin(spin)
        assert spec is not None
        header = None if spec.file is None else read_header(spec, grid.folder)
        keys.append(key := (id(spec), header and tuple(mask_columns(spec, header, spin)[0])))
        if key in found:
            continue
        if header is not None:
            found[key] = _from_file(spec, header, spin, grid)
        elif spec.galactic_cut_deg is not None and grid.lattice:
            found[key] = galactic_cut(grid.pixels, spec.galactic_cut_deg, grid.frame)
        elif spec.galactic_cut_deg is not None:
            found[key] = resampled_mask(
                galactic_cut(healpix(grid.finest), spec.galactic_cut_deg, grid.frame), grid.nside
            )
        elif spec.model_fields_set:
            raise InputError("it has no file. Add one, or write 'mask: none'.")
        else:
            found[key] = np.ones(grid.pixels.npix, np.float32)
    return [found[key] for key in keys]


def mask_product(factors: Sequence[Split[schema.Mask]], stokes: Stokes, grid: SkyGrid) -> list[Array]:
    """The product of some masks, for each field."""

    def times(first: list[Array], second: list[Array]) -> list[Array]:
        return [a * b for a, b in zip(first, second, strict=True)]

    return reduce(times, (_factor(split, stokes, grid) for split in factors))


def load_masks(
    factors: Sequence[Split[schema.Mask]], stokes: Stokes, grid: SkyGrid, key: str, record: Record
) -> list[Array]:
    """The same, recorded under a key."""
    with under(key):
        masks = mask_product(factors, stokes, grid)
    for mask in {id(mask): mask for mask in masks}.values():
        record.add(key, mask)
    return masks


def without_unobserved(masks: dict[str, Array], gaps: dict[str, dict[str, Array]]) -> dict[str, Array]:
    """The masks of a channel's maps, for one field, less any pixel that one of them keeps but never saw.

    `gaps` has each map's unobserved pixels, by the words for what shows them.
    """
    for key, own in gaps.items():
        for sign, unobserved in own.items():
            if (lost := unobserved & (masks[key] > 0)).any():
                others = " in every map of its channel, unless its own 'mask' drops them" if len(masks) > 1 else ""
                warn(f"{key}: {np.count_nonzero(lost)} pixels outside the mask {sign}. They are masked{others}.")
                masks = {name: mask * ~lost for name, mask in masks.items()}
    for key, mask in masks.items():
        if (kept := np.count_nonzero(mask)) < 10:
            raise InputError(
                f"mask: it is empty, or nearly: it keeps {kept} pixels of {key}. Give 1 for the pixels to keep."
            )
    return masks
