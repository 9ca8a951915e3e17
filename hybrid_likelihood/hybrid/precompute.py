"""The precompute step: all that does not depend on the sky's values."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized, submatrix
from ..errors import AnalysisWarning, InputError
from ..model.analysis import Analysis
from ..model.channels import Pair
from ..runtime import track
from .between_pairs import full_covariance, join_repair, joint_layout, pair_rows
from .calibration import Calibrator, probe_counts, with_covariance
from .estimators import PairFinisher
from .memory import check_memory
from .moments import Moments, find_moments
from .notes import validity_notes
from .operators import Operators
from .plan import Plan, make_plan
from .solution import PairSolution, PairSolver

if TYPE_CHECKING:
    from ..config.experiment import Experiment

Solutions = dict[Pair, PairSolution]


def precompute(experiment: "Experiment") -> Operators:
    """Build the QML filter, the coupling matrices, the joint covariance and the hybrid's weights."""
    metadata = {"settings": experiment.settings, "fingerprints": experiment.fingerprints}
    try:
        operators = build_operators(experiment.analysis, metadata)
        _require_positive_definite(operators.expected.covariance)
    except np.linalg.LinAlgError:
        causes = "some bands hold neither signal nor noise, or the mask cannot tell them apart"
        causes += ", or two channels are the same but for too little noise" if len(experiment.channels) > 1 else ""
        raise InputError(
            f"The band powers' covariance is singular: {causes}. State the maps' noise, or use wider 'bins' or a "
            "lower 'lmax'."
        ) from None
    for note in operators.metadata["notes"]:
        warnings.warn(note, AnalysisWarning, stacklevel=2)
    return operators


def _require_positive_definite(covariance: Array) -> None:
    root = scipy.linalg.cholesky(correlation(covariance).T, overwrite_a=True, check_finite=False)
    if not np.isfinite(root.diagonal()).all():
        raise np.linalg.LinAlgError


def _solve(analysis: Analysis, plan: Plan, moments: Moments) -> tuple[Solutions, Array]:
    """Each pair's hybrid, from that pair's statistics alone; and the covariance over all pairs."""
    solutions, weights = {}, {}
    for pair in track(list(plan.pairs), "Combining the estimators"):
        solver = PairSolver(plan, moments, pair, analysis.fiducial.of(pair), analysis.low_resolution is not None)
        solutions[pair], weights[pair] = solver.solve()
    return solutions, full_covariance({p: s.hybrid for p, s in solutions.items()}, weights, moments.covariance)


def _calibrate(
    calibrator: Calibrator, solutions: Solutions, covariance: Array
) -> tuple[Solutions, Array, dict[str, Any]]:
    """The solutions and their covariance after any repair and any probes, and the record of both."""
    analysis, hybrids = calibrator.analysis, {pair: one.hybrid for pair, one in solutions.items()}
    layout, leak = joint_layout(hybrids), max(one.leak for one in solutions.values())
    needed, repair = calibrator.is_needed(layout), np.zeros(1)
    count, each = probe_counts(analysis.survey, analysis.options, len(hybrids), leak) if needed else (0, 0)
    if needed and len(hybrids) > 1:
        repair = join_repair(covariance, layout, calibrator.plan.exact_lmax)
        covariance[np.diag_indices(len(covariance))] *= 1 + repair
    if count:
        covariance = calibrator.hybrid(hybrids, covariance, count)
        solutions = {
            pair: replace(solutions[pair], hybrid=one) for pair, one in with_covariance(hybrids, covariance).items()
        }
    solutions = {
        pair: replace(one, components=calibrator.components(pair, one, each)) for pair, one in solutions.items()
    }
    return solutions, covariance, {"probes": count, "repair": float(repair.max())}


def _description(analysis: Analysis, plan: Plan, solutions: Solutions, probed: bool) -> dict[str, Any]:
    survey, channels = analysis.survey, analysis.fiducial.channels
    lmax = max(one.hybrid.layout.bands.lmax for one in solutions.values())
    leak = max(one.leak for one in solutions.values())
    return {
        "nside": survey.nside,
        "fsky": min(float(np.count_nonzero(one.masks[-1]) / survey.grid.npix) for one in survey),
        "splits": {name: len(survey.splits(c)) for c, name in enumerate(channels)},
        "qml_lmax": plan.qml_lmax,
        "exact_lmax": plan.exact_lmax,
        "notes": validity_notes(survey, analysis.options, plan, lmax=lmax, leak=leak, probed=probed),
    }


def build_operators(analysis: Analysis, metadata: dict[str, Any]) -> Operators:
    """`precompute`, for an analysis that is already in memory."""
    plan = make_plan(analysis)
    check_memory(analysis, plan)
    moments = find_moments(analysis, plan)
    solutions, covariance = _solve(analysis, plan, moments)
    moments.covariance.release()
    solutions, covariance, record = _calibrate(Calibrator(analysis, plan, moments), solutions, covariance)
    metadata = {**metadata, **_description(analysis, plan, solutions, bool(record["probes"])), **record}

    pairs, kept = {}, []
    for pair, rows in pair_rows({pair: one.hybrid for pair, one in solutions.items()}).items():
        finisher = PairFinisher(pair, plan.pairs[pair], moments, analysis.fiducial, plan.ranges, metadata)
        pairs[pair], own = finisher.finish(solutions.pop(pair))
        kept.append(rows.start + own)
    fiducial = {name: resized(cl, plan.signal_lmax + 1) for name, cl in analysis.fiducial.theory.items()}
    covariance = submatrix(covariance, np.concatenate(kept))
    return Operators.of(tuple(moments.components.values()), pairs, analysis.fiducial.channels, covariance, fiducial)
