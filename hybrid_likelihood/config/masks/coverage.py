"""How much of each pixel a mask leaves open, and which directions it leaves open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np

from ...arrays import Array, safe_ratio
from ...io.maps.map_file import Header, read_header
from ...sphere.frames import rotation
from ...sphere.pixels.resample import area_mean, resample
from .. import schema
from ..grids.sky_grid import SkyGrid
from ..sections import Split
from .mask_files import read_mask
from .sparse_masks import SparseMask

# Points along the side of a mask's pixel, where areas are found by sampling. Under random holes, 2, 3 and 4 points give
# errors of 0.20, 0.11 and 0.07 of the fraction's own scatter from pixel to pixel.
_POINTS_PER_MASK_PIXEL = 3
_MIN_TOTAL_POINTS = 2**23  # over the whole grid, which take about a second
_OVERLAP_POINTS_PER_SIDE = 32  # of a map's pixel, which give the overlap of two masks to about 1% of the pixel


@dataclass(frozen=True, eq=False)
class Coverage:
    """One factor of a mask, before any threshold.

    Attributes
    ----------
    name
        The mask as messages name it.
    fraction : (npix,) array
        The mean of the mask's values over the area of each pixel of the map.
    is_finer
        Whether the mask can vary within such a pixel: its own pixels are smaller, or lie across the borders.
    contains
        Tells whether the mask is above 0 at unit vectors (n, 3) in the map's frame.
    """

    name: str
    fraction: Array
    is_finer: bool
    contains: Callable[[Array], Array]


def _points_per_side(header: Header, grid: SkyGrid) -> int:
    """How many points along the side of a map's pixel sample a mask whose pixels do not nest with the map's."""
    to_resolve_mask = ceil(_POINTS_PER_MASK_PIXEL * header.nside / grid.nside)
    affordable = isqrt(_MIN_TOTAL_POINTS // grid.pixels.npix)
    return max(to_resolve_mask, affordable, _POINTS_PER_MASK_PIXEL)


def _coverage(spec: schema.Mask, grid: SkyGrid) -> Coverage:
    header = read_header(spec, grid.folder)
    pixels_nest = grid.nests_with(header, grid.nside)
    is_finer = header.nside > grid.nside or not pixels_nest
    if header.sparse_format:
        sparse_mask = SparseMask(spec, header, 0, grid)
        fraction, _ = sparse_mask.pixel_averages(grid.pixels)
        return Coverage(header.name, fraction, is_finer, sparse_mask.contains)

    mask, _ = read_mask(spec, grid.folder, header, 0)
    to_mask_frame = rotation(grid.frame, header.frame or grid.frame)

    def mask_at(vectors: Array) -> Array:
        rotated = np.round(vectors @ to_mask_frame.T, 14)  # ducc fails on a longitude of -1e-16, as 360 degrees gives
        return header.pixels.sampled(mask, rotated)

    if not pixels_nest:
        fraction = area_mean(mask_at, grid.pixels, _points_per_side(header, grid))
    elif grid.lattice:
        fraction = grid.aligned(mask[None], header, 0)[0]
    else:
        fraction = resample(mask[None], grid.nside)[0]
    return Coverage(header.name, fraction.astype(float), is_finer, lambda vectors: mask_at(vectors) > 0)


def mask_coverages(factors: Sequence[Split[schema.Mask]], grid: SkyGrid) -> list[Coverage]:
    """The coverage of each factor of a spin-0 field's mask that is a file or an array.

    This makes no remarks, and leaves a mask that does not suit the grid for `load_masks` to refuse.
    """
    specs = [factor.for_spin(0) for factor in factors]
    return [_coverage(spec, grid) for spec in specs if spec is not None and spec.file is not None]


def joint_fraction(coverages: Sequence[Coverage], grid: SkyGrid, kept: Array) -> Array:
    """The mean of the product of some masks over each pixel, (npix,). It is right only in the `kept` pixels.

    It exceeds the product of the masks' means where two finer masks cut the same part of a pixel, as at a common edge.
    """
    fraction = np.prod([coverage.fraction for coverage in coverages], axis=0)
    fine_masks = [coverage for coverage in coverages if coverage.is_finer]
    cut_counts = np.sum([coverage.fraction < 1 for coverage in fine_masks], axis=0)
    pixels_cut_twice = np.flatnonzero(kept & (cut_counts > 1))

    def is_open_in_each_and_all(vectors: Array) -> Array:
        is_open = np.array([coverage.contains(vectors) for coverage in fine_masks])
        return np.vstack([is_open, is_open.all(axis=0)])

    if pixels_cut_twice.size:
        *open_shares, joint_share = area_mean(
            is_open_in_each_and_all, grid.pixels, _OVERLAP_POINTS_PER_SIDE, pixels_cut_twice
        )
        fraction[pixels_cut_twice] *= safe_ratio(joint_share, np.prod(open_shares, axis=0), 1.0)
    return np.asarray(fraction)
