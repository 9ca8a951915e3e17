"""Roughly how long a precompute takes: counts of its main steps, at the speeds that this machine shows."""

import timeit

import numpy as np

from ..covariance.sampled import least_skies
from ..model.analysis import Analysis
from ..pcl.projection import FIRST_LMAX
from ..sphere.pixels.grids import healpix
from ..sphere.stokes import STOKES
from .engine import distinct_filters, patch_points
from .plan import Plan

_TRIAL_NSIDE, _TRIAL_LMAX, _TRIAL_ROWS = 256, 640, 600
_POLARISED_COST = 3.5  # of a spin-2 transform over a scalar one
_PURE_COST = 2.3  # of a purified transform over a plain one
_LEAST_RINGS = 0.2  # a transform over fewer of the rings gets no quicker
_RESPONSE_DRAWS = 20  # for each band and each of T, E and B
_BAND_COST = 20  # of a band whose couplings are integrals, in multipoles of a matrix
_SOLVER_TRANSFORMS = 80  # for a compensated weight: two in each step
_PROJECTION_TRANSFORMS = 100  # for the monopole and dipole, in each weight, pair and kind of spectrum that has T


def _transform_work(nside: int, lmax: int) -> float:
    """Legendre sums over the rings that resolve `lmax`, and Fourier transforms along all of them."""
    by_blocks = healpix(nside).goes_by_blocks(lmax)
    return (0.4 * lmax + 600 if by_blocks else min(4 * nside, 1.5 * lmax)) * lmax**2 + 100.0 * 12 * nside**2


def _speeds() -> tuple[float, float]:
    """Transform work, and floating-point operations, in a second."""
    grid, matrix = healpix(_TRIAL_NSIDE), np.ones((_TRIAL_ROWS, _TRIAL_ROWS))
    values = np.ones((1, grid.npix))
    transform = min(timeit.repeat(lambda: grid.to_alm(values, STOKES["T"], _TRIAL_LMAX), number=1, repeat=3))
    product = min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=3))
    return _transform_work(_TRIAL_NSIDE, _TRIAL_LMAX) / transform, 2 * _TRIAL_ROWS**3 / product


def _sampled_seconds(analysis: Analysis, plan: Plan, cost: float) -> float:
    """With the fewest skies, and with transforms of this `cost` over the rings that the patch has."""
    survey, (transforms, operations), skies = analysis.survey, _speeds(), least_skies(analysis)
    theta = survey[0].grid.rings["theta"]
    cost *= max(min(2 * len(theta) * np.median(np.abs(np.diff(theta, append=0))) / np.pi, 1), _LEAST_RINGS)
    short, sky = (_transform_work(survey.max_nside, lmax) for lmax in (plan.lmax, plan.signal_lmax))
    weights = sum(_PURE_COST if choice.purify else 1 for choice in plan.weights.values())
    strip = _transform_work(plan.exact_lmax, 2 * plan.exact_lmax) * bool(plan.qml_bands)
    rows = survey.most_rows * patch_points(survey, plan.exact_lmax) * bool(plan.qml_bands)
    drawn = (
        plan.qml_bands if not any(one.filtering for one in survey) else {p: own.solved for p, own in plan.pairs.items()}
    )
    draws = 2 * skies + _RESPONSE_DRAWS * survey.most_rows * max(map(len, drawn.values()), default=0)
    work = draws * len(survey) * (sky + weights * short + strip) + 2 * rows * distinct_filters(survey) * strip
    products = len(survey) ** 2 * survey.most_rows**2 * (len(plan.weights) + 1) * plan.lmax**2
    return float(cost * work / transforms + (400 * skies * products + rows**3) / operations)


def seconds_needed(analysis: Analysis, plan: Plan) -> tuple[float, float]:
    """For the precompute without probes, and for each probe."""
    cost = sum(_POLARISED_COST if spin else 1 for spin, _ in analysis.survey.stokes.spins)
    if plan.is_sampled:
        return _sampled_seconds(analysis, plan, cost), 0.0
    survey, count, (transforms, operations) = analysis.survey, len(plan.weights), _speeds()
    short, long = (_transform_work(survey.max_nside, lmax) for lmax in (plan.lmax, plan.weight_lmax))
    sky = _transform_work(max(one.fine_nside or one.nside for one in survey), plan.signal_lmax)
    probe = cost * (2 * count * len(survey) * short + 4 * len(analysis.fiducial.channels) * sky) * bool(count)

    weights = count * len(survey.distinct_masks)
    by_pair = {pair: survey.kinds(pair) for pair in plan.pairs}
    rows = [len(by_pair[pair]) * len(own.solved) for pair, own in plan.pairs.items()]
    basis, nmaps = survey.most_rows * (plan.exact_lmax + 1) ** 2, len(survey)
    exact = 4 * nmaps * basis**3 * bool(plan.qml_bands) + 1.2e4 * (weights + nmaps) * nmaps * basis**2
    dense = 4.5 * count**3 * sum(size**3 for size in rows) / survey.most_rows**2 + 2 * sum(rows) ** 3
    kinds = [kind for own in by_pair.values() for kind in own]
    coupling = plan.lmax**2 * (30 * cost * weights**2 * min(plan.lmax, 1000) + 9e3 * (count * len(kinds)) ** 2)
    coupling *= min(_BAND_COST * max(len(own.solved) for own in plan.pairs.values()) / plan.lmax, 1)
    solved = len(survey.distinct_masks) * sum(choice.kind == "compensated" for choice in plan.weights.values())
    setup = weights * long / 2 + (weights * (weights + 2) + _SOLVER_TRANSFORMS * solved) * short
    projected = count * sum("t" in kind for kind in kinds)
    followed = _transform_work(min(survey.max_nside, FIRST_LMAX), min(plan.lmax, 2 * FIRST_LMAX))
    setup += _PROJECTION_TRANSFORMS * projected * followed
    return setup / transforms + (exact + dense + coupling) / operations, probe / transforms
