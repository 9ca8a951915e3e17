"""Masks in sparse formats, averaged over a map's pixels without being held at their own resolution."""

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
from ..grids.sky_grid import SkyGrid
from .mask_files import BYTE_MASK_SCALE, mask_columns, mask_fault

# Pixels that lie across the mask's are sampled at points. This many over the whole grid take a few seconds.
_TOTAL_POINTS = 2**24
_MIN_POINTS_PER_SIDE = 4  # of a map's pixel
_MAX_POINTS_PER_SIDE = 32
_POINTS_PER_CELL = 2  # along its side, so that no cell of the averaged mask falls between the points


class SparseMask:
    """One field's mask in a file whose header has a `sparse_format`, for the maps on some grid."""

    def __init__(self, spec: schema.Mask, header: Header, spin: int, grid: SkyGrid) -> None:
        numbers, kinds = mask_columns(spec, header, spin)
        if len(numbers) > 1:
            raise InputError(f"{header.name} has a mask for each of Q and U. Choose one for both with 'column'.")
        self.description = header.describe([header.columns[numbers[0]]], kinds)
        self._header = header
        self._grid = grid
        self._map = read_sparse(spec, grid.folder, numbers[0])
        self._to_mask_frame = rotation(grid.frame, header.frame or grid.frame)

    def _nested_pixels(self, vectors: Array, nside: int) -> Array:
        """The NESTED pixels, in the mask's frame, of unit vectors (n, 3) in the maps' frame."""
        base = ducc0.healpix.Healpix_Base(nside, "NEST")
        return np.asarray(base.vec2pix(vectors @ self._to_mask_frame.T, nthreads=threads()))

    def contains(self, vectors: Array) -> Array:
        """Whether the mask is above 0 at unit vectors (n, 3) in the maps' frame."""
        pixels = self._nested_pixels(vectors, self._map.nside)
        return np.asarray(self._map.values(pixels) > 0)

    def _averager(self, nside: int) -> Averager:
        """A function from NESTED pixels to their `pixel_averages`. Values that no mask has are refused."""
        raw_averager, extremes = self._map.averaged(nside)
        fault = mask_fault(extremes, "")
        if fault:
            raise InputError(f"{self._header.name} {fault}. Give 0 for masked pixels, up to 1 for kept ones.")
        value_scale = BYTE_MASK_SCALE if extremes.max() == BYTE_MASK_SCALE else 1
        scales = np.array([[value_scale], [1]])
        return lambda pixels: np.minimum(raw_averager(pixels) / scales, 1)

    def pixel_averages(self, pixels: PixelGrid) -> Array:
        """The mask's mean over each pixel, and the share of each pixel's area in which it is above 0, as (2, npix)."""
        if isinstance(pixels, Healpix) and self._grid.nests_with(self._header, pixels.nside):
            nside = min(self._map.nside, pixels.nside)
            nested_pixels = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(np.arange(12 * nside**2))
            averager = self._averager(nside)
            return upgrade(averager(nested_pixels), pixels.nside)

        # The points sample exact averages over small cells, so that a hole between two points still counts.
        points_per_side = int(np.clip(isqrt(_TOTAL_POINTS // pixels.npix), _MIN_POINTS_PER_SIDE, _MAX_POINTS_PER_SIDE))
        cell_order = (pixels.nside * points_per_side // _POINTS_PER_CELL).bit_length() - 1
        cell_nside = min(self._map.nside, 2**cell_order)
        averager = self._averager(cell_nside)
        return area_mean(lambda vectors: averager(self._nested_pixels(vectors, cell_nside)), pixels, points_per_side)
