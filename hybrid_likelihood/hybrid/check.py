"""The stage "check": the covariance is made positive definite, measured by probes, and corrected where it is off."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..bandpowers.directions import calibration_directions, directions, shapes_of
from ..covariance.correction.constants import MOST_PROBES, MOST_SAMPLED_ROWS, PATIENCE
from ..covariance.correction.corrector import Corrector
from ..covariance.correction.prober import Prober
from ..covariance.correction.self_check import SelfCheck
from ..covariance.pairs import joint_layout, pair_rows
from ..covariance.repair import repair
from ..covariance.sampled import Sampling, sample_covariance, with_known_block
from ..covariance.whitening import Whitening
from ..model.analysis import Analysis
from ..plan.engine import may_simulate
from ..plan.plan import Plan
from ..quadratic.component import Component
from ..quadratic.stacks import each_statistic
from ..spectra.channels import Pair
from .galaxies.description import in_tracer_letters
from .results import Combination, Moments, Solution


def _analytic_shares(solutions: Mapping[Pair, Solution]) -> Array:
    """The share of each row's variance that is analytic, over all the pairs."""
    shares = []
    for solution in solutions.values():
        by_kind = solution.analytic_shares
        assert by_kind is not None
        edges = solution.layout.bands.edges
        for kind in solution.layout.spans:
            by_multipole = by_kind[kind] if kind in by_kind else by_kind[kind[::-1]]
            shares.append(np.maximum.reduceat(by_multipole[: edges[-1]], edges[:-1]))
    return np.concatenate(shares)


def _probed_rows(whitening: Whitening, variances: Array, shares: Array, tolerance: float) -> Array:
    """The whitened rows that owe more than the tolerance to the analytic covariance. Probes would spoil the others.

    A whitened row can be a small difference of band powers, as between two channels, and then owes it more.
    """
    is_probed = shares > tolerance
    last_band = whitening.layout.band[~is_probed].max(initial=-1)
    low_rows = np.flatnonzero(whitening.layout.band <= last_band)
    analytic_errors = np.zeros((len(low_rows), len(shares)))
    analytic_errors[np.arange(len(low_rows)), low_rows] = np.sqrt(shares * variances)[low_rows]
    return np.asarray(is_probed | (np.sum(whitening.whiten(analytic_errors) ** 2, axis=0) > tolerance))


@dataclass(frozen=True, eq=False)
class CheckedCovariance:
    """A covariance, and what was done to it. One that is exact or unchecked has neither a check nor a sampling."""

    covariance: Array
    repair: float = 0.0  # the largest share that was added to a variance, to make the model positive definite
    probes: int = 0  # that corrected it
    check: SelfCheck | None = None
    sampling: Sampling | None = None  # if simulations took the model's place

    @property
    def is_changed(self) -> bool:
        return bool(self.repair or self.probes or self.sampling)


