"""Shared estimators, with the covariance of the channels' own maps, pair by pair.

This serves any analysis, and its cost grows as the fourth power of the number of channels. `terms` is far quicker
where it applies.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...bandpowers.shared.channel_beams import PairView
from ...covariance.joint import CovarianceModel, JointCovariance
from ...covariance.propagation import Blocks, ScaledWeights, Weights, propagate
from ...covariance.sampled import SampledCovariance
from ...quadratic.component import Mean
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ...spectra.theory import stack_kinds
from ...sphere.pixels.products import PixelProducts
from ..closed_form_moments import joint_covariance
from ..results import Combination, Moments, PairSolution, Solution
from ..solution.between_pairs import combine_pairs
from .design import COMPONENT, CONVOLVED, Design, SharedEstimator
from .offsets import channel_offsets


def with_shared_responses(design: Design, moments: Moments) -> Moments:
    """The channels' moments with the stand-ins' responses, and with the same means at the fiducial.

    A part of a response may be approximate. If each pair had its own error there, a change in a bright foreground would
    not cancel between the pairs.
    """
    means: dict[str, dict[Pair, Mean]] = {}
    for name, by_pair in moments.means.items():
        means[name] = {}
        for pair, mean in by_pair.items():
            response = design.response(name, pair)
            kinds = moments.components[name].statistics[pair].kinds
            fiducial = stack_kinds(design.analysis.fiducial.of(pair), kinds, response.shape[2])
            difference = np.tensordot(mean.response - response, fiducial, 2)
            means[name][pair] = Mean(response, mean.noise_bias + difference, mean.uncertainty)
    return replace(moments, means=means, b_responses={})


def _pair_weights(weights: Weights, estimator: SharedEstimator, view: PairView) -> dict[str, Array]:
    """Weights on the stand-ins' statistics, as weights from a pair's statistics to its band powers."""
    rebinning = estimator.rebinning.of_pair(view)
    pair_weights = {}
    for name, matrix in weights.items():
        by_kind = (rebinning @ matrix).reshape(rebinning.shape[0], len(view.sources), -1)
        pair_weights[name] = view.gathered(by_kind, axis=1).reshape(len(by_kind), -1)
    return pair_weights


class _PairSolver:
    """Applies the stand-ins' estimators to each pair of channels."""

    def __init__(self, design: Design, nparts: int, joint: JointCovariance | SampledCovariance) -> None:
        self._design = design
        self._nparts = nparts
        self._joint = joint
        self._offsets = {
            estimator: channel_offsets(design, group, estimator)
            for group in design.sharing.footprints
            for estimator in design.estimators.get((group, group), [])
        }

    def _own_offsets(self, pair: Pair, estimator: SharedEstimator) -> dict[str, Array] | None:
        if pair[0] != pair[1] or estimator not in self._offsets:
            return None
        _, position = self._design.sharing.place(pair[0])
        return {kind: offsets[position] for kind, offsets in self._offsets[estimator].items()}

    def _solution(
        self, pair: Pair, estimator: SharedEstimator, parts: Blocks, totals: Blocks | None
    ) -> tuple[Solution, ScaledWeights]:
        """`totals` is the sum of the `parts`, if it is better known than they are."""
        view = self._design.view(pair)
        bands = estimator.rebinning.bands
        solution = Solution(
            layout=Layout(bands, dict.fromkeys(view.kinds, range(len(bands)))),
            weights=_pair_weights(estimator.solution.weights, estimator, view),
            parts=np.zeros(0),
            windows=estimator.rebinning.windows_of(view),
            offsets=self._own_offsets(pair, estimator),
            analytic_shares=estimator.solution.analytic_shares,
        )
        modelled = _pair_weights(estimator.solution.covariance_weights, estimator, view)
        scaled = ScaledWeights.of(modelled, totals or parts, self._design.channel_plan.allows_single)
        solution = replace(solution, parts=propagate(scaled, parts))
        if totals is not None:
            solution = solution.with_covariance(propagate(scaled, totals)[0])
        return solution, scaled

    def __call__(self, pair: Pair) -> tuple[PairSolution, ScaledWeights]:
        design = self._design
        reduced_pair, _ = design.sharing.reduced_pair(pair)
        names = list(design.plan.pairs[reduced_pair].roles)
        parts = self._joint.of_pair(names, pair, self._nparts)
        has_better_total = isinstance(self._joint, SampledCovariance) and self._nparts > 1
        totals = self._joint.of_pair(names, pair, 1) if has_better_total else None

        hybrid, *others = design.estimators[reduced_pair]
        solution, scaled = self._solution(pair, hybrid, parts, totals)
        solutions: dict[str, dict[str, Solution]] = {COMPONENT: {}, CONVOLVED: {}}
        for estimator in others:
            solutions[estimator.role][estimator.name], _ = self._solution(pair, estimator, parts, totals)
        rows = hybrid.rebinning.rows_of(design.view(pair))
        shares = {name: (hybrid.rebinning.mean @ share)[rows] for name, share in hybrid.shares.items()}
        stand_ins = design.combination.solutions[reduced_pair]
        return replace(
            stand_ins, hybrid=solution, components=solutions[COMPONENT], convolved=solutions[CONVOLVED], shares=shares
        ), scaled


def combine_as_designed(
    design: Design, moments: Moments, covariance: CovarianceModel | SampledCovariance, products: PixelProducts
) -> Combination:
    """The band powers of every pair of channels by its stand-ins' weights, and the covariance over all pairs."""
    plan = design.channel_plan
    joint: JointCovariance | SampledCovariance
    if isinstance(covariance, SampledCovariance):
        joint = covariance
    else:
        joint = joint_covariance(design.analysis, plan, moments, covariance, products)
    combination = combine_pairs(list(plan.pairs), _PairSolver(design, moments.nparts, joint), joint)
    return replace(combination, sampling=covariance.sampling if isinstance(covariance, SampledCovariance) else None)
