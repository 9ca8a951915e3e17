"""Whether the means and the covariance come from simulations, and how far the QML then goes by default."""

from bisect import bisect_right
from collections.abc import Collection

from ..errors import InputError
from ..model.analysis import Analysis, WeightChoice
from ..model.survey import Survey
from ..sphere.pixels.points import Patch
from .limits import usable_lmax
from .masks import largest_mask
from .sky_properties import has_steep_spectra

DEFAULT_QML_LMAX = 40
QML_MARGIN = 5  # the QML is solved this far past its last band, from pseudo-a_lm that go as far again
MOST_EXACT_LMAX = 64  # past this, a patch's QML costs less in its own basis than in that of all the pseudo-a_lm
_PATCH_FRACTION = 0.5  # a mask that keeps less of the sky is a patch
_MOST_SAMPLED_MODES = 3e6  # in all the maps up to lmax; with more, too few simulations fit in memory to be paired
# The budget of points for the default QML of a patch. It falls with the patch, whose transforms reach further in l.
_MOST_POINTS = 3750
_POINTS_ON_A_TENTH = 2350


def qml_margin(min_band_width: int) -> int:
    """How many multipoles past its range the QML solves for, to absorb the power from above."""
    return max(QML_MARGIN, 2 * min_band_width)


def _setting_without_closed_form(survey: Survey) -> str | None:
    """The setting, if any, that leaves not even the QML a covariance in closed form."""
    if any(observed.filtering for observed in survey):
        return "filter"
    if any(observed.noise_simulations for observed in survey):
        return "noise.simulations"
    return None


def _needs_closed_form(analysis: Analysis) -> bool:
    """Whether an analysis has inputs that only the exact block can use, which rules out a sampled covariance."""
    has_dense_noise = any(observed.noise_covariance is not None for observed in analysis.survey)
    return analysis.low_resolution is not None or has_dense_noise


def _are_simulations_affordable(analysis: Analysis) -> bool:
    """Whether enough simulations fit in memory at once to be paired."""
    survey = analysis.survey
    return len(survey) * survey.most_rows * analysis.options.lmax**2 <= _MOST_SAMPLED_MODES


def may_simulate(analysis: Analysis) -> bool:
    """Whether a default may take its covariance from simulations, where that gains."""
    return _are_simulations_affordable(analysis) and not _needs_closed_form(analysis)


def is_all_sampled(
    analysis: Analysis, weights: Collection[WeightChoice], qml_lmax: int | None, min_band_width: int
) -> bool:
    """Whether simulations give the moments of every component, with any QML in the basis of the patch.

    They do where the QML has no closed form, and where it then goes further. `qml_lmax` is None if the QML's range is
    still open.
    """
    survey = analysis.survey
    lmax = analysis.options.lmax
    setting = _setting_without_closed_form(survey)
    is_purified = any(choice.purify for choice in weights)
    if _needs_closed_form(analysis):
        if setting or is_purified:
            cause = setting or "A purified weight"
            raise InputError(f"{cause} does not go with low_resolution maps or a noise covariance. Remove one.")
        return False
    # For averaged pixels, the exact means get a correction that only a covariance in closed form can guide.
    if setting or (is_purified and any(observed.fine_nside for observed in survey)):
        return True
    if not analysis.options.qml or largest_mask(survey).sky_fraction >= _PATCH_FRACTION:
        return False

    is_qml_alone = not weights
    useful_lmax = lmax if is_qml_alone or has_steep_spectra(analysis.fiducial) else DEFAULT_QML_LMAX
    reported_lmax = min(qml_lmax or useful_lmax, lmax)
    solved_lmax = min(reported_lmax + qml_margin(min_band_width), usable_lmax(survey, reported_lmax))
    basis_lmax = min(solved_lmax + QML_MARGIN, survey.signal_lmax)
    is_asked_for = bool(qml_lmax) or is_qml_alone or is_purified
    return basis_lmax > MOST_EXACT_LMAX and (is_asked_for or _are_simulations_affordable(analysis))


def patch_points(survey: Survey, lmax: int) -> int:
    """How many points the QML of a patch has in each field, if its pseudo-a_lm end at `lmax`."""
    mask = largest_mask(survey)
    return len(Patch(mask.grid, mask.values).points(lmax))


def qml_filter_count(survey: Survey) -> int:
    """How many filters the QML needs. Maps with the same masks, beams and noise share one."""
    return len({observed.model_key for observed in survey})


def _patch_qml_lmax(survey: Survey, lmax: int, min_band_width: int) -> int:
    """The last multipole that the budget of points allows. A filter costs the cube of its number of points."""
    mask = largest_mask(survey)
    sky_fraction = mask.sky_fraction
    points_of_one_filter = min(_MOST_POINTS, _POINTS_ON_A_TENTH * (sky_fraction / 0.1) ** 0.5)
    budget = points_of_one_filter / qml_filter_count(survey) ** (1 / 3)
    margin = qml_margin(min_band_width) + QML_MARGIN
    candidates = range(1, min(lmax, int((budget / sky_fraction) ** 0.5) + margin) + 1)
    patch = Patch(mask.grid, mask.values)
    return bisect_right(candidates, budget, key=lambda ell: len(patch.points(ell + margin)))


def default_qml_lmax(analysis: Analysis, min_band_width: int, is_on_patch: bool) -> int:
    """The QML's range if none is asked for. It is 0 where the margin of a small patch would cost too much."""
    survey = analysis.qml_survey
    lmax = analysis.options.lmax
    if is_on_patch:
        return _patch_qml_lmax(survey, lmax, min_band_width)
    basis_lmax = min(min(DEFAULT_QML_LMAX, lmax) + qml_margin(min_band_width) + QML_MARGIN, survey.signal_lmax)
    is_affordable = survey.most_rows * basis_lmax**2 <= 3 * MOST_EXACT_LMAX**2  # the largest exact block in TQU
    return DEFAULT_QML_LMAX if is_affordable or analysis.low_resolution is not None else 0
