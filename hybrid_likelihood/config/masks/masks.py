"""Masks, brought to a map's pixels and coordinates.

A `mask` setting is a list of factors, whose product is the mask. Each factor may differ between temperature and
polarisation. Masks are float32 arrays (npix,) from 0 to 1.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_file import Header, read_header
from ...remarks import record_reading, warn
from ...sphere.frames import rotation
from ...sphere.pixels.grids import Healpix, PixelGrid, healpix
from ...sphere.pixels.resample import degrade, upgrade
from ...sphere.stokes import Stokes
from .. import schema
from ..fingerprints import Record
from ..grids.sky_grid import SkyGrid
from ..sections import Split
from .mask_files import mask_columns, read_mask, warn_of_second_mask
from .sparse_masks import SparseMask

_NOTABLE_LOSS = 0.1  # of the sky that a mask keeps, which adds 5% to the errors
_MIN_KEPT_PIXELS = 10
# So that rounding does not drop a pixel that lies exactly on a Galactic cut, or that exactly meets a threshold.
_LATITUDE_ROUNDING = 1e-12
_THRESHOLD_ROUNDING = 1e-9


def galactic_cut(grid: PixelGrid, cut_deg: float, frame: str = "galactic") -> Array:
    """The mask that keeps the pixels whose centres have Galactic latitudes |b| >= `cut_deg`, on a grid in `frame`."""
    min_sin_latitude = np.sin(np.radians(cut_deg)) - _LATITUDE_ROUNDING
    if frame == "galactic" and isinstance(grid, Healpix):
        is_ring_kept = np.abs(np.cos(grid.rings["theta"])) >= min_sin_latitude
        is_kept = np.repeat(is_ring_kept, grid.rings["nphi"].astype(int))
    else:
        pole = rotation("galactic", frame)[:, 2]
        is_kept = np.concatenate([np.abs(vectors @ pole) >= min_sin_latitude for vectors in grid.vector_chunks()])
    return is_kept.astype(np.float32)


def _apply_threshold(mean: Array, open_share: Array, threshold: float) -> Array:
    """A mask from the `mean` of a finer one over each pixel, and the share of each pixel that the finer one keeps.

    A pixel is kept if that share reaches the threshold, and takes the finer mask's mean over the part that it keeps.
    """
    is_kept = open_share >= threshold - _THRESHOLD_ROUNDING
    mean_of_open_part = mean / np.maximum(open_share, threshold)
    return np.where(is_kept, mean_of_open_part, 0).clip(0, 1).astype(np.float32)


def resampled_mask(mask: Array, nside: int, threshold: float = 1.0) -> Array:
    """A HEALPix mask at another nside. A coarser pixel is kept if the share `threshold` of its area is."""
    if 12 * nside**2 >= mask.size:
        return upgrade(mask, nside)
    mean = degrade(mask[None], nside)[0]
    open_share = degrade(mask[None] > 0, nside)[0]
    return _apply_threshold(mean, open_share, threshold)


def _report_sky_fractions(subject: str, fine_fraction: float, coarse_fraction: float, remedy: str) -> None:
    text = f"{subject} keeps {coarse_fraction:.1%} of the sky, of the {fine_fraction:.1%} that it kept in finer pixels"
    record_reading(text)
    if coarse_fraction < (1 - _NOTABLE_LOSS) * fine_fraction:
        warn(f"{text[0].upper()}{text[1:]}. {remedy}")


def report_loss(subject: str, fine_mask: Array, coarse_mask: Array, remedy: str) -> None:
    """Say how much sky a HEALPix mask has lost to larger pixels, and warn with the remedy if it is much."""
    _report_sky_fractions(subject, float(np.mean(fine_mask > 0)), float(np.mean(coarse_mask > 0)), remedy)


def _report_loss_on_grid(header: Header, file_fraction: float, mask: Array, grid: SkyGrid) -> None:
    """Say how much of the sky that a file's mask keeps, `file_fraction`, was lost on the grid."""
    if grid.finest > grid.nside:
        remedy = "Raise 'nside'."
    else:
        remedy = "To keep pixels that are partly masked, lower its 'threshold'."
    subject = f"at {grid.pixels.describe()}, the mask {header.name}"
    _report_sky_fractions(subject, file_fraction, grid.pixels.sky_fraction(mask), remedy)


