"""The linear filter that a pipeline applied to a map's sky and noise, and maps that a user has simulated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere import alm as harmonic
from ..sphere.pixels.grids import PixelGrid, pseudo_alm
from ..sphere.stokes import Stokes

#: A band of which the filter leaves less than this share of the amplitude counts as removed.
MIN_TRANSFER = 0.15

# The transfer function is measured on enough simulations to give 2000 modes at l = 100, within these limits.
_WANTED_MODES = 2000
_FULL_SKY_MODES = 200
_MIN_SIMULATIONS = 8
_MAX_SIMULATIONS = 64
_SEED = 20040310


@dataclass(frozen=True, eq=False)
class MapStream:
    """A sequence of maps that are too many to hold, so that each is read when it is wanted.

    Attributes
    ----------
    count
        The number of maps.
    read
        Takes a map's index and returns the map, (n_rows, npix) in uK.
    """

    count: int
    read: Callable[[int], Array]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Array:
        return self.read(int(number))

    def cropped(self, grid: PixelGrid) -> "MapStream":
        """Return the same maps, cut down to the pixels of a cropped grid."""
        return MapStream(self.count, lambda number: grid.crop(self.read(number)))


@dataclass(frozen=True, eq=False)
class FilterSimulations:
    """The simulations to which a filter was fitted, and what else the fit gave.

    Attributes
    ----------
    before, after
        The same simulated skies, without noise, before and after the true filter.
    power : (lmax + 1, n_rows) array
        The smoothed mean spectra of the skies before the filter. The column of B holds the spectrum of E.
    apply_to_noise
        The fitted filter for noise, which differs from that for the sky.
    """

    before: MapStream
    after: MapStream
    power: Array
    apply_to_noise: Callable[[Array], Array]


def _transfer_function(
    apply: Callable[[Array], Array], grid: PixelGrid, stokes: Stokes, masks: tuple[Array, ...], lmax: int
) -> Array:
    """Measure on white simulations the share of the amplitude that a filter keeps under the masks, (lmax + 1, n_rows).

    The masked output is crossed with the whole sky that went in, and so is the masked input. The ratio of the two
    cross-spectra is then not blurred in l by the mask. E and B are given their mean.
    """
    sky_fraction = min(grid.sky_fraction(mask) for mask in masks)
    n_simulations = int(np.clip(_WANTED_MODES / (_FULL_SKY_MODES * sky_fraction), _MIN_SIMULATIONS, _MAX_SIMULATIONS))
    rng = np.random.default_rng(_SEED)

    def cross_power(maps: Array, sky_alm: Array) -> Array:
        masked_alm = pseudo_alm(maps, grid, stokes, masks, lmax)
        return np.array([harmonic.cross_power_sum(masked_alm[row], sky_alm[row]) for row in range(len(stokes))])

    filtered_power = np.zeros((len(stokes), lmax + 1))
    unfiltered_power = np.zeros((len(stokes), lmax + 1))
    for _ in range(n_simulations):
        sky_alm = harmonic.draw_unit(len(stokes), lmax, rng)
        sky = grid.to_maps(sky_alm, stokes)
        filtered_power += cross_power(apply(sky), sky_alm)
        unfiltered_power += cross_power(sky, sky_alm)
    for _, rows in stokes.spins:
        filtered_power[rows] = filtered_power[rows].mean(axis=0)
        unfiltered_power[rows] = unfiltered_power[rows].mean(axis=0)
    return safe_ratio(filtered_power, unfiltered_power).T


@dataclass(frozen=True, eq=False)
class Filtering:
    """A pipeline's linear filter.

    Attributes
    ----------
    apply
        Filters a sky: it takes and returns maps (n_rows, npix) on the whole grid.
    transfer_function : (lmax + 1, n_rows) array
        The transfer function: the share of the amplitude that each multipole keeps under the mask.
    examples
        The simulations to which the filter was fitted, or None if it is known exactly.
    """

    apply: Callable[[Array], Array]
    transfer_function: Array
    examples: FilterSimulations | None = None

    @classmethod
    def of(
        cls,
        apply: Callable[[Array], Array],
        grid: PixelGrid,
        stokes: Stokes,
        masks: tuple[Array, ...],
        lmax: int,
        examples: FilterSimulations | None = None,
    ) -> "Filtering":
        """Describe the filter `apply`, with its transfer function measured up to `lmax` under each field's mask."""
        return cls(apply, _transfer_function(apply, grid, stokes, masks, lmax), examples)

    def apply_to_noise(self, values: Array) -> Array:
        """Filter maps of noise, (n_rows, npix)."""
        if self.examples is None:
            return self.apply(values)
        return self.examples.apply_to_noise(values)
