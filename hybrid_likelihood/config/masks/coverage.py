"""How much of each pixel a mask leaves open, and which directions it leaves open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np

from ...arrays import Array, safe_ratio
from ...io.maps.map_file import read_header
from ...sphere.frames import rotation
from ...sphere.pixels.resample import area_mean, resample
from .. import schema
from ..maps.sky_grid import SkyGrid
from ..sections import Split
from .mask_files import read_mask
from .sparse_masks import SparseMask

# Points along the side of a mask's pixel, where areas are found by sampling. Under random holes, 2, 3 and 4 points give
# errors of 0.20, 0.11 and 0.07 of the fraction's own scatter from pixel to pixel.
_POINTS_PER_MASK_PIXEL = 3
_OVERLAP_SIDE = 32  # points along a pixel's side, which give the overlap of two masks to about 1% of the pixel
_FEWEST_POINTS = 2**23  # over the whole grid, which take about a second


@dataclass(frozen=True, eq=False)
class Coverage:
    """One factor of a mask, before any threshold."""

    name: str
    fraction: Array  # (npix,), the mean of the mask's values over the area of each pixel of the analysis
    is_finer: bool  # whether the mask can vary within such a pixel: its own are smaller, or lie across the borders
    contains: Callable[[Array], Array]  # whether the mask is above 0 at unit vectors (n, 3) in the analysis's frame


def _coverage(spec: schema.Mask, grid: SkyGrid) -> Coverage:
    header = read_header(spec, grid.folder)
    is_nesting = grid.nests_with(header, grid.nside)
    is_finer = header.nside > grid.nside or not is_nesting
    if header.sparse_format:
        sparse = SparseMask(spec, header, 0, grid)
        return Coverage(header.name, sparse.shares(grid.pixels)[0], is_finer, sparse.contains)
    mask, _ = read_mask(spec, grid.folder, header, 0)
    to_mask_frame = rotation(grid.frame, header.frame or grid.frame)

    def value_at(vectors: Array) -> Array:
        turned = np.round(vectors @ to_mask_frame.T, 14)  # ducc fails on a longitude of -1e-16, as 360 degrees gives
        return header.pixels.sampled(mask, turned)

    if not is_nesting:
        side = max(ceil(_POINTS_PER_MASK_PIXEL * header.nside / grid.nside), isqrt(_FEWEST_POINTS // grid.pixels.npix))
        fraction = area_mean(value_at, grid.pixels, max(side, _POINTS_PER_MASK_PIXEL))
    elif grid.lattice:
        fraction = grid.aligned(mask[None], header, 0)[0]
    else:
        fraction = resample(mask[None], grid.nside)[0]
    return Coverage(header.name, fraction.astype(float), is_finer, lambda vectors: value_at(vectors) > 0)


def mask_coverages(factors: Sequence[Split[schema.Mask]], grid: SkyGrid) -> list[Coverage]:
    """The coverage of each factor of a spin-0 field's mask that is a file or an array.

    It makes no remarks, and leaves a mask that does not suit the grid for `load_masks` to refuse.
    """
    specs = [split.for_spin(0) for split in factors]
    return [_coverage(spec, grid) for spec in specs if spec is not None and spec.file is not None]


def joint_fraction(coverages: Sequence[Coverage], grid: SkyGrid, kept: Array) -> Array:
    """The mean of the product of some masks over each kept pixel, (npix,).

    It exceeds the product of their means where two finer masks cut the same part of a pixel, as at a common edge.
    """
    fraction = np.prod([coverage.fraction for coverage in coverages], axis=0)
    finer = [coverage for coverage in coverages if coverage.is_finer]
    cutting_masks = np.sum([coverage.fraction < 1 for coverage in finer], axis=0)
    pixels = np.flatnonzero(kept & (cutting_masks > 1))
    if pixels.size:

        def each_and_all(vectors: Array) -> Array:
            are_open = np.array([coverage.contains(vectors) for coverage in finer])
            return np.vstack([are_open, are_open.all(axis=0)])

        *shares, joint_share = area_mean(each_and_all, grid.pixels, _OVERLAP_SIDE, pixels)
        fraction[pixels] *= safe_ratio(joint_share, np.prod(shares, axis=0), 1.0)
    return np.asarray(fraction)
