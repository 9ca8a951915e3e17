"""The precompute step: all that does not depend on the sky's values."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, resized, submatrix
from ..covariance.joint import JointCovariance
from ..covariance.propagation import ScaledWeights
from ..covariance.sampled import SampledCovariance, Sampling
from ..errors import InputError
from ..model.analysis import Analysis
from ..model.cropping import cropped
from ..parallel.sharing import divided, divided_if_many
from ..plan.leaks import against_leaks
from ..plan.memory import check_memory
from ..plan.plan import Plan, make_plan
from ..qml.component import NAME as QML
from ..remarks import collecting, warn
from ..spectra.channels import Pair
from ..spectra.tracers import KEY
from ..sphere.pixels.products import PixelProducts
from .calibration import Calibration, Calibrator
from .estimators import PairFinisher
from .galaxies.measured_mean import with_mean_scatter
from .galaxies.tracer_maps import tracer_maps
from .moments import Moments, find_moments
from .notes import is_masked, sampling_notes, validity_notes
from .operators import Operators
from .sampled_moments import sample_moments
from .solution.between_pairs import full_covariance, pair_rows
from .solution.pair import PairSolution, PairSolver
from .solution.sampled import SampledPairSolver

if TYPE_CHECKING:
    from ..config.experiment import Experiment

Solutions = dict[Pair, PairSolution]
Repairs = dict[str, float]


def precompute(experiment: "Experiment") -> Operators:
    """Build the QML filter, the coupling matrices, the joint covariance and the hybrid's weights."""
    metadata = {
        "settings": experiment.settings,
        "fingerprints": experiment.fingerprints,
        "notes": experiment._remarks.notes,
        **experiment._described,
    }
    try:
        operators = build_operators(experiment.analysis, metadata)
    except np.linalg.LinAlgError:
        limit = "the mask" if is_masked(experiment.analysis) else "the pixels"
        causes = f"some bands hold neither signal nor noise, or {limit} cannot tell them apart"
        causes += ", or two channels are the same but for too little noise" if len(experiment.channels) > 1 else ""
        raise InputError(
            f"The band powers' covariance is singular: {causes}. State the maps' noise, or use wider 'bins' or a "
            "lower 'lmax'."
        ) from None
    return operators


def _settled(analysis: Analysis) -> tuple[Analysis, Plan, PixelProducts]:
    """The analysis with every choice made, its plan, and its weights' transforms. One that cannot fit is refused."""
    check_memory(analysis, plan := make_plan(analysis))
    products = PixelProducts(plan.map_dtype)
    if (chosen := against_leaks(analysis, plan, products)) is not analysis:
        check_memory(chosen, plan := make_plan(chosen))
    return chosen, plan, products


def _solve(
    analysis: Analysis, plan: Plan, products: PixelProducts
) -> tuple[Moments, Solutions, Array, Repairs, Sampling | None]:
    """Each pair's hybrid, from that pair's statistics alone; the covariance over all pairs; and how that was made."""
    moments, joint = (sample_moments if plan.is_sampled else find_moments)(analysis, plan, products)
    kind = SampledPairSolver if plan.is_sampled else PairSolver

    def solve(pair: Pair) -> tuple[PairSolution, ScaledWeights, float]:
        solver = kind(plan, moments, joint, pair, analysis.fiducial.of(pair), analysis.low_resolution is not None)
        return *solver.solve(), joint.strip_share(pair) if isinstance(joint, JointCovariance) else 1.0

    found = divided(solve, list(plan.pairs), "Combining the estimators")
    solutions, weights, shares = (dict(zip(plan.pairs, own, strict=True)) for own in zip(*found, strict=True))
    covariance = full_covariance({pair: one.hybrid for pair, one in solutions.items()}, weights, joint)
    if isinstance(joint, SampledCovariance):
        return moments, solutions, covariance, {}, joint.sampling
    repairs = {"join": 1 - min(shares.values()), "shrinkage": max(one.boost for one in solutions.values()) - 1}
    return moments, solutions, covariance, repairs, None


def _calibrate(calibrator: Calibrator, solutions: Solutions, covariance: Array) -> tuple[Solutions, Calibration]:
    """The solutions with the covariances that any repair and the probes leave. It empties those that it is given."""
    hybrids = {pair: one.hybrid for pair, one in solutions.items()}
    calibration = calibrator.hybrid(hybrids, covariance)
    if calibration.probes or calibration.repair:
        hybrids = {
            pair: hybrids[pair].with_total(calibration.covariance[rows, rows], calibrator.plan.allows_single)
            for pair, rows in pair_rows(hybrids).items()
        }
    count = calibrator.component_probes(calibration)
    out = {pair: replace(solutions.pop(pair), hybrid=hybrid) for pair, hybrid in hybrids.items()}
    probed = [(p, a) for p, one in out.items() for a in one.components if count and a != QML and len(one.shares) > 1]

    def parts(which: tuple[Pair, str]) -> Array:
        return calibrator.component(*which, out[which[0]].components[which[1]], count).parts

    for (pair, name), own in zip(probed, divided_if_many(parts, probed, "Probing the components"), strict=True):
        out[pair].components[name] = replace(out[pair].components[name], parts=own)
    for one in out.values():
        if len(one.shares) == 1:
            one.components.update(dict.fromkeys(one.components, one.hybrid))
    return out, calibration


