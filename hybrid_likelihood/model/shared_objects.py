"""How many objects two catalogues share, from a sample of their positions that has a bounded size."""

from dataclasses import dataclass, field

import ducc0
import numpy as np

from ..arrays import Array

# Objects count as the same if they lie in one cell of this nside. Its 0.4 arcsec are below any survey's resolution,
# and above the rounding of a position that is saved in single precision or to five decimals.
_MATCHING_NSIDE = 2**19
_SAMPLE_SIZE = 2**16  # which shows one shared object in ten thousand
# Multiplying by this odd number, 2^64 over the golden ratio, shuffles the 64-bit integers.
_SHUFFLE = np.uint64(0x9E3779B97F4A7C15)
# Clustering adds to the chance matches. Objects this close are blended, so it cannot add much.
_CLUSTERING_ALLOWANCE = 3.0


@dataclass(eq=False)
class PositionSample:
    """The objects whose cells come first in a shuffled order, so that all catalogues sample the same cells."""

    cells: Array = field(default_factory=lambda: np.zeros(0, np.uint64))  # shuffled numbers, rising
    count: int = 0  # of all the objects

    @property
    def limit(self) -> np.uint64:
        """The shuffled number up to which the sample is complete."""
        return np.uint64(self.cells[-1] if len(self.cells) == _SAMPLE_SIZE else 2**64 - 1)

    def add(self, vectors: Array) -> None:
        """Take in more objects, as unit vectors (n, 3)."""
        base = ducc0.healpix.Healpix_Base(_MATCHING_NSIDE, "NEST")
        rounded = np.round(vectors, 14)  # as in `Healpix.locate`
        cells = base.vec2pix(rounded).astype(np.uint64) * _SHUFFLE
        merged = np.concatenate([self.cells, cells[cells <= self.limit]])
        merged.sort()
        self.cells = merged[:_SAMPLE_SIZE]
        self.count += len(vectors)


def shared_count(first: PositionSample, second: PositionSample, first_map: Array, second_map: Array) -> float:
    """About how many objects are in both catalogues, or 0 if chance could explain those that match.

    The maps, (npix,), are proportional to each catalogue's number of objects in a pixel.
    """
    sampled_share = int(min(first.limit, second.limit)) / 2**64
    matches = np.count_nonzero(np.isin(first.cells, second.cells))
    cells_in_pixel = 12 * _MATCHING_NSIDE**2 / len(first_map)
    overlap = first_map @ second_map / (first_map.sum() * second_map.sum())
    by_chance = sampled_share * first.count * second.count * overlap / cells_in_pixel
    most_by_chance = _CLUSTERING_ALLOWANCE * by_chance
    if matches <= most_by_chance + 5 * np.sqrt(most_by_chance + 1):
        return 0.0
    return float((matches - by_chance) / sampled_share)
