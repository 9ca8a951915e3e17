"""HEALPix maps that may be too fine to hold for the whole sky.

Pixels are in NESTED order here, and each nside is a power of 2. So the pixels within a larger pixel are consecutive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from ...arrays import Array

#: Takes pixels (n,) and returns (2, n): the mean of a mask over each pixel, and the share of each in which it is not 0.
Averager: TypeAlias = Callable[[Array], Array]


class SparseMap(Protocol):
    """A map that is read only in the pixels that are asked for."""

    @property
    def nside(self) -> int:
        """The map's own resolution."""

    def values(self, pixels: Array) -> Array:
        """Return the values in some pixels at the map's own nside, with NaN where it has none."""

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        """Treat the map as a mask, and average it over the pixels of an nside that is no finer than its own.

        Returns
        -------
        averager : Averager
            Gives the averages in any pixels at that nside.
        extremes : (3,) array
            The `extremes_of` the map's own values.
        """


def extremes_of(values: Array) -> Array:
    """Return the least value, the least positive value and the largest value, which tell a mask from a map of flags.

    NaN is ignored, and 0 counts as one of the values. If no value is positive, the second number is 0.
    """
    least = np.fmin.reduce(values, initial=0)
    largest = np.fmax.reduce(values, initial=0)
    least_positive = np.min(values, where=values > 0, initial=largest)
    return np.array([least, least_positive, largest])


def _look_up(listed_pixels: Array, listed_values: Array, pixels: Array, fill: float) -> Array:
    """Find the values (..., n) in some pixels (n,), given values (..., n_listed) in rising pixels (n_listed,).

    A pixel that is not listed gets the value `fill`.
    """
    if listed_pixels.size == 0:
        return np.full((*listed_values.shape[:-1], len(pixels)), fill)
    positions = np.searchsorted(listed_pixels, pixels).clip(max=len(listed_pixels) - 1)
    is_listed = listed_pixels[positions] == pixels
    return np.where(is_listed, listed_values[..., positions], fill)


@dataclass(frozen=True, eq=False)
class Cells:
    """A mask, averaged over those pixels in which it keeps anything.

    Attributes
    ----------
    nside
        The resolution of the pixels.
    pixels : (n_pixels,) integer array
        The pixels, in rising order.
    shares : (2, n_pixels) array
        The mean of the mask over each pixel, and the share of each pixel in which the mask is above 0.
    """

    nside: int
    pixels: Array
    shares: Array

    @classmethod
    def of_mask(cls, nside: int, pixels: Array, values: Array) -> "Cells":
        """Make the cells of a mask from its values in some rising pixels, at its own nside."""
        is_kept = values > 0
        kept_values = values[is_kept]
        return cls(nside, pixels[is_kept], np.array([kept_values, np.ones(len(kept_values))]))

    @classmethod
    def joined(cls, nside: int, parts: Sequence["Cells"]) -> "Cells":
        """Add up parts of a mask that come in rising order. A part may end in the pixel in which the next starts."""
        pixels = np.concatenate([np.zeros(0, int), *(part.pixels for part in parts)])
        shares = np.hstack([np.zeros((2, 0)), *(part.shares for part in parts)])
        # At the same nside, `coarser` only adds up the entries of a pixel that is listed twice.
        return cls(nside, pixels, shares).coarser(nside)

    def coarser(self, nside: int) -> "Cells":
        """Average the mask over the larger pixels of another nside."""
        n_children = (self.nside // nside) ** 2
        parents = self.pixels // n_children
        first_children = np.flatnonzero(np.diff(parents, prepend=-1))
        sums = np.add.reduceat(self.shares, first_children, axis=1)
        return Cells(nside, parents[first_children], sums / n_children)

    def at(self, pixels: Array) -> Array:
        """Return the `shares`, (2, n), in any pixels (n,). They are zero where the mask keeps nothing."""
        return _look_up(self.pixels, self.shares, pixels, fill=0.0)


@dataclass(frozen=True, eq=False)
class ListedPixels:
    """A `SparseMap` that lists some pixels, in rising order, and a value for each."""

    nside: int
    pixels: Array
    listed_values: Array

    def values(self, pixels: Array) -> Array:
        return _look_up(self.pixels, self.listed_values, pixels, fill=np.nan)

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        cells = Cells.of_mask(self.nside, self.pixels, self.listed_values)
        return cells.coarser(nside).at, extremes_of(self.listed_values)


@dataclass(frozen=True, eq=False)
class PixelRanges:
    """A `SparseMap` that is 1 in the pixels starts[k] <= pixel < stops[k], and 0 elsewhere, as a MOC is.

    The ranges are in rising order and do not overlap.
    """

    nside: int
    starts: Array
    stops: Array

    @cached_property
    def _cumulative_counts(self) -> Array:
        """The number of pixels in the first k ranges, for k from 0 to the number of ranges."""
        return np.append(0, np.cumsum(self.stops - self.starts))

    @cached_property
    def _next_starts(self) -> Array:
        """The start of the range that follows the first k. After the last range, that is the end of the sphere."""
        return np.r_[self.starts, 12 * self.nside**2]

    def _count_before(self, pixels: Array) -> Array:
        """For each pixel, count the pixels of lower number that lie in a range."""
        n_whole_ranges = np.searchsorted(self.stops, pixels, side="right")
        in_next_range = (pixels - self._next_starts[n_whole_ranges]).clip(min=0)
        return np.asarray(self._cumulative_counts[n_whole_ranges] + in_next_range)

    def _covered_shares(self, pixels: Array, nside: int) -> Array:
        """Return the share of each of some pixels at `nside` that the ranges cover."""
        n_children = (self.nside // nside) ** 2
        counts = self._count_before((pixels + 1) * n_children) - self._count_before(pixels * n_children)
        return np.asarray(counts / n_children)

    def values(self, pixels: Array) -> Array:
        return self._covered_shares(pixels, self.nside)

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        def averager(pixels: Array) -> Array:
            # The mask is 0 or 1, so its mean over a pixel is also the share in which it is above 0.
            shares = self._covered_shares(pixels, nside)
            return np.array([shares, shares])

        largest_value = 1.0 if self.starts.size > 0 else 0.0
        return averager, extremes_of(np.array([largest_value]))
