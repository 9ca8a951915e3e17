"""The stage "combination" for a covariance in closed form: each component's band powers, and the hybrid's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, as_slice, block_rows, safe_ratio, submatrix
from ...bandpowers.windows import Windows
from ...covariance.joint import CovarianceModel, JointCovariance
from ...covariance.propagation import Blocks, ScaledWeights, matrix_precision, propagate, total_variances
from ...model.analysis import Analysis
from ...plan.plan import Plan
from ...spectra.bands import Bands
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ...sphere.pixels.products import PixelProducts
from ..closed_form_moments import joint_covariance
from ..results import Combination, Moments, PairSolution, Solution
from .best_rows import BetterRows, lean_on_best
from .between_pairs import combine_pairs
from .combination import LEAK_PENALTY, SHRINKAGE, Contribution, HybridWeights, hybrid_weights
from .deconvolution import deconvolution, modelled_response
from .statistics import PairStatistics

_PENALTY_RAMP = 12  # the penalty on leaks sets in over this many multipoles below the end of the exact range


@dataclass(frozen=True, eq=False)
class DecoupledComponent:
    """The inverses of one statistic's response to its own bands, each (rows, rows)."""

    inverse: Array  # of the true response
    modelled_inverse: Array  # of the response that suits the analytic covariance


class _Estimates(NamedTuple):
    """The band powers of one pair of channels."""

    hybrid: Solution
    modelled: ScaledWeights  # the weights from which the hybrid's covariance follows
    components: dict[str, Solution]
    boost: float  # on the shrinkage of the hybrid's weights


def _leaked_shares(measured: PairStatistics, name: str, by_map: Array) -> Array:
    """The share of leaked power in each row of a statistic, from that of each map, (l, nmaps, rows of a_lm)."""
    statistic = measured.statistics[name]
    by_end = []
    for splits, split_shares in zip((statistic.first, statistic.second), statistic.split_shares(), strict=True):
        by_multipole = np.einsum("lix,i->lx", by_map[:, splits], split_shares)
        by_end.append(statistic.bands.total(by_multipole) / np.diff(statistic.bands.edges)[:, None])
    first, second = by_end
    return np.concatenate([(first[:, x] + second[:, y]) / 2 for x, y in map(statistic.stokes.rows_of, measured.kinds)])


def _band_responses(measured: PairStatistics, name: str, sigma: Array, exact_lmax: int) -> tuple[Array, Array]:
    """A PCL weight's true and modelled response to its own bands."""
    bands = measured.statistics[name].bands
    response = measured.band_response(name, bands)
    return response, modelled_response(response, sigma, bands, exact_lmax)


def _decouple(measured: PairStatistics, name: str, blocks: Blocks, exact_lmax: int) -> DecoupledComponent:
    """Equation 29 for the QML, and equation 12 for a PCL weight."""
    sigma = np.sqrt(total_variances(blocks[name, name]))
    if measured.roles[name].has_fisher_matrix:
        fisher = measured.band_response(name, measured.statistics[name].bands)
        inverse = deconvolution(fisher, sigma, measured.kinds)
        return DecoupledComponent(inverse, inverse)
    response, modelled = _band_responses(measured, name, sigma, exact_lmax)
    return DecoupledComponent(
        inverse=deconvolution(response, sigma, measured.kinds),
        modelled_inverse=deconvolution(modelled, sigma, measured.kinds, rough=True),
    )


def _exact_contribution(measured: PairStatistics, name: str, decoupled: DecoupledComponent) -> Contribution:
    """The QML's deconvolved bands, without the last ones, which only absorb the power from above."""
    statistic = measured.statistics[name]
    used = measured.roles[name].used
    rows = decoupled.inverse[statistic.rows(used)]
    response = rows @ measured.band_response(name, measured.plan.solved)
    ell = np.tile(statistic.bands.centres[used], len(measured.kinds))
    return Contribution(rows, response, response, np.zeros(len(rows)), ell)


