"""The PCL weight maps, and the automatic choice of a set of them."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.analysis import Analysis, WeightChoice
from ..model.survey import Survey
from ..sphere.apodise import apodise

_EVEN_ENOUGH = 0.05  # weights with less relative scatter than this gain under 0.3% on equal ones


def weight_name(choice: WeightChoice) -> str:
    """The name of a weight's component."""
    with_value = choice.kind in ("apodised", "inverse_variance")
    return choice.name or (f"{choice.kind}_{choice.value:g}" if with_value else choice.kind)


def sample(values: Array, mask: Array) -> Array:
    """A few hundred thousand evenly spread values from outside the mask."""
    step = 1 + 2 * (mask.size // 2**19)
    picked = values[::step][mask[::step] > 0]
    return picked if picked.size else values[mask > 0]


def is_uneven(weights: Array) -> bool:
    return bool(np.std(weights) > _EVEN_ENOUGH * np.mean(weights))


def _mean_variance(survey: Survey, group: int) -> Array | float:
    variances = [channel.noise.white[group] for channel in survey.channels]
    return variances[0] if all(v is variances[0] for v in variances) else sum(variances) / len(variances)


def _typical(variances: Array) -> float:
    """sigma_p^2, the variance at the mean hit count."""
    return float(1 / np.mean(1 / variances[variances > 0], dtype=float)) if variances.any() else 0.0


def inverse_variance(variance: Array | float, mask: Array, epsilon: float) -> Array:
    """w = sigma_p^2 / (sigma_i^2 + epsilon_f sigma_p^2) (equation NE2), times the mask.

    epsilon_f = 1 gives WMAP's weight, equation HN1.
    """
    if isinstance(variance, float) or not (typical := _typical(sample(variance, mask))):
        return mask
    total = variance.astype(np.float32) / np.float32(typical) + np.float32(epsilon)
    if not epsilon and (count := np.count_nonzero((total == 0) & (mask > 0))):
        raise InputError(
            f"weights: inverse_variance is 0, but {count} pixels outside the mask have no noise and would get "
            "infinite weight. Give it a positive value, such as 0.5."
        )
    return np.divide(mask, total, out=total, where=total > 0)


def weight_maps(choice: WeightChoice, survey: Survey) -> tuple[Array, ...]:
    """The weight of each group, float32. Groups with equal weights share one array."""
    out: list[Array] = []
    for g, mask in enumerate(survey.masks):
        if choice.kind == "apodised":
            weight = out[0] if g and mask is survey.masks[0] else apodise(mask, choice.value)
        elif choice.kind == "map":
            weight = mask * choice.maps[g]
        elif choice.kind == "equal":
            weight = mask
        else:
            weight = inverse_variance(_mean_variance(survey, g), mask, 1 if choice.kind == "wmap" else choice.value)
        if not weight.any():
            raise InputError(f"weights: '{weight_name(choice)}' is zero everywhere outside the mask. Remove it.")
        out.append(out[0] if g and np.allclose(weight, out[0], rtol=1e-5, atol=0) else weight)
    return tuple(out)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _regularisers(analysis: Analysis) -> list[float]:
    """Values of epsilon_f worth having. The best one at l is the signal-to-noise ratio there."""
    survey, lmax, ratios = analysis.survey, analysis.lmax, []
    for g, (_, rows) in enumerate(survey.fields.groups):
        variance = _mean_variance(survey, g)
        if isinstance(variance, float) or not (typical := _typical(values := sample(variance, survey.masks[g]))):
            continue
        signal = np.mean([survey.signal_level(i, analysis.fiducial, lmax) for i in range(len(survey))], axis=0)
        ratio = max(float(signal[2:, rows].min() / (typical * survey.grid.area)), 0.01)
        if is_uneven(1 / (values / typical + ratio)):
            ratios.append(ratio)
            # Between this weight and equal ones, a middle one pays only if the two are far apart.
            if ratio < 0.2 and np.std(1 / (values / typical + ratio)) > np.mean(1 / (values / typical + ratio)):
                ratios.append(1.0)
    return sorted({_rounded(min(ratios), 1), *(r for r in ratios if r == 1)}) if ratios else []


def automatic_weights(analysis: Analysis) -> tuple[WeightChoice, ...]:
    """Equal weights; apodised ones if the mask has an edge; inverse variance if uneven noise matters."""
    survey = analysis.survey
    choices = [WeightChoice("equal")]
    if not all(mask.all() for mask in survey.masks):
        pixel_deg = float(np.degrees(np.sqrt(survey.grid.area)))
        radius = min(max(600 / analysis.lmax, 3 * pixel_deg), 15)
        choices.append(WeightChoice("apodised", _rounded(radius, 2)))
    return (*choices, *(WeightChoice("inverse_variance", value) for value in _regularisers(analysis)))
