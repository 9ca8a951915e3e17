"""Bands of multipoles, and how wide a mask makes them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sphere.coupling.matrices import correlation_function
from .theory import dl_factor

# Deconvolution divides by the mask's correlation function. Below this share of its peak,
# too few pairs of pixels are left at that separation.
_FEWEST_PAIRS = 0.1


@dataclass(frozen=True, eq=False)
class Bands:
    """Adjoining bands: band b holds edges[b] <= l < edges[b + 1], and D_l is flat within it."""

    edges: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def first(self) -> Array:
        return self.edges[:-1]

    @property
    def last(self) -> Array:
        return self.edges[1:] - 1

    @property
    def lmax(self) -> int:
        return int(self.edges[-1] - 1)

    @property
    def centres(self) -> Array:
        """Whole numbers for single multipoles, so that they can index a spectrum."""
        return self.first if (self.first == self.last).all() else (self.first + self.last) / 2

    @property
    def modes(self) -> Array:
        """The sum of 2l + 1 over each band."""
        return np.diff(self.edges**2)

    @property
    def shape(self) -> Array:
        """C_l over the C_l at the centre of its band, indexed by l from 0."""
        ell = np.arange(self.edges[0], self.edges[-1])
        return self.spread(dl_factor(self.centres)) / np.r_[np.ones(self.edges[0]), dl_factor(ell)]

    def spread(self, values: Array) -> Array:
        """Each band's value at each of its multipoles, indexed by l from 0."""
        return np.r_[np.zeros(self.edges[0]), np.repeat(values, np.diff(self.edges))]

    def total(self, values: Array, axis: int = 0) -> Array:
        """Sums over each band, along an axis indexed by l from 0."""
        inside = values[(slice(None),) * axis + (slice(self.edges[0], self.edges[-1]),)]
        if inside.shape[axis] == len(self):
            return inside
        return np.add.reduceat(inside, self.first - self.edges[0], axis=axis)

    def within(self, lmin: int | None, lmax: int | None) -> Array:
        """The numbers of the bands that lie wholly in a range of multipoles."""
        return np.flatnonzero((self.first >= (lmin or 0)) & (self.last <= (self.lmax if lmax is None else lmax)))

    def select(self, numbers: Array | range) -> "Bands":
        """A run of adjoining bands."""
        return Bands(self.edges[numbers[0] : numbers[-1] + 2])

    def extended(self, lmax: int, width: int) -> "Bands":
        """With more bands of about this width, up to `lmax`. They absorb power from above."""
        if lmax <= self.lmax:
            return self
        if lmax - self.lmax < width / 2:
            return self
        return Bands(np.r_[self.edges[:-1], even_edges(self.lmax + 1, lmax, width)])


def even_edges(lmin: int, lmax: int, width: int) -> Array:
    """Edges of bands of one width. A remainder under half a band joins the last one."""
    count = max(1, int((lmax + 1 - lmin) / width + 0.5))
    return np.r_[lmin + width * np.arange(count), lmax + 1]


def resolvable_width(mask_spectrum: Array) -> tuple[int, int]:
    """The band width that a mask supports comfortably, and the least that it supports at all.

    Single multipoles need pairs of pixels at every separation. If pairs reach only theta, the
    resolution is about pi / theta.
    """
    theta = np.linspace(0, np.pi, 181)
    ell = np.arange(mask_spectrum.size)
    pairs = correlation_function(mask_spectrum * np.exp(-6 * (ell / ell.size) ** 2), np.cos(theta))

    def separation(share: float) -> float:
        scarce = np.flatnonzero(pairs < share * pairs[0])
        return float(theta[max(scarce[0], 1)]) if scarce.size else np.inf

    return max(1, int(np.ceil(1.5 * np.pi / separation(_FEWEST_PAIRS)))), max(
        1, int(np.ceil(np.pi / separation(1e-3) - 1e-9))
    )
