"""Where the exact covariance of band powers ends. Below that, probes would only add their noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...parallel.sharing import map_over_ranks
from ...quadratic.component import Component
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ..pairs import PairEstimator, pair_rows
from ..propagation import Weights
from .probes import SEED, Prober
from .whitening import Whitening

_JOIN_WIDTH = 16  # below the exact range's end by this much, the hybrid owes nothing to the analytic covariance


@dataclass(frozen=True)
class ProbePlan:
    """What the probes need to know of the precompute's plan."""

    is_analytic: bool  # whether any of the covariance is analytic
    exact_lmax: int
    wholly_analytic: frozenset[str]  # the components that have no exact covariance
    signal_lmax: int
    map_dtype: type[np.floating]


def first_analytic(plan: ProbePlan, layout: Layout) -> int:
    """The first of these bands that may owe something to the analytic covariance, or else their number."""
    if not plan.is_analytic:
        return len(layout.bands)
    return len(layout.bands.within(None, plan.exact_lmax - _JOIN_WIDTH))


def may_be_exact(plan: ProbePlan, layout: Layout, band: int) -> bool:
    """Whether a band, which is not the last, lies in the exact range and mostly below the join.

    A wide one that starts at the lowest multipoles rests on a few modes, so probes are noisier there than anywhere.
    """
    bands = layout.bands
    is_inside = band + 1 < len(bands) and bands.last[band] <= plan.exact_lmax
    return bool(is_inside and bands.centres[band] <= plan.exact_lmax - _JOIN_WIDTH)


def _in_two(
    plan: ProbePlan, components: Sequence[Component], pair: Pair, solution: PairEstimator, rows: Array
) -> Weights:
    """Some rows' weights on the statistics whose covariance is analytic, and under them those on the others."""
    out = {}
    for component in (one for one in components if one.name in solution.weights):
        name, statistic = component.name, component.statistics[pair]
        is_analytic = np.tile(statistic.bands.last > plan.exact_lmax, len(statistic.kinds))
        is_analytic |= name in plan.wholly_analytic
        own = solution.weights[name][rows]
        out[name] = np.vstack([own * is_analytic, own * ~is_analytic])
    return out


def analytic_shares(
    plan: ProbePlan,
    components: Sequence[Component],
    solutions: Mapping[Pair, PairEstimator],
    whitening: Whitening,
    band: int,
    prober_of: Callable[[Mapping[Pair, Weights]], Prober],
) -> Array:
    """For each spectrum, the share of its whitened variance in one band that truly comes from outside the exact block.

    One probe measures it. It is the variance of the band's analytic part, and twice its covariance with the rest.
    """
    layout, rng = whitening.layout, np.random.default_rng(SEED)
    wanted = layout.band <= band
    by_pair = {pair: wanted[rows] for pair, rows in pair_rows(solutions).items()}
    weights = {p: _in_two(plan, components, p, solutions[p], rows) for p, rows in by_pair.items()}
    is_analytic = np.concatenate([np.repeat([True, False], rows.sum()) for rows in by_pair.values()])
    signs, coefficients = np.zeros((1, *layout.table.shape)), np.zeros(len(is_analytic))
    signs[0, band] = rng.choice([-1.0, 1.0], signs.shape[2])
    coefficients[is_analytic] = whitening.coefficients(signs)[0, wanted]
    prober, parts = prober_of(weights), np.zeros((2, len(layout)))
    (column,) = map_over_ranks(
        lambda vector: prober.column(vector, prober.draw(rng)), [coefficients], "Probing the first band"
    )
    parts[:, wanted] = column[is_analytic], column[~is_analytic]
    own, cross = np.abs(whitening.whiten(parts)[:, band])
    return np.asarray(own + 2 * cross)
