"""What it does to the band powers of counts that their mean is measured from the same map.

The overdensity is (delta - m) / (1 + m), where m is the mean of delta under the mask. The numerator is the removal of
the monopole, which the windows hold. The denominator scales all of a channel's band powers together.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.analysis import Analysis
from ...spectra.channels import Pair
from ...spectra.theory import stacked
from ...sphere import alm as harmonic
from ..solution.pair import PairSolution, Solution


def mean_covariance(analysis: Analysis, lmax: int) -> Array:
    """<m m'> between the channels, which is zero for those that are not counts."""
    survey, fiducial, seen = analysis.survey, analysis.fiducial, {}
    for channel in range(len(fiducial.channels)):
        if own := [one.gather(one.counts.averaging[None], lmax)[0] for one in survey.of([channel]) if one.counts]:
            seen[channel] = np.mean(own, axis=0)
    out = np.zeros((len(fiducial.channels),) * 2)
    for a, first in seen.items():
        for b, second in seen.items():
            out[a, b] = harmonic.dot_by_degree(first, second) @ fiducial.between(a, b, lmax)[:, 0, 0]
    return out


def with_mean_scatter(
    analysis: Analysis, solutions: Mapping[Pair, PairSolution], covariance: Array, lmax: int
) -> tuple[dict[Pair, PairSolution], Array]:
    """The solutions, and the covariance over all pairs, with that scatter."""
    fiducial, between = analysis.fiducial, mean_covariance(analysis, lmax)

    def slopes(pair: Pair, solution: Solution) -> Array:
        """-dC_b / dm for each channel."""
        spectra = stacked(fiducial.theory, fiducial.spectra_of(pair).values(), solution.windows.lmax + 1)
        return np.outer(solution.windows.apply(spectra), np.bincount(pair, minlength=len(between)))

    def widened(pair: Pair, solution: Solution) -> Solution:
        parts, own = solution.parts.copy(), slopes(pair, solution)
        parts[0] += own @ between @ own.T
        return replace(solution, parts=parts)

    out = {
        pair: replace(
            one,
            hybrid=widened(pair, one.hybrid),
            components={name: widened(pair, own) for name, own in one.components.items()},
        )
        for pair, one in solutions.items()
    }
    every = np.vstack([slopes(pair, one.hybrid) for pair, one in solutions.items()])
    return out, covariance + every @ between @ every.T
