"""Deconvolution, and the minimum-variance combination of statistics (equations 12, 29 and 43 to 45)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Array, as_slice, end_to_end, resized, safe_ratio
from ..covariance.propagation import LARGE, Blocks, scaled
from ..model.bands import Bands
from ..model.theory import Theory

# The statistics are almost perfectly correlated, so equation 44 would turn small errors of their covariance
# into large weights of opposite sign. The weights, and only they, are found as if each statistic with an
# analytic covariance had errors of its own: this share of its variance, and more where its mask leaks.
SHRINKAGE = 0.02
LEAK_PENALTY = 10.0
# Leaked power comes from few edges, so it also scatters as a whole, by a share that does not fall with the number of
# modes. The weights allow for this much, independently in each of a few overlapping ranges of multipoles.
LEAK_SCATTER, _LEAK_RANGES = 0.1, 6


def band_response(response: Array, bands: Bands, kinds: Sequence[str], fiducial: Theory) -> Array:
    """The response (rows, nspectra, l) to the power of each band, as (rows, nspectra nbands).

    The last band of TT, EE and BB goes on upward with the fiducial's shape, unless that changes sign, so that the
    power above the solved range is measured rather than ignored.
    """
    out = bands.total(response[:, :, : bands.lmax + 1] * bands.shape, axis=2)
    for s, kind in enumerate(kinds):
        if (
            kind[0] == kind[1]
            and (spectrum := resized(fiducial[kind], response.shape[2]))[bands.first[-1] :].min() >= 0
        ):
            level = (spectrum[bands.first[-1] : bands.lmax + 1] / bands.shape[bands.first[-1] :]).mean()
            out[:, s, -1] += response[:, s, bands.lmax + 1 :] @ safe_ratio(spectrum[bands.lmax + 1 :], level)
    return out.reshape(len(out), -1)


def deconvolution(matrix: Array, scale: Array, rough: bool = False) -> Array:
    """M^-1 of equation 12, or F^-1 of equation 29, for a square band response whose rows have the sizes `scale`.

    `rough` allows single precision.
    """
    norms = np.max(
        [np.abs(matrix[k : k + 16] / scale[k : k + 16, None]).max(axis=0) for k in range(0, len(scale), 16)], 0
    )
    rows = scaled(matrix, 1 / scale, 1 / norms, np.float32 if rough and len(matrix) > LARGE else np.float64)
    inverse = scipy.linalg.inv(rows.T, overwrite_a=True, check_finite=False).T.astype(float, copy=False)
    inverse /= norms[:, None]
    inverse /= scale
    return np.asarray(inverse)


def modelled_response(response: Array, sigma: Array, bands: Bands, exact_lmax: int) -> Array:
    """A band response without the leakage from much stronger bands, in the rows whose covariance is analytic.

    Leaked power scatters with the band that it comes from, and deconvolution removes that scatter.
    The analytic covariance leaves it out from the start. With the full response, the weights would
    take the leak for a second measurement, and the errors would count its removal as added noise.
    """
    nspectra = len(sigma) // len(bands)
    power = sigma * np.sqrt(np.tile(bands.modes, nspectra))
    share = np.minimum(1.4 * power[:, None] / power, 1) ** 2
    share[np.tile(bands.centres, nspectra) <= exact_lmax] = 1
    return np.asarray(np.multiply(share, response, out=share))


def leak_modes(leak: Array, bands: Bands) -> Array:
    """The smooth changes, (rows, n), by which the leaked power of each row may scatter."""
    place = np.sqrt(bands.centres)
    knots = np.linspace(place[0], place[-1] + 1e-9, _LEAK_RANGES)
    hats = (1 - np.abs(place[:, None] - knots) / (knots[1] - knots[0])).clip(0)
    return np.asarray(LEAK_SCATTER * leak[:, None] * np.kron(np.eye(len(leak) // len(bands)), hats))


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one statistic gives to the hybrid: some of its rows, or combinations of them."""

    rows: Array  # row numbers, or a matrix to apply
    response: Array  # of those, to each solved band
    modelled: Array  # `modelled_response`
    extra_variance: Array  # the share of each one's variance to treat as an error of its own
    ell: Array
    modes: Array | None = None  # `leak_modes`

    def select(self, matrix: Array) -> Array:
        return np.asarray(matrix[as_slice(self.rows)] if self.rows.ndim == 1 else self.rows @ matrix)

    def expand(self, weights: Array, size: int) -> Array:
        """Weights on the selection, as weights on all the statistic's rows."""
        if self.rows.ndim == 2:
            return np.asarray(weights @ self.rows)
        out = np.zeros((len(weights), size))
        out[:, self.rows] = weights
        return out

    def shrunk(self, covariance: Array, boost: float, join: int) -> Array:
        """Its own covariance with the extra variance, and `boost` times more around the multipole `join`."""
        near_join = self.ell <= 2 * join
        extra = np.sqrt(self.extra_variance * np.where(near_join | (boost > 16), boost, 1))
        out = covariance * (1 + np.outer(extra, extra))
        out[np.diag_indices(len(out))] += SHRINKAGE * (boost - 1) / 4 * covariance.diagonal() * near_join
        return np.asarray(out if self.modes is None else out + self.modes @ self.modes.T)


Contributions = Mapping[str, Contribution]


def _places(contributions: Contributions) -> dict[str, slice]:
    return end_to_end({name: len(one.ell) for name, one in contributions.items()})


def stacked_covariance(contributions: Contributions, blocks: Blocks, boost: float, join: int) -> Array:
    """The lower triangle of the matrix whose inverse is F in equation 43. `blocks` are in the contributions' order."""
    places = _places(contributions)
    out = np.zeros((sum(len(one.ell) for one in contributions.values()),) * 2, order="F")
    for (a, b), parts in blocks.items():
        values = contributions[b].select(contributions[a].select(parts.sum(axis=0)).T)
        out[places[b], places[a]] = contributions[a].shrunk(values, boost, join) if a == b else values
    return out


def _stable_factor(contributions: Contributions, blocks: Blocks, join: int) -> tuple[Array, float]:
    """That matrix's Cholesky factor, and the boost that it took: above 1 if its two parts disagree at `join`."""
    for boost in 4.0 ** np.arange(8):
        try:
            covariance = stacked_covariance(contributions, blocks, boost, join)
            return scipy.linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False), float(boost)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the joint covariance is not positive definite")


def least_squares_weights(projection: Array, response: Array, reported: Array) -> Array:
    """The `reported` rows of (P^T R)^-1 P^T, which is equation 44 for P = V^-1 R. Any P leaves it unbiased."""
    normal = projection.T @ response
    return np.asarray(deconvolution(normal, np.sqrt(np.abs(normal.diagonal())))[reported] @ projection.T)


def hybrid_weights(
    contributions: Contributions, blocks: Blocks, reported: Array, join: int
) -> tuple[dict[str, Array], dict[str, Array], float]:
    """The weights that undo the response; those that undo the modelled one, for the covariance; and the boost."""
    modelled = np.vstack([one.modelled for one in contributions.values()])
    factor, boost = _stable_factor(contributions, blocks, join)
    projection = scipy.linalg.cho_solve((factor, True), modelled, check_finite=False)
    del factor

    def on_statistics(response: Array) -> dict[str, Array]:
        weights, places = least_squares_weights(projection, response, reported), _places(contributions)
        return {a: one.expand(weights[:, places[a]], blocks[a, a].shape[-1]) for a, one in contributions.items()}

    return on_statistics(np.vstack([one.response for one in contributions.values()])), on_statistics(modelled), boost
