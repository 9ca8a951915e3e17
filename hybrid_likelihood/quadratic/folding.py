"""What averaging over pixels does beyond the full sky's pixel window: folding, and a window that varies over the sky.

The response takes the pixels as points that sample a sky smoothed by the isotropic pixel window. A real pixel passes
far less along the grid's axes, which is just what folds back from above l = 3 nside. So the response there has about
the right shape, and the mean at the fiducial is set right by skies that are averaged as the maps were.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import resized
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.channels import Pair
from ..sphere.pixels.window import window_change
from .component import Component, Mean
from .draws import ByPair, drawn_statistics, uncertainty

Means = dict[Pair, Mean]


def use_local_window(component: Component, means: Means, survey: Survey) -> None:
    """Below l = 3 nside, give each response the pixel window of the part of the sky that its weights pick."""
    for pair, statistic in component.statistics.items():
        ends, response = (statistic.first[0], statistic.second[-1]), means[pair].response
        lmax = min(3 * survey.nside, response.shape[2]) - 1
        for t, kind in enumerate(statistic.kinds):
            fields = statistic.stokes.fields_of(kind)
            first, second = (component.filters[i].transform.weights[f] for i, f in zip(ends, fields, strict=True))
            for fine in (survey[i].fine_nside for i in ends):
                if fine is not None:
                    response[:, t, : lmax + 1] *= np.sqrt(window_change(first, second, fine, lmax))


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
