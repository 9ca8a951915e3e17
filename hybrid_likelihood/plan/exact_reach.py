"""How far the exact covariance must follow the sky mode by mode, for the QML's errors on B to be right.

The sky above that multipole is taken as white noise at the edges (`filters.edges`). For a source at L and data at l,
that is off by about (l / L)^2 of the leaked power. This does not matter beside T or E, but B can be fainter than the
leak. The QML then gives the most weight to the very modes whose leak the model understates.

The exact block is called *rough* if that error is still above the tolerance at the furthest affordable multipole.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.analysis import Analysis
from ..model.field import ObservedMap
from ..qml.component import NAME as QML
from ..qml.weights import qml_weights
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .engine import may_simulate
from .plan import Plan, sky_end

_MOST_REACH = 4  # in exact ranges; the exact covariance then costs about three times as much as usual
_SOURCE_REACH = 12  # in exact ranges; the sky above adds under a tenth to the model's error
# The relative error of BB's error bars, over the model's error as a share of B's power. On Planck's mask it is 0.4, and
# along a straight edge 2.5. It rises steeply where the error is large, so the reach aims well below the tolerance.
_QML_AMPLIFICATION = 2.5
_AIMED_SHARE = 0.25  # of the tolerance


def _errors_by_source(analysis: Analysis, plan: Plan, observed: ObservedMap, products: PixelProducts) -> Array:
    """What each multipole of E adds to the relative error of one map's error bars on BB, if taken as white noise."""
    fiducial = analysis.fiducial
    lmax = min(_SOURCE_REACH * plan.exact_lmax, plan.signal_lmax)
    ell = np.arange(lmax + 1)
    weight = PixelMap(observed.grid, qml_weights(observed, observed.masks, fiducial, plan.exact_lmax)[-1])
    weight_power = (2 * ell + 1) * products.spectrum([weight], [weight], lmax) / (4 * np.pi)
    e_row, b_row = map(observed.stokes.harmonics.index, "eb")
    e_power = fiducial.signal_level(observed, lmax)[:, e_row]
    leak = e_power * weight_power / products.mean([weight, weight]) / 2  # the other half goes to E

    nsplits = len(analysis.survey.splits(observed.channel))
    b_signal = fiducial.signal_level(observed, plan.exact_lmax)[-1, b_row]
    b_noise = observed.noise.level(plan.exact_lmax)[-1, b_row] / nsplits
    model_error = leak * (plan.exact_lmax / ell.clip(1)) ** 2
    return _QML_AMPLIFICATION * safe_ratio(model_error, b_signal + b_noise, otherwise=1.0)


def with_exact_reach(analysis: Analysis, plan: Plan, products: PixelProducts) -> Plan:
    """The plan with as large a `sky_lmax` as the QML of B needs. If that costs too much, simulations take over."""
    polarised_maps = [observed for observed in analysis.qml_survey if "U" in observed.stokes.name]
    has_exact_qml = QML in plan.exact_components
    has_small_scales = plan.sky_lmax < min(plan.signal_lmax, _SOURCE_REACH * plan.exact_lmax)
    if not (polarised_maps and has_exact_qml and has_small_scales):
        return plan

    by_source = np.max([_errors_by_source(analysis, plan, observed, products) for observed in polarised_maps], axis=0)
    errors = by_source.sum() - by_source.cumsum()  # if the sky is followed up to each multipole
    tolerance = analysis.options.tolerance
    needed_lmax = int(np.count_nonzero(errors > _AIMED_SHARE * tolerance))
    if needed_lmax <= plan.sky_lmax:
        return plan
    affordable_lmax = max(_MOST_REACH * plan.exact_lmax, plan.sky_lmax)
    sky_lmax = sky_end(min(needed_lmax, affordable_lmax), plan.signal_lmax)
    if not (errors[sky_lmax:] > tolerance).any():
        return replace(plan, sky_lmax=sky_lmax)
    # The exact means of averaged pixels need a covariance in closed form.
    can_sample = may_simulate(analysis) and not any(observed.fine_nside for observed in analysis.survey)
    return replace(plan, sky_lmax=sky_lmax, is_exact_block_rough=True, is_sampled=plan.is_sampled or can_sample)
