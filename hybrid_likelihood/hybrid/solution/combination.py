"""The minimum-variance combination of statistics (equations 43 to 45)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ...arrays import Array, as_slice, end_to_end
from ...covariance.propagation import Blocks, matrix_precision, scaled
from ...parallel import tiles
from ...spectra.bands import Bands
from ...subnormals import add_floor, without_negligible
from .deconvolution import deconvolution, mixed_rows

# The statistics are almost perfectly correlated, so equation 44 would turn small errors of their covariance
# into large weights of opposite sign. The weights, and only they, are found as if each statistic with an
# analytic covariance had errors of its own: this share of its variance, and more where its mask leaks.
SHRINKAGE = 0.02
LEAK_PENALTY = 10.0
# Leaked power comes from few edges, so it also scatters as a whole, by a share that does not fall with the number of
# modes. The weights allow for this much, independently in each of a few overlapping ranges of multipoles.
LEAK_SCATTER, _LEAK_RANGES = 0.1, 6


def leak_modes(leak: Array, bands: Bands) -> Array:
    """The smooth changes, (rows, n), by which the leaked power of each row may scatter."""
    place = np.sqrt(bands.centres)
    knots = np.linspace(place[0], place[-1] + 1e-9, _LEAK_RANGES)
    hats = (1 - np.abs(place[:, None] - knots) / (knots[1] - knots[0])).clip(0)
    return np.asarray(LEAK_SCATTER * leak[:, None] * np.kron(np.eye(len(leak) // len(bands)), hats))


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one statistic gives to the hybrid: some of its rows, or combinations of them. Each spectrum has as many."""

    rows: Array  # row numbers, or a matrix to apply
    response: Array  # of those, to each solved band
    modelled: Array  # `modelled_response`
    extra_variance: Array  # the share of each one's variance to treat as an error of its own
    ell: Array
    modes: Array | None = None  # `leak_modes`

    def select(self, values: Array, own: Array) -> Array:
        """Some of its rows, from those of the statistic along the last axis but one."""
        rows = self.rows[own]
        return np.asarray(values[..., as_slice(rows), :] if rows.ndim == 1 else rows @ values)

    def expand(self, weights: Array, size: int) -> Array:
        """Weights on its rows, as weights on all the statistic's."""
        if self.rows.ndim == 2:
            return np.asarray(weights @ self.rows)
        out = np.zeros((len(weights), size))
        out[:, as_slice(self.rows)] = weights
        return out

    def shrunk(self, covariance: Array, own: Array, boost: float, join: int) -> Array:
        """The covariance of some rows with the extra variance, and `boost` times more around the multipole `join`."""
        near_join = self.ell[own] <= 2 * join
        extra = np.sqrt(self.extra_variance[own] * np.where(near_join | (boost > 16), boost, 1))
        out = covariance * (1 + np.outer(extra, extra))
        out[np.diag_indices(len(out))] += SHRINKAGE * (boost - 1) / 4 * covariance.diagonal() * near_join
        return np.asarray(out if self.modes is None else out + self.modes[own] @ self.modes[own].T)


Contributions = Mapping[str, Contribution]