def _description(
    analysis: Analysis,
    plan: Plan,
    solutions: Solutions,
    calibration: Calibration,
    repairs: Repairs,
    sampling: Sampling | None,
) -> dict[str, Any]:
    survey, channels, check = analysis.survey, analysis.fiducial.channels, calibration.check
    lmax = max(one.hybrid.layout.bands.lmax for one in solutions.values())
    leak = max(one.leak for one in solutions.values())
    notes = validity_notes(analysis, plan, lmax=lmax, leak=leak, join=repairs.get("join", 0), calibration=calibration)
    return {
        "nside": survey.max_nside,
        **({"pixels": survey.describe_pixels()} if survey.describe_pixels() != f"nside {survey.max_nside}" else {}),
        "fsky": min(one.footprint[-1].sky_fraction for one in survey),
        "splits": {name: len(survey.splits(c)) for c, name in enumerate(channels)},
        "qml_lmax": plan.qml_lmax,
        "exact_lmax": 0 if sampling else plan.exact_lmax,
        **({"sampling": asdict(sampling)} if sampling else {}),
        **({"bands": plan.band_reason} if plan.band_reason else {}),
        "probes": calibration.probes,
        "self_check": check and {**asdict(check), "tolerance": analysis.options.tolerance},
        "repairs": {name: size for name, size in {**repairs, "variance": calibration.repair}.items() if size},
        "notes": notes + sampling_notes(analysis, sampling),
    }


def _tracer_description(analysis: Analysis, moments: Moments, solutions: Solutions) -> dict[str, Any]:
    """Each tracer; and the noise that is taken from each one's own spectrum, as the C_l that gives the same bands."""
    fiducial, noises = analysis.fiducial, {}
    for c, (name, tracer) in enumerate(zip(fiducial.channels, fiducial.tracers, strict=True)):
        if tracer.is_clustering and (c, c) in solutions:
            hybrid = solutions[c, c].hybrid
            bias = np.sum([w @ moments.means[a][c, c].noise_bias for a, w in hybrid.weights.items()], axis=0)
            if analysis.options.auto_spectra or len(analysis.survey.splits(c)) == 1:
                noises[name] = (hybrid.layout.bands.spread(bias) * hybrid.layout.bands.shape).tolist()
    named = zip(fiducial.channels, fiducial.tracers, strict=True)
    return {KEY: {name: one.as_json() for name, one in named if not one.is_cmb}, "shot_noise": noises}


def build_operators(analysis: Analysis, metadata: dict[str, Any]) -> Operators:
    """`precompute`, for an analysis that is already in memory."""
    with collecting() as remarks:
        analysis, plan, products = _settled(cropped(analysis))
        moments, solutions, covariance, repairs, sampling = _solve(analysis, plan, products)
        del products
        calibrator = Calibrator(analysis, plan, tuple(moments.components.values()))
        solutions, calibration = _calibrate(calibrator, solutions, covariance)
        description = _description(analysis, plan, solutions, calibration, repairs, sampling)
        for note in description["notes"]:
            warn(note)
    metadata = {**metadata, **description, "notes": [*metadata.get("notes", []), *remarks.notes]}
    covariance = calibration.covariance
    if any(one.counts for one in analysis.survey):
        solutions, covariance = with_mean_scatter(analysis, solutions, covariance, plan.signal_lmax)
    if analysis.fiducial.tracers:
        metadata |= _tracer_description(analysis, moments, solutions)

    pairs, kept = {}, []
    for pair, rows in pair_rows({pair: one.hybrid for pair, one in solutions.items()}).items():
        finisher = PairFinisher(pair, plan.pairs[pair], moments, analysis.fiducial, plan.ranges, metadata)
        pairs[pair], own = finisher.finish(solutions.pop(pair))
        kept.append(rows.start + own)
    fiducial = {name: resized(cl, plan.signal_lmax + 1) for name, cl in analysis.fiducial.theory.items()}
    covariance = submatrix(covariance, np.concatenate(kept))
    tracers = tracer_maps(analysis, calibrator.components)
    return Operators.of(calibrator.components, pairs, analysis.fiducial.channels, covariance, fiducial, tracers)
