"""One estimator of the hybrid, over all the maps and pairs of channels, and the mean of its statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..arrays import Array
from ..filters.filter import Filter, apply_all
from ..spectra.channels import Pair
from .statistic import Statistic

StatisticName = tuple[str, Pair]  # what identifies a statistic: the name of its component, and its pair of channels


@dataclass(frozen=True, eq=False)
class Component:
    """A filter for each map, and the statistic that each pair of channels makes of the filtered maps.

    Attributes
    ----------
    name
        What users see the estimator called.
    maps
        For each filter, the number of its map among all the maps of an observation.
    filters
        The linear step from each map to a_lm. Maps that are alike share one filter, and so share its work.
    statistics
        For each pair of channels that the component measures. Their terms number the maps as `filters` does.
    """

    name: str
    maps: tuple[int, ...]
    filters: tuple[Filter, ...]
    statistics: dict[Pair, Statistic]

    @property
    def has_fisher_matrix(self) -> bool:
        """Whether the filters weight the maps by their inverse covariance, so that the response is a Fisher matrix."""
        return all(filter_.is_inverse_covariance for filter_ in self.filters)

    @property
    def most_rows(self) -> int:
        """The largest number of rows of a_lm that any of the filters gives."""
        return max(len(filter_.transform.stokes) for filter_ in self.filters)

    def evaluate(self, sky: Mapping[int, Array]) -> dict[Pair, Array]:
        """Measure each pair's statistic, (rows,), in maps that are keyed by their numbers in the observation."""
        filtered = apply_all(self.filters, [sky[number] for number in self.maps])
        return {pair: statistic.evaluate(filtered) for pair, statistic in self.statistics.items()}

    def trimmed(self) -> "Component":
        """Return the component without the arrays that only the precompute needs. What was shared stays shared."""
        transforms = {filter_.transform: filter_.transform.trimmed() for filter_ in self.filters}
        filters = {filter_: replace(filter_, transform=transforms[filter_.transform]) for filter_ in self.filters}
        return replace(self, filters=tuple(filters[filter_] for filter_ in self.filters))


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of a statistic, <q> = R C + b (Efstathiou 2004, equations 8, 25 and 46).

    C holds the spectra of the statistic's own pair of channels, in the order of `Statistic.kinds`.

    Attributes
    ----------
    response : (rows, nspectra, signal_lmax + 1) array
        R, the change in each row of the statistic for a unit change in each C_l.
    noise_bias : (rows,) array
        b, in the unit of the statistic.
    uncertainty : mapping of (ndraws, rows) arrays
        A matrix D for each named set of simulations that gave a part of the mean. D^T D is the covariance of that
        part's Monte Carlo error, and D^T D' is its covariance with another statistic's part of the same name.
    """

    response: Array
    noise_bias: Array
    uncertainty: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class CoupledPower:
    """The mean spectra of maps that have been through filters that act locally, as a weight does.

    The analytic covariance uses them in the place of the true spectra. So a component that has them gets an analytic
    covariance at high multipoles.

    Attributes
    ----------
    signal : dict of (lmax + 1, nrows_i, nrows_j) arrays
        M b C b' over the mean of w w', for each map (i, i) with itself and for some (i, j) with i < j. M is the
        coupling matrix, b the transfer function and w the weight.
    leaked_e : dict of (lmax + 1,) arrays
        The part of the BB in `signal` that has leaked from E. It is zero unless both maps have Q and U.
    noise : dict of lists of (lmax + 1, nrows) arrays
        For each map, the like of `signal` for each coloured part of its noise, where that part's pattern is 1.
    pseudo_noise : dict of arrays
        For each map, the mean pseudo-spectrum of all its noise, from l = 0. It is not divided by the mean of w w'.
    """

    signal: dict[tuple[int, int], Array]
    leaked_e: dict[tuple[int, int], Array]
    noise: dict[int, list[Array]]
    pseudo_noise: dict[int, Array]
