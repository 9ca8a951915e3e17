"""How many probes an analysis gets, and what they do to its covariances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..covariance.probes import SEED, Prober
from ..covariance.recalibrate import matching
from ..model.analysis import Analysis, Options
from ..model.channels import Pair
from ..model.layout import Layout
from ..model.survey import Survey
from .between_pairs import JOIN_WIDTH, joint_layout, pair_rows
from .moments import Moments
from .plan import Plan
from .solution import PairSolution, Solution

PROBES = 128
SAFE_LEAK, _HEAVY_LEAK = 0.1, 0.5


def probe_counts(survey: Survey, options: Options, npairs: int, leak: float) -> tuple[int, int]:
    """For the hybrid, and for each component. Large maps get none, since each costs a dozen transforms."""
    if options.probes is not None:
        return options.probes, options.probes // 2
    plain = survey.stokes.name == "T" and npairs == 1
    templates = bool(len(survey[0].templates))
    even = all(isinstance(field.noise.variance, float) for one in survey for field in one.fields) and not templates
    if survey.nside > 256 or (even and options.weights is None and all((mask == 1).all() for mask in survey.masks)):
        return 0, 0  # on the full sky, the analytic covariance is exact
    if survey.nside <= 128:
        count = PROBES if plain else 2 * PROBES
        return (4 if leak > _HEAVY_LEAK else 1) * count, count // 2
    count = PROBES * (not plain or templates or leak > SAFE_LEAK)
    return count, count // 2


def _carried(solution: Solution, change: Array) -> Solution:
    return replace(solution, parts=change @ solution.parts @ change.T)


def with_covariance(solutions: Mapping[Pair, Solution], covariance: Array) -> dict[Pair, Solution]:
    """Each pair with its terms moved so that they sum to its block of a covariance over all pairs."""
    rows = pair_rows(solutions)
    return {
        pair: _carried(one, matching(one.parts.sum(axis=0), covariance[rows[pair], rows[pair]], one.layout))
        for pair, one in solutions.items()
    }


@dataclass(frozen=True, eq=False)
class Calibrator:
    analysis: Analysis
    plan: Plan
    moments: Moments

    def is_needed(self, layout: Layout) -> bool:
        """Whether some of these bands owe something to the analytic covariance."""
        exact_lmax = self.plan.exact_lmax
        return bool(self.moments.leaks) and self.plan.lmax > exact_lmax and layout.bands.lmax > exact_lmax - JOIN_WIDTH

    def _change(
        self, solutions: Mapping[Pair, Solution], covariance: Array, count: int, rng: np.random.Generator, label: str
    ) -> Array:
        layout, weights = joint_layout(solutions), {pair: one.weights for pair, one in solutions.items()}
        components, analysis = list(self.moments.components.values()), self.analysis
        prober = Prober(components, weights, analysis.maps, analysis.fiducial, self.plan.signal_lmax)
        first = len(layout.bands.within(None, self.plan.exact_lmax - JOIN_WIDTH))
        return prober.correction(covariance, layout, first, count, rng, label)

    def hybrid(self, solutions: Mapping[Pair, Solution], covariance: Array, count: int) -> Array:
        """The covariance over all pairs, calibrated by this many probes.

        With several pairs, a first quarter of them removes the gross errors in the differences, whose noise would
        hide the rest.
        """
        rng = np.random.default_rng(SEED)
        for some in (count // 4, count - count // 4) if len(solutions) > 1 and count >= 64 else (count,):
            change = self._change(solutions, covariance, some, rng, "Calibrating the covariance")
            covariance = change @ covariance @ change.T
        return np.asarray((covariance + covariance.T) / 2)

    def components(self, pair: Pair, solution: PairSolution, count: int) -> dict[str, Solution]:
        """A pair's components, with each one's analytic covariance calibrated."""
        if len(self.moments.of_pair(pair)) == 1:
            return dict.fromkeys(solution.components, solution.hybrid)
        out = dict(solution.components)
        for name in self.moments.leaks:
            if count and self.is_needed((one := out[name]).layout):
                rng, label = np.random.default_rng(SEED), f"Calibrating the covariance: {name}"
                out[name] = _carried(one, self._change({pair: one}, one.parts.sum(axis=0), count, rng, label))
        return out
