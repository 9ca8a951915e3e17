"""Roughly how long a precompute takes: counts of its main steps, at the speeds that this machine shows.

Transforms are counted in the units of `_transform_work`, and all else in floating-point operations.
"""

import timeit
from typing import NamedTuple

import numpy as np

from ..covariance.sampled import least_simulations
from ..model.analysis import Analysis
from ..model.field import ObservedMap
from ..model.survey import Survey
from ..pcl.projection import FIRST_LMAX
from ..sphere.pixels.grids import PixelGrid, healpix
from ..sphere.stokes import STOKES
from .engine import patch_points, qml_filter_count
from .masks import largest_mask
from .memory import band_power_counts
from .plan import Plan

# The transform and the matrix product that are timed.
_TRIAL_NSIDE = 256
_TRIAL_LMAX = 640
_TRIAL_ROWS = 600

_POLARISED_COST = 3.5  # of a spin-2 transform over a scalar one
_PURE_COST = 2.3  # of a purified transform over a plain one
_LEAST_RINGS = 0.2  # a transform over a smaller share of the rings gets no quicker
_RESPONSE_DRAWS = 20  # for each band and each of T, E and B
_BAND_COST = 20  # of a band whose couplings are integrals, in multipoles of a matrix
_SOLVER_TRANSFORMS = 80  # for a compensated weight: two in each step
_PROJECTION_TRANSFORMS = 100  # for the monopole and dipole, in each weight, pair and kind of spectrum that has T


class _Speeds(NamedTuple):
    """What this machine does in a second."""

    transform_work: float
    operations: float


def _transform_work(nside: int, lmax: int) -> float:
    """The work of a scalar transform: Legendre sums on the rings that resolve `lmax`, and FFTs along all rings."""
    nrings = 0.4 * lmax + 600 if healpix(nside).goes_by_blocks(lmax) else min(4 * nside, 1.5 * lmax)
    return nrings * lmax**2 + 100.0 * 12 * nside**2


def _measure_speeds() -> _Speeds:
    grid = healpix(_TRIAL_NSIDE)
    values = np.ones((1, grid.npix))
    matrix = np.ones((_TRIAL_ROWS, _TRIAL_ROWS))
    transform_time = min(timeit.repeat(lambda: grid.to_alm(values, STOKES["T"], _TRIAL_LMAX), number=1, repeat=3))
    product_time = min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=3))
    return _Speeds(_transform_work(_TRIAL_NSIDE, _TRIAL_LMAX) / transform_time, 2 * _TRIAL_ROWS**3 / product_time)


def _spin_cost(maps: Survey | ObservedMap) -> float:
    """The cost of transforming all the fields, over that of one scalar field."""
    return sum(_POLARISED_COST if spin else 1 for spin, _ in maps.stokes.spins)


def _ring_share(grid: PixelGrid) -> float:
    """The cost of a transform on the rings that a patch keeps, over that on the whole sphere."""
    theta = grid.rings["theta"]
    covered_angle = len(theta) * np.median(np.abs(np.diff(theta, append=0)))
    return float(np.clip(2 * covered_angle / np.pi, _LEAST_RINGS, 1))


def _sampled_seconds(analysis: Analysis, plan: Plan, speeds: _Speeds) -> float:
    """The time of a precompute whose covariance comes from the fewest simulations."""
    survey = analysis.survey
    nsimulations = least_simulations(analysis)
    has_patch_qml = plan.has_patch_qml and bool(plan.qml_bands)
    drawn_bands = list(plan.qml_bands.values()) if has_patch_qml else []
    if any(observed.filtering for observed in survey):
        drawn_bands = [pair_plan.solved for pair_plan in plan.pairs.values()]
    ndraws = 2 * nsimulations + _RESPONSE_DRAWS * survey.most_rows * max(map(len, drawn_bands), default=0)
    weight_cost = sum(_PURE_COST if choice.purify else 1 for choice in plan.weights.values())

    qml_transform = 0.0
    qml_rows = 0
    if has_patch_qml:
        qml_transform = _transform_work(plan.exact_lmax, 2 * plan.exact_lmax)
        qml_rows = survey.most_rows * patch_points(survey, plan.exact_lmax)
    qml_filter_work = 2 * qml_rows * qml_transform * qml_filter_count(survey)
    work = _spin_cost(survey) * _ring_share(largest_mask(survey).grid) * qml_filter_work
    for observed in survey:
        nside = observed.grid.nside
        draw = _transform_work(nside, plan.signal_lmax) + weight_cost * _transform_work(nside, plan.lmax)
        work += _spin_cost(observed) * _ring_share(observed.grid) * ndraws * (draw + qml_transform)

    products_per_pair = (len(survey) * survey.most_rows * plan.lmax) ** 2 * (len(plan.weights) + 1)
    operations = 400 * nsimulations * products_per_pair + qml_rows**3 + _exact_operations(survey, plan)
    return work / speeds.transform_work + operations / speeds.operations