def _needs_reprojection(header: Header, grid: SkyGrid) -> bool:
    """Whether a mask has other coordinates than the maps, or another kind of pixels. Both frames must then be known."""
    if header.frame not in (None, grid.frame):
        grid.require_known_frame(header)
        return True
    if grid.fits(header):
        return False
    if header.frame is None:
        raise InputError(
            f"{header.name} has other pixels than the maps, and does not give its coordinates. Add them, as in "
            "{file: ..., coordinates: galactic}."
        )
    return True


def _reproject(mask: Array, header: Header, grid: SkyGrid) -> Array:
    """A mask's values at the centres of the maps' pixels. A finer HEALPix mask of HEALPix maps keeps its nside."""
    if header.frame != grid.frame:
        change = f"is in {header.frame} coordinates, and was turned to the maps' {grid.frame} ones"
    else:
        change = f"has {header.pixels.describe()}, and was sampled at the centres of the maps' pixels"
    warn(f"The mask {header.name} {change}. Its edges may move by up to a pixel.")

    if grid.lattice:
        target = grid.pixels
    elif header.lattice:
        target = healpix(grid.finest)
    else:
        target = healpix(max(header.nside, grid.finest))
    to_mask_frame = rotation(grid.frame, str(header.frame))
    chunks = [header.pixels.sampled(mask, vectors @ to_mask_frame.T) for vectors in target.vector_chunks()]
    return np.concatenate(chunks)


def _from_sparse_file(spec: schema.Mask, header: Header, spin: int, grid: SkyGrid) -> Array:
    """A mask from a HealSparse or MOC file. Its threshold applies as in `_from_dense_file`."""
    grid.require_stated_frame(header)
    sparse_mask = SparseMask(spec, header, spin, grid)
    record_reading(sparse_mask.description)
    if _needs_reprojection(header, grid):
        record_reading(f"averaged over the maps' pixels, in their {grid.frame} coordinates")

    pixels = grid.pixels if grid.lattice else healpix(grid.finest)
    mean, open_share = sparse_mask.pixel_averages(pixels)
    mask = _apply_threshold(mean, open_share, spec.threshold)
    if not grid.lattice:
        mask = resampled_mask(mask, grid.nside)
    _report_loss_on_grid(header, pixels.mean(open_share), mask, grid)
    return mask


def _from_dense_file(spec: schema.Mask, header: Header, spin: int, grid: SkyGrid) -> Array:
    """A mask from a HEALPix or CAR map.

    Its threshold applies to the pixels of the sky maps' own files. If those are then averaged down, a larger pixel is
    kept only if all its parts are, so that no masked value enters it.
    """
    file_mask, loaded = read_mask(spec, grid.folder, header, spin)
    warn_of_second_mask(spec, grid.folder, header, loaded)
    record_reading(str(loaded))
    if _needs_reprojection(header, grid):
        file_mask = _reproject(file_mask, header, grid)
    else:
        file_mask = grid.aligned(file_mask[None], header, 0)[0]
    if grid.lattice:
        return file_mask
    if file_mask.size <= 12 * grid.nside**2:
        return upgrade(file_mask, grid.nside)

    mask = file_mask
    if mask.size > 12 * grid.finest**2:
        mask = resampled_mask(mask, grid.finest, spec.threshold)
    mask = resampled_mask(mask, grid.nside)
    _report_loss_on_grid(header, float(np.mean(file_mask > 0)), mask, grid)
    return mask