@dataclass(frozen=True, eq=False)
class _Group:
    """Some rows of each contribution, end to end."""

    contributions: Contributions
    rows: Mapping[str, Array]
    blocks: Blocks  # in the contributions' order
    join: int

    @property
    def places(self) -> dict[str, slice]:
        return end_to_end({a: len(own) for a, own in self.rows.items()})

    def _covariance(self, boost: float, dtype: Any) -> tuple[Array, Array]:
        """The lower triangle of the matrix whose inverse is F in equation 43, as correlations; and its scales."""
        places, size = self.places, sum(map(len, self.rows.values()))
        out, scales = np.zeros((size, size), dtype, order="F"), np.empty(size)
        for a, b in sorted(self.blocks, key=lambda both: both[0] != both[1]):
            first, second = self.contributions[a], self.contributions[b]
            values = second.select(first.select(self.blocks[a, b], self.rows[a]).sum(axis=0).T, self.rows[b]).T
            if a == b:
                values = first.shrunk(values, self.rows[a], boost, self.join)
                if not (values.diagonal() > 0).all():
                    raise np.linalg.LinAlgError("a band has no variance")
                scales[places[a]] = values.diagonal() ** -0.5
            out.T[places[a], places[b]] = scaled(values, scales[places[a]], scales[places[b]], dtype)
        return out, scales

    def _factor(self, single: bool) -> tuple[Array, Array, float]:
        """Its Cholesky factor and scales, and the boost that it took: above 1 if its two parts disagree at the join."""
        first = matrix_precision(sum(map(len, self.rows.values())), single)
        for boost, dtype in dict.fromkeys([(1.0, first), *((4.0**k, np.float64) for k in range(8))]):
            try:
                covariance, scales = self._covariance(boost, dtype)
                add_floor(covariance)
                factor = scipy.linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
                return factor, scales, boost
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError("the joint covariance is not positive definite")

    def projection(self, columns: Array, single: bool) -> tuple[Array, float]:
        """P = V^-1 R for the modelled response to some bands, and the boost."""
        factor, scales, boost = self._factor(single)
        rows = (one.modelled[as_slice(self.rows[a])][:, as_slice(columns)] for a, one in self.contributions.items())
        response = np.vstack(list(rows))
        sizes = np.sqrt(np.einsum("ij,ij,i->j", response, response, scales**2))
        response = scaled(response, scales, 1 / sizes, factor.dtype.type)
        add_floor(response)
        solution = scipy.linalg.cho_solve((factor, True), response, check_finite=False)
        if solution.dtype == np.float32:  # later products skip the tiles of zeros, which the floor has filled
            solution = without_negligible(solution)
        return solution * scales[:, None] * sizes, boost


def least_squares_weights(
    projections: Mapping[str, Array], responses: Mapping[str, Array], reported: Array
) -> dict[str, Array]:
    """The `reported` rows of (P^T R)^-1 P^T, which is equation 44 for P = V^-1 R. Any P leaves it unbiased."""
    normal = np.asarray(sum(tiles.product(own.T, responses[a]) for a, own in projections.items()))
    inverse = deconvolution(normal, np.sqrt(np.abs(normal.diagonal())))[as_slice(reported)]
    return {a: tiles.product(own, inverse.T).T for a, own in projections.items()}


def hybrid_weights(
    contributions: Contributions,
    blocks: Blocks,
    reported: Array,
    join: int,
    kinds: Sequence[str] = ("tt",),
    single: bool = False,
) -> tuple[dict[str, Array], dict[str, Array], float]:
    """The weights that undo the response; those that undo the modelled one, for the covariance; and the boost.

    P is found for each group of `mixed_rows` by itself, at a twentieth of the cost in TQU.
    """
    projections, boost = {a: np.zeros(one.modelled.shape) for a, one in contributions.items()}, 1.0
    rows = {a: mixed_rows(kinds, len(one.ell)) for a, one in contributions.items()}
    nbands = len(next(iter(contributions.values())).modelled.T)
    for k, columns in enumerate(mixed_rows(kinds, nbands)):
        group = _Group(contributions, {a: own[k] for a, own in rows.items()}, blocks, join)
        projection, own_boost = group.projection(columns, single)
        boost = max(boost, own_boost)
        for a, place in group.places.items():
            projections[a][np.ix_(group.rows[a], columns)] = projection[place]
    del projection

    def on_statistics(responses: Mapping[str, Array]) -> dict[str, Array]:
        weights = least_squares_weights(projections, responses, reported)
        return {a: one.expand(weights.pop(a), blocks[a, a].shape[-1]) for a, one in contributions.items()}

    true = on_statistics({a: one.response for a, one in contributions.items()})
    return true, on_statistics({a: one.modelled for a, one in contributions.items()}), boost
