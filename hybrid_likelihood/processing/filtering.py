"""What was done to a map's sky and noise before it was stored, and maps that a user has simulated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere import alm as harmonic
from ..sphere.pixels.grids import PixelGrid, pseudo_alm
from ..sphere.stokes import Stokes

LEAST_PASSED = 0.15  # of the amplitude: a band of which less is left has been removed
_MODES = 2000  # that a measure of the amplitude at l = 100 should rest on


@dataclass(frozen=True, eq=False)
class MapStream:
    """Maps (nrows, npix) in uK, each read when it is wanted."""

    count: int
    read: Callable[[int], Array]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Array:
        return self.read(int(number))

    def cropped(self, grid: PixelGrid) -> "MapStream":
        return MapStream(self.count, lambda number: grid.crop(self.read(number)))


@dataclass(frozen=True, eq=False)
class Examples:
    """The skies to which a filter was fitted."""

    before: MapStream
    after: MapStream
    power: Array  # of those before, (l, nrows), with E's in the place of B's
    apply_to_noise: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Filtering:
    """A linear map of (nrows, npix) on the whole grid."""

    apply: Callable[[Array], Array]
    passed: Array  # the share of the amplitude that each multipole keeps under the mask, (l, nrows)
    examples: Examples | None = None

    def of_noise(self, values: Array) -> Array:
        return (self.examples.apply_to_noise if self.examples else self.apply)(values)

    @classmethod
    def of(
        cls,
        apply: Callable[[Array], Array],
        grid: PixelGrid,
        stokes: Stokes,
        masks: tuple[Array, ...],
        lmax: int,
        examples: Examples | None = None,
    ) -> "Filtering":
        """The output is correlated with the whole sky that went in, so the mask does not blur the multipoles."""
        rng, sums = np.random.default_rng(20040310), np.zeros((2, len(stokes), lmax + 1))
        for _ in range(int(np.clip(_MODES / (200 * min(map(grid.sky_fraction, masks))), 8, 64))):
            before = grid.to_maps(alm := harmonic.draw_unit(len(stokes), lmax, rng), stokes)
            for out, values in zip(sums, (apply(before), before), strict=True):
                seen = pseudo_alm(values, grid, stokes, masks, lmax)
                out += [harmonic.dot_by_degree(a, b) for a, b in zip(seen, alm, strict=True)]
        for _, rows in stokes.spins:
            sums[:, rows] = sums[:, rows].mean(axis=1, keepdims=True)
        return cls(apply, safe_ratio(sums[0], sums[1]).T, examples)