def _probe_work(analysis: Analysis, plan: Plan) -> float:
    """The transforms of one probe: two of each map for each weight, and four of each channel's sky."""
    if not plan.weights:
        return 0.0
    work = 0.0
    for channel in range(len(analysis.fiducial.channels)):
        splits = analysis.survey.of([channel])
        filtering = sum(_transform_work(observed.grid.nside, plan.lmax) for observed in splits)
        sky_nside = max(observed.fine_nside or observed.grid.nside for observed in splits)
        sky = _transform_work(sky_nside, plan.probed_lmax)
        work += _spin_cost(splits) * (2 * len(plan.weights) * filtering + 4 * sky)
    return work


def _weight_work(survey: Survey, plan: Plan) -> float:
    """The transforms that make the weights, their spectra and products, and the effect of the removed modes."""
    masks = survey.distinct_masks
    nweights = len(plan.weights)
    ncompensated = sum(choice.kind == "compensated" for choice in plan.weights.values())
    short_transforms = nweights * (nweights * len(masks) + 2) + _SOLVER_TRANSFORMS * ncompensated
    work = 0.0
    for mask in masks:
        work += nweights * _transform_work(mask.grid.nside, plan.weight_lmax) / 2
        work += short_transforms * _transform_work(mask.grid.nside, plan.lmax)

    nspectra_with_t = sum("t" in kind for pair in plan.pairs for kind in survey.kinds(pair))
    projection = _transform_work(min(survey.max_nside, FIRST_LMAX), min(plan.lmax, 2 * FIRST_LMAX))
    return work + _PROJECTION_TRANSFORMS * nweights * nspectra_with_t * projection


def _exact_operations(survey: Survey, plan: Plan) -> float:
    """The operations of the exact covariance, and of the QML's filters that go with it."""
    if not plan.exact_components:
        return 0.0
    nmaps = len(survey)
    nweight_maps = len(plan.exact_weights) * len(survey.distinct_masks)
    nmodes = survey.most_rows * (plan.exact_lmax + 1) ** 2
    inversions = 4 * nmaps * nmodes**3 if plan.qml_bands else 0
    return 1.2e4 * (nweight_maps + nmaps) * nmaps * nmodes**2 + inversions


def _matrix_operations(survey: Survey, plan: Plan) -> float:
    """The operations of the exact covariance, of the coupling and Xi matrices, and of the combination."""
    nweights = len(plan.weights)
    nweight_maps = nweights * len(survey.distinct_masks)
    nspectra = sum(len(survey.kinds(pair)) for pair in plan.pairs)
    per_element = 30 * _spin_cost(survey) * nweight_maps**2 * min(plan.lmax, 1000) + 9e3 * (nweights * nspectra) ** 2
    nbands = max(len(pair_plan.solved) for pair_plan in plan.pairs.values())
    coupling = per_element * plan.lmax * min(_BAND_COST * nbands, plan.lmax)

    counts = band_power_counts(survey, plan)
    combination = 4.5 * nweights**3 * sum(count**3 for count in counts) / survey.most_rows**2 + 2 * sum(counts) ** 3
    return _exact_operations(survey, plan) + coupling + combination


def seconds_needed(analysis: Analysis, plan: Plan) -> tuple[float, float]:
    """The time of a precompute without its probes, and the time of each probe."""
    speeds = _measure_speeds()
    if plan.is_sampled:
        return _sampled_seconds(analysis, plan, speeds), 0.0
    transform_seconds = _weight_work(analysis.survey, plan) / speeds.transform_work
    matrix_seconds = _matrix_operations(analysis.survey, plan) / speeds.operations
    return transform_seconds + matrix_seconds, _probe_work(analysis, plan) / speeds.transform_work
