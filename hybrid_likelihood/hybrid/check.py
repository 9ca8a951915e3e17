"""The stage "check": the covariance is made positive definite, measured by probes, and corrected where it is off."""

from dataclasses import replace

from ..arrays import Array
from ..covariance.correction.corrector import CovarianceCorrector
from ..covariance.correction.join import ProbePlan
from ..covariance.pairs import pair_rows
from ..model.analysis import Analysis
from ..parallel.sharing import map_over_ranks_if_many
from ..plan.plan import Plan
from ..spectra.channels import Pair
from .galaxies.description import in_tracer_letters
from .results import Combination, Moments, Solution


def probe_plan(plan: Plan) -> ProbePlan:
    wholly_analytic = frozenset(plan.weights).difference(plan.exact_weights)
    return ProbePlan(plan.is_analytic, plan.exact_lmax, wholly_analytic, plan.signal_lmax, plan.map_dtype)


def _corrected_components(
    corrector: CovarianceCorrector, plan: Plan, combination: Combination, nprobes: int
) -> dict[tuple[Pair, str], Solution]:
    """The components whose own covariances the probes change. One that is a whole hybrid has been dealt with."""
    candidates = []
    for pair, solution in combination.solutions.items():
        roles = plan.pairs[pair].roles
        if nprobes and len(roles) > 1:
            candidates += [(pair, name) for name in solution.components if not roles[name].has_fisher_matrix]

    def corrected_parts(candidate: tuple[Pair, str]) -> Array | None:
        pair, name = candidate
        solution = combination.solutions[pair].components[name]
        covariance = corrector.component(pair, name, solution, solution.parts, nprobes)
        return None if covariance is None else solution.with_covariance(covariance, plan.allows_single).parts

    corrected = {}
    results = map_over_ranks_if_many(corrected_parts, candidates, "Probing the components")
    for (pair, name), parts in zip(candidates, results, strict=True):
        if parts is not None:
            corrected[pair, name] = replace(combination.solutions[pair].components[name], parts=parts)
    return corrected


def check_covariance(analysis: Analysis, plan: Plan, moments: Moments, combination: Combination) -> Combination:
    """The combination with the covariances that any repair and the probes leave, and with the probes' verdict."""
    corrector = CovarianceCorrector(analysis, probe_plan(plan), tuple(moments.components.values()))
    correction = corrector.hybrid(combination.hybrids, combination.covariance)
    nprobes = corrector.component_probes(correction, len(plan.pairs))
    corrected_components = _corrected_components(corrector, plan, combination, nprobes)

    solutions = {}
    for pair, rows in pair_rows(combination.hybrids).items():
        solution = combination.solutions[pair]
        hybrid = solution.hybrid
        if correction.probes or correction.repair:
            hybrid = hybrid.with_covariance(correction.covariance[rows, rows], plan.allows_single)
        if len(plan.pairs[pair].roles) == 1:
            components = dict.fromkeys(solution.components, hybrid)
        else:
            components = {
                name: corrected_components.get((pair, name), old) for name, old in solution.components.items()
            }
        solutions[pair] = replace(solution, hybrid=hybrid, components=components)

    return replace(
        combination,
        solutions=solutions,
        covariance=correction.covariance,
        probes=correction.probes,
        self_check=correction.check and in_tracer_letters(correction.check, analysis.survey),
        variance_repair=correction.repair,
    )
