"""The stage "combination" for a sampled covariance: each band power is the best mean of the components' own.

Equation 44 would also mix bands, with large weights of opposite sign that feed on the errors of a sampled response.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from ...arrays import Array, safe_ratio
from ...bandpowers.windows import Windows
from ...covariance.propagation import Blocks, ScaledWeights, propagate
from ...covariance.sampled import SampledCovariance
from ...model.analysis import Analysis
from ...plan.plan import Plan
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ...sphere.pixels.products import PixelProducts
from ..results import Combination, Moments, PairSolution, Solution
from .between_pairs import combine_pairs
from .deconvolution import deconvolution
from .statistics import PairStatistics


def best_shares(covariance: Array) -> Array:
    """The weights (n,), none negative and with a sum of 1, whose mean of n estimates has the least variance."""
    values, vectors = np.linalg.eigh(covariance / covariance.diagonal().min())
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    # The least of |root w|^2 + (sum w - 1)^2 lies along the weights that are wanted.
    design = np.vstack([root, np.ones(len(root))])
    target = np.r_[np.zeros(len(root)), 1.0]
    shares, _ = scipy.optimize.nnls(design, target)
    return np.asarray(shares / shares.sum())


@dataclass(frozen=True, eq=False)
class _SampledPair:
    """The statistics of one pair of channels, with their sampled covariance."""

    measured: PairStatistics
    totals: Blocks  # in one part, from all the simulations
    parts: Blocks  # from fewer simulations; or the totals again, without noise

    def _solution(self, weights: dict[str, Array], layout: Layout, leaked_b: Array | None = None) -> Solution:
        windows = sum(np.tensordot(matrix, self.measured.responses[name], 1) for name, matrix in weights.items())
        scaled = ScaledWeights.of(weights, self.totals, allows_single=False)
        parts = propagate(scaled, self.parts)
        solution = Solution(layout, weights, parts, Windows.from_matrix(np.asarray(windows)), leaked_b)
        return solution if len(parts) == 1 else solution.with_covariance(propagate(scaled, self.totals)[0])

    def _inverse_response(self, name: str) -> Array:
        """Equation 12 or 29, as (rows, rows)."""
        response = self.measured.band_response(name, self.measured.statistics[name].bands)
        return deconvolution(response, np.sqrt(self.totals[name, name][0].diagonal()))

    def _leaked_b(self, name: str) -> Array:
        """What E adds to each row of BB before it is deconvolved, as a BB of flat D_l. Other rows get 0."""
        measured = self.measured
        statistic = measured.statistics[name]
        leaked_b = np.zeros(statistic.size)
        if "bb" in measured.kinds and "ee" in measured.fiducial:
            rows = statistic.block(measured.kinds.index("bb"))
            response = measured.responses[name][rows]
            from_e = response[:, measured.kinds.index("ee")] @ measured.fiducial["ee"][: response.shape[2]]
            from_unit_b = response[:, measured.kinds.index("bb"), : statistic.bands.lmax + 1] @ statistic.bands.shape
            leaked_b[rows] = safe_ratio(from_e, from_unit_b)
        return leaked_b.clip(0)

    def _as_hybrid_rows(self, name: str, values: Array) -> Array:
        """Values for each row of a statistic, placed in the rows of the hybrid. Those that do not use it get zeros."""
        reported = self.measured.plan.reported
        is_used = np.isin(reported, self.measured.roles[name].used)
        nspectra = len(self.measured.kinds)
        placed = np.zeros((nspectra * len(reported), *values.shape[1:]))
        placed[np.tile(is_used, nspectra)] = values[self.measured.statistics[name].rows(reported[is_used])]
        return placed

    def _shares(self, estimates: dict[str, Array]) -> dict[str, Array]:
        """Each component's share in each band power, given the weights (band powers, rows) of its own estimates."""
        names = list(estimates)
        covariances = np.empty((len(estimates[names[0]]), len(names), len(names)))
        for (a, b), block in self.totals.items():
            covariance = np.einsum("ij,ij->i", estimates[a] @ block[0], estimates[b])
            covariances[:, names.index(a), names.index(b)] = covariance
            covariances[:, names.index(b), names.index(a)] = covariance
        shares = np.zeros(covariances.shape[:2])
        for row, covariance in enumerate(covariances):
            used = np.flatnonzero(covariance.diagonal() > 0)
            shares[row, used] = best_shares(covariance[np.ix_(used, used)])
        return dict(zip(names, shares.T, strict=True))

    def solve(self) -> tuple[PairSolution, ScaledWeights]:
        """The pair's band powers, and the weights from which their covariance with other pairs follows."""
        measured = self.measured
        inverses = {name: self._inverse_response(name) for name in measured.names}
        leaks = {name: self._leaked_b(name) for name in measured.names}
        components = {}
        convolved = {}
        for name, statistic in measured.statistics.items():
            reported = measured.roles[name].reported
            if reported.size:
                layout = measured.layout(statistic.bands, reported)
                rows, factors = measured.convolved_rows(name)
                components[name] = self._solution({name: inverses[name][rows]}, layout, leaks[name][rows])
                convolved[name] = self._solution({name: factors[:, None] * np.eye(statistic.size)[rows]}, layout)

        estimates = {name: self._as_hybrid_rows(name, inverse) for name, inverse in inverses.items()}
        shares = self._shares(estimates)
        if len(estimates) == 1:
            (hybrid,) = components.values()
        else:
            weights = {name: shares[name][:, None] * estimate for name, estimate in estimates.items()}
            leaked_b = np.sum([shares[name] * self._as_hybrid_rows(name, leak) for name, leak in leaks.items()], axis=0)
            hybrid = self._solution(weights, measured.layout(measured.plan.solved, measured.plan.reported), leaked_b)
        scaled = ScaledWeights.of(hybrid.weights, self.totals, allows_single=False)
        return PairSolution(hybrid, components, convolved, shares), scaled


def combine_band_by_band(
    analysis: Analysis, plan: Plan, moments: Moments, sampled: SampledCovariance, products: PixelProducts
) -> Combination:
    """The hybrid of each pair of channels, and the covariance over all pairs."""

    def solve(pair: Pair) -> tuple[PairSolution, ScaledWeights]:
        measured = PairStatistics.of(pair, plan, moments, analysis)
        totals = measured.as_between_two_maps(sampled.of_pair(measured.names, pair, 1))
        parts = measured.as_between_two_maps(sampled.of_pair(measured.names, pair, moments.nparts))
        return _SampledPair(measured, totals, parts).solve()

    return replace(combine_pairs(list(plan.pairs), solve, sampled), sampling=sampled.sampling)
