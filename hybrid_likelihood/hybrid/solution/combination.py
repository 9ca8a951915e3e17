"""The minimum-variance combination of several statistics (Efstathiou 2004, equations 43 to 45).

Stack the statistics as q, with the mean R C for the band powers C, and with the covariance V (equation 43, made by
`covariance.joint.JointCovariance.of_pair`). The hybrid is

    C = (R^T V^-1 R)^-1 R^T V^-1 q        (equation 44, `least_squares_weights`)

and its covariance is equation 45 (`covariance.propagation.propagate`). The paper stacks estimates that are already
deconvolved, for which R is a stack of identity matrices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ...arrays import Array, as_slice, consecutive_slices
from ...covariance.propagation import Blocks, matrix_precision, scaled
from ...parallel import tiles
from ...subnormals import add_floor_in_place, without_negligible
from .deconvolution import deconvolution, mixed_rows

# The statistics are almost perfectly correlated, so equation 44 would turn small errors of their covariance into large
# weights of opposite sign. The weights, and only they, are found as if each statistic with an analytic covariance had
# errors of its own: this share of its variance, plus the penalty times the square of the share that has leaked.
SHRINKAGE = 0.02
LEAK_PENALTY = 10.0
# Where the exact and the analytic covariance disagree, V may still not be positive definite. The extra variance is then
# multiplied by the first of these boosts that makes it so: at first near the join, where the exact covariance gives way
# to the analytic one, and everywhere if that fails.
_BOOSTS = [4.0**power for power in range(8)]
_MOST_LOCAL_BOOST = 16


def least_squares_weights(
    weighted_responses: Mapping[str, Array], responses: Mapping[str, Array], reported: Array
) -> dict[str, Array]:
    """The hybrid's weights W = (P^T R)^-1 P^T, which for P = V^-1 R is equation 44 of Efstathiou 2004.

    Any P gives W R = 1, so the hybrid is unbiased even where V is only approximate. The stacks P and R are given as
    one block of rows for each component a. A row is one band of one spectrum of that component's statistic.

    The P that is passed comes from a regularised V and from `deconvolution.modelled_response`. The function is called
    twice: with the true R for the weights of the estimate, and with the modelled R for those of its covariance.

    Parameters
    ----------
    weighted_responses : dict of (n_rows_a, n_solved) arrays
        P = V^-1 R. n_solved is the number of spectra times the number of solved bands, which are the reported
        bands and some around them that absorb power from outside.
    responses : dict of (n_rows_a, n_solved) arrays
        R, the response of each row to each solved band power.
    reported : (n_reported,) array of int
        The solved band powers whose weights are wanted.

    Returns
    -------
    dict of (n_reported, n_rows_a) arrays
        W_a, such that the hybrid is sum_a W_a (q_a - bias_a).
    """
    fisher = np.asarray(sum(tiles.product(weighted_responses[name].T, responses[name]) for name in weighted_responses))
    inverse_fisher = deconvolution(fisher, np.sqrt(np.abs(fisher.diagonal())))[as_slice(reported)]
    return {name: tiles.product(weighted, inverse_fisher.T).T for name, weighted in weighted_responses.items()}


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one statistic gives to the hybrid: n of its rows, or n combinations of them. Each spectrum has as many."""

    rows: Array  # row numbers (n,), or a matrix (n, rows of the statistic) to apply
    response: Array  # to each solved band power, (n, n_solved)
    modelled_response: Array  # without the leakage from much stronger bands, (n, n_solved)
    extra_variance: Array  # the share of each row's variance to treat as an error of its own, (n,)
    ell: Array  # (n,)

    def select(self, values: Array, subset: Array) -> Array:
        """A `subset` of the n rows, from values whose last axis but one runs over the statistic's rows."""
        rows = self.rows[subset]
        return np.asarray(values[..., as_slice(rows), :] if rows.ndim == 1 else rows @ values)

    def on_statistic(self, weights: Array, size: int) -> Array:
        """Weights (any, n) on these rows, as weights (any, size) on all the statistic's rows."""
        if self.rows.ndim == 2:
            return np.asarray(weights @ self.rows)
        expanded = np.zeros((len(weights), size))
        expanded[:, as_slice(self.rows)] = weights
        return expanded

    def with_extra_variance(self, covariance: Array, subset: Array, boost: float, exact_lmax: int) -> Array:
        """The covariance of a `subset` of the rows, as the weights are to see it."""
        is_near_join = self.ell[subset] <= 2 * exact_lmax
        is_boosted = is_near_join | (boost > _MOST_LOCAL_BOOST)
        extra_error = np.sqrt(self.extra_variance[subset] * np.where(is_boosted, boost, 1))
        widened = covariance * (1 + np.outer(extra_error, extra_error))
        ridge = np.where(is_near_join, SHRINKAGE * (boost - 1) / 4, 0)
        widened[np.diag_indices(len(widened))] += ridge * covariance.diagonal()
        return np.asarray(widened)


@dataclass(frozen=True, eq=False)
class HybridWeights:
    """For each component, weights (n_reported, rows of its statistic)."""

    unbiased: dict[str, Array]  # which undo the true response, and are applied to maps
    modelled: dict[str, Array]  # which undo the modelled response, and give the covariance
    boost: float = 1.0  # on the shrinkage: above 1 if the exact and the analytic covariance disagree


