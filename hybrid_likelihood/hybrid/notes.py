"""Where an analysis misses its tolerance, or leaves the ground that the validation covers."""

from ..covariance.self_check import Figure
from ..model.analysis import Options
from ..model.survey import Survey
from .calibration import MOST_PROBES, Calibration
from .plan import Plan

_MOST_LEAK = 0.9


def _missed(worst: Figure, options: Options) -> str:
    remedy = "Set 'probes: auto'" if options.probes is not None and options.probes < MOST_PROBES else ""
    remedy = remedy or f"Set 'probes: {4 * (options.probes or MOST_PROBES)}', or use wider 'bins'"
    return f"The covariance misses the tolerance of {options.tolerance:g}. {worst}. {remedy}."


def validity_notes(
    survey: Survey, options: Options, plan: Plan, *, lmax: int, leak: float, calibration: Calibration
) -> list[str]:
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
    if calibration.check is not None and (missed := calibration.check.beyond(options.tolerance)):
        notes.append(_missed(missed[0], options))
    if leak > _MOST_LEAK:
        notes.append(
            f"In some bands {leak:.0%} of the power has leaked from other multipoles, or from E to B, so their "
            "errors are far above cosmic variance. A wider apodisation or a lower lmax would help."
        )
    return notes
