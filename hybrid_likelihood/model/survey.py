"""A set of maps, sorted into channels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, complex_type
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..sphere.pixels.grids import PixelGrid
from ..sphere.stokes import Stokes, StokesPair, union
from .field import ObservedMap


@dataclass(frozen=True, eq=False)
class Survey:
    """Maps at one resolution. Those of one channel are its splits: they see the same sky."""

    maps: tuple[ObservedMap, ...]

    def __len__(self) -> int:
        return len(self.maps)

    def __iter__(self) -> Iterator[ObservedMap]:
        return iter(self.maps)

    def __getitem__(self, number: int) -> ObservedMap:
        return self.maps[number]

    @property
    def stokes(self) -> Stokes:
        """The fields that any map has. The maps of one channel have the same ones."""
        return union(one.stokes for one in self)

    @property
    def most_rows(self) -> int:
        return max(len(one.stokes) for one in self)

    @property
    def has_templates(self) -> bool:
        return any(len(one.templates) for one in self)

    def contents(self) -> str:
        """The CMB's fields and the other tracers, as messages give them."""
        return ", ".join(dict.fromkeys(one.stokes.name if one.tracer.is_cmb else one.tracer.kind for one in self))

    def between(self, pair: Pair) -> StokesPair:
        """The fields of two channels."""
        return StokesPair(*(self[self.splits(c)[0]].stokes for c in pair))

    def kinds(self, pair: Pair) -> tuple[str, ...]:
        """The spectra of a pair of channels."""
        return self.between(pair).kinds(pair[0] == pair[1])

    @property
    def grid(self) -> PixelGrid:
        return self.maps[0].grid

    @property
    def nside(self) -> int:
        return self.grid.nside

    @property
    def signal_lmax(self) -> int:
        return self.maps[0].signal_lmax

    @property
    def masks(self) -> list[Array]:
        """Every mask, once."""
        return list({id(mask): mask for one in self for mask in one.masks}.values())

    @property
    def example_count(self) -> int:
        """Of the skies that every map's filter was fitted to; 0 if the filters are known."""
        return min(
            len(one.filtering.examples.before) if one.filtering and one.filtering.examples else 0 for one in self
        )

    def splits(self, channel: int) -> tuple[int, ...]:
        """The numbers of a channel's maps."""
        return tuple(i for i, one in enumerate(self) if one.channel == channel)

    def of(self, channels: Sequence[int]) -> "Survey":
        """The maps of some channels."""
        return Survey(tuple(one for one in self if one.channel in channels))

    def patches(self) -> list[int]:
        """For each map, the first one of its channel that has the same masks."""
        keys = [(one.channel, *map(id, one.masks)) for one in self]
        return [keys.index(key) for key in keys]

    def observe(self, sky_alm: Sequence[Array], dtype: Any = float) -> list[Array]:
        """Each noise-free map of a sky given as each channel's a_lm. Equal maps are one array."""
        out: list[Array] = []
        for one in self:
            twin = next((values for values, other in zip(out, self, strict=False) if one.sees_as(other)), None)
            out.append(one.observe(sky_alm[one.channel], dtype) if twin is None else twin)
        return out

    def filtered(self, maps: Sequence[Array]) -> list[Array]:
        """Each map through its own filter, if it has one. Equal results are one array."""
        done: dict[tuple[object, int], Array] = {}
        for one, values in zip(self, maps, strict=True):
            if (one.filtering, id(values)) not in done:
                done[one.filtering, id(values)] = one.filtering.apply(values) if one.filtering else values
        return [done[one.filtering, id(values)] for one, values in zip(self, maps, strict=True)]

    def gather(self, maps: Sequence[Array], rows: Sequence[slice], lmax: int) -> list[Array]:
        """The transpose of `observe`, for a sky whose channels have these rows."""
        out = [np.zeros((own.stop - own.start, harmonic.size(lmax)), complex_type(maps[0].dtype)) for own in rows]
        sums: dict[ObservedMap, Array] = {}
        for one, values in zip(self, maps, strict=True):
            twin = next(other for other in self if other.sees_as(one))
            sums[twin] = values + sums[twin] if twin in sums else values
        for one, values in sums.items():
            out[one.channel] += one.gather(values, lmax)
        return out
