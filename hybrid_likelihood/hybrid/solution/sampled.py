"""One pair's band powers from sampled moments: each is the best mean of the components' own estimates of it.

Equation 44 would also mix bands, with large weights of opposite sign that feed on the errors of a sampled response.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from ...arrays import Array, safe_ratio
from ...bandpowers.windows import Windows
from ...covariance.propagation import Blocks, ScaledWeights, propagate
from ...qml.component import NAME as QML
from ...spectra.bands import Bands
from .deconvolution import band_response, deconvolution
from .pair import PairSolution, PairSolver, Solution


def best_shares(covariance: Array) -> Array:
    """The weights, none negative and with a sum of 1, that give the least variance."""
    values, vectors = np.linalg.eigh(covariance / covariance.diagonal().min())
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    shares = scipy.optimize.nnls(np.vstack([root, np.ones(len(root))]), np.r_[np.zeros(len(root)), 1.0])[0]
    return np.asarray(shares / shares.sum())


@dataclass(frozen=True, eq=False)
class SampledPairSolver(PairSolver):
    @cached_property
    def _totals(self) -> Blocks:
        return self.covariance.of_pair(list(self._statistics), self.pair, 1)

    def _leaked_b(self, name: str) -> Array:
        """What other spectra add to each row of BB before it is deconvolved, as a BB of flat D_l."""
        statistic = self._statistics[name]
        out = np.zeros(statistic.size)
        if "bb" in self._kinds and "ee" in self.fiducial:
            rows, response = statistic.block(b := self._kinds.index("bb")), self._responses[name]
            leaked = response[rows, self._kinds.index("ee")] @ self.fiducial["ee"][: response.shape[2]]
            out[rows] = safe_ratio(leaked, response[rows, b, : statistic.bands.lmax + 1] @ statistic.bands.shape)
        return out.clip(0)

    def _from_weights(self, weights: dict[str, Array], bands: Bands, numbers: Array, leaked: Array | None) -> Solution:
        windows = Windows.from_matrix(
            np.asarray(sum(np.tensordot(w, self._responses[a], 1) for a, w in weights.items()))
        )
        scaled = ScaledWeights(weights, self._totals, single=False)
        solution = Solution(self._layout(bands, numbers), weights, propagate(scaled, self._blocks), windows, leaked)
        return solution if self.moments.nparts == 1 else solution.with_total(propagate(scaled, self._totals)[0])

    def _convolved(self, name: str, numbers: Array) -> Solution:
        statistic, (rows, scale) = self._statistics[name], self._convolving(name, numbers)
        return self._from_weights({name: scale[:, None] * np.eye(statistic.size)[rows]}, statistic.bands, numbers, None)

    def _inverse(self, name: str) -> Array:
        statistic = self._statistics[name]
        response = band_response(self._responses[name], statistic.bands, self._kinds, self.fiducial)
        return deconvolution(response, np.sqrt(self._totals[name, name][0].diagonal()))

    def _in_reported(self, name: str, values: Array) -> Array:
        """A component's rows as those of the hybrid, with zeros where the hybrid does not use it."""
        own, statistic = self.plan.pairs[self.pair], self._statistics[name]
        used = own.qml_reported if name == QML else own.weight_bands(self.plan.weights[name], False)
        is_used = np.isin(own.reported, used)
        out = np.zeros((len(self._kinds) * len(is_used), *values.shape[1:]))
        out[np.tile(is_used, len(self._kinds))] = values[statistic.rows(own.reported[is_used])]
        return out

    def _local_shares(self, rows: dict[str, Array]) -> dict[str, Array]:
        names = list(rows)
        local = np.empty((len(rows[names[0]]), len(names), len(names)))
        for (a, b), block in self._totals.items():
            j, k = names.index(a), names.index(b)
            local[:, j, k] = local[:, k, j] = np.einsum("ij,ij->i", rows[a] @ block[0], rows[b])
        shares = np.zeros(local.shape[:2])
        for out, covariance in zip(shares, local, strict=True):
            used = np.flatnonzero(covariance.diagonal() > 0)
            out[used] = best_shares(covariance[np.ix_(used, used)])
        return dict(zip(names, shares.T, strict=True))

    def solve(self) -> tuple[PairSolution, ScaledWeights]:
        own, components, convolved = self.plan.pairs[self.pair], {}, {}
        inverses, leaks = ({a: step(a) for a in self._statistics} for step in (self._inverse, self._leaked_b))
        for name, statistic in self._statistics.items():
            if (numbers := own.qml_reported if name == QML else own.weight_reported(self.plan.weights[name])).size:
                rows = statistic.rows(numbers)
                components[name] = self._from_weights(
                    {name: inverses[name][rows]}, statistic.bands, numbers, leaks[name][rows]
                )
                convolved[name] = self._convolved(name, numbers)
        shares = self._local_shares(used := {a: self._in_reported(a, inverse) for a, inverse in inverses.items()})
        if len(used) == 1:
            hybrid = components[name]
        else:
            leaked = np.sum([shares[a] * self._in_reported(a, leak) for a, leak in leaks.items()], axis=0)
            weights = {a: shares[a][:, None] * matrix for a, matrix in used.items()}
            hybrid = self._from_weights(weights, own.solved, own.reported, leaked)
        solution = PairSolution(hybrid, components, convolved, shares, leak=0.0, boost=1.0)
        return solution, ScaledWeights(hybrid.weights, self._totals, single=False)
