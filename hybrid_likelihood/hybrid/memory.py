"""The memory that a precompute needs, from the sizes of its largest arrays."""

import numpy as np

from ..filters.pseudo_alm import working_precision
from ..model.analysis import Analysis
from ..runtime import require_memory
from .plan import Plan

_WORKSPACE = 2e7  # bytes, for libraries and small arrays


def memory_needed(analysis: Analysis, plan: Plan) -> float:
    """The peak, in bytes, beyond what the experiment already holds."""
    survey, count = analysis.survey, len(plan.weights)
    nfields, nspectra, npix, nmaps = len(survey.fields), len(survey.fields.spectra), survey.grid.npix, len(survey)
    lmax, pairs = plan.solved.lmax, count * (count + 1) / 2
    parts = 1 if all(c.noise.is_zero for c in survey.channels) else 3
    uneven = sum(not isinstance(v, float) for c in survey.channels for v in c.noise.white)
    rows = nspectra * len(plan.solved)
    square, response = 8.0 * rows**2, 8.0 * rows * nspectra * plan.signal_lmax
    modes = 8 * lmax**2 * nfields * (4 * ("T" in survey.fields.name) + len(survey.templates))
    kept = count * (modes + response) + 4 * npix * sum(w.kind != "equal" for w in plan.weights)

    spectra = 8.0 * count * plan.weight_lmax**2
    transform = 8 * npix + 64 * survey.nside * plan.weight_lmax * bool(count)
    coupling = spectra + transform + 8 * lmax * plan.signal_lmax * (2 if nspectra == 1 else 6) * bool(count)

    size = np.dtype(working_precision(analysis.surveys, analysis.fiducial, plan.exact_lmax)).itemsize
    basis = nfields * (plan.exact_lmax + 1) ** 2
    filters = 0 if plan.qml_bands is None else size * basis * nfields * (plan.qml_bands.lmax + 1) ** 2 * nmaps
    rings = (plan.exact_lmax + plan.reach) * plan.reach
    columns = size * (rings * (2500 + 5 * plan.exact_lmax * (count + 2)) + 600 * nmaps**2 * nfields * basis)
    exact = spectra + columns + (2 * size * basis**2 if filters else 0)

    blocks = parts * pairs * square
    products = 8 * lmax**2 * (pairs * (1 + uneven) + (parts + 3 * len(survey.masks) * (1 + uneven) ** 2) * bool(count))
    analytic = spectra + products + blocks + 8 * npix + 64 * survey.nside * lmax
    results = (count + (count > 1 or bool(filters))) * (parts + 2) * square + count * (2 * square + response / 2)
    combining = count * (parts + 3) * square + (count**2 + 2 * count) * square * (count > 1 or bool(filters))
    return float(_WORKSPACE + kept + filters + max(coupling, exact, analytic, blocks + max(results, combining)))


def check_memory(analysis: Analysis, plan: Plan) -> None:
    """Refuse a precompute that cannot fit."""
    job = f"The precompute of {len(analysis.survey.fields.spectra) * len(plan.solved)} band powers"
    job += "" if plan.qml_lmax is None else f", with the QML to l = {plan.qml_lmax},"
    require_memory(memory_needed(analysis, plan), job, "Use wider 'bins', fewer 'weights' or a lower 'qml.lmax'.")