@dataclass(frozen=True, eq=False)
class CovarianceChecker:
    """Checks and corrects the covariance of some band powers, which are made from the components of an analysis.

    `known` is a part of that covariance which does not come from the analysis's maps, and is taken as it is.
    """

    analysis: Analysis
    plan: Plan
    components: Sequence[Component]
    solutions: Mapping[Pair, Solution]
    known: Array | None = None

    def _corrector(self, whitening: Whitening, variances: Array, is_probed: Array) -> Corrector:
        fiducial = self.analysis.fiducial
        spectra = [spectrum for pair in self.solutions for spectrum in fiducial.spectra_of(pair).values()]
        shapes = shapes_of(fiducial, spectra)
        fits = directions(whitening.layout, shapes, variances, is_probed)
        fits += calibration_directions(whitening.layout, spectra, shapes)
        weights = {pair: solution.weights for pair, solution in self.solutions.items()}
        prober = Prober(self.analysis, self.components, weights, self.plan.probed_lmax, self.plan.map_dtype)

        def products(coefficients: Array, rng: np.random.Generator) -> Array:
            return prober(coefficients, rng) + (0 if self.known is None else coefficients @ self.known)

        return Corrector(products, fits, is_probed, self.analysis.options.tolerance)

    @property
    def _can_sample(self) -> bool:
        nrows = sum(statistic.size for statistic in each_statistic(self.components).values())
        return nrows <= MOST_SAMPLED_ROWS and may_simulate(self.analysis) and self.analysis.options.probes is None

    def _sampled(self, whitening: Whitening, is_probed: Array) -> CheckedCovariance:
        """The covariance from pairs of simulations, apart from that between the exact rows."""
        reported = {pair: slice(None) for component in self.components for pair in component.statistics}
        dtype = np.float32 if self.plan.allows_single else np.float64
        sampled = sample_covariance(self.components, self.analysis, reported, self.plan.signal_lmax, dtype)
        weights = np.zeros((len(is_probed), len(sampled.total)))
        for pair, rows in pair_rows(self.solutions).items():
            for name, matrix in self.solutions[pair].weights.items():
                weights[rows, sampled.rows[name, pair]] = matrix
        covariance = weights @ sampled.total @ weights.T + (0 if self.known is None else self.known)

        # Whitened, the model's covariance between the exact rows is the identity.
        exact_rows = np.flatnonzero(~is_probed)
        whitened = whitening.whiten(whitening.whiten(covariance).T)
        whitened = with_known_block(whitened, exact_rows, np.eye(len(exact_rows)))
        return CheckedCovariance(whitening.colour(whitening.colour(whitened).T), sampling=sampled.sampling)

    def run(self, covariance: Array) -> CheckedCovariance:
        """Check the model's covariance over all the pairs, and correct it if it is off."""
        options = self.analysis.options
        layout = joint_layout(self.solutions)
        repaired_share = 0.0
        try:
            whitening = Whitening.of(covariance, layout)
        except np.linalg.LinAlgError:
            if not self.plan.is_analytic:
                raise
            is_analytic = _analytic_shares(self.solutions) > options.tolerance
            covariance, repaired_share = repair(covariance, layout, layout.band[is_analytic].min(initial=len(layout)))
            whitening = Whitening.of(covariance, layout)
        if not self.plan.is_analytic or options.probes == "none":
            return CheckedCovariance(covariance, repaired_share)
        is_probed = _probed_rows(whitening, covariance.diagonal(), _analytic_shares(self.solutions), options.tolerance)
        if not is_probed.any():
            return CheckedCovariance(covariance, repaired_share)
        if repaired_share and self._can_sample:  # such a model is far off in too many directions to be corrected
            return self._sampled(whitening, is_probed)

        corrector = self._corrector(whitening, covariance.diagonal(), is_probed)
        if options.probes is None:  # 'auto'
            budget = PATIENCE if self._can_sample else MOST_PROBES
            corrected, nprobes, check = corrector.run(whitening, budget, stops_early=True)
        else:
            corrected, nprobes, check = corrector.run(whitening, options.probes, stops_early=False)
        if self._can_sample and not check.is_within(options.tolerance):
            return self._sampled(whitening, is_probed)
        return CheckedCovariance(corrected.covariance() if nprobes else covariance, repaired_share, nprobes, check)


def check_covariance(analysis: Analysis, plan: Plan, moments: Moments, combination: Combination) -> Combination:
    """The combination with the covariances that any repair and the probes leave, and with the probes' verdict."""
    all_components = tuple(moments.components.values())
    correction = CovarianceChecker(analysis, plan, all_components, combination.hybrids).run(combination.covariance)

    solutions = {}
    component_checks = []
    for pair, rows in pair_rows(combination.hybrids).items():
        solution = combination.solutions[pair]
        hybrid = solution.hybrid
        if correction.is_changed:
            hybrid = hybrid.with_covariance(correction.covariance[rows, rows], plan.allows_single)
        components = dict(solution.components)
        for name, component in solution.components.items():
            if len(plan.pairs[pair].roles) == 1:
                components[name] = hybrid
            elif analysis.options.probe_components:
                checker = CovarianceChecker(analysis, plan, all_components, {pair: component})
                own_correction = checker.run(component.parts.sum(axis=0))
                components[name] = component.with_covariance(own_correction.covariance, plan.allows_single)
                if own_correction.check is not None:
                    component_checks.append((name, in_tracer_letters(own_correction.check, analysis.survey)))
        solutions[pair] = replace(solution, hybrid=hybrid, components=components)

    return replace(
        combination,
        solutions=solutions,
        covariance=correction.covariance,
        probes=correction.probes,
        self_check=correction.check and in_tracer_letters(correction.check, analysis.survey),
        component_checks=component_checks,
        variance_repair=correction.repair,
        sampling=correction.sampling or combination.sampling,
    )
