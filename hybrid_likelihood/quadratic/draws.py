"""Parts of a mean that have no closed form, from simulations that hold nothing else.

Such simulations scatter far less than whole skies do, so a few of them are enough.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..filters.filter import apply_all
from ..parallel.sharing import map_over_ranks
from ..spectra.channels import Pair
from .component import Component

SAFETY = 5  # the draws go on until the Monte Carlo error of every row is this many times below its allowed bias
_LEAST_DRAWS = 8  # which measure the scatter that sets how many more are needed
_MOST_DRAWS = 256  # which bounds the time; the error that is then left goes into the covariance
_SEED = 20040307  # fixed, so that the same inputs give the same operators

ByPair = Mapping[Pair, Array]


def drawn_statistics(
    components: Sequence[Component],
    draw: Callable[[np.random.Generator], Sequence[Array]],
    allowed: Sequence[ByPair],
    label: str,
) -> list[dict[Pair, Array]]:
    """Measure the components' statistics in simulations, until their means are known well enough.

    Parameters
    ----------
    components : sequence of Component
    draw : callable
        Makes one simulation from a generator of random numbers: a map (nrows, npix) for each of a component's filters.
    allowed : sequence of mappings of (rows,) arrays
        For each component and pair of channels, the bias that each row of the statistic may have.
    label : str
        What the progress is reported as.

    Returns
    -------
    list of dicts of (ndraws, rows) arrays
        For each component and pair of channels, the statistic in each simulation.
    """

    def measure(rng: np.random.Generator) -> list[dict[Pair, Array]]:
        maps = draw(rng)
        statistics = []
        for component in components:
            filtered = apply_all(component.filters, maps, maps[0].dtype)
            statistics.append({pair: statistic.evaluate(filtered) for pair, statistic in component.statistics.items()})
        return statistics

    rng = np.random.default_rng(_SEED)
    samples: list[list[dict[Pair, Array]]] = []
    needed_draws = _LEAST_DRAWS
    while len(samples) < needed_draws:
        samples += map_over_ranks(measure, rng.spawn(needed_draws - len(samples)), label)
        results = [
            {pair: np.array([sample[number][pair] for sample in samples]) for pair in component.statistics}
            for number, component in enumerate(components)
        ]
        worst_scatter = 0.0  # of a single draw, over the allowed bias
        for by_pair, allowed_bias in zip(results, allowed, strict=True):
            for pair, values in by_pair.items():
                worst_scatter = max(worst_scatter, safe_ratio(values.std(axis=0), allowed_bias[pair]).max())
        needed_draws = int(min((SAFETY * worst_scatter) ** 2, 2 * len(samples), _MOST_DRAWS))
    return results


def uncertainty(draws: ByPair, pair: Pair, size: int) -> Array:
    """Find the matrix D of `Mean.uncertainty`, (ndraws, size), for the mean of one pair's `drawn_statistics`.

    A pair that was not drawn gets zeros of the same shape, so that the matrices of any two pairs can be multiplied.
    """
    count = max(map(len, draws.values()), default=0)
    if pair not in draws:
        return np.zeros((count, size))
    deviations = draws[pair] - draws[pair].mean(axis=0)
    return np.asarray(deviations / np.sqrt(count * (count - 1)))
