"""What averaging over pixels does beyond the full sky's pixel window: folding, and a window that varies over the sky.

The response takes the pixels as points that sample a sky smoothed by the isotropic pixel window. A real pixel passes
far less along the grid's axes, which is just what folds back from above l = 3 nside. So the response there has about
the right shape, and the mean at the fiducial is set right by skies that are averaged as the maps were.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array, resized
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.channels import Pair
from ..sphere.pixels.window import window_change
from .component import Component, Mean
from .draws import ByPair, drawn_statistics, uncertainty
from .statistic import Statistic

Means = dict[Pair, Mean]


def use_local_window(component: Component, means: Means, survey: Survey) -> None:
    """Below l = 3 nside, give each response the pixel window of the part of the sky that its weights pick."""
    for pair, statistic in component.statistics.items():
        ends, response = (statistic.first[0], statistic.second[-1]), means[pair].response
        for t, kind in enumerate(statistic.kinds):
            fields = statistic.stokes.fields_of(kind)
            weights = [component.filters[i].transform.weight_maps[f] for i, f in zip(ends, fields, strict=True)]
            for observed in (survey[i] for i in ends):
                if observed.fine_nside is not None:
                    lmax = min(3 * observed.nside, response.shape[2]) - 1
                    first, second = (weight.on(observed.grid) for weight in weights)
                    response[:, t, : lmax + 1] *= np.sqrt(window_change(first, second, observed.fine_nside, lmax))


def _first_folded_multipole(statistic: Statistic, survey: Survey) -> int | None:
    """Where the averaging of a statistic's maps starts to fold power back. None if they are not averaged."""
    maps = [survey[i] for i in (*statistic.first, *statistic.second)]
    return min((3 * observed.nside for observed in maps if observed.fine_nside), default=None)


def with_folded_power(
    components: Sequence[Component],
    means: Mapping[str, Means],
    survey: Survey,
    fiducial: SkyModel,
    allowed: Sequence[ByPair],
) -> dict[str, Means]:
    """The means of these components, which read the survey's maps, with the difference added to their biases."""
    firsts = {pair: _first_folded_multipole(s, survey) for c in components for pair, s in c.statistics.items()}
    out = {component.name: dict(means[component.name]) for component in components}
    for first in sorted({first for first in firsts.values() if first}):
        parts = [
            replace(c, statistics={pair: s for pair, s in c.statistics.items() if firsts[pair] == first})
            for c in components
        ]
        tail = fiducial.only(first, survey.signal_lmax)

        def draw(rng: np.random.Generator, tail: SkyModel = tail) -> list[Array]:
            return survey.observe(tail.draw(survey.signal_lmax, rng, fixed_power=True))

        draws = drawn_statistics(parts, draw, allowed, "Power folded back by averaging")
        for component, drawn in zip(parts, draws, strict=True):
            for pair, statistic in component.statistics.items():
                mean, spectra = means[component.name][pair], tail.of(pair)
                length = mean.response.shape[2]
                theory = np.array([resized(spectra.get(kind, np.zeros(1)), length) for kind in statistic.kinds])
                bias = mean.noise_bias + drawn[pair].mean(axis=0) - np.tensordot(mean.response, theory, 2)
                errors = {**mean.uncertainty, f"folding from {first}": uncertainty(drawn, pair, statistic.size)}
                out[component.name][pair] = replace(mean, noise_bias=bias, uncertainty=errors)
    return out
