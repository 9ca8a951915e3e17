"""What the stages of the precompute hand to each other. Dicts of components are keyed by their names."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..bandpowers.windows import Windows
from ..covariance.correction.self_check import SelfCheck
from ..covariance.propagation import matrix_precision
from ..covariance.repair import repair
from ..covariance.sampled import Sampling
from ..covariance.whitening import rescale_covariance_terms
from ..quadratic.component import Component, CoupledPower, Mean
from ..spectra.channels import Pair
from ..spectra.layout import Layout

#: The result of the stage "filters": each component, with its filter for each map and its statistic for each pair.
Components = dict[str, Component]
Means = dict[str, dict[Pair, Mean]]


@dataclass(frozen=True, eq=False)
class CouplingMeans:
    """The result of the stage "means": the means that follow from the weights' coupling matrices."""

    means: Means
    coupled_power: dict[str, CoupledPower]  # from which the analytic covariance is modelled


@dataclass(frozen=True, eq=False)
class BModeResponse:
    """How an inverse-covariance filter passes the B modes of each of its maps: G = Y^T C^-1 Y."""

    traces: Array  # the trace of G over the modes of each multipole, (nmaps, l)
    lowest_modes: Array  # G between the lowest modes, (nmaps, LM, lm)


@dataclass(frozen=True, eq=False)
class Moments:
    """The components with their final means. The stage "covariance" gives these beside the covariance itself."""

    components: Components
    means: Means
    nparts: int  # of a covariance: signal, signal-noise and noise, or 1 without noise
    leaks: dict[str, Array] = field(default_factory=dict)  # `leaked_share`, where the covariance is analytic
    b_responses: dict[str, BModeResponse] = field(default_factory=dict)  # where the exact covariance gives them


@dataclass(frozen=True, eq=False)
class Solution:
    """Band powers as sum_a weights[a] (q_a - bias_a), over the statistics q_a of one pair of channels."""

    layout: Layout
    weights: dict[str, Array]  # each (band powers, rows of the statistic)
    parts: Array  # of the covariance, (1 or 3, band powers, band powers)
    windows: Windows
    leaked_b: Array | None = None  # in each row of BB, the leaked E that scatters as if it were B; if it is known
    modelled: dict[str, Array] | None = None  # the weights that suit the analytic covariance, for a stand-in
    offsets: dict[str, Array] | None = None  # by kind, where they do not follow from `parts`
    # By kind and multipole, about the share of a band's variance that is analytic. None if all is sampled.
    analytic_shares: dict[str, Array] | None = None

    @property
    def covariance_weights(self) -> dict[str, Array]:
        """The weights through which the statistics' covariance is to be carried."""
        return self.weights if self.modelled is None else self.modelled

    def with_covariance(self, total: Array, allows_single: bool = False) -> "Solution":
        """The solution with its parts rescaled to sum to `total`. Any repair of their own sum counts as signal."""
        dtype = matrix_precision(len(total), allows_single)
        try:
            parts = rescale_covariance_terms(self.parts, total, self.layout, dtype)
        except np.linalg.LinAlgError:
            repaired, _ = repair(self.parts.sum(axis=0), self.layout, 0)
            signal = repaired - self.parts[1:].sum(axis=0)
            parts = rescale_covariance_terms(np.concatenate([[signal], self.parts[1:]]), total, self.layout, dtype)
        return replace(self, parts=parts)


@dataclass(frozen=True, eq=False)
class PairSolution:
    """The band powers of one pair of channels."""

    hybrid: Solution
    components: dict[str, Solution]  # each component by itself
    convolved: dict[str, Solution]  # each component before deconvolution
    shares: dict[str, Array]  # each component's part in each row of the hybrid
    leak: float = 0.0  # the largest share of leaked power, where the hybrid's covariance is analytic
    shrinkage_boost: float = 1.0  # the factor by which the weights' shrinkage had to be raised
    strip_share: float = 1.0  # below 1 if the exact and the analytic covariance disagree where they meet


@dataclass(frozen=True, eq=False)
class Combination:
    """The result of the stage "combination". The stage "check" gives another, with the last four fields set."""

    solutions: dict[Pair, PairSolution]
    covariance: Array  # of the hybrid over all pairs
    sampling: Sampling | None = None  # if the covariance comes from simulations
    probes: int = 0  # that corrected the covariance
    self_check: SelfCheck | None = None  # by further probes
    component_checks: Sequence[tuple[str, SelfCheck]] = ()  # with the components' names, if those were probed too
    variance_repair: float = 0.0  # the largest share added to a variance to make the covariance positive definite

    @property
    def hybrids(self) -> dict[Pair, Solution]:
        return {pair: solution.hybrid for pair, solution in self.solutions.items()}

    @property
    def join_repair(self) -> float:
        """The largest share of the correlation between the exact and the analytic range that had to be dropped."""
        return 1 - min(solution.strip_share for solution in self.solutions.values())
