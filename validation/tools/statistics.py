"""Band powers of many simulations, and the sums that judge them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

import hybrid_likelihood as hl
from validation.tools.scorecard import Scorecard


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def standard_deviations(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(covariance.diagonal())


def correlation_matrix(covariance: np.ndarray) -> np.ndarray:
    sigma = standard_deviations(covariance)
    return covariance / np.outer(sigma, sigma)


def conditional_covariance(covariance: np.ndarray, free: Sequence[int]) -> np.ndarray:
    """Return the covariance of the parameters with the indices `free`, when all the others are fixed."""
    fisher = np.linalg.inv(covariance)
    return np.linalg.inv(fisher[np.ix_(free, free)])


def band_centres(edges: np.ndarray) -> np.ndarray:
    """Return the mean multipole of each band. A band holds its lower edge, and not its upper one."""
    return (edges[:-1] + edges[1:] - 1) / 2


def simulations(experiment: hl.Experiment, count: int, seed: int, **options: Any) -> Iterator[Any]:
    """Yield the maps of the first `count` simulations of a seed. The options are those of `hl.simulate`."""
    for index in range(count):
        yield hl.simulate(experiment, seed=seed, index=index, **options)


def band_power_vectors(operators: hl.Operators, simulated_maps: Iterable[Any]) -> np.ndarray:
    """Return the band powers of each simulation, with shape (n_simulations, n_rows)."""
    return np.array([operators.estimate(maps, check=False).vector for maps in simulated_maps])


def chi2_per_dof(residuals: np.ndarray, covariance: np.ndarray) -> float:
    """Return the mean of r^T C^-1 r / n_rows, for residuals r of shape (n_simulations, n_rows)."""
    weighted = np.linalg.solve(covariance, residuals.T).T
    return float(np.mean(residuals * weighted))


def check_whitened_chi2(card: Scorecard, label: str, whitened: np.ndarray) -> None:
    """Check that whitened residuals have a mean square of 1, to 2% or else to three Monte Carlo errors."""
    tolerance = max(0.02, 3 * np.sqrt(2 / whitened.size))
    card.check(label, np.mean(whitened**2), 1 - tolerance, 1 + tolerance)
