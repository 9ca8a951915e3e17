"""The scatter that the band powers of counts gain because their mean is measured from the same map.

The overdensity is (delta - m) / (1 + m), where m is the mean of delta under the mask. The numerator is the removal of
the monopole, which the windows hold. The denominator scales all of a channel's band powers together.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from ...arrays import Array
from ...model.analysis import Analysis
from ...model.sky import SkyModel
from ...spectra.channels import Pair
from ...spectra.theory import stack_spectra
from ...sphere import alm as harmonic
from ..results import Combination, Solution


def mean_covariance(analysis: Analysis, lmax: int) -> Array:
    """<m m'> between the channels' means, (nchannels, nchannels). It is zero for channels that are not counts."""
    nchannels = len(analysis.fiducial.channels)
    averaging_alm = {}  # m is the product of these with the sky's a_lm
    for channel in range(nchannels):
        by_split = [
            observed.observe_adjoint(observed.counts.mean_weights[None], lmax)[0]
            for observed in analysis.survey.of([channel])
            if observed.counts
        ]
        if by_split:
            averaging_alm[channel] = np.mean(by_split, axis=0)

    covariance = np.zeros((nchannels, nchannels))
    for a, b in product(averaging_alm, repeat=2):
        spectrum = analysis.fiducial.between(a, b, lmax)[:, 0, 0]
        covariance[a, b] = harmonic.cross_power_sum(averaging_alm[a], averaging_alm[b]) @ spectrum
    return covariance


def _slopes(fiducial: SkyModel, pair: Pair, solution: Solution) -> Array:
    """-dC_b / dm, (band powers, nchannels)."""
    spectra = stack_spectra(fiducial.theory, fiducial.spectra_of(pair).values(), solution.windows.lmax + 1)
    times_in_pair = np.bincount(pair, minlength=len(fiducial.channels))
    return np.outer(solution.windows.apply(spectra), times_in_pair)


def with_mean_scatter(analysis: Analysis, combination: Combination, lmax: int) -> Combination:
    """The combination with that scatter in each covariance, from the sky up to `lmax`. Only counts have any."""
    if not any(observed.counts for observed in analysis.survey):
        return combination
    covariance_of_means = mean_covariance(analysis, lmax)

    def widened(pair: Pair, solution: Solution) -> Solution:
        slopes = _slopes(analysis.fiducial, pair, solution)
        parts = solution.parts.copy()
        parts[0] += slopes @ covariance_of_means @ slopes.T
        return replace(solution, parts=parts)

    solutions = {}
    for pair, solution in combination.solutions.items():
        components = {name: widened(pair, component) for name, component in solution.components.items()}
        solutions[pair] = replace(solution, hybrid=widened(pair, solution.hybrid), components=components)
    slopes = np.vstack([_slopes(analysis.fiducial, pair, hybrid) for pair, hybrid in combination.hybrids.items()])
    covariance = combination.covariance + slopes @ covariance_of_means @ slopes.T
    return replace(combination, solutions=solutions, covariance=covariance)