def _field_mask(spec: schema.Mask, header: Header | None, spin: int, grid: SkyGrid) -> Array:
    """One factor of one field's mask. `header` is that of its file, if it has one."""
    if header is not None:
        read = _from_sparse_file if header.sparse_format else _from_dense_file
        return read(spec, header, spin, grid)
    if spec.galactic_cut_deg is not None:
        if grid.lattice:
            return galactic_cut(grid.pixels, spec.galactic_cut_deg, grid.frame)
        fine_cut = galactic_cut(healpix(grid.finest), spec.galactic_cut_deg, grid.frame)
        return resampled_mask(fine_cut, grid.nside)
    if spec.model_fields_set:
        raise InputError("it has no file. Add one, or write 'mask: none'.")
    return np.ones(grid.pixels.npix, np.float32)


def _factor_masks(factor: Split[schema.Mask], stokes: Stokes, grid: SkyGrid) -> list[Array]:
    """One factor of the mask of each field. Fields that read the same columns of one setting share an array."""
    masks = []
    masks_by_source: dict[tuple[str, tuple[int, ...]], Array] = {}
    for spin, _ in stokes.spins:
        spec = factor.for_spin(spin)
        assert spec is not None
        header = None if spec.file is None else read_header(spec, grid.folder)
        columns = () if header is None else tuple(mask_columns(spec, header, spin)[0])
        source = ("temperature" if spec is factor.temperature else "polarisation", columns)
        if source not in masks_by_source:
            masks_by_source[source] = _field_mask(spec, header, spin, grid)
        masks.append(masks_by_source[source])
    return masks


def mask_product(factors: Sequence[Split[schema.Mask]], stokes: Stokes, grid: SkyGrid) -> list[Array]:
    """The mask of each field: the product of some factors. A file's bad and missing pixels are masked."""
    masks = _factor_masks(factors[0], stokes, grid)
    for factor in factors[1:]:
        factor_masks = _factor_masks(factor, stokes, grid)
        masks = [mask * factor_mask for mask, factor_mask in zip(masks, factor_masks, strict=True)]
    return masks


def load_masks(
    factors: Sequence[Split[schema.Mask]], stokes: Stokes, grid: SkyGrid, key: str, record: Record
) -> list[Array]:
    """The mask of each field that the setting `key` gives, with its fingerprint recorded."""
    with under(key):
        masks = mask_product(factors, stokes, grid)
    for index, mask in enumerate(masks):
        if not any(mask is earlier_mask for earlier_mask in masks[:index]):
            record.add(key, mask)
    return masks


def without_unobserved(masks: dict[str, Array], gaps: dict[str, dict[str, Array]]) -> dict[str, Array]:
    """Mask, in all the maps of a channel, any pixel that one of them keeps but never observed.

    Parameters
    ----------
    masks : dict of (npix,) arrays
        One field's mask in each map, by the map's key.
    gaps : dict of dicts of (npix,) boolean arrays
        Each map's unobserved pixels, by the words for what shows them, such as "have no hits".

    Returns
    -------
    dict of (npix,) arrays
        The new masks.
    """
    scope = " in every map of its channel, unless its own 'mask' drops them" if len(masks) > 1 else ""
    for key, map_gaps in gaps.items():
        for symptom, is_unobserved in map_gaps.items():
            is_lost = is_unobserved & (masks[key] > 0)
            if is_lost.any():
                warn(f"{key}: {np.count_nonzero(is_lost)} pixels outside the mask {symptom}. They are masked{scope}.")
                masks = {name: mask * ~is_lost for name, mask in masks.items()}
    for key, mask in masks.items():
        kept_count = np.count_nonzero(mask)
        if kept_count < _MIN_KEPT_PIXELS:
            raise InputError(
                f"mask: it is empty, or nearly: it keeps {kept_count} pixels of {key}. Give 1 for the pixels to keep."
            )
    return masks
