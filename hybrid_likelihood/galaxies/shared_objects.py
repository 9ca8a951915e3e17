"""How many objects two catalogues share, from a sample of their positions that has a bounded size."""

from dataclasses import dataclass, field

import ducc0
import numpy as np

from ..arrays import Array

# Objects count as the same if they lie in one cell of this nside. Its 0.4 arcsec are below any survey's resolution,
# and above the rounding of a position that is saved in single precision or to five decimals.
_MATCHING_NSIDE = 2**19
# A sample of this size shows one shared object in ten thousand.
_SAMPLE_SIZE = 2**16
# Multiplying by this odd number, 2^64 over the golden ratio, shuffles the 64-bit integers.
_SHUFFLE = np.uint64(0x9E3779B97F4A7C15)
# Matches count only above this many times those that chance is expected to give, plus this many Poisson errors.
_CHANCE_MARGIN = 2.0
_CHANCE_SIGMAS = 5


@dataclass(eq=False)
class PositionSample:
    """A sample of a catalogue's positions, which is filled as the catalogue is read.

    It keeps the objects whose cells come first in a fixed shuffled order. So all catalogues sample the same cells, and
    an object that two of them share is in both samples or in neither.

    Attributes
    ----------
    cells : (n_sampled,) uint64 array
        The shuffled number of each sampled object's cell, in rising order.
    count
        The number of objects in the whole catalogue.
    """

    cells: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    count: int = 0

    @property
    def limit(self) -> np.uint64:
        """The shuffled number up to which the sample is complete."""
        is_full = len(self.cells) == _SAMPLE_SIZE
        return np.uint64(self.cells[-1] if is_full else 2**64 - 1)

    def add(self, vectors: Array) -> None:
        """Take in more objects, as unit vectors (n, 3)."""
        base = ducc0.healpix.Healpix_Base(_MATCHING_NSIDE, "NEST")
        rounded_vectors = np.round(vectors, 14)  # ducc0 fails on a longitude of -1e-16, which 360 degrees gives
        cells = base.vec2pix(rounded_vectors).astype(np.uint64) * _SHUFFLE
        self.merge(PositionSample(cells, len(vectors)))

    def merge(self, other: "PositionSample") -> None:
        """Take in the objects of another sample."""
        cells = np.concatenate([self.cells, other.cells[other.cells <= self.limit]])
        cells.sort()
        self.cells = cells[:_SAMPLE_SIZE]
        self.count += other.count


def shared_count(first: PositionSample, second: PositionSample) -> float:
    """Estimate how many objects are in both catalogues, or return 0 if chance could explain those that match.

    The matches within each catalogue show how many chance gives, however the positions are clustered or rounded.
    """
    limit = min(first.limit, second.limit)
    first_cells, first_counts = np.unique(first.cells[first.cells <= limit], return_counts=True)
    second_cells, second_counts = np.unique(second.cells[second.cells <= limit], return_counts=True)
    _, in_first, in_second = np.intersect1d(first_cells, second_cells, assume_unique=True, return_indices=True)
    matches = first_counts[in_first] @ second_counts[in_second]

    # One is added so that a catalogue with no matches of its own does not rule out chance altogether.
    matches_within_first = first_counts @ (first_counts - 1.0) + 1
    matches_within_second = second_counts @ (second_counts - 1.0) + 1
    chance_matches = np.sqrt(matches_within_first * matches_within_second)
    if matches <= _CHANCE_MARGIN * chance_matches + _CHANCE_SIGMAS * np.sqrt(chance_matches):
        return 0.0
    sampled_share = int(limit) / 2**64
    return float((matches - chance_matches) / sampled_share)
