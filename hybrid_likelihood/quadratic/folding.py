"""The power that averaging over pixels folds back from above l = 3 nside.

The response takes the pixels as points that sample a sky smoothed by the isotropic pixel window. A real pixel passes
far less along the grid's axes, which is just what folds back. So the response has about the right shape, and the mean
at the fiducial is set right by skies that are averaged as the maps were.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import resized
from ..model.channels import Pair
from ..model.sky import SkyModel
from ..model.survey import Survey
from .component import Component, Mean
from .draws import ByPair, drawn_statistics, uncertainty

Means = dict[Pair, Mean]


def with_folded_power(
    components: Sequence[Component],
    means: Mapping[str, Means],
    survey: Survey,
    fiducial: SkyModel,
    allowed: Sequence[ByPair],
) -> dict[str, Means]:
    """The means of these components, which read the survey's maps, with the difference added to their biases."""
    first = 3 * survey.nside
    tail = fiducial.only(first, survey.signal_lmax)
    draws = drawn_statistics(
        components,
        lambda rng: survey.observe(tail.draw(survey.signal_lmax, rng, fixed_power=True)),
        allowed,
        "Power folded back by averaging",
    )

    def corrected(component: Component, pair: Pair, own: ByPair) -> Mean:
        mean, statistic, spectra = means[component.name][pair], component.statistics[pair], tail.of(pair)
        length = mean.response.shape[2]
        theory = np.array([resized(spectra.get(kind, np.zeros(1)), length) for kind in statistic.kinds])
        bias = mean.noise_bias + own[pair].mean(axis=0) - np.tensordot(mean.response, theory, 2)
        shared = uncertainty(own, pair, statistic.size)
        return replace(mean, noise_bias=bias, uncertainty={**mean.uncertainty, "folding": shared})

    return {
        component.name: {pair: corrected(component, pair, own) for pair in own}
        for component, own in zip(components, draws, strict=True)
    }
