"""What a fitted model of the maps' processing leaves over in the statistics' means.

Users may describe the processing by example simulations from before and after it. A factor on each a_lm is fitted to
those, and stands in for the processing in the response. The examples then show what that fit misses.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.survey import Survey
from ..parallel.runtime import track
from .component import Component, Mean, StatisticName
from .statistic import Statistic

# The spectrum whose power causes a change in each auto-spectrum. A change in BB is taken to be E that has leaked.
_CAUSES = {"tt": "tt", "ee": "ee", "bb": "ee"}


def _example_maps(survey: Survey, example: int) -> Iterator[dict[int, Array]]:
    """Yield the maps of one example through the fitted processing, and then through the true processing."""
    fits = []
    for observed in survey:
        if observed.filtering and observed.filtering.examples:
            fits.append((observed.filtering, observed.filtering.examples))
    yield {number: fit.apply(examples.before[example]) for number, (fit, examples) in enumerate(fits)}
    yield {number: examples.after[example] for number, (_, examples) in enumerate(fits)}


def example_statistics(components: Sequence[Component], survey: Survey, count: int) -> dict[StatisticName, Array]:
    """Measure every statistic in the first `count` example simulations.

    Returns
    -------
    dict of (count, 2, rows) arrays
        Along the second axis, the value through the fitted processing and the value through the true processing.
    """
    values = {}
    for component in components:
        for pair, statistic in component.statistics.items():
            values[component.name, pair] = np.empty((count, 2, statistic.size))

    for example in track(range(count), "Checking the fitted filter"):
        for version, maps in enumerate(_example_maps(survey, example)):
            for component in components:
                for pair, measured in component.evaluate(maps).items():
                    values[component.name, pair][example, version] = measured
    return values


def correct_fitted_response(mean: Mean, statistic: Statistic, values: Array, signal: Array) -> tuple[Mean, Array]:
    """Correct a response for what the fitted processing misses.

    In each band, the true processing changes an auto-spectrum by some share of the spectrum that causes the change.
    That share of the cause's response is added. A cross-spectrum follows the amplitudes of its T and E.

    Parameters
    ----------
    mean : Mean
        For the fitted processing.
    statistic : Statistic
    values : (count, 2, rows) array
        The statistic's `example_statistics`.
    signal : (rows,) array
        R C at the fiducial, which need not be the sky of the examples.

    Returns
    -------
    mean : Mean
    uncertainty : (count, rows) array
        A matrix D such that D^T D is the covariance of the correction's Monte Carlo error at the fiducial.
    """
    count = len(values)
    fitted = values[:, 0]
    changes = values[:, 1] - fitted
    fitted_mean = fitted.mean(axis=0)

    response = mean.response.copy()
    deviations = np.zeros(changes.shape)
    amplitude_factors = {"b": np.ones(len(statistic.bands))}  # what leaks into B does not scale the true B
    for kind, cause in _CAUSES.items():
        if kind not in statistic.kinds:
            continue
        rows = statistic.block(statistic.kinds.index(kind))
        cause_rows = statistic.block(statistic.kinds.index(cause))
        share = safe_ratio(changes[:, rows].mean(axis=0), fitted_mean[cause_rows])
        response[rows] += share[:, None, None] * mean.response[cause_rows]
        residuals = changes[:, rows] - share * fitted[:, cause_rows]
        deviations[:, rows] = residuals * safe_ratio(signal[cause_rows], fitted_mean[cause_rows])
        if kind == cause:
            amplitude_factors[kind[0]] = np.sqrt((1 + share).clip(0))

    for spectrum, kind in enumerate(statistic.kinds):
        if kind[0] != kind[1]:
            factor = amplitude_factors[kind[0]] * amplitude_factors[kind[1]]
            response[statistic.block(spectrum)] *= factor[:, None, None]
    return Mean(response, mean.noise_bias), deviations / np.sqrt(count * (count - 1))
