"""The QML's mean: exact from the low multipoles, and from seeded skies for what the mask's edges pass down.

The white-noise model of that leak is good enough for the covariance, but leaves a bias of up to
0.05 sigma. So its mean is taken over a few random skies that hold only those multipoles. They
scatter a hundred times less than whole skies do, and the error that is left goes into the covariance.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..filters.edges import TAIL_LMAX
from ..filters.low_multipoles import LowMultipoles
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import Component, Mean
from ..quadratic.draws import drawn_statistics, uncertainty
from ..quadratic.low_response import LowResponse
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from ..sphere import alm as harmonic


def _low_noise_bias(statistic: Statistic, exact: LowResponse) -> Array:
    """The mean from the pixel noise, and from isotropic noise up to `sky_lmax`: equation 53."""
    out = np.zeros(statistic.band_weights.shape)
    for s, i, x, j, y, coefficient in statistic.terms:
        if i == j:
            out[s] += coefficient * exact.noise_traces[i, x, y, : len(coefficient)]
    return statistic.bin_all(out)


def _small_scale_noise(
    component: Component, survey: Survey, sky_lmax: int, allowed: Mapping[Pair, Array]
) -> dict[Pair, Array]:
    """`drawn_statistics` of the coloured noise above `sky_lmax`. Only a map's own spectra have a mean."""
    top = min(survey.signal_lmax, TAIL_LMAX["TQU"])
    biased = {p: s for p, s in component.statistics.items() if any(term.i == term.j for term in s.terms)}
    if top <= sky_lmax or not biased or not any(one.has_noise_spectrum for one in survey):
        return {}

    def draw(rng: np.random.Generator) -> list[Array]:
        return [one.noise.draw_coloured(rng, sky_lmax + 1, top) for one in survey]

    return drawn_statistics([replace(component, statistics=biased)], draw, [allowed], "Leakage of small-scale noise")[0]


def _edge_shape(component: Component, statistic: Statistic, kind: str, top: int, low: LowMultipoles) -> Array:
    """The weights' spectrum times the beams: how much an edge passes down from each multipole."""
    out = (np.arange(top + 1) > low.sky_lmax).astype(float)
    field = 0 if kind[1] == "t" else -1
    for splits, row in zip((statistic.first, statistic.second), statistic.stokes.rows_of(kind), strict=True):
        alm = low.products.alm([component.filters[splits[0]].transform.weight_maps[field]], top)
        beam = np.mean([low.maps[component.maps[i]].transfer(top)[:, row] for i in splits], axis=0)
        out *= np.sqrt(harmonic.dot_by_degree(alm, alm)) * beam
    return out


def _add_small_scales(
    response: Array, component: Component, pair: Pair, mean: Array, tail: SkyModel, low: LowMultipoles
) -> None:
    """Give the response above `sky_lmax` the shape of an edge, and the size that gives `mean` for this `tail`."""
    statistic, fiducial = component.statistics[pair], tail.of(pair)
    top = max(map(len, fiducial.values())) - 1
    for s, kind in enumerate(statistic.kinds):
        if kind in fiducial:
            sources = ("ee", "bb") if kind in ("ee", "bb") else (kind,)
            power = np.sum([resized(fiducial[source], top + 1) for source in sources], axis=0)
            # TE changes sign, and must not cancel in the sum that sets the size.
            shape = _edge_shape(component, statistic, kind, top, low) * np.sign(power)
            for source in sources:
                part = np.outer(mean[statistic.block(s)], safe_ratio(shape, shape @ power))
                response[statistic.block(s), statistic.kinds.index(source), : top + 1] += part


def qml_means(
    component: Component, exact: LowResponse, low: LowMultipoles, allowed: Mapping[Pair, Array]
) -> dict[Pair, Mean]:
    """Each pair's response to every multipole, and its noise bias. `allowed` is the bias that each row may have."""
    survey = Survey(tuple(low.maps[i] for i in component.maps))
    top, leaked = min(low.signal_lmax, survey.signal_lmax, TAIL_LMAX[survey.stokes.name]), {}
    tail = low.fiducial.only(low.sky_lmax + 1, top)
    if tail.tracers:  # whose spectra fall slowly, and whose cross-spectra may be too small to measure a response by
        tail = low.fiducial.only(low.sky_lmax + 1, top := min(low.signal_lmax, survey.signal_lmax)).coherent()
    if top > low.sky_lmax:
        (leaked,) = drawn_statistics(
            [component],
            lambda rng: survey.observe(tail.draw(top, rng), low.products.dtype),
            [allowed],
            "Leakage from small scales",
        )
    noise, means = _small_scale_noise(component, survey, low.sky_lmax, allowed), {}
    for pair, statistic in component.statistics.items():
        response = resized(statistic.bin_all(exact.by_pair[pair]), low.signal_lmax + 1)
        if leaked:
            _add_small_scales(response, component, pair, leaked[pair].mean(axis=0), tail, low)
        bias = _low_noise_bias(statistic, exact) + (noise[pair].mean(axis=0) if pair in noise else 0)
        errors = np.vstack([uncertainty(own, pair, statistic.size) for own in (leaked, noise)])
        means[pair] = Mean(response, bias, {component.name: errors})
    return means
