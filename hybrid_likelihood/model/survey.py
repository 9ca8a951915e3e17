"""A set of maps, sorted into channels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, complex_type
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.stokes import Stokes, StokesPair, union
from .field import ObservedMap


@dataclass(frozen=True, eq=False)
class Survey:
    """Maps, each on its own grid. The maps of one channel are its splits: they have the same sky and fields."""

    maps: tuple[ObservedMap, ...]

    def __len__(self) -> int:
        return len(self.maps)

    def __iter__(self) -> Iterator[ObservedMap]:
        return iter(self.maps)

    def __getitem__(self, number: int) -> ObservedMap:
        return self.maps[number]

    @property
    def stokes(self) -> Stokes:
        """The fields that any of the maps has."""
        return union(observed.stokes for observed in self)

    @property
    def most_rows(self) -> int:
        return max(len(observed.stokes) for observed in self)

    @property
    def has_templates(self) -> bool:
        return any(len(observed.templates) for observed in self)

    @property
    def has_stand_ins(self) -> bool:
        return any(observed.is_stand_in for observed in self)

    def contents(self) -> str:
        """The CMB's fields and the other tracers, as messages give them."""
        names = [observed.stokes.name if observed.tracer.is_cmb else observed.tracer.kind for observed in self]
        return ", ".join(dict.fromkeys(names))

    def describe_pixels(self) -> str:
        """The maps' grids, as messages give them."""
        return " and ".join(dict.fromkeys(grid.describe() for grid in self.grids))

    def between(self, pair: Pair) -> StokesPair:
        """The fields of two channels."""
        first, second = (self[self.splits(channel)[0]].stokes for channel in pair)
        return StokesPair(first, second)

    def kinds(self, pair: Pair) -> tuple[str, ...]:
        """The spectra of a pair of channels, such as "te"."""
        is_one_sky = pair[0] == pair[1] and not self[self.splits(pair[0])[0]].is_stand_in
        return self.between(pair).kinds(is_one_sky)

    @property
    def grids(self) -> list[PixelGrid]:
        """Every grid, once."""
        return list(dict.fromkeys(observed.grid for observed in self))

    @property
    def value_count(self) -> int:
        """The number of pixel values in all the maps."""
        return sum(len(observed.stokes) * observed.grid.npix for observed in self)

    @property
    def min_nside(self) -> int:
        return min(observed.nside for observed in self)

    @property
    def max_nside(self) -> int:
        return max(observed.nside for observed in self)

    @property
    def signal_lmax(self) -> int:
        """The last multipole of the sky that any of the maps holds."""
        return max(observed.signal_lmax for observed in self)

    @property
    def distinct_masks(self) -> list[PixelMap]:
        """Every mask once, with its grid."""
        return list(dict.fromkeys(mask for observed in self for mask in observed.footprint))

    @property
    def masks(self) -> list[Array]:
        """The values of each of `distinct_masks`."""
        return [mask.values for mask in self.distinct_masks]

    @property
    def example_count(self) -> int:
        """The number of simulations that every map's processing was fitted to. It is 0 if any processing is known."""
        examples = [observed.filtering and observed.filtering.examples for observed in self]
        return min(len(simulations.before) if simulations else 0 for simulations in examples)

    def splits(self, channel: int) -> tuple[int, ...]:
        """The numbers of a channel's maps."""
        return tuple(number for number, observed in enumerate(self) if observed.channel == channel)

    def of(self, channels: Sequence[int]) -> "Survey":
        """The maps of some channels."""
        return Survey(tuple(observed for observed in self if observed.channel in channels))

    def patches(self) -> list[int]:
        """For each map, the number of the first map of its channel that has the same footprint."""
        keys = [(observed.channel, observed.footprint) for observed in self]
        return [keys.index(key) for key in keys]

    def observe(self, sky_alm: Sequence[Array], dtype: Any = float) -> list[Array]:
        """Each noise-free map, (nrows, npix), of a sky that is given as each channel's a_lm.

        Maps that come out equal are one array, so that later steps can tell and need to work on it only once.
        """
        maps = {}
        for observed in self:
            if observed.signal_key not in maps:
                maps[observed.signal_key] = observed.observe(sky_alm[observed.channel], dtype)
        return [maps[observed.signal_key] for observed in self]

    def filtered(self, maps: Sequence[Array]) -> list[Array]:
        """Each map after its own processing, if it has any. One array with one processing gives one array."""
        processed: list[Array] = []
        for number, (observed, values) in enumerate(zip(self, maps, strict=True)):
            twins = [k for k in range(number) if maps[k] is values and self[k].filtering is observed.filtering]
            if twins:
                processed.append(processed[twins[0]])
            else:
                processed.append(values if observed.filtering is None else observed.filtering.apply(values))
        return processed

    def observe_adjoint(self, maps: Sequence[Array], rows: Sequence[slice], lmax: int) -> list[Array]:
        """The transpose of `observe`: each channel's a_lm up to `lmax`. `rows` is `SkyModel.rows`."""
        # Maps that see the sky alike are added up first, so that they share a transform.
        sums: dict[object, Array] = {}
        for observed, values in zip(self, maps, strict=True):
            key = observed.signal_key
            sums[key] = values + sums[key] if key in sums else values

        dtype = complex_type(maps[0].dtype)
        sky_alm = [np.zeros((span.stop - span.start, harmonic.size(lmax)), dtype) for span in rows]
        models: dict[object, ObservedMap] = {observed.signal_key: observed for observed in self}
        for signal_key, values in sums.items():
            sky_alm[models[signal_key].channel] += models[signal_key].observe_adjoint(values, lmax)
        return sky_alm
