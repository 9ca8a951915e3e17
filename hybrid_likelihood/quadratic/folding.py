"""What averaging a map over pixels does beyond the full sky's pixel window.

The response takes the pixels as points that sample a sky smoothed by the isotropic pixel window. Real pixels differ
from that in two ways. Their shapes vary over the sky, and so does their window. And they pass far less along the
grid's axes, which is just the power that folds back from above l = 3 nside. The response to that power has about the
right shape, so its mean at the fiducial is set right by simulations that are averaged as the maps were.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.channels import Pair
from ..spectra.theory import Theory, stack_kinds
from ..sphere.pixels.window import window_change
from .component import Component, Mean
from .draws import ByPair, drawn_statistics, uncertainty
from .statistic import Statistic

Means = dict[Pair, Mean]


def _local_window_factors(component: Component, pair: Pair, survey: Survey, length: int) -> Array:
    """Find the local pixel windows of a pair's two channels over the full sky's, as (nspectra, length)."""
    statistic = component.statistics[pair]
    i = statistic.first[0]
    j = statistic.second[-1]
    averaged_maps = [(observed, observed.fine_nside) for observed in (survey[i], survey[j]) if observed.fine_nside]
    factors = np.ones((len(statistic.kinds), length))
    for spectrum, kind in enumerate(statistic.kinds):
        first_field, second_field = statistic.stokes.fields_of(kind)
        first_weight = component.filters[i].transform.weight_maps[first_field]
        second_weight = component.filters[j].transform.weight_maps[second_field]
        for observed, fine_nside in averaged_maps:
            lmax = min(3 * observed.nside, length) - 1
            change = window_change(first_weight.on(observed.grid), second_weight.on(observed.grid), lmax, fine_nside)
            factors[spectrum, : lmax + 1] *= np.sqrt(change)
    return factors


def with_local_window(component: Component, means: Mapping[Pair, Mean], survey: Survey) -> Means:
    """Return a component's means with the pixel window of the part of the sky that its weights pick.

    Only the response to multipoles below 3 nside changes, and only for maps that are averages of finer pixels.
    """
    local_means = {}
    for pair, mean in means.items():
        factors = _local_window_factors(component, pair, survey, mean.response.shape[2])
        local_means[pair] = replace(mean, response=mean.response * factors)
    return local_means


def _first_folded_multipole(statistic: Statistic, survey: Survey) -> int | None:
    """Find where the averaging of a statistic's maps starts to fold power back. It is None if none is averaged."""
    maps = [survey[number] for number in (*statistic.first, *statistic.second)]
    return min((3 * observed.nside for observed in maps if observed.fine_nside), default=None)


def _part_folded_from(component: Component, survey: Survey, lmin: int) -> Component:
    """Return the component with only the statistics in which the folding starts at `lmin`."""
    statistics = {
        pair: statistic
        for pair, statistic in component.statistics.items()
        if _first_folded_multipole(statistic, survey) == lmin
    }
    return replace(component, statistics=statistics)


def _predicted_signal(mean: Mean, statistic: Statistic, spectra: Theory) -> Array:
    """Compute R C, (rows,). A spectrum that is absent counts as zero."""
    cl = stack_kinds(spectra, statistic.kinds, mean.response.shape[2])
    return np.tensordot(mean.response, cl, 2)


def _simulate_folding(
    components: Sequence[Component], survey: Survey, sky: SkyModel, allowed: Sequence[ByPair]
) -> list[dict[Pair, Array]]:
    """Measure the components' statistics in simulations of a sky, which are averaged as the survey's maps were."""

    def draw(rng: np.random.Generator) -> list[Array]:
        return survey.observe(sky.draw(survey.signal_lmax, rng, fixed_power=True))

    return drawn_statistics(components, draw, allowed, "Power folded back by averaging")


def with_folded_power(
    components: Sequence[Component],
    means: Mapping[str, Means],
    survey: Survey,
    fiducial: SkyModel,
    allowed: Sequence[ByPair],
) -> dict[str, Means]:
    """Correct the means for the power that averaging folds back from above l = 3 nside.

    The difference between the simulated mean of that power and what the response predicts is added to the noise bias.

    Parameters
    ----------
    components : sequence of Component
        Components that read the survey's maps.
    means : mapping of dicts of Mean
        By the components' names and the pairs of channels.
    survey : Survey
    fiducial : SkyModel
    allowed : sequence of mappings of (rows,) arrays
        For each component and pair of channels, the bias that each row of the statistic may have.

    Returns
    -------
    dict of dicts of Mean
        All the means of these components.
    """
    statistics = [statistic for component in components for statistic in component.statistics.values()]
    first_multipoles = {_first_folded_multipole(statistic, survey) for statistic in statistics}
    folded_means = {component.name: dict(means[component.name]) for component in components}
    for lmin in sorted(lmin for lmin in first_multipoles if lmin is not None):
        parts = [_part_folded_from(component, survey, lmin) for component in components]
        small_scales = fiducial.only(lmin, survey.signal_lmax)
        for part, draws in zip(parts, _simulate_folding(parts, survey, small_scales, allowed), strict=True):
            for pair, statistic in part.statistics.items():
                mean = means[part.name][pair]
                difference = draws[pair].mean(axis=0) - _predicted_signal(mean, statistic, small_scales.of(pair))
                errors = {**mean.uncertainty, f"folding from {lmin}": uncertainty(draws, pair, statistic.size)}
                folded_means[part.name][pair] = Mean(mean.response, mean.noise_bias + difference, errors)
    return folded_means
