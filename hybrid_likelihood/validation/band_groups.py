"""The groups of adjoining bands over which a validation's statistics are taken.

A group is an array of the numbers of its bands.
"""

from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..spectra.bands import Bands

SUM_WIDTH = 50  # the multipoles in each sum whose scatter is checked

_LOW_RANGE_STARTS = (2, 3, 6, 11, 21, 41)
_MIDDLE_RANGE_STARTS = (61, 81, 101, 151, 201, 251)
# Above those, a range is 50 multipoles wide, and 50 wider for each 400 at which it starts.
_HIGH_RANGE_WIDTH = 50
_WIDENING_INTERVAL = 400
_LEAST_LAST_RANGE = 10  # a last range of fewer multipoles joins the one before it, unless it is a low range
_JOIN_REACH = 4  # the multipoles that are checked on each side of a join


def _groups_from(bands: Bands, starts: list[int]) -> list[Array]:
    """The bands whose centres lie between each starting multipole and the next. Empty groups are left out."""
    groups = [
        np.flatnonzero((bands.centres >= start) & (bands.centres < stop)) for start, stop in pairwise([*starts, np.inf])
    ]
    return [group for group in groups if group.size]


def ranges(bands: Bands) -> list[Array]:
    """The bands at l = 2, 3-5, 6-10, 11-20 and 21-40, and in ranges above that widen with l."""
    starts = list(_MIDDLE_RANGE_STARTS)
    while starts[-1] < bands.lmax:
        width = _HIGH_RANGE_WIDTH * (1 + starts[-1] // _WIDENING_INTERVAL)
        starts.append(starts[-1] + width)
    starts = [start for start in starts if start + _LEAST_LAST_RANGE <= bands.lmax]
    return _groups_from(bands, [*_LOW_RANGE_STARTS, *starts])


def sum_ranges(bands: Bands) -> list[Array]:
    """The bands in each `SUM_WIDTH` multipoles. A remainder of under half that width joins the last group."""
    last_start = bands.lmax - SUM_WIDTH // 2 + 1
    return _groups_from(bands, [0, *range(SUM_WIDTH + 1, last_start + 1, SUM_WIDTH)])


def around_join(bands: Bands, ell: int) -> Array:
    """The bands on both sides of a multipole after which the estimator or its covariance changes method."""
    return np.flatnonzero((bands.last > ell - _JOIN_REACH) & (bands.first <= ell + _JOIN_REACH))
