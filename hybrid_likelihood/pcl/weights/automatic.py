"""The default set of pseudo-C_l weights. The plan may add compensated and pure weights to it."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from ...model.analysis import WeightChoice
from ...model.survey import Survey
from .channel_noise import ChannelNoise, Noises

_TAPER_DEG_TIMES_LMAX = 600  # so that the taper spans about three of the smallest scales measured, 180 / lmax degrees
_LEAST_TAPER_PIXELS = 3  # fewer would leave the taper as sharp as the mask
_MAX_TAPER_DEG = 15  # which bounds the sky that a taper costs when lmax is low


def automatic_weights(survey: Survey, noises: Noises, lmax: int) -> tuple[WeightChoice, ...]:
    """Choose equal weights, apodised ones if a mask has an edge, and inverse variance where uneven noise matters.

    Each channel has its own radius of apodisation and its own values of epsilon_f, if the channels' differ.
    """
    choices = [WeightChoice("equal")]

    if any(mask.grid.has_edge(mask.values) for mask in survey.distinct_masks):
        radii = tuple(_apodisation_deg(survey.of([channel]), lmax) for channel in range(len(noises)))
        is_one_radius = len(set(radii)) == 1
        choices.append(WeightChoice("apodised", radii[0], by_channel=() if is_one_radius else radii))

    # A channel that needs fewer of these weights than another gets None, which stands for equal weights.
    regularisers_by_channel = [_regularisers(fields) for fields in noises]
    for epsilons in zip_longest(*regularisers_by_channel):
        if len(set(epsilons)) == 1:
            choices.append(WeightChoice("inverse_variance", epsilons[0]))
        else:
            choices.append(WeightChoice("inverse_variance", by_channel=epsilons))
    return tuple(choices)


def _apodisation_deg(splits: Survey, lmax: int) -> float:
    """Return the radius of a channel's default taper, in degrees."""
    largest_pixel_deg = float(np.degrees(np.sqrt(max(grid.area for grid in splits.grids))))
    radius = max(_TAPER_DEG_TIMES_LMAX / lmax, _LEAST_TAPER_PIXELS * largest_pixel_deg)
    return _rounded(min(radius, _MAX_TAPER_DEG), digits=2)


def _regularisers(fields: Sequence[ChannelNoise]) -> list[float]:
    """List a channel's values of epsilon_f, rising: the least that any field wants, and 1 if any field wants that."""
    wanted = [epsilon for field in fields for epsilon in field.regularisers()]
    if not wanted:
        return []
    epsilons = {_rounded(min(wanted), digits=1)}
    if 1.0 in wanted:
        epsilons.add(1.0)
    return sorted(epsilons)


def _rounded(value: float, digits: int) -> float:
    """Round to a number of significant digits, since the value becomes part of the weight's name."""
    return float(f"{value:.{digits}g}")
