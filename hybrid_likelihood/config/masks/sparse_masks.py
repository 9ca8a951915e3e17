"""Masks in sparse formats, averaged over the pixels of the analysis without being held at their own resolution."""

from math import isqrt

import ducc0
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.maps.map_file import Header, read_sparse
from ...parallel.runtime import threads
from ...sphere.frames import rotation
from ...sphere.pixels.grids import Healpix, PixelGrid
from ...sphere.pixels.resample import area_mean, upgrade
from ...sphere.pixels.sparse import Averager
from .. import schema
from ..maps.sky_grid import SkyGrid
from .mask_files import mask_columns, mask_fault

# Pixels that lie across the mask's are sampled. The points in all take a few seconds, and are so many to a side.
_POINTS, _FEWEST_TO_A_SIDE, _MOST_TO_A_SIDE = 2**24, 4, 32
_POINTS_PER_CELL = 2  # along its side, so that no cell of the averaged mask falls between the points


class SparseMask:
    """One field's mask in a file whose header has a `sparse_format`."""

    def __init__(self, spec: schema.Mask, header: Header, spin: int, grid: SkyGrid) -> None:
        numbers, kinds = mask_columns(spec, header, spin)
        if len(numbers) > 1:
            raise InputError(f"{header.name} has a mask for each of Q and U. Choose one for both with 'column'.")
        self.header, self.grid = header, grid
        self.map = read_sparse(spec, grid.folder, numbers[0])
        self.description = header.describe([header.columns[numbers[0]]], kinds)
        self.to_mask_frame = rotation(grid.frame, header.frame or grid.frame)

    def _locate(self, vectors: Array, nside: int) -> Array:
        base = ducc0.healpix.Healpix_Base(nside, "NEST")
        return np.asarray(base.vec2pix(vectors @ self.to_mask_frame.T, nthreads=threads()))

    def contains(self, vectors: Array) -> Array:
        """Whether the mask is above 0 at unit vectors (n, 3) in the frame of the analysis."""
        return np.asarray(self.map.values(self._locate(vectors, self.map.nside)) > 0)

    def _averager(self, nside: int) -> Averager:
        """The averages over NESTED pixels, once the values are known to be those of a mask."""
        averager, extremes = self.map.averaged(nside)
        fault = mask_fault(extremes, "")
        if fault:
            raise InputError(f"{self.header.name} {fault}. Give 0 for masked pixels, up to 1 for kept ones.")
        full_scale = np.array([[255 if extremes.max() == 255 else 1], [1]])
        return lambda pixels: np.minimum(averager(pixels) / full_scale, 1)

    def shares(self, pixels: PixelGrid) -> Array:
        """The mask's mean over each pixel, and the share of each pixel's area in which it is above 0, as (2, npix)."""
        if isinstance(pixels, Healpix) and self.grid.nests_with(self.header, pixels.nside):
            nside = min(self.map.nside, pixels.nside)
            nested = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(np.arange(12 * nside**2))
            return upgrade(self._averager(nside)(nested), pixels.nside)
        # The points sample exact averages over small cells, so that a hole between them still counts.
        side = min(max(isqrt(_POINTS // pixels.npix), _FEWEST_TO_A_SIDE), _MOST_TO_A_SIDE)
        cell_order = (pixels.nside * side // _POINTS_PER_CELL).bit_length() - 1
        cell_nside = min(self.map.nside, 2**cell_order)
        averager = self._averager(cell_nside)
        return area_mean(lambda vectors: averager(self._locate(vectors, cell_nside)), pixels, side)
