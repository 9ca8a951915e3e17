"""Whether an analysis's moments are sampled, and how far the QML then goes."""

from bisect import bisect_right

from ..errors import InputError
from ..model.analysis import Analysis
from ..model.survey import Survey
from ..sphere.pixels.points import Patch
from .limits import usable_lmax

DEFAULT_QML_LMAX = 40
QML_MARGIN = 5  # the QML is solved this far past its last band, from pseudo-a_lm that go as far again
MOST_EXACT_LMAX = 64  # past this, a patch's QML costs less in its own basis than in that of all the pseudo-a_lm
_PATCH = 0.5  # of the sky
_SAMPLED_MODES = 3e6  # of all the maps up to lmax; with more, too few skies fit in memory to be paired

# The points of the default QML. The count falls with the patch, as its transforms reach further in l.
_MOST_POINTS, _POINTS_AT_A_TENTH = 3750, 2350


def qml_margin(comfortable: int) -> int:
    """How far past the QML's range its bands go."""
    return max(QML_MARGIN, 2 * comfortable)


def _needs_sampling(analysis: Analysis) -> str | None:
    """The setting for which there is no closed form."""
    if any(one.filtering for one in analysis.survey):
        return "filter"
    if any(one.noise_simulations for one in analysis.survey):
        return "noise.simulations"
    return "A purified weight" if any(choice.purify for choice in analysis.options.weights or ()) else None


def is_sampled(analysis: Analysis, comfortable: int, alone: bool) -> bool:
    """It is if it must be, or if that lets the QML of a patch go further. `alone` says that there is no PCL."""
    survey, options = analysis.survey, analysis.options
    is_dense = analysis.low_resolution is not None or any(one.noise_covariance is not None for one in survey)
    if setting := _needs_sampling(analysis):
        if is_dense:
            raise InputError(f"{setting} does not go with low_resolution maps or a noise covariance. Remove one.")
        return True
    if is_dense or not options.qml or max(mask.sky_fraction for mask in survey.distinct_masks) >= _PATCH:
        return False
    # Other tracers have shallow spectra and no faint B, so a QML gains them little above its usual range.
    usual = DEFAULT_QML_LMAX if analysis.fiducial.tracers and not alone else options.lmax
    wanted = min(options.qml_lmax or usual, options.lmax)
    reach = min(min(wanted + qml_margin(comfortable), usable_lmax(survey, wanted)) + QML_MARGIN, survey.signal_lmax)
    is_affordable = len(survey) * survey.most_rows * options.lmax**2 <= _SAMPLED_MODES
    return reach > MOST_EXACT_LMAX and (bool(options.qml_lmax) or alone or is_affordable)


def _largest_patch(survey: Survey) -> Patch:
    largest = max(survey.distinct_masks, key=lambda mask: mask.sky_fraction)
    return Patch(largest.grid, largest.values)


def patch_points(survey: Survey, lmax: int) -> int:
    """How many the QML has in each field, if its pseudo-a_lm end at `lmax`."""
    return len(_largest_patch(survey).points(lmax))


def distinct_filters(survey: Survey) -> int:
    """How many filters the QML needs."""
    return sum(not any(one.is_like(other) for other in survey.maps[:i]) for i, one in enumerate(survey))


def patch_qml_lmax(survey: Survey, lmax: int, comfortable: int) -> int:
    """The default range: as far as a set number of points allows, which several filters share."""
    fraction, patch = max(mask.sky_fraction for mask in survey.distinct_masks), _largest_patch(survey)
    budget = min(_MOST_POINTS, _POINTS_AT_A_TENTH * (fraction / 0.1) ** 0.5) / distinct_filters(survey) ** (1 / 3)
    margin = qml_margin(comfortable) + QML_MARGIN
    most = min(lmax, int((budget / fraction) ** 0.5) + margin)
    return bisect_right(range(1, most + 1), budget, key=lambda ell: len(patch.points(ell + margin)))
