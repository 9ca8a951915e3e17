"""From the joint moments to band powers: each component's, and the hybrid's."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, as_slice, safe_ratio
from ..covariance.joint import Joint
from ..covariance.probes import Prober
from ..model.analysis import Analysis
from ..model.bands import Bands
from ..sphere.stokes import Stokes
from .combination import LEAK_PENALTY, SHRINKAGE, Member, band_response, deconvolution, hybrid_weights, propagate
from .plan import PROBES, Plan, weight_range
from .windows import Windows

SAFE_LEAK, _HEAVY_LEAK = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class Solution:
    """Band powers as sum_a weights[a] (q_a - bias_a)."""

    bands: Bands
    weights: dict[int, Array]
    parts: Array  # of the covariance, (1 or 3, rows, rows)
    windows: Windows
    probed: bool = False
    leak: float = 0.0  # the largest share of leaked power where the covariance is analytic


def _rows(count: int, numbers: Array, nspectra: int) -> Array:
    """The rows of some of `count` bands, for every spectrum."""
    return np.add.outer(count * np.arange(nspectra), numbers).ravel()


def _windows(weights: dict[int, Array], joint: Joint, solved: Bands, numbers: Array) -> Windows:
    """W R. The weights undo the response to each solved band, so single multipoles need no product."""
    _, nspectra, length = joint.responses[0].shape
    single = np.flatnonzero(solved.first == solved.last)
    single = single[single < len(solved) - 1]  # the last band stands for all that lies above it too
    dense = np.setdiff1d(np.arange(2, length), solved.first[single])
    unit = np.flatnonzero(np.isin(numbers, single))
    matrix = sum(w @ joint.responses[a][:, :, dense].reshape(w.shape[1], -1) for a, w in weights.items())
    columns = _rows(length, solved.first[numbers[unit]], nspectra), _rows(length, dense, nspectra)
    return Windows(nspectra, length - 1, _rows(len(numbers), unit, nspectra), *columns, np.asarray(matrix))


def _solution(
    weights: dict[int, Array], model: dict[int, Array], joint: Joint, solved: Bands, numbers: Array
) -> Solution:
    """`model` holds the weights that undo the trusted response, which is the one that suits the covariance."""
    windows = _windows(weights, joint, solved, numbers)
    return Solution(solved.select(numbers), weights, propagate(model, joint.blocks), windows)


def _by_row(values: Array, fields: Stokes, bands: Bands) -> Array:
    """A quantity given as (l, nfields), averaged over each band and over the two fields of each spectrum."""
    means = bands.total(values) / np.diff(bands.edges)[:, None]
    return np.concatenate([means[:, fields.pair(name)].mean(axis=1) for name in fields.spectra])


def _trusted(response: Array, sigma: Array, plan: Plan) -> Array:
    """The response without the leakage from much stronger bands, in the rows whose covariance is analytic.

    Leaked power scatters with the band that it comes from, and deconvolution removes that scatter.
    The analytic covariance leaves it out from the start. With the full response, the weights would
    take the leak for a second measurement, and the errors would count its removal as added noise.
    """
    nspectra = len(sigma) // len(plan.solved)
    power = sigma * np.sqrt(np.tile(plan.solved.modes, nspectra))
    share = np.minimum(1.4 * power[:, None] / power, 1) ** 2
    share[np.tile(plan.solved.centres, nspectra) <= plan.exact_lmax] = 1
    return np.asarray(np.multiply(share, response, out=share))


def _pcl_member(analysis: Analysis, plan: Plan, joint: Joint, a: int, response: Array, trusted: Array) -> Member:
    statistic = joint.statistics[a]
    rows = statistic.rows(weight_range(plan, plan.weights[a], analysis.low_resolution is not None))
    ell = np.tile(plan.solved.centres, len(statistic.pairs))[rows]
    leak = _by_row(joint.leaks[a], statistic.fields, plan.solved)[rows]
    analytic = np.clip((ell - plan.exact_lmax) / 12 + 1, 0, 1) * (plan.solved.lmax > plan.exact_lmax)
    return Member(rows, response[rows], trusted[rows], SHRINKAGE + LEAK_PENALTY * analytic * leak**2, ell)


def _probed(solution: Solution, analysis: Analysis, plan: Plan, joint: Joint, count: int, label: str) -> Solution:
    """The solution with its covariance calibrated by this many probes."""
    first = len(solution.bands.within(None, plan.exact_lmax - 16))
    if not count or solution.bands.lmax <= plan.exact_lmax - 16 or plan.solved.lmax <= plan.exact_lmax:
        return solution
    prober = Prober(joint.statistics, joint.surveys, analysis.fiducial, plan.signal_lmax)
    change = prober.correction(solution.weights, solution.parts.sum(axis=0), solution.bands, first, count, label)
    return replace(solution, parts=change @ solution.parts @ change.T, probed=True)


def solve(analysis: Analysis, plan: Plan, joint: Joint) -> tuple[Solution, dict[int, Solution], list[Array]]:
    """The hybrid; each statistic deconvolved alone (equations PCL10 and ML5); and each one's share of the hybrid."""
    fields, fiducial = analysis.survey.fields, analysis.fiducial
    reported = _rows(len(plan.solved), plan.reported, len(fields.spectra))
    members, components = [], {}
    for a, statistic in enumerate(joint.statistics):
        response = band_response(joint.responses[a], statistic.bands, fields, fiducial)
        sigma = np.sqrt(joint.blocks[a, a].diagonal(0, 1, 2).sum(axis=0))
        inverse = model = deconvolution(response, sigma)
        if a < len(plan.weights):
            trusted = _trusted(response, sigma, plan)
            model = deconvolution(trusted, sigma, rough=True)
        if len(joint.statistics) == 1:
            numbers = plan.reported
        elif a < len(plan.weights):
            members.append(_pcl_member(analysis, plan, joint, a, response, trusted))
            numbers = plan.reported
        else:
            count = len(plan.solved) if plan.solved is plan.qml_bands else plan.qml_count
            own = inverse[statistic.rows(np.arange(count))]
            ell = np.tile(statistic.bands.centres[:count], len(fields.spectra))
            response = own @ band_response(joint.responses[a], plan.solved, fields, fiducial)
            members.append(Member(own, response, response, np.zeros(len(own)), ell))
            numbers = plan.qml_reported
        if numbers.size:
            rows = as_slice(statistic.rows(numbers))
            components[a] = _solution({a: inverse[rows]}, {a: model[rows]}, joint, statistic.bands, numbers)
    if not members:
        hybrid, shares = components[0], [np.ones(len(reported))]
    else:
        weights, models = hybrid_weights(members, joint.blocks, reported, plan.exact_lmax)
        hybrid = _solution(weights, models, joint, plan.solved, plan.reported)
        shares = [
            np.einsum("ij,ji->i", w, band_response(joint.responses[a], plan.solved, fields, fiducial)[:, reported])
            for a, w in weights.items()
        ]
    if plan.weights:
        leaks = np.array([_by_row(leak, fields, plan.solved)[reported] for leak in joint.leaks])
        above = np.tile(hybrid.bands.last, len(fields.spectra)) > plan.exact_lmax
        leak = float((leaks * np.abs(shares[: len(leaks)])).sum(axis=0)[above].max(initial=0))
        count = PROBES * (leak > SAFE_LEAK) if plan.probes is None else plan.probes
        more = 4 if leak > _HEAVY_LEAK and analysis.probes is None and analysis.survey.nside <= 128 else 1
        hybrid = _probed(replace(hybrid, leak=leak), analysis, plan, joint, more * count, "Calibrating the covariance")
        for a, choice in enumerate(plan.weights):
            label = f"Calibrating the covariance: {choice.name}"
            components[a] = hybrid if not members else _probed(components[a], analysis, plan, joint, count // 2, label)
    return hybrid, components, shares


def convolved(joint: Joint, plan: Plan, a: int) -> Solution | None:
    """One statistic before deconvolution: the pseudo-C_l of equation PCL6, or the QML's equation ML3."""
    statistic = joint.statistics[a]
    numbers = plan.reported if a < len(plan.weights) else plan.qml_reported
    if not numbers.size:
        return None
    rows = statistic.rows(numbers)
    index = as_slice(rows)
    response, scale = joint.responses[a][index], np.ones(len(rows))
    if a == len(plan.weights):
        scale = safe_ratio(
            scale, np.einsum("sbsl->sb", response.reshape(len(statistic.pairs), -1, *response.shape[1:])).ravel()
        )
    weights = np.zeros((len(rows), statistic.size))
    weights[np.arange(len(rows)), rows] = scale
    parts = joint.blocks[a, a][:, index][:, :, index]
    if a == len(plan.weights):
        parts, response = parts * np.outer(scale, scale), response * scale[:, None, None]
    return Solution(statistic.bands.select(numbers), {a: weights}, parts, Windows.from_matrix(response))