def _analytic_contribution(
    measured: PairStatistics, name: str, blocks: Blocks, leak: Array, exact_lmax: int
) -> Contribution:
    """A PCL weight's rows as they are measured, in the bands where the hybrid uses it."""
    solved = measured.plan.solved
    rows = measured.statistics[name].rows(measured.roles[name].used)
    ell = np.tile(solved.centres, len(measured.kinds))[rows]
    extra_variance = np.full(len(rows), SHRINKAGE)
    if solved.lmax > exact_lmax:
        analytic_share = np.clip((ell - exact_lmax) / _PENALTY_RAMP + 1, 0, 1)
        extra_variance += LEAK_PENALTY * analytic_share * leak[rows] ** 2

    response, modelled = _band_responses(measured, name, np.sqrt(total_variances(blocks[name, name])), exact_lmax)
    return Contribution(rows, response[as_slice(rows)], modelled[as_slice(rows)], extra_variance, ell)


def _reported_rows(measured: PairStatistics) -> Array:
    """The reported ones of the solved band powers."""
    return block_rows(len(measured.plan.solved), measured.plan.reported, len(measured.kinds))


def _least_squares_hybrid(
    measured: PairStatistics,
    decoupled: dict[str, DecoupledComponent],
    blocks: Blocks,
    leaks: dict[str, Array],
    plan: Plan,
) -> HybridWeights:
    contributions = {}
    for name, role in measured.roles.items():
        if role.has_fisher_matrix:
            contributions[name] = _exact_contribution(measured, name, decoupled[name])
        else:
            contributions[name] = _analytic_contribution(measured, name, blocks, leaks[name], plan.exact_lmax)
    reported = _reported_rows(measured)
    return hybrid_weights(contributions, blocks, reported, plan.exact_lmax, measured.kinds, plan.allows_single)


def _windows(
    measured: PairStatistics, weights: dict[str, Array], solved: Bands, numbers: Array, nundone: int
) -> Windows:
    """The windows W R of the bands `numbers`, for weights that undo the response to the first `nundone` solved bands.

    A multipole that is such a band by itself feeds its own row alone, and needs no product.
    """
    nspectra = len(measured.kinds)
    length = next(iter(measured.responses.values())).shape[2]
    single_bands = np.flatnonzero(solved.first[:nundone] == solved.last[:nundone])
    other_multipoles = np.setdiff1d(np.arange(2, length), solved.first[single_bands])
    dense = sum(
        matrix @ measured.responses[name].take(other_multipoles, axis=2).reshape(matrix.shape[1], -1)
        for name, matrix in weights.items()
    )
    unit_bands = np.flatnonzero(np.isin(numbers, single_bands))
    return Windows(
        nspectra=nspectra,
        lmax=length - 1,
        unit_rows=block_rows(len(numbers), unit_bands, nspectra),
        unit_columns=block_rows(length, solved.first[numbers[unit_bands]], nspectra),
        dense_columns=block_rows(length, other_multipoles, nspectra),
        dense=np.asarray(dense),
    )


def _analytic_shares(
    measured: PairStatistics, weights: ScaledWeights, layout: Layout, parts: Array
) -> dict[str, Array]:
    """`Solution.analytic_shares`. The components are taken as wholly correlated, so this errs on the high side."""
    analytic_errors = np.zeros(len(layout))
    for name, matrix in weights.matrices.items():
        statistic = measured.statistics[name]
        is_analytic = np.tile(statistic.bands.last > measured.exact_ends[name], len(measured.kinds))
        analytic_errors += weights.scale * np.linalg.norm(matrix[:, is_analytic[weights.used[name]]], axis=1)
    shares = safe_ratio(analytic_errors**2, total_variances(parts))
    return {kind: layout.bands.spread(values) for kind, values in layout.split(shares).items()}


