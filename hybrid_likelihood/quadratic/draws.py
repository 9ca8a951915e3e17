"""Parts of a mean that have no closed form, from seeded skies that hold nothing else."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..filters.filter import apply_all
from ..parallel.runtime import report
from ..spectra.channels import Pair
from .component import Component

_LEAST_DRAWS, _MOST_DRAWS = 8, 256
_SAFETY = 5  # the allowed bias, over the Monte Carlo error of any row

ByPair = Mapping[Pair, Array]


def drawn_statistics(
    components: Sequence[Component],
    draw: Callable[[np.random.Generator], Sequence[Array]],
    allowed: Sequence[ByPair],
    label: str,
) -> list[dict[Pair, Array]]:
    """Each component's statistics on random maps, (n, rows): enough for a mean well within its `allowed` bias."""
    rng = np.random.default_rng(20040307)  # fixed, so that the same inputs give the same operators
    values: list[dict[Pair, list[Array]]] = [{pair: [] for pair in one.statistics} for one in components]
    for done in range(1, _MOST_DRAWS + 1):
        maps, worst = draw(rng), 0.0
        for component, own, limits in zip(components, values, allowed, strict=True):
            u = apply_all(component.filters, maps, maps[0].dtype)
            for pair, statistic in component.statistics.items():
                own[pair].append(statistic.evaluate(u))
                worst = max(worst, np.max(safe_ratio(np.std(own[pair], axis=0), limits[pair])))
        report(label, done, wanted := int(np.clip((_SAFETY * worst) ** 2, max(done, _LEAST_DRAWS), _MOST_DRAWS)))
        if done == wanted:
            break
    return [{pair: np.array(rows) for pair, rows in own.items()} for own in values]


def uncertainty(draws: ByPair, pair: Pair, size: int) -> Array:
    """D of `Mean` for the mean of these draws. It has the same rows for every pair."""
    count = max(map(len, draws.values()), default=0)
    if pair not in draws:
        return np.zeros((count, size))
    return np.asarray((draws[pair] - draws[pair].mean(axis=0)) / np.sqrt(count * (count - 1)))
