"""What a filter that was fitted to simulations still misses in the statistics' means."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.survey import Survey
from ..parallel.runtime import track
from .component import Component, Mean, Name
from .statistic import Statistic


def _example_skies(survey: Survey, number: int) -> Iterator[dict[int, Array]]:
    """One of the user's skies through the fitted filters, and through the true ones."""
    filters = [one.filtering for one in survey if one.filtering and one.filtering.examples]
    yield {i: own.apply(own.examples.before[number]) for i, own in enumerate(filters) if own.examples}
    yield {i: own.examples.after[number] for i, own in enumerate(filters) if own.examples}


def example_statistics(components: Sequence[Component], survey: Survey, count: int) -> dict[Name, Array]:
    """q of each of the user's skies, (count, 2, rows): through the fitted filters, and through the true ones."""
    out: dict[Name, Array] = {}
    for k in track(range(count), "Checking the fitted filter"):
        for side, sky in enumerate(_example_skies(survey, k)):
            for one in components:
                for pair, values in one.evaluate(sky).items():
                    out.setdefault((one.name, pair), np.empty((count, 2, len(values))))[k, side] = values
    return out


def corrected(mean: Mean, statistic: Statistic, values: Array, signal: Array) -> tuple[Mean, Array]:
    """The mean with what `example_statistics` show, and D of `Mean` for that. `signal` is R C at the fiducial.

    A change in TT or EE is one of their own response, and one in BB is E that has leaked.
    """
    kinds, response, blocks = statistic.kinds, mean.response.copy(), statistic.block
    fitted, changes = values[:, 0].mean(axis=0), values[:, 1] - values[:, 0]
    scatter, gains = np.zeros(changes.shape), {"b": np.ones(len(statistic.bands))}
    for kind, source in (("tt", "tt"), ("ee", "ee"), ("bb", "ee")):
        if kind in kinds:
            rows, origin = blocks(kinds.index(kind)), blocks(kinds.index(source))
            share = safe_ratio(changes[:, rows].mean(axis=0), fitted[origin])
            residuals = changes[:, rows] - share * values[:, 0, origin]
            scatter[:, rows] = residuals * safe_ratio(signal[origin], fitted[origin])
            response[rows] += share[:, None, None] * mean.response[origin]
            gains.setdefault(kind[0], np.sqrt((1 + share).clip(0)))
    for s, kind in enumerate(kinds):
        if kind[0] != kind[1]:
            response[blocks(s)] *= (gains[kind[0]] * gains[kind[1]])[:, None, None]
    return Mean(response, mean.noise_bias), scatter / np.sqrt(len(values) * (len(values) - 1))