def _solution(
    measured: PairStatistics,
    weights: dict[str, Array],
    modelled: ScaledWeights,
    blocks: Blocks,
    solved: Bands,
    numbers: Array,
    nundone: int | None = None,
) -> Solution:
    """The bands `numbers` of the `solved` ones, from weights that undo the response to the first `nundone` of those.

    By default that is all but the last band, which stands for all that lies above it too.
    """
    windows = _windows(measured, weights, solved, numbers, len(solved) - 1 if nundone is None else nundone)
    layout = measured.layout(solved, numbers)
    parts = propagate(modelled, blocks)
    analytic_shares = _analytic_shares(measured, modelled, layout, parts)
    solution = Solution(layout, weights, parts, windows, analytic_shares=analytic_shares)
    if not measured.is_shared:
        return solution
    sizes = {name: matrix.shape[1] for name, matrix in weights.items()}
    return replace(solution, modelled=modelled.unscaled(sizes))


def _component_solution(
    measured: PairStatistics, name: str, decoupled: dict[str, DecoupledComponent], blocks: Blocks, allows_single: bool
) -> tuple[Solution, ScaledWeights]:
    """One component's own estimate. Below its range, a compensated weight gives way to the first weight."""
    statistic = measured.statistics[name]
    role = measured.roles[name]
    first = measured.names[0]
    gives_way = not role.has_fisher_matrix and len(role.reported) < len(measured.roles[first].reported)
    numbers = measured.roles[first].reported if gives_way else role.reported
    rows = as_slice(statistic.rows(numbers))
    is_in_range = np.tile(np.isin(numbers, role.reported), len(measured.kinds))[:, None]

    def weights_from(inverse: Array, first_inverse: Array) -> dict[str, Array]:
        if gives_way:
            return {name: np.where(is_in_range, inverse[rows], 0), first: np.where(is_in_range, 0, first_inverse[rows])}
        return {name: inverse[rows]}

    modelled = ScaledWeights.of(
        weights_from(decoupled[name].modelled_inverse, decoupled[first].modelled_inverse), blocks, allows_single
    )
    weights = weights_from(decoupled[name].inverse, decoupled[first].inverse)
    return _solution(measured, weights, modelled, blocks, statistic.bands, numbers), modelled


def _single_component(measured: PairStatistics, blocks: Blocks, plan: Plan) -> _Estimates:
    """The band powers of a pair whose only component is its hybrid too."""
    (name,) = measured.names
    decoupled = {name: _decouple(measured, name, blocks, plan.exact_lmax)}
    solution, modelled = _component_solution(measured, name, decoupled, blocks, plan.allows_single)
    return _Estimates(solution, modelled, {name: solution}, boost=1.0)


def _hybrid_and_components(
    measured: PairStatistics, blocks: Blocks, leaks: dict[str, Array], plan: Plan, tolerance: float
) -> _Estimates:
    """The band powers of a pair that has several components."""
    decoupled = {name: _decouple(measured, name, blocks, plan.exact_lmax) for name in measured.names}
    solved = measured.plan.solved
    reported = measured.plan.reported
    weights = _least_squares_hybrid(measured, decoupled, blocks, leaks, plan)
    unbiased, boost = weights.unbiased, weights.boost
    modelled = ScaledWeights.of(weights.modelled, blocks, plan.allows_single)
    del weights
    hybrid = _solution(measured, unbiased, modelled, blocks, solved, reported)

    components = {}
    better = {}
    for name, role in measured.roles.items():
        if role.reported.size:
            components[name], own_modelled = _component_solution(measured, name, decoupled, blocks, allows_single=True)
            rows = BetterRows.of(hybrid, components[name], own_modelled, tolerance)
            if role.may_replace_hybrid and rows.places.size:
                better[name] = rows
        if name != measured.names[0]:
            del decoupled[name]
    if not better:
        return _Estimates(hybrid, modelled, components, boost)

    sizes = {name: matrix.shape[1] for name, matrix in unbiased.items()}
    weights = lean_on_best(HybridWeights(unbiased, modelled.unscaled(sizes)), list(better.values()), blocks)
    del hybrid, unbiased
    modelled = ScaledWeights.of(weights.modelled, blocks, plan.allows_single)
    # The QML's own estimate leaves the bands above its range in its windows.
    has_qml_rows = any(measured.roles[name].has_fisher_matrix for name in better)
    nundone = min(measured.plan.qml_count, len(solved) - 1) if has_qml_rows else None
    hybrid = _solution(measured, weights.unbiased, modelled, blocks, solved, reported, nundone)
    return _Estimates(hybrid, modelled, components, boost)


