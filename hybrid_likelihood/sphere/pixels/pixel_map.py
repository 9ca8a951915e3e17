"""A map of one scalar that knows its grid: a mask, a weight or a pattern of noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, total_ordering

import numpy as np

from ...arrays import Array
from ...content import content_key
from .grids import Healpix, PixelGrid, healpix
from .resample import upgrade


@total_ordering
@dataclass(frozen=True, eq=False)
class PixelMap:
    """Values, (npix,), on a grid. The map is zero off the grid.

    Two maps are equal if their grids and values are, so they serve as the keys of caches. Their order is arbitrary,
    and is the same in every run.
    """

    grid: PixelGrid
    values: Array

    @cached_property
    def key(self) -> str:
        return f"{content_key(self.values)} on {self.grid.key}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PixelMap) and self.key == other.key

    def __lt__(self, other: "PixelMap") -> bool:
        return self.key < other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def sky_fraction(self) -> float:
        """The share of the sphere in which the map is above zero."""
        return self.grid.sky_fraction(self.values)

    def on(self, grid: PixelGrid, step: int = 1) -> Array:
        """The map's value at the centre of every `step`-th pixel of any grid."""
        if grid == self.grid:
            return self.values if step == 1 else self.values[::step]
        if step > 1:
            return self.grid.sampled(self.values, grid.vectors(np.arange(0, grid.npix, step)))
        if _is_refinement(grid, self.grid):
            return upgrade(self.values, grid.nside)
        return np.concatenate([self.grid.sampled(self.values, vectors) for vectors in grid.vector_chunks()])


def _is_refinement(fine: PixelGrid, coarse: PixelGrid) -> bool:
    """Whether both are whole HEALPix grids in the same coordinates, and the first has the smaller pixels."""
    are_healpix = isinstance(fine, Healpix) and isinstance(coarse, Healpix)
    return are_healpix and fine.frame_change == coarse.frame_change and fine.nside > coarse.nside


def finest(grids: Iterable[PixelGrid]) -> PixelGrid:
    """The grid with the smallest pixels, which resolves a product of maps on any of them.

    It need not cover the other grids, since the product is zero wherever one of its factors is.
    """
    return min(grids, key=lambda grid: (grid.area, grid.npix, grid.key))


def common_grid(maps: Sequence[PixelMap]) -> PixelGrid:
    """A grid that resolves and covers every one of some maps: their own if they share one, and else all the sky."""
    grids = {pixel_map.grid for pixel_map in maps}
    return grids.pop() if len(grids) == 1 else healpix(max(grid.nside for grid in grids))


def sky_kept_by_any(masks: Sequence[PixelMap]) -> float:
    """The share of the sphere that at least one of some masks keeps."""
    grid = common_grid(masks)
    return grid.mean(np.any([mask.on(grid) > 0 for mask in masks], axis=0))
