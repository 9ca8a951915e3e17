"""The means and the joint covariance of all the statistics: exact at low multipoles, analytic above."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product

import numpy as np

from ..arrays import Array, safe_ratio
from ..hybrid.plan import Plan
from ..model.analysis import Analysis
from ..model.survey import Survey
from ..pcl.projection import projection_reach, projection_terms
from ..pcl.response import Coupling, couple, pcl_statistic
from ..pcl.weights import weight_maps
from ..qml.filter import qml_statistic
from ..qml.tail import full_response, tail_noise_bias
from ..quadratic.statistic import Statistic, build_view
from ..runtime import track
from ..sphere.products import PixelProducts
from .analytic import AnalyticCovariance, leaked_share, white_sources
from .exact import PARTS, Moments, exact_moments


@dataclass(frozen=True, eq=False)
class Joint:
    """<q_a> = response[a] C + bias[a], and the covariance of q_a with q_b. The QML, if any, is last."""

    statistics: list[Statistic]
    surveys: list[Survey]  # the maps that each reads
    responses: list[Array]  # (rows, nspectra, l)
    biases: list[Array]
    blocks: dict[tuple[int, int], Array]  # for a <= b, (part, rows of a, rows of b)
    leaks: list[Array]  # for each PCL statistic, `leaked_share` as (l, nfields)
    qml_gains: Array | None  # see `Moments`


def _pcl_means(analysis: Analysis, plan: Plan, products: PixelProducts) -> tuple[list[Statistic], list[Coupling]]:
    survey, statistics, couplings = analysis.survey, [], []
    lmax, signal_lmax = plan.solved.lmax, plan.signal_lmax
    for choice in track(plan.weights, "Coupling matrices"):
        weights = weight_maps(choice, survey)
        for weight in weights:  # the longest transform first, so that the shorter ones come from it
            products.of([weight], plan.weight_lmax)
        view = build_view(survey, weights, max(lmax, plan.reach, projection_reach(survey, signal_lmax)), products)
        statistic = pcl_statistic(str(choice.name), survey, view, plan.solved, analysis.fiducial, analysis.auto_spectra)
        coupling = couple(statistic, survey, analysis.fiducial, signal_lmax, plan.weight_lmax, products)
        response, bias = projection_terms(statistic, survey, analysis.fiducial, signal_lmax, products)
        coupling.response[:, :, : response.shape[2]] += response
        coupling.response[:, :, :2] = 0
        statistics.append(statistic)
        couplings.append(replace(coupling, noise_bias=coupling.noise_bias + bias))
    return statistics, couplings


def _patch_response(response: Array, statistic: Statistic, moments: Moments) -> None:
    """Put in the exact response for the bands that lie wholly in the exact range."""
    _, length, _, reach = moments.response.shape
    count = len(statistic.bands.within(None, length - 1))
    for s in range(len(moments.response)):
        exact = statistic.bin(s, moments.response[s])[:count]
        response[statistic.block(s)][:count, :, 2:reach] = exact[:, :, 2:]


def _binned(values: Array, left: Statistic, s: int, right: Statistic, t: int) -> Array:
    """(part, l, l') as (part, band, band')."""
    return right.bin(t, left.bin(s, values, axis=1), axis=2)


def _exact_block(left: Statistic, right: Statistic, exact: Array, nparts: int) -> Array:
    """A block that involves the QML. Its correlation with PCL above the exact range is neglected."""
    out = np.zeros((nparts, left.size, right.size))
    for s, t in product(range(len(left.pairs)), repeat=2):
        values = _binned(exact[:nparts, s, :, t], left, s, right, t)
        out[:, left.block(s), right.block(t)][:, : values.shape[1]] = values
    return out


def _patched_block(
    model: AnalyticCovariance,
    left: Statistic,
    right: Statistic,
    exact: Array | None,
    scales: tuple[Array, Array],
    nparts: int,
) -> Array:
    """The analytic block with the exact one in its corner. The strips beside that corner are scaled to its diagonal."""
    out = np.empty((nparts, left.size, right.size))
    for s, t in product(range(len(left.pairs)), repeat=2):
        if left is right and s > t:
            out[:, left.block(s), left.block(t)] = out[:, left.block(t), left.block(s)].swapaxes(1, 2)
            continue
        values = model.block(s, t, nparts)
        values[:, : scales[0].shape[1]] *= scales[0][s][:, None]
        values[:, :, : scales[1].shape[1]] *= scales[1][t]
        if exact is not None:
            values[:, : exact.shape[2], : exact.shape[4]] = exact[:nparts, s, :, t]
        out[:, left.block(s), right.block(t)] = _binned(values, left, s, right, t)
    return out


def _strip_scale(model: AnalyticCovariance, exact: Array | None, nspectra: int) -> Array:
    """The exact standard deviations over the analytic ones, (nspectra, l)."""
    if exact is None:
        return np.ones((nspectra, 0))
    variances = np.einsum("pslsl->sl", exact).clip(0)
    analytic = [model.variance(s, variances.shape[1]) for s in range(nspectra)]
    return np.sqrt(safe_ratio(variances, np.array(analytic))).clip(0, 1)


def joint_moments(analysis: Analysis, plan: Plan) -> Joint:
    """Build every statistic, with its mean and all cross-covariances."""
    products, fiducial = PixelProducts(), analysis.fiducial
    statistics, couplings = _pcl_means(analysis, plan, products)
    surveys = [analysis.survey] * len(statistics)
    responses, biases = [c.response for c in couplings], [c.noise_bias for c in couplings]
    sizes = {"reach": plan.reach, "signal_lmax": plan.signal_lmax}
    if plan.qml_bands is not None:
        surveys.append(analysis.surveys[-1])
        qml = qml_statistic(
            surveys[-1],
            plan.qml_bands,
            fiducial,
            basis_lmax=plan.exact_lmax,
            auto_spectra=analysis.auto_spectra,
            products=products,
            **sizes,
        )
        statistics.append(replace(qml, low_resolution=analysis.low_resolution is not None))
    low = [a for a in range(len(statistics)) if a == len(couplings) or plan.is_exact(plan.weights[a])]
    moments, corners = exact_moments(
        [statistics[a] for a in low],
        [surveys[a] for a in low],
        fiducial,
        exact_lmax=plan.exact_lmax,
        products=products,
        **sizes,
    )
    exact = {(low[a], low[b]): corner for (a, b), corner in corners.items()}
    for a, own in zip(low, moments, strict=True):
        if a < len(couplings):
            _patch_response(responses[a], statistics[a], own)
        else:
            responses.append(full_response(own, statistics[a], surveys[a], fiducial, plan.signal_lmax, products))
            bias = np.concatenate([statistics[a].bin(s, row) for s, row in enumerate(own.noise_bias)])
            biases.append(bias + tail_noise_bias(statistics[a], surveys[a], plan.reach))

    nparts = 1 if all(c.noise.is_zero for s in surveys for c in s.channels) else len(PARTS)
    sources = white_sources(analysis.survey, couplings) if couplings else []
    pairs = sorted(combinations_with_replacement(range(len(statistics)), 2), key=lambda pair: pair[0] != pair[1])
    blocks, scales = {}, {}
    for a, b in track(pairs, "Analytic covariance"):
        left, right = statistics[a], statistics[b]
        if b < len(couplings):
            model = AnalyticCovariance(left, right, (sources[a], sources[b]), products)
            if a == b:
                scales[a] = _strip_scale(model, exact.get((a, a)), len(left.pairs))
            blocks[a, b] = _patched_block(model, left, right, exact.get((a, b)), (scales[a], scales[b]), nparts)
        elif (a, b) in exact:
            blocks[a, b] = _exact_block(left, right, exact[a, b], nparts)
        else:
            blocks[a, b] = np.zeros((nparts, left.size, right.size))
    leaks = [leaked_share(analysis.survey, c, fiducial) for c in couplings]
    return Joint(
        statistics, surveys, responses, biases, blocks, leaks, None if plan.qml_bands is None else moments[-1].gains
    )
