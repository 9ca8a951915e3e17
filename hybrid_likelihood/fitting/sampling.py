"""Samples of a posterior in up to some tens of dimensions, drawn by emcee.

The walkers take differential-evolution steps (ter Braak 2006), which follow the ensemble's own shape, so there is no
proposal to learn. Cobaya's `mcmc` is not used, because it sets up the logging of the whole program, and under MPI it
waits for every rank.
"""

import math
from collections.abc import Callable

import emcee
import numpy as np

from ..arrays import Array
from ..likelihood.refit.parameter_space import ParameterSpace
from ..parallel.runtime import track

WANTED_ERROR = 0.07  # of each parameter's mean, in its standard deviations

# Each half of the ensemble steps along differences within the other half, which must therefore span the space.
_WALKERS_PER_PARAMETER = 3
_FEWEST_WALKERS = 32
# The chain grows in rounds, and its first half is always dropped as burn-in. On Gaussians in 15 and 30 dimensions that
# were cut by bounds, two rounds left the widths up to 5% too small, and three rounds left them right to 3%.
_ROUND_STEPS_PER_PARAMETER = 10
_FEWEST_ROUND_STEPS = 200
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 24
_STORED_STEPS_PER_ROUND = 40
_RETURNED_SAMPLES = 2000
# A walker starts within this many standard deviations of the chi^2 that a Gaussian posterior would give it.
_PLAUSIBLE_DEVIATIONS = 4
_MOST_HALVINGS = 20


def _starting_point(
    log_posterior: Callable[[Array], float], space: ParameterSpace, peak: Array, offset: Array
) -> Array:
    """A walker's start: the peak plus an offset, reflected in any bound that it crosses.

    The offset is halved until the point is plausible, since a walker that starts in a far tail may stay there.
    """
    most_chi2 = len(space) + _PLAUSIBLE_DEVIATIONS * np.sqrt(2 * len(space))
    least_log_posterior = log_posterior(peak) - most_chi2 / 2
    for halvings in range(_MOST_HALVINGS):
        point = peak + offset / 2**halvings
        reflected_point = 2 * point.clip(space.low, space.high) - point
        if log_posterior(reflected_point) > least_log_posterior:
            return np.asarray(reflected_point)
    return peak


def _error_of_means(chain: Array) -> float:
    """The Monte Carlo error of the parameters' means, in their standard deviations, as an rms over the parameters.

    It comes from the scatter between the walkers of a chain of the shape (n_steps, n_walkers, n_parameters).
    """
    walker_means = chain.mean(axis=0)
    variance_of_mean = walker_means.var(axis=0, ddof=1) / len(walker_means)
    return float(np.sqrt(np.mean(variance_of_mean / chain.var(axis=(0, 1)))))


def sample_posterior(
    chi2: Callable[[Array], float], space: ParameterSpace, peak: Array, covariance: Array
) -> tuple[Array, float]:
    """Draw samples from exp(-chi2 / 2) times the prior, until their means are known to `WANTED_ERROR`.

    The same arguments give the same samples.

    Parameters
    ----------
    chi2
        -2 ln L at a point. It is called only within the prior's bounds, and may be NaN at an impossible point.
    space
        The parameters, with their priors.
    peak : (n_parameters,) array
        The best point.
    covariance : (n_parameters, n_parameters) array
        A rough covariance of the posterior.

    Returns
    -------
    samples : (n_samples, n_parameters) array
        About 2000 to 4000 points.
    error : float
        The Monte Carlo error of their means, in standard deviations. It is above `WANTED_ERROR` if the longest run
        was not enough.
    """

    def log_posterior(point: Array) -> float:
        prior_chi2 = space.prior_chi2(point)
        if not np.isfinite(prior_chi2):
            return -np.inf
        total_chi2 = prior_chi2 + chi2(point)
        return -total_chi2 / 2 if np.isfinite(total_chi2) else -np.inf

    walker_count = max(_WALKERS_PER_PARAMETER * len(space), _FEWEST_WALKERS)
    offsets = np.random.default_rng(0).standard_normal((walker_count, len(space))) @ np.linalg.cholesky(covariance).T
    walkers = [_starting_point(log_posterior, space, peak, offset) for offset in offsets]
    state = emcee.State(np.array(walkers), random_state=np.random.RandomState(0).get_state())
    sampler = emcee.EnsembleSampler(walker_count, len(space), log_posterior, moves=emcee.moves.DEMove())
    round_steps = max(_ROUND_STEPS_PER_PARAMETER * len(space), _FEWEST_ROUND_STEPS)
    thinning = math.ceil(round_steps / _STORED_STEPS_PER_ROUND)

    for round_number in track(range(1, _MOST_ROUNDS + 1), "Sampling the nuisance parameters"):
        state = sampler.run_mcmc(state, _STORED_STEPS_PER_ROUND, thin_by=thinning)
        chain = sampler.get_chain(discard=sampler.iteration // 2)
        stride = max(len(chain) * walker_count // _RETURNED_SAMPLES, 1)
        chain = chain[::stride]
        error = _error_of_means(chain)
        if round_number >= _FEWEST_ROUNDS and error < WANTED_ERROR:
            break
    return chain.reshape(-1, len(space)), error
