"""The exact response of any component at low multipoles, from its filters carried back to the sky."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..filters.covariance import Columns
from ..filters.filter import Filter
from ..filters.low_multipoles import LowMultipoles
from ..model.field import ObservedMap
from ..spectra.channels import Pair
from ..subnormals import gain
from .component import Component
from .statistic import Statistic

_COLUMNS, _MOST_AT_ONCE = 192, 8
_SKEWED_LMAX = 32  # above it, a band has so many modes that its skew hardly matters


def runs(lmax: int, nrows: int) -> Iterator[range]:
    """Runs of multipoles that hold enough columns for fast matrix products."""
    start = 2
    for ell in range(2, lmax + 1):
        if ((ell + 1) ** 2 - start**2) * nrows >= _COLUMNS or ell == lmax:
            yield range(start, ell + 1)
            start = ell + 1


def runs_at_once(nmaps: int) -> int:
    """How many may be worked on side by side. The memory of each goes as the square of the number of maps."""
    return max(_MOST_AT_ONCE // nmaps, 1)


def orders(ell: int, run: range) -> slice:
    """Where the 2l + 1 modes of a multipole lie among those of a run."""
    return slice(ell**2 - run.start**2, (ell + 1) ** 2 - run.start**2)


def filter_columns(filters: Sequence[Filter], run: range, low: LowMultipoles) -> dict[Filter, Columns]:
    """Z^T of each filter, for the entries of u in a run of multipoles."""
    start, stop = run.start**2, run.stop**2
    return {f: Columns(low.projector(f.transform), f.columns(start, stop, low.dtype)) for f in dict.fromkeys(filters)}


def mode_products(first: Array, second: Array) -> Array:
    """sum_mM A_i[LM, X', lm, X] A_j[LM, Y', lm, Y] for one l, where A = K^T Z^T is (sky modes, X', X, m).

    With the beams, this is the coupling matrix of equation 9 or the Fisher matrix of equation 25. The result is
    (L, X', X, Y', Y).
    """
    count, down, across = len(first), first.shape[1], second.shape[1]
    products = first.reshape(count, down**2, -1) @ second.reshape(count, across**2, -1).swapaxes(1, 2)
    sums = np.add.reduceat(products, np.arange(round(count**0.5)) ** 2)
    return sums.reshape(-1, down, down, across, across).astype(float)


@dataclass(frozen=True, eq=False)
class LowResponse:
    """A component's response up to `lmax`, by multipole, before binning. `add_run` fills it."""

    component: Component
    maps: Sequence[ObservedMap]  # of each filter
    lmax: int
    sky_lmax: int
    by_pair: dict[Pair, Array]  # (nspectra, l, nspectra, L)
    own_modes: Array  # sum_m du_lm / da_lm in the last row of each map, (nmaps, l)
    b_modes: Array  # du_lm / da_LM between the lowest B modes of each map, (nmaps, LM, lm); empty without B
    noise_traces: Array  # N_ij E^l_ij of equation 53 for a filter with a matrix: sum_m u^X N u^Y, (nmaps, X, Y, l)

    @classmethod
    def empty(cls, component: Component, low: LowMultipoles) -> "LowResponse":
        statistics = component.statistics
        lmax = min(low.lmax, max(statistic.bands.lmax for statistic in statistics.values()))
        by_pair = {
            pair: np.zeros((len(s.kinds), min(lmax, s.bands.lmax) + 1, len(s.kinds), low.sky_lmax + 1))
            for pair, s in statistics.items()
        }
        maps = [low.maps[i] for i in component.maps]
        count = (min(lmax, _SKEWED_LMAX) + 1) ** 2 if any("b" in one.stokes.harmonics for one in maps) else 0
        own_modes, b_modes = np.zeros((len(maps), lmax + 1)), np.zeros((len(maps), count, count), np.float32)
        nrows = max(len(one.stokes) for one in maps)
        traces = np.zeros((len(maps), nrows, nrows, lmax + 1))
        return cls(component, maps, lmax, low.sky_lmax, by_pair, own_modes, b_modes, traces)

    def _add_pair(
        self, out: Array, statistic: Statistic, ell: int, skies: dict[Filter, Array], gains: dict[Filter, float]
    ) -> None:
        """`skies` holds each filter's K^T Z^T for one multipole, times its gain."""
        filters, stokes, products = self.component.filters, statistic.stokes, {}
        transfers = {i: self.maps[i].transfer(self.sky_lmax) for i in {*statistic.first, *statistic.second}}
        sources = np.array([stokes.rows_of(kind) for kind in statistic.kinds]).T
        mirrored = (statistic.first == statistic.second) & (sources[0] != sources[1])  # one sky's ET is its TE
        for s, i, x, j, y, coefficient in statistic.terms:
            if (key := (filters[i], filters[j])) not in products:
                products[key] = mode_products(skies[key[0]], skies[key[1]]) / (gains[key[0]] * gains[key[1]])
            seen = transfers[i][:, :, None] * products[key][:, :, x, :, y] * transfers[j][:, None, :]
            turned = mirrored * seen[:, *sources[::-1]] if mirrored.any() else 0
            out[s, ell] += coefficient[ell] * (seen[:, *sources] + turned).T

    def add_run(self, run: range, columns: dict[Filter, Columns]) -> None:
        whole = {f: c.sky.reshape(*c.sky.shape[:2], c.sky.shape[1], -1) for f, c in columns.items()}
        gains = {f: gain(sky).item() for f, sky in whole.items()}
        for ell in run:
            skies = {f: sky[..., orders(ell, run)] for f, sky in whole.items()}
            for i, (one, own) in enumerate(zip(self.maps, self.component.filters, strict=True)):
                last, modes, count = skies[own][:, -1, -1], slice(ell**2, (ell + 1) ** 2), self.b_modes.shape[1]
                transfer = one.transfer(self.sky_lmax)[:, -1]
                self.own_modes[i, ell] = np.trace(last[modes]) * transfer[ell]
                if modes.stop <= count:
                    self.b_modes[i, :, modes] = last[:count] * transfer[np.sqrt(np.arange(count)).astype(int), None]
            amplified = {f: sky * gains[f] for f, sky in skies.items()}
            for pair, statistic in self.component.statistics.items():
                if ell <= statistic.bands.lmax:
                    self._add_pair(self.by_pair[pair], statistic, ell, amplified, gains)

    def add_noise(self, i: int, run: range, columns: Columns, applied: Array) -> None:
        """Fill one map's traces, from its columns Z^T and from N Z^T."""
        shape = (-1, nrows := applied.shape[1], run.stop**2 - run.start**2)
        diagonal = np.einsum("kxm,kym->xym", columns.values.reshape(shape), applied.reshape(shape))
        self.noise_traces[i, :nrows, :nrows, run.start : run.stop] = np.add.reduceat(
            diagonal, np.array(run) ** 2 - run.start**2, axis=2
        )

    def patch(self, pair: Pair, response: Array) -> None:
        """Put it into a binned response (rows, nspectra, L), for the bands that lie wholly in its range."""
        statistic = self.component.statistics[pair]
        count = len(statistic.bands.within(None, self.lmax))
        for s, values in enumerate(self.by_pair[pair]):
            response[statistic.block(s)][:count, :, 2 : self.sky_lmax + 1] = statistic.bin(s, values)[:count, :, 2:]
