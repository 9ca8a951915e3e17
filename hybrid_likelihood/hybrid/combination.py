"""Deconvolution, and the minimum-variance combination of statistics (equations PCL10, H3 to H5)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, as_slice, resized, safe_ratio
from ..model.bands import Bands
from ..model.survey import Theory
from ..sphere.stokes import Stokes

# The statistics are almost perfectly correlated, so H4 would turn small errors of their covariance
# into large weights of opposite sign. The weights, and only they, are found as if each PCL
# statistic had independent errors: this share of its variance, and more where its mask leaks.
SHRINKAGE = 0.02
LEAK_PENALTY = 10.0
_LARGE = 800

Blocks = Mapping[tuple[int, int], Array]


def band_response(response: Array, bands: Bands, fields: Stokes, fiducial: Theory) -> Array:
    """The response (rows, nspectra, l) to the power of each band, as (rows, nspectra nbands).

    The last band of an auto-spectrum goes on upward with the fiducial's shape, so that the power
    above the solved range is measured rather than ignored.
    """
    out = bands.total(response[:, :, : bands.lmax + 1] * bands.shape, axis=2)
    for s, name in enumerate(fields.spectra):
        if name[0] == name[1]:
            spectrum = resized(fiducial[name], response.shape[2])
            level = (spectrum[bands.first[-1] : bands.lmax + 1] / bands.shape[bands.first[-1] :]).mean()
            out[:, s, -1] += response[:, s, bands.lmax + 1 :] @ safe_ratio(spectrum[bands.lmax + 1 :], level)
    return out.reshape(len(out), -1)


def deconvolution(matrix: Array, scale: Array, rough: bool = False) -> Array:
    """The inverse of a square band response whose rows have the sizes `scale`. `rough` allows single precision."""
    norms = np.max(
        [np.abs(matrix[k : k + 16] / scale[k : k + 16, None]).max(axis=0) for k in range(0, len(scale), 16)], 0
    )
    rows = _scaled(matrix, 1 / scale, 1 / norms, np.float32 if rough and len(matrix) > _LARGE else np.float64)
    inverse = scipy.linalg.inv(rows.T, overwrite_a=True, check_finite=False).T.astype(float, copy=False)
    inverse /= norms[:, None]
    inverse /= scale
    return np.asarray(inverse)


def propagate(weights: Mapping[int, Array], blocks: Blocks) -> Array:
    """W V W^T for each part, where W has one block for each statistic that it uses.

    Large products are taken in single precision, after scaling every factor to order 1. That is good to 1e-5.
    """
    size = len(next(iter(weights.values())))
    dtype = np.float32 if size > _LARGE else np.float64
    used = {a: as_slice(np.flatnonzero(w.any(axis=0))) for a, w in weights.items()}
    sigma = {a: np.sqrt(blocks[a, a].diagonal(0, 1, 2).sum(axis=0))[used[a]] for a in weights}
    scale = np.sqrt(
        sum(np.einsum("ij,ij,j->i", w[:, used[a]], w[:, used[a]], sigma[a] ** 2) for a, w in weights.items())
    )
    compact = {a: _scaled(w[:, used[a]], 1 / scale, sigma[a], dtype) for a, w in weights.items()}
    out = np.zeros((len(blocks[next(iter(blocks))]), size, size))
    for part, result in enumerate(out):
        half = np.zeros((size, size), dtype)
        for b in weights:
            inner = np.zeros(compact[b].shape, dtype)
            for a in (a for a in weights if a <= b):
                values = blocks[a, b][part][used[a]][:, used[b]]
                inner += compact[a] @ _scaled(values, (0.5 if a == b else 1) / sigma[a], 1 / sigma[b], dtype)
            half += inner @ compact[b].T
        np.add(half, half.T, out=result)
        result *= scale
        result *= scale[:, None]
    return out


def _scaled(matrix: Array, rows: Array, columns: Array, dtype: Any) -> Array:
    """diag(rows) M diag(columns). Entries so small that their products would be subnormal, and slow, become zero."""
    out = np.empty(matrix.shape, dtype)
    for start in range(0, len(out), 16):
        some = matrix[start : start + 16] * columns * rows[start : start + 16, None]
        out[start : start + 16] = some + 1.0 - 1.0 if dtype is np.float32 else some
    return out


@dataclass(frozen=True, eq=False)
class Member:
    """What one statistic gives to the hybrid: some of its rows, or combinations of them."""

    rows: Array  # row numbers, or a matrix to apply
    response: Array  # of those, to each solved band
    trusted: Array  # the part of it that the covariance knows of
    doubt: Array  # the share of each one's variance to treat as independent error
    ell: Array

    def select(self, matrix: Array) -> Array:
        return np.asarray(matrix[as_slice(self.rows)] if self.rows.ndim == 1 else self.rows @ matrix)

    def expand(self, weights: Array, size: int) -> Array:
        """Weights on the selection, as weights on all the statistic's rows."""
        if self.rows.ndim == 2:
            return np.asarray(weights @ self.rows)
        out = np.zeros((len(weights), size))
        out[:, self.rows] = weights
        return out


def _shrunk_covariance(members: Sequence[Member], blocks: Blocks, boost: float, join: int) -> Array:
    """The lower triangle of the covariance from which the weights are taken."""
    ends = np.cumsum([0, *(len(m.ell) for m in members)])
    out = np.zeros((ends[-1], ends[-1]), order="F")
    for (a, b), parts in blocks.items():
        values = members[b].select(members[a].select(parts.sum(axis=0)).T)
        if a == b:
            near_join = members[a].ell <= 2 * join
            doubt = np.sqrt(members[a].doubt * np.where(near_join | (boost > 16), boost, 1))
            extra = SHRINKAGE * (boost - 1) / 4 * values.diagonal() * near_join
            values = values * (1 + np.outer(doubt, doubt))
            values[np.diag_indices(len(values))] += extra
        out[ends[b] : ends[b + 1], ends[a] : ends[a + 1]] = values
    return out


def hybrid_weights(members: Sequence[Member], blocks: Blocks, reported: Array, join: int) -> list[dict[int, Array]]:
    """The `reported` rows of (R'^T V^-1 R)^-1 R'^T V^-1, one block a statistic, where R' is the trusted response;
    and the same with R' for R.

    Whatever V and R' are used here, the weights undo the response R exactly, so the hybrid is unbiased.
    `join` is where the exact covariance meets the analytic one. If they disagree there by more
    than the shrinkage covers, the shrinkage grows.
    """
    for boost in 4.0 ** np.arange(8):
        try:
            factor = scipy.linalg.cholesky(
                _shrunk_covariance(members, blocks, boost, join), lower=True, overwrite_a=True, check_finite=False
            )
            break
        except np.linalg.LinAlgError:
            continue
    else:
        raise np.linalg.LinAlgError("the joint covariance is not positive definite")
    filters = scipy.linalg.cho_solve((factor, True), np.vstack([m.trusted for m in members]), check_finite=False)
    del factor
    ends, out = np.cumsum([len(m.ell) for m in members])[:-1], []
    for responses in ([m.response for m in members], [m.trusted for m in members]):
        response = filters.T @ np.vstack(responses)
        inverse = deconvolution(response, np.sqrt(np.abs(response.diagonal())))[reported]
        pieces = np.split(inverse @ filters.T, ends, axis=1)
        out.append({a: members[a].expand(piece, blocks[a, a].shape[-1]) for a, piece in enumerate(pieces)})
    return out
