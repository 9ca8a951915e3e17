"""HEALPix maps that may be too fine to hold for the whole sky. Pixels are NESTED here, and each nside a power of 2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from ...arrays import Array

#: From n pixels to (2, n): the mean of a mask over each, and the share of each in which the mask is above 0.
Averager: TypeAlias = Callable[[Array], Array]


class SparseMap(Protocol):
    @property
    def nside(self) -> int: ...

    def values(self, pixels: Array) -> Array:
        """The values in some of its own pixels, with NaN where it has none."""

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        """The map as a mask, averaged into pixels no finer than its own; and `extremes_of` its values."""


def extremes_of(values: Array) -> Array:
    """The least value, the least positive one and the largest, with 0 among the values. They tell a mask from flags."""
    largest = np.fmax.reduce(values, initial=0)
    return np.array([np.fmin.reduce(values, initial=0), np.min(values, where=values > 0, initial=largest), largest])


def _looked_up(listed: Array, rows: Array, pixels: Array, fill: float) -> Array:
    """The entries (..., n) for some pixels, of rows that have one for each of the rising `listed` pixels."""
    if not listed.size:
        return np.full((*rows.shape[:-1], len(pixels)), fill)
    places = np.searchsorted(listed, pixels).clip(max=len(listed) - 1)
    return np.where(listed[places] == pixels, rows[..., places], fill)


@dataclass(frozen=True, eq=False)
class Cells:
    """The pixels in which a mask keeps anything."""

    nside: int
    pixels: Array  # rising
    shares: Array  # (2, npixels), as an `Averager` gives them

    @classmethod
    def of_mask(cls, nside: int, pixels: Array, values: Array) -> "Cells":
        is_kept = values > 0
        kept = values[is_kept]
        return cls(nside, pixels[is_kept], np.array([kept, np.ones(len(kept))]))

    @classmethod
    def joined(cls, nside: int, parts: Sequence["Cells"]) -> "Cells":
        """The sum of parts that come in rising order. One may end within the pixel in which the next starts."""
        pixels = np.concatenate([np.zeros(0, int), *(part.pixels for part in parts)])
        shares = np.hstack([np.zeros((2, 0)), *(part.shares for part in parts)])
        return cls(nside, pixels, shares).coarser(nside)

    def coarser(self, nside: int) -> "Cells":
        children = (self.nside // nside) ** 2
        parents = self.pixels // children
        starts = np.flatnonzero(np.diff(parents, prepend=-1))
        return Cells(nside, parents[starts], np.add.reduceat(self.shares, starts, axis=1) / children)

    def at(self, pixels: Array) -> Array:
        return _looked_up(self.pixels, self.shares, pixels, 0.0)


@dataclass(frozen=True, eq=False)
class ListedPixels:
    """A `SparseMap` with a value for each of some pixels."""

    nside: int
    pixels: Array  # rising
    listed_values: Array

    def values(self, pixels: Array) -> Array:
        return _looked_up(self.pixels, self.listed_values, pixels, np.nan)

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        cells = Cells.of_mask(self.nside, self.pixels, self.listed_values)
        return cells.coarser(nside).at, extremes_of(self.listed_values)


@dataclass(frozen=True, eq=False)
class PixelRanges:
    """A `SparseMap` that is 1 from each start to just before its stop, and 0 elsewhere. The ranges rise, apart."""

    nside: int
    starts: Array
    stops: Array

    @cached_property
    def _totals(self) -> Array:
        """How many pixels the first 0, 1, 2, ... ranges hold."""
        return np.r_[0, np.cumsum(self.stops - self.starts)]

    @cached_property
    def _next_starts(self) -> Array:
        """Where a range starts after 0, 1, 2, ... whole ones. After the last, that is past the sphere's pixels."""
        return np.r_[self.starts, 12 * self.nside**2]

    def _count_before(self, pixels: Array) -> Array:
        """How many pixels of lower number lie in a range."""
        whole = np.searchsorted(self.stops, pixels, "right")
        return np.asarray(self._totals[whole] + (pixels - self._next_starts[whole]).clip(0))

    def values(self, pixels: Array) -> Array:
        return (self._count_before(pixels + 1) - self._count_before(pixels)).astype(float)

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        children = (self.nside // nside) ** 2

        def shares(pixels: Array) -> Array:
            counts = self._count_before((pixels + 1) * children) - self._count_before(pixels * children)
            return np.tile(counts / children, (2, 1))

        return shares, extremes_of(np.array([float(self.starts.size > 0)]))