@dataclass(frozen=True, eq=False)
class _Stack:
    """A subset of the rows of each contribution, end to end."""

    contributions: Mapping[str, Contribution]
    subsets: Mapping[str, Array]
    blocks: Blocks  # in the contributions' order
    exact_lmax: int

    @property
    def places(self) -> dict[str, slice]:
        return consecutive_slices({name: len(subset) for name, subset in self.subsets.items()})

    @property
    def size(self) -> int:
        return sum(map(len, self.subsets.values()))

    def _block(self, a: str, b: str) -> Array:
        rows = self.contributions[a].select(self.blocks[a, b], self.subsets[a]).sum(axis=0)
        return self.contributions[b].select(rows.T, self.subsets[b]).T

    def _correlations(self, boost: float, dtype: Any) -> tuple[Array, Array]:
        """The lower triangle of V with the extra variance, as a correlation matrix; and 1 / sigma of each row."""
        places = self.places
        correlations = np.zeros((self.size, self.size), dtype, order="F")
        scales = np.empty(self.size)
        for a, b in sorted(self.blocks, key=lambda names: names[0] != names[1]):  # the diagonal ones give the scales
            block = self._block(a, b)
            if a == b:
                block = self.contributions[a].with_extra_variance(block, self.subsets[a], boost, self.exact_lmax)
                if not (block.diagonal() > 0).all():
                    raise np.linalg.LinAlgError("a band has no variance")
                scales[places[a]] = block.diagonal() ** -0.5
            correlations.T[places[a], places[b]] = scaled(block, scales[places[a]], scales[places[b]], dtype)
        return correlations, scales

    def _cholesky(self, allows_single: bool) -> tuple[Array, Array, float]:
        """The Cholesky factor of the correlations, 1 / sigma of each row, and the boost that it took."""
        attempts: list[tuple[float, Any]] = [(boost, np.float64) for boost in _BOOSTS]
        if matrix_precision(self.size, allows_single) is np.float32:
            attempts.insert(0, (1.0, np.float32))
        for boost, dtype in attempts:
            try:
                correlations, scales = self._correlations(boost, dtype)
                add_floor_in_place(correlations)
                factor = scipy.linalg.cholesky(correlations, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            return factor, scales, boost
        raise np.linalg.LinAlgError("the joint covariance is not positive definite")

    def projection(self, columns: Array, allows_single: bool) -> tuple[Array, float]:
        """P = V^-1 R, (size, len(columns)), for the modelled response to some band powers; and the boost."""
        factor, scales, boost = self._cholesky(allows_single)
        response = np.vstack(
            [
                contribution.modelled_response[as_slice(self.subsets[name])][:, as_slice(columns)]
                for name, contribution in self.contributions.items()
            ]
        )
        column_norms = np.sqrt(np.einsum("ij,ij,i->j", response, response, scales**2))
        response = scaled(response, scales, 1 / column_norms, factor.dtype.type)
        add_floor_in_place(response)
        solution = scipy.linalg.cho_solve((factor, True), response, check_finite=False)
        if solution.dtype == np.float32:  # later products skip the tiles of zeros, which the floor has filled
            solution = without_negligible(solution)
        return solution * scales[:, None] * column_norms, boost


def _projections(
    contributions: Mapping[str, Contribution], blocks: Blocks, exact_lmax: int, kinds: Sequence[str], single: bool
) -> tuple[dict[str, Array], float]:
    """P = V^-1 R for each contribution, (n, n_solved); and the largest boost.

    Each group of spectra that a mask mixes is solved by itself, at a twentieth of the cost in TQU.
    """
    weighted_responses: dict[str, Array] = {
        name: np.zeros(contribution.response.shape) for name, contribution in contributions.items()
    }
    groups = {name: mixed_rows(kinds, len(contribution.ell)) for name, contribution in contributions.items()}
    nsolved = next(iter(weighted_responses.values())).shape[1]
    boosts = []
    for group, columns in enumerate(mixed_rows(kinds, nsolved)):
        stack = _Stack(contributions, {name: rows[group] for name, rows in groups.items()}, blocks, exact_lmax)
        projection, boost = stack.projection(columns, single)
        boosts.append(boost)
        for name, place in stack.places.items():
            weighted_responses[name][np.ix_(stack.subsets[name], columns)] = projection[place]
    return weighted_responses, max(boosts)


def hybrid_weights(
    contributions: Mapping[str, Contribution],
    blocks: Blocks,
    reported: Array,
    exact_lmax: int,
    kinds: Sequence[str] = ("tt",),
    allows_single: bool = False,
) -> HybridWeights:
    """The weights of equation 44 on each component's statistic, for the `reported` ones of the solved band powers."""
    weighted_responses, boost = _projections(contributions, blocks, exact_lmax, kinds, allows_single)

    def weights_that_undo(responses: Mapping[str, Array]) -> dict[str, Array]:
        weights = least_squares_weights(weighted_responses, responses, reported)
        for name, contribution in contributions.items():
            weights[name] = contribution.on_statistic(weights[name], blocks[name, name].shape[-1])
        return weights

    true_responses = {name: contribution.response for name, contribution in contributions.items()}
    modelled_responses = {name: contribution.modelled_response for name, contribution in contributions.items()}
    return HybridWeights(weights_that_undo(true_responses), weights_that_undo(modelled_responses), boost)
