"""The QML's mean, <y> = R C + b: exact for the sky's low multipoles, and simulated for the small scales above them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array, resized
from ..filters.edges import TAIL_LMAX
from ..filters.low_multipoles import LowMultipoles
from ..model.survey import Survey
from ..quadratic.component import Component, Mean
from ..quadratic.draws import drawn_statistics, uncertainty
from ..quadratic.low_response import LowResponse
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from .small_scales import SmallScales


def _exact_noise_bias(statistic: Statistic, exact: LowResponse) -> Array:
    """Sum N_ij E^l_ij, (rows,), for the pixel noise and the coloured noise's low multipoles (equation 53)."""
    spectra = np.zeros(statistic.band_weights.shape)
    for term in statistic.terms:
        if term.is_within_one_map:
            traces = exact.noise_traces[term.i, term.x, term.y, : statistic.bands.lmax + 1]
            spectra[term.spectrum] += term.coefficient * traces
    return statistic.bin_all(spectra)


def _simulate_small_scale_noise(
    component: Component, low: LowMultipoles, allowed: Mapping[Pair, Array]
) -> dict[Pair, Array]:
    """Measure the statistics, (ndraws, rows), in simulations of the coloured noise above `low.sky_lmax`.

    Only the pairs that use a map's spectrum with itself have a noise bias, and the others are left out.
    """
    survey = Survey(tuple(low.maps[number] for number in component.maps))
    lmax = min(survey.signal_lmax, max(TAIL_LMAX.values()))
    biased_statistics = {}
    for pair, statistic in component.statistics.items():
        if any(term.is_within_one_map for term in statistic.terms):
            biased_statistics[pair] = statistic
    has_coloured_noise = any(observed.noise.coloured for observed in survey)
    if lmax <= low.sky_lmax or not biased_statistics or not has_coloured_noise:
        return {}

    def draw(rng: np.random.Generator) -> list[Array]:
        return [observed.noise.draw_coloured(rng, low.sky_lmax + 1, lmax) for observed in survey]

    biased_part = replace(component, statistics=biased_statistics)
    return drawn_statistics([biased_part], draw, [allowed], "Leakage of small-scale noise")[0]


def qml_noise_biases(
    component: Component, exact: LowResponse, low: LowMultipoles, allowed: Mapping[Pair, Array]
) -> dict[Pair, tuple[Array, Array]]:
    """Find each pair's noise bias, (rows,), and the matrix of `Mean.uncertainty` for it. See `qml_means`."""
    noise_draws = _simulate_small_scale_noise(component, low, allowed)
    biases = {}
    for pair, statistic in component.statistics.items():
        noise_bias = _exact_noise_bias(statistic, exact)
        if pair in noise_draws:
            noise_bias += noise_draws[pair].mean(axis=0)
        biases[pair] = noise_bias, uncertainty(noise_draws, pair, statistic.size)
    return biases


def qml_means(
    component: Component, exact: LowResponse, low: LowMultipoles, allowed: Mapping[Pair, Array]
) -> dict[Pair, Mean]:
    """Find the QML's response to every multipole of the sky, and its noise bias.

        <y_l> = sum_l' F_ll' C_l' + N_ij E^l_ij    (Efstathiou 2004, equations 25 and 53)

    Parameters
    ----------
    component : Component
        The QML in the basis of the pseudo-a_lm.
    exact : LowResponse
        The component's response and noise bias from the multipoles up to `low.sky_lmax`.
    low : LowMultipoles
    allowed : mapping of (rows,) arrays
        For each pair of channels, the bias that each row of the statistic may have.

    Returns
    -------
    dict of Mean
        For each pair of channels, with a response up to `low.signal_lmax`.
    """
    signal_leaks = SmallScales(component, low, allowed).leaks()
    noise_biases = qml_noise_biases(component, exact, low, allowed)
    means = {}
    for pair, statistic in component.statistics.items():
        response = resized(statistic.bin_all(exact.by_pair[pair]), low.signal_lmax + 1)
        errors = []
        for leak in signal_leaks:
            leak.add_response(pair, out=response)
            errors.append(leak.uncertainty(pair))

        noise_bias, noise_error = noise_biases[pair]
        means[pair] = Mean(response, noise_bias, {component.name: np.vstack([*errors, noise_error])})
    return means
