"""Where an analysis leaves the ground that the validation covers."""

from ..model.analysis import Options
from ..model.survey import Survey
from .calibration import SAFE_LEAK
from .plan import Plan

_MOST_LEAK = 0.9
_REMEDY = "Set 'probes: 128' to calibrate it, or check it with 'hybrid-likelihood validate'."


def _unprobed(survey: Survey, plan: Plan, leak: float) -> list[str]:
    above, masked, notes = f"Above l = {plan.exact_lmax}", not all(mask.all() for mask in survey.masks), []
    if len(plan.pairs) > 1 and masked:
        notes.append(
            f"{above} the covariance between pairs of channels is analytic. The errors of differences between pairs, "
            f"and so of foreground parameters and the joint chi^2, may be far off. {_REMEDY}"
        )
    if survey.stokes.name != "T" and masked:
        notes.append(f"{above} the polarised covariance is analytic, which is not validated. {_REMEDY}")
    elif len(survey[0].templates):
        notes.append(
            f"{above} the covariance leaves out the scatter of the templates' fitted amplitudes, so the errors of "
            f"wide bands may be too small. {_REMEDY}"
        )
    elif leak > SAFE_LEAK:
        notes.append(
            f"The mask leaks up to {leak:.0%} of the power where the covariance is analytic, so the errors of wide "
            f"bands may be off by 10%. {_REMEDY}"
        )
    return notes


def validity_notes(survey: Survey, options: Options, plan: Plan, *, lmax: int, leak: float, probed: bool) -> list[str]:
    """The notes for an estimate that ends at `lmax`, with this largest share of leaked power."""
    notes = []
    if not plan.qml_bands and options.qml:
        last = next(iter(plan.pairs.values())).solved.last[0]
        notes.append(f"The first band ends at l = {last}, past the QML's range, so the QML is not used.")
    if lmax > 2.5 * survey.nside:
        notes.append(
            f"lmax is above 2.5 nside, where a map made by averaging over pixels holds aliased power that "
            f"the windows leave out. Trust l > {int(2.5 * survey.nside)} only if the beam suppresses it."
        )
    if not probed and plan.weights and lmax > plan.exact_lmax:
        notes += _unprobed(survey, plan, leak)
    if leak > _MOST_LEAK:
        notes.append(
            f"In some bands {leak:.0%} of the power has leaked from other multipoles, or from E to B, so their "
            "errors are far above cosmic variance. A wider apodisation or a lower lmax would help."
        )
    return notes
