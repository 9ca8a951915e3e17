"""The precompute step: all that does not depend on the sky's values."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized
from ..covariance.joint import Joint, joint_moments
from ..errors import AnalysisWarning, InputError
from ..model.analysis import Analysis
from ..runtime import report
from ..sphere import alm as harmonic
from .estimate import Estimate
from .memory import check_memory
from .offsets import offsets, qml_b_mode_total
from .operators import LinearEstimator, Operators
from .plan import Plan, make_plan
from .solution import SAFE_LEAK, Solution, convolved, solve

if TYPE_CHECKING:
    from ..config.experiment import Experiment

_MOST_LEAK = 0.9


def precompute(experiment: "Experiment") -> Operators:
    """Build the QML filter, the coupling matrices, the joint covariance and the hybrid's weights."""
    metadata = {"settings": experiment.settings, "fingerprints": experiment.fingerprints}
    try:
        operators = build_operators(experiment.analysis, metadata)
        root = scipy.linalg.cholesky(correlation(operators.expected.covariance).T, overwrite_a=True, check_finite=False)
        if not np.isfinite(root.diagonal()).all():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise InputError(
            "The band powers' covariance is singular: some bands hold neither signal nor noise, or the mask "
            "cannot tell "
            "them apart. State the maps' noise, or use wider 'bins' or a lower 'lmax'."
        ) from None
    for note in operators.metadata["notes"]:
        warnings.warn(note, AnalysisWarning, stacklevel=2)
    return operators


def _low_bb_total(analysis: Analysis, plan: Plan, joint: Joint) -> Array:
    """C_b + N_b of BB in the reported bands that the QML covers."""
    if joint.qml_gains is None or "bb" not in analysis.fiducial:
        return np.zeros(0)
    qml = joint.statistics[-1]
    signal = qml.bands.total(analysis.fiducial["bb"]) / np.diff(qml.bands.edges)
    return qml_b_mode_total(qml, joint.responses[-1], joint.qml_gains, signal)[plan.qml_reported]


def _estimator(solution: Solution, analysis: Analysis, metadata: dict[str, Any], low_bb: Array) -> LinearEstimator:
    fields, parts, length = analysis.survey.fields, solution.parts, solution.windows.lmax + 1
    fiducial = {name: resized(analysis.fiducial[name], length) for name in fields.spectra if name in analysis.fiducial}
    noisy = len(parts) > 1
    blank = Estimate(
        fields=fields.name,
        edges=solution.bands.edges,
        cl=dict.fromkeys(fields.spectra, np.zeros(len(solution.bands))),
        covariance=parts.sum(axis=0),
        signal_covariance=parts[0] if noisy else None,
        noise_covariance=parts[2] if noisy else None,
        windows=solution.windows,
        fiducial=fiducial,
        offset={},
        metadata=metadata,
    )
    expected = replace(blank, cl=blank.predict(fiducial))
    if len(low_bb):  # a flat spectrum, as a band in which D_l is flat measures it
        low_bb = (
            low_bb
            * blank.predict({name: np.full(length, float(name == "bb")) for name in fiducial})["bb"][: len(low_bb)]
        )
    return LinearEstimator(solution.weights, replace(expected, offset=offsets(expected.cl, parts, low_bb)))


def _notes(analysis: Analysis, plan: Plan, hybrid: Solution) -> list[str]:
    """Where the settings leave the ground that the validation covers."""
    notes = []
    if plan.qml_bands is None and analysis.qml:
        notes.append(f"The first band ends at l = {plan.solved.last[0]}, past the QML's range, so the QML is not used.")
    if hybrid.bands.lmax > 2.5 * analysis.survey.nside:
        notes.append(
            f"lmax is above 2.5 nside, where a map made by averaging over pixels holds aliased power that "
            f"the windows leave out. Trust l > {int(2.5 * analysis.survey.nside)} only if the beam suppresses it."
        )
    if not hybrid.probed and plan.weights and hybrid.bands.lmax > plan.exact_lmax:
        remedy = "Set 'probes: 128' to calibrate it, or check it with 'hybrid-likelihood validate'."
        if analysis.survey.fields.name != "T" and not all(mask.all() for mask in analysis.survey.masks):
            notes.append(
                f"Above l = {plan.exact_lmax} the polarised covariance is analytic, which is not validated. {remedy}"
            )
        elif len(analysis.survey.templates):
            notes.append(
                f"Above l = {plan.exact_lmax} the covariance leaves out the scatter of the templates' fitted "
                "amplitudes, "
                f"so the errors of wide bands may be too small. {remedy}"
            )
        elif hybrid.leak > SAFE_LEAK:
            notes.append(
                f"The mask leaks up to {hybrid.leak:.0%} of the power where the covariance is analytic, so the errors "
                f"of wide bands may be off by 10%. {remedy}"
            )
    if hybrid.leak > _MOST_LEAK:
        notes.append(
            f"In some bands {hybrid.leak:.0%} of the power has leaked from other multipoles, or from E to B, so their "
            "errors are far above cosmic variance. A wider apodisation or a lower lmax would help."
        )
    return notes


def build_operators(analysis: Analysis, metadata: dict[str, Any]) -> Operators:
    """`precompute`, for an analysis that is already in memory."""
    plan = make_plan(analysis)
    check_memory(analysis, plan)
    joint = joint_moments(analysis, plan)
    report("Combining the estimators")
    hybrid, components, shares = solve(analysis, plan, joint)
    metadata = {
        **metadata,
        "nside": analysis.survey.nside,
        "fsky": float(np.count_nonzero(analysis.survey.masks[-1]) / analysis.survey.grid.npix),
        "qml_lmax": plan.qml_lmax,
        "exact_lmax": plan.exact_lmax,
        "notes": _notes(analysis, plan, hybrid),
    }
    names = [statistic.name for statistic in joint.statistics]
    order = sorted(components, key=lambda a: names[a] != "qml")
    low_bb, none = _low_bb_total(analysis, plan, joint), np.zeros(0)
    alone = {
        names[a]: _estimator(components[a], analysis, metadata, low_bb if names[a] == "qml" else none) for a in order
    }
    raw = {
        names[a]: _estimator(c, analysis, metadata, none) for a in order if (c := convolved(joint, plan, a)) is not None
    }
    combined = alone[names[0]] if len(names) == 1 else _estimator(hybrid, analysis, metadata, low_bb)
    combined = replace(combined, expected=replace(combined.expected, shares={names[a]: shares[a] for a in order}))
    statistics = [
        replace(s, views=tuple(cut[id(v)] for v in s.views))
        for s in joint.statistics
        for cut in [{id(v): replace(v, modes=harmonic.resize(v.modes, s.lmax)) for v in s.views}]
    ]
    fisher = None
    if plan.qml_bands is not None:
        qml = joint.statistics[-1]
        rows = qml.rows(np.arange(plan.qml_count))
        fisher = np.concatenate(
            [qml.bin(s, joint.responses[-1][rows, s], axis=1)[:, : plan.qml_count] for s in range(len(qml.pairs))],
            axis=1,
        )
    return Operators(tuple(statistics), tuple(joint.biases), combined, alone, raw, fisher)
