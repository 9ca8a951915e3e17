"""One estimator of the hybrid, over all the maps and pairs of channels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..arrays import Array
from ..filters.filter import Filter, apply_all
from ..spectra.channels import Pair
from .statistic import Statistic

Name = tuple[str, Pair]  # of a statistic: its component's, and its pair


@dataclass(frozen=True, eq=False)
class Component:
    """A filter for each map, and the statistic that each pair of channels makes of the filtered maps."""

    name: str
    maps: tuple[int, ...]  # where the map of each filter lies in a sky
    filters: tuple[Filter, ...]
    statistics: dict[Pair, Statistic]

    def evaluate(self, sky: Mapping[int, Array]) -> dict[Pair, Array]:
        """q for each pair, given the maps by their place in a sky."""
        u = apply_all(self.filters, [sky[i] for i in self.maps])
        return {pair: statistic.evaluate(u) for pair, statistic in self.statistics.items()}

    def trimmed(self) -> "Component":
        """Without what only the precompute needs."""
        transforms = {one.transform: one.transform.trimmed() for one in self.filters}
        filters = {one: replace(one, transform=transforms[one.transform]) for one in self.filters}
        return replace(self, filters=tuple(filters[one] for one in self.filters))


@dataclass(frozen=True, eq=False)
class Mean:
    """<q> = R C + b, for the spectra C of the statistic's own pair: equations 8, 25 and 46."""

    response: Array  # R, (rows, nspectra, signal lmax + 1)
    noise_bias: Array  # b, (rows,)
    #: D, (n, rows), for each set of draws that gave a part of the mean: D^T D is the covariance of that part
    uncertainty: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class CoupledPower:
    """The mean spectra of maps through filters that act locally, as a weight does, over the mean of w w'.

    A component that has them gets an analytic covariance at high l.
    """

    signal: dict[tuple[int, int], Array]  # M b C b', (l, X, Y), for each map with itself and for some i < j
    noise: dict[int, list[Array]]  # the same for each map's coloured noises where their envelopes are 1, (l, nrows)
    pseudo_noise: dict[int, Array]  # the mean spectrum of all of its noise, not divided by anything
