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
# Matches count only above this many times those that chance is expected to give.
_MARGIN = 2.0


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
        self.merge(PositionSample(cells, len(vectors)))

    def merge(self, other: "PositionSample") -> None:
        """Take in the objects of another sample."""
        cells = np.concatenate([self.cells, other.cells[other.cells <= self.limit]])
        cells.sort()
        self.cells = cells[:_SAMPLE_SIZE]
        self.count += other.count


def shared_count(first: PositionSample, second: PositionSample) -> float:
    """About how many objects are in both catalogues, or 0 if chance could explain those that match.

    The matches within each catalogue show how many chance gives, however the positions are clustered or rounded.
    """
    limit = min(first.limit, second.limit)
    first_cells, first_counts = np.unique(first.cells[first.cells <= limit], return_counts=True)
    second_cells, second_counts = np.unique(second.cells[second.cells <= limit], return_counts=True)
    _, in_first, in_second = np.intersect1d(first_cells, second_cells, assume_unique=True, return_indices=True)
    matches = first_counts[in_first] @ second_counts[in_second]
    inner_matches = [counts @ (counts - 1.0) + 1 for counts in (first_counts, second_counts)]
    by_chance = np.sqrt(inner_matches[0] * inner_matches[1])
    if matches <= _MARGIN * by_chance + 5 * np.sqrt(by_chance):
        return 0.0
    sampled_share = int(limit) / 2**64
    return float((matches - by_chance) / sampled_share)
