"""The precompute step: all that does not depend on the sky's values."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..errors import AnalysisWarning
from ..estimators.joint import joint_moments
from ..estimators.memory import check_memory
from ..estimators.plan import Plan, make_plan
from ..estimators.solution import SAFE_LEAK, Solution, convolved, solve
from ..experiment.analysis import Analysis
from ..runtime import report
from ..sphere import alm as harmonic
from .estimate import Estimate
from .operators import LinearEstimator, Operators

if TYPE_CHECKING:
    from ..experiment.experiment import Experiment

_MOST_LEAK = 0.9


def precompute(experiment: "Experiment") -> Operators:
    """Build the QML filter, the coupling matrices, the joint covariance and the hybrid's weights."""
    metadata = {"settings": experiment.settings, "fingerprints": experiment.fingerprints}
    operators = build_operators(experiment.analysis, metadata)
    for note in operators.metadata["notes"]:
        warnings.warn(note, AnalysisWarning, stacklevel=2)
    return operators


def _offsets(expected: Estimate, parts: Array) -> dict[str, Array]:
    """N_b such that a band's variance scales as (C_b + N_b)^2.

    For V = k (C + N)^2, the signal and signal-noise terms give (C + N) / C = 2V / (2 V_SS + V_SN).
    In BB, the E that the mask leaks acts as noise too, so there k is taken from EE.
    """
    diagonals = dict(
        zip(expected.cl, parts.diagonal(0, 1, 2).reshape(len(parts), len(expected.cl), -1).swapaxes(0, 1), strict=True)
    )
    totals = {}
    for name in ("tt", "ee"):
        if name in diagonals:
            variance = diagonals[name]
            growth = variance[0] + variance[1:2].sum(axis=0) / 2
            totals[name] = np.abs(expected.cl[name]) * safe_ratio(variance.sum(axis=0), growth, 1.0)
    if "bb" in diagonals:
        totals["bb"] = totals["ee"] * np.sqrt(diagonals["bb"].sum(axis=0) / diagonals["ee"].sum(axis=0))
    return {name: total - np.minimum(expected.cl[name], total) for name, total in totals.items()}


def _estimator(solution: Solution, analysis: Analysis, metadata: dict[str, Any]) -> LinearEstimator:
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
    return LinearEstimator(solution.weights, replace(expected, offset=_offsets(expected, parts)))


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
        if analysis.survey.fields.name != "T":
            notes.append(
                f"Above l = {plan.exact_lmax} the polarised covariance is analytic, which is not validated. {remedy}"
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
        "fsky": [float(np.count_nonzero(mask) / mask.size) for mask in analysis.survey.masks][-1],
        "qml_lmax": plan.qml_lmax,
        "exact_lmax": plan.exact_lmax,
        "notes": _notes(analysis, plan, hybrid),
    }
    names = [statistic.name for statistic in joint.statistics]
    order = sorted(components, key=lambda a: names[a] != "qml")
    alone = {names[a]: _estimator(components[a], analysis, metadata) for a in order}
    raw = {names[a]: _estimator(c, analysis, metadata) for a in order if (c := convolved(joint, plan, a)) is not None}
    combined = alone[names[0]] if len(names) == 1 else _estimator(hybrid, analysis, metadata)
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
