"""From the moments to one pair's band powers: each component's, and the hybrid's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array, as_slice, block_rows, resized, safe_ratio, submatrix
from ...bandpowers.windows import Windows
from ...covariance.correction.whitening import carried
from ...covariance.joint import JointCovariance
from ...covariance.propagation import ScaledWeights, matrix_precision, propagate
from ...covariance.repair import repair
from ...covariance.sampled import SampledCovariance
from ...plan.plan import Plan
from ...qml.component import NAME as QML
from ...quadratic.statistic import Statistic
from ...spectra.bands import Bands
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ...spectra.theory import Theory
from ..moments import Moments
from .best_rows import Rows, lean_on_best
from .combination import LEAK_PENALTY, SHRINKAGE, Contribution, hybrid_weights, leak_modes
from .deconvolution import band_response, deconvolution, modelled_response


@dataclass(frozen=True, eq=False)
class Solution:
    """Band powers as sum_a weights[a] (q_a - bias_a)."""

    layout: Layout
    weights: dict[str, Array]
    parts: Array  # of the covariance, (1 or 3, rows, rows)
    windows: Windows
    leaked_b: Array | None = None  # in each row of BB, the leaked E that scatters as if it were B; if it is known

    def with_total(self, total: Array, single: bool = False) -> "Solution":
        """With its terms moved so that they sum to another covariance. Any repair of their own sum counts as signal."""
        dtype, parts = matrix_precision(len(total), single), self.parts
        try:
            return replace(self, parts=carried(parts, total, self.layout, dtype))
        except np.linalg.LinAlgError:
            repair(mended := parts.sum(axis=0), self.layout, 0)
            parts = np.concatenate([[mended - parts[1:].sum(axis=0)], parts[1:]])
            return replace(self, parts=carried(parts, total, self.layout, dtype))


@dataclass(frozen=True, eq=False)
class PairSolution:
    hybrid: Solution
    components: dict[str, Solution]  # each alone
    convolved: dict[str, Solution]
    shares: dict[str, Array]  # each component's part of each row of the hybrid
    leak: float  # the largest share of leaked power where the hybrid's covariance is analytic
    boost: float  # on the shrinkage of the weights


@dataclass(frozen=True, eq=False)
class _Alone:
    """One statistic, deconvolved by itself."""

    inverse: Array  # of its response to each of its own bands
    modelled_inverse: Array
    reported: Array  # the numbers of the bands that it reports


@dataclass(frozen=True, eq=False)
class PairSolver:
    """Solves for one pair. It holds that pair's covariance between components, and so should not be kept."""

    plan: Plan
    moments: Moments
    covariance: JointCovariance | SampledCovariance
    pair: Pair
    fiducial: Theory  # the pair's
    low_resolution: bool

    @cached_property
    def _statistics(self) -> dict[str, Statistic]:
        return {a: self.moments.components[a].statistics[self.pair] for a in self.moments.of_pair(self.pair)}

    @cached_property
    def _responses(self) -> dict[str, Array]:
        return {a: self.moments.means[a][self.pair].response for a in self._statistics}

    @cached_property
    def _blocks(self) -> dict[tuple[str, str], Array]:
        rows = max(one.size for one in self._statistics.values())
        dtype = matrix_precision(rows, self.plan.map_dtype is np.float32)
        return self.covariance.of_pair(list(self._statistics), self.pair, self.moments.nparts, dtype)

    @property
    def _kinds(self) -> tuple[str, ...]:
        return next(iter(self._statistics.values())).kinds

    def _layout(self, bands: Bands, numbers: Array) -> Layout:
        return Layout(bands.select(numbers), dict.fromkeys(self._kinds, range(len(numbers))))

    def _windows(self, weights: dict[str, Array], solved: Bands, numbers: Array) -> Windows:
        """W R. The weights undo the response to each solved band, so single multipoles need no product."""
        nspectra, length = len(self._kinds), self.plan.signal_lmax + 1
        single = np.flatnonzero(solved.first == solved.last)
        single = single[single < len(solved) - 1]  # the last band stands for all that lies above it too
        dense = np.setdiff1d(np.arange(2, length), solved.first[single])
        unit = np.flatnonzero(np.isin(numbers, single))
        matrix = sum(w @ self._responses[a].take(dense, axis=2).reshape(w.shape[1], -1) for a, w in weights.items())
        columns = block_rows(length, solved.first[numbers[unit]], nspectra), block_rows(length, dense, nspectra)
        return Windows(nspectra, length - 1, block_rows(len(numbers), unit, nspectra), *columns, np.asarray(matrix))

    def _solution(self, weights: dict[str, Array], modelled: ScaledWeights, solved: Bands, numbers: Array) -> Solution:
        windows = self._windows(weights, solved, numbers)
        return Solution(self._layout(solved, numbers), weights, propagate(modelled, self._blocks), windows)

    def _alone(self, name: str) -> tuple[_Alone, Contribution | None]:
        """That, and what it gives to the hybrid if there are others."""
        statistic, own, several = self._statistics[name], self.plan.pairs[self.pair], len(self._statistics) > 1
        response = band_response(self._responses[name], statistic.bands, self._kinds, self.fiducial)
        sigma = np.sqrt(self._blocks[name, name].diagonal(0, 1, 2).sum(axis=0))
        inverse = deconvolution(response, sigma, self._kinds)
        if name not in self.moments.leaks:
            return _Alone(inverse, inverse, own.qml_reported), self._exact_contribution(
                name, inverse
            ) if several else None
        modelled = modelled_response(response, sigma, statistic.bands, self.plan.exact_lmax)
        reported = own.weight_reported(self.plan.weights[name])
        alone = _Alone(inverse, deconvolution(modelled, sigma, self._kinds, rough=True), reported)
        return alone, self._analytic_contribution(name, response, modelled) if several else None

    def _leak(self, name: str) -> Array:
        """`leaked_share` for each row: its mean over the band, and over the maps at the two ends of the spectrum."""
        statistic, leaks = self._statistics[name], self.moments.leaks[name]
        ends = []
        for splits, shares in zip((statistic.first, statistic.second), statistic.split_shares(), strict=True):
            means = np.einsum("lix,i->lx", leaks[:, splits], shares)
            ends.append(statistic.bands.total(means) / np.diff(statistic.bands.edges)[:, None])
        return np.concatenate(
            [(ends[0][:, x] + ends[1][:, y]) / 2 for x, y in map(statistic.stokes.rows_of, self._kinds)]
        )

    def _analytic_contribution(self, name: str, response: Array, modelled: Array) -> Contribution:
        """Its rows as they are, in the bands where it is used."""
        own, exact_lmax = self.plan.pairs[self.pair], self.plan.exact_lmax
        rows = self._statistics[name].rows(own.weight_bands(self.plan.weights[name], self.low_resolution))
        ell = np.tile(own.solved.centres, len(self._kinds))[rows]
        analytic = np.clip((ell - exact_lmax) / 12 + 1, 0, 1) * (own.solved.lmax > exact_lmax)
        extra = SHRINKAGE + LEAK_PENALTY * analytic * self._leak(name)[rows] ** 2
        spectra = np.array([resized(self.fiducial.get(kind, np.zeros(1)), own.solved.lmax + 1) for kind in self._kinds])
        powers = own.solved.total(safe_ratio(spectra, own.solved.shape), axis=1) / np.diff(own.solved.edges)
        modes = leak_modes(response @ powers.ravel() - modelled @ powers.ravel(), own.solved)[rows]
        return Contribution(rows, response[as_slice(rows)], modelled[as_slice(rows)], extra, ell, modes)

    def _exact_contribution(self, name: str, inverse: Array) -> Contribution:
        """Its deconvolved bands, without the last ones, which only absorb the power from above."""
        own, statistic = self.plan.pairs[self.pair], self._statistics[name]
        count = len(own.solved) if own.solved is statistic.bands else own.qml_count
        rows = inverse[statistic.rows(np.arange(count))]
        response = rows @ band_response(self._responses[name], own.solved, self._kinds, self.fiducial)
        return Contribution(
            rows, response, response, np.zeros(len(rows)), np.tile(statistic.bands.centres[:count], len(self._kinds))
        )

    def _convolving(self, name: str, numbers: Array) -> tuple[Array, Array]:
        """The rows of a statistic before deconvolution, and their factors: 1, or 1 / sum F of equation 26."""
        rows = self._statistics[name].rows(numbers)
        if name != QML:
            return rows, np.ones(len(rows))
        response = self._responses[name][rows].reshape(len(self._kinds), len(numbers), len(self._kinds), -1)
        return rows, safe_ratio(np.ones(1), np.einsum("sbsl->sb", response).ravel())

    def _convolved(self, name: str, numbers: Array) -> Solution:
        """The pseudo-C_l of equation 7, or y_l / sum F."""
        statistic, (rows, scale) = self._statistics[name], self._convolving(name, numbers)
        response, parts = self._responses[name][as_slice(rows)], submatrix(self._blocks[name, name], rows)
        if name == QML:
            parts, response = parts * np.outer(scale, scale), response * scale[:, None, None]
        weights = np.zeros((len(rows), statistic.size))
        weights[np.arange(len(rows)), rows] = scale
        return Solution(self._layout(statistic.bands, numbers), {name: weights}, parts, Windows.from_matrix(response))

    def _shares(self, weights: dict[str, Array], reported: Array) -> dict[str, Array]:
        solved = self.plan.pairs[self.pair].solved
        return {
            a: np.einsum(
                "ij,ji->i",
                w,
                band_response(self._responses[a], solved, self._kinds, self.fiducial)[:, as_slice(reported)],
            )
            for a, w in weights.items()
        }

    def _component(self, name: str, alone: _Alone, first: tuple[str, _Alone]) -> tuple[Solution, ScaledWeights]:
        """A component's own estimate. Below its range, a compensated weight gives way to the `first` weight."""
        statistic, (base, other) = self._statistics[name], first
        is_joined = name in self.moments.leaks and len(alone.reported) < len(other.reported)
        numbers = other.reported if is_joined else alone.reported
        rows = as_slice(statistic.rows(numbers))
        own = np.tile(np.isin(numbers, alone.reported), len(self._kinds))[:, None]

        def weights(ours: Array, theirs: Array) -> dict[str, Array]:
            return {name: ours[rows] * own, base: theirs[rows] * ~own} if is_joined else {name: ours[rows]}

        single = len(self._statistics) > 1 or self.plan.allows_single
        modelled = ScaledWeights(weights(alone.modelled_inverse, other.modelled_inverse), self._blocks, single)
        return self._solution(weights(alone.inverse, other.inverse), modelled, statistic.bands, numbers), modelled

    def _b_rows(self, name: str, alone: _Alone) -> Rows | None:
        """A weight's own BB, if the hybrid may use all that it rests on."""
        own, choice = self.plan.pairs[self.pair], self.plan.weights.get(name)
        if choice is None or "bb" not in self._kinds or self.low_resolution or choice.lmax:
            return None
        if choice.lmin and choice.kind != "compensated":
            return None
        b = self._kinds.index("bb")
        rows = b * len(own.solved) + alone.reported
        places = b * len(own.reported) + np.searchsorted(own.reported, alone.reported)
        return Rows(places, alone.inverse[rows], alone.modelled_inverse[rows])

    def _hybrid(
        self, alone: dict[str, _Alone], contributions: dict[str, Contribution], reported: Array
    ) -> tuple[Solution, ScaledWeights, float]:
        """With the weights for its covariance, and the boost. It empties the contributions."""
        plan, own = self.plan, self.plan.pairs[self.pair]
        weights, for_covariance, boost = hybrid_weights(
            contributions, self._blocks, reported, plan.exact_lmax, self._kinds, plan.allows_single
        )
        contributions.clear()
        b_rows = {name: rows for name, one in alone.items() if (rows := self._b_rows(name, one))}
        lean_on_best(weights, for_covariance, b_rows, self._blocks)
        modelled = ScaledWeights(for_covariance, self._blocks, plan.allows_single)
        del for_covariance
        return self._solution(weights, modelled, own.solved, own.reported), modelled, boost

    def _components(self, alone: dict[str, _Alone]) -> Iterator[tuple[str, Solution, ScaledWeights]]:
        """Each one that reports a band. It frees what the next one does not need."""
        first = next(iter(alone.items()))
        for a, b in [(a, b) for a, b in self._blocks if a not in (b, first[0])]:
            del self._blocks[a, b]
        for name in list(alone):
            if (one := alone.pop(name)).reported.size:
                yield name, *self._component(name, one, first)
            if name != first[0]:
                del self._blocks[first[0], name]

    def solve(self) -> tuple[PairSolution, ScaledWeights]:
        """The pair's band powers, and the weights from which its covariance with other pairs follows."""
        own, alone, contributions = self.plan.pairs[self.pair], {}, dict[str, Contribution]()
        reported = block_rows(len(own.solved), own.reported, len(self._kinds))
        for name in self._statistics:
            alone[name], contribution = self._alone(name)
            contributions |= {name: contribution} if contribution else {}
        numbers = {name: one.reported for name, one in alone.items() if one.reported.size}
        if contributions:
            hybrid, modelled, boost = self._hybrid(alone, contributions, reported)
            components = {name: one for name, one, _ in self._components(alone)}
            shares = self._shares(hybrid.weights, reported)
        else:
            ((name, hybrid, modelled),) = self._components(alone)
            components, shares, boost = {name: hybrid}, {name: np.ones(len(reported))}, 1.0
        convolved = {}
        for name, rows in numbers.items():
            convolved[name] = self._convolved(name, rows)
            del self._blocks[name, name]
        leak = sum((self._leak(a)[reported] * np.abs(shares[a]) for a in self.moments.leaks), np.zeros(len(reported)))
        analytic = hybrid.layout.bands.last[hybrid.layout.band] > self.plan.exact_lmax
        solution = PairSolution(hybrid, components, convolved, shares, float(leak[analytic].max(initial=0)), boost)
        return solution, modelled