def _convolved_solution(measured: PairStatistics, name: str, blocks: Blocks) -> Solution:
    """One component before deconvolution."""
    statistic = measured.statistics[name]
    role = measured.roles[name]
    rows, factors = measured.convolved_rows(name)
    response = measured.responses[name][as_slice(rows)]
    parts = submatrix(blocks[name, name], rows)
    if role.has_fisher_matrix:  # the factors of the others are 1, and they need no copy
        response = response * factors[:, None, None]
        parts = parts * np.outer(factors, factors)
    weights = np.zeros((len(rows), statistic.size))
    weights[np.arange(len(rows)), rows] = factors
    layout = measured.layout(statistic.bands, role.reported)
    return Solution(layout, {name: weights}, parts, Windows.from_matrix(response))


def _shares(measured: PairStatistics, hybrid: Solution) -> dict[str, Array]:
    """Each component's part in each band power of the hybrid: the diagonal of W_a R_a. They sum to 1."""
    columns = as_slice(_reported_rows(measured))
    return {
        name: np.einsum("ij,ji->i", weights, measured.band_response(name, measured.plan.solved)[:, columns])
        for name, weights in hybrid.weights.items()
    }


def _largest_leak(
    measured: PairStatistics, layout: Layout, shares: dict[str, Array], leaks: dict[str, Array], exact_lmax: int
) -> float:
    """The largest share of leaked power in any band of the hybrid whose covariance is analytic."""
    leak = np.zeros(len(layout))
    for name, component_leak in leaks.items():
        leak += component_leak[_reported_rows(measured)] * np.abs(shares[name])
    is_analytic = layout.bands.last[layout.band] > exact_lmax
    return float(leak[is_analytic].max(initial=0))


def solve_pair(
    analysis: Analysis, plan: Plan, moments: Moments, joint: JointCovariance, pair: Pair
) -> tuple[PairSolution, ScaledWeights]:
    """One pair's band powers, and the weights from which their covariance with other pairs follows.

    Every matrix here may have thousands of rows, so each is dropped once the later steps do not need it.
    """
    measured = PairStatistics.of(pair, plan, moments, analysis)
    nrows = max(statistic.size for statistic in measured.statistics.values())
    blocks = joint.of_pair(measured.names, pair, moments.nparts, matrix_precision(nrows, plan.map_dtype is np.float32))
    blocks = measured.as_between_two_maps(blocks)
    leaks = {name: _leaked_shares(measured, name, by_map) for name, by_map in moments.leaks.items()}

    if len(measured.names) == 1:
        hybrid, modelled, components, boost = _single_component(measured, blocks, plan)
        shares = {name: np.ones(len(hybrid.layout)) for name in components}
    else:
        tolerance = analysis.options.tolerance
        hybrid, modelled, components, boost = _hybrid_and_components(measured, blocks, leaks, plan, tolerance)
        blocks = {(name, name): blocks[name, name] for name in components}
        shares = _shares(measured, hybrid)

    convolved = {}
    for name in components:
        convolved[name] = _convolved_solution(measured, name, blocks)
        del blocks[name, name]
    leak = _largest_leak(measured, hybrid.layout, shares, leaks, plan.exact_lmax)
    return PairSolution(hybrid, components, convolved, shares, leak, boost, joint.strip_share(pair)), modelled


def combine_by_least_squares(
    analysis: Analysis, plan: Plan, moments: Moments, model: CovarianceModel, products: PixelProducts
) -> Combination:
    """The hybrid of equation 44 for each pair of channels, and the covariance over all pairs."""
    joint = joint_covariance(analysis, plan, moments, model, products)
    return combine_pairs(list(plan.pairs), lambda pair: solve_pair(analysis, plan, moments, joint, pair), joint)
