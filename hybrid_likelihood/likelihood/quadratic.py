"""The quadratic form x^T V^-1 x, at the least cost that keeps it accurate."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import threadpoolctl
from scipy.linalg import blas

from ..arrays import Array
from ..errors import InputError
from ..subnormals import without_negligible

# A large solve is limited by memory traffic, so its factor is compressed and held in single
# precision. Its error grows with the result, so one above the limit is computed again in full.
_LARGE = 1000
_COMPRESSED_LIMIT = 1e4
_BLOCK, _NEAR, _RANKS = 192, 32, (16, 48)
_TOLERANCE = 2e-5  # on what the compression drops from a row of the factor, whose own norm is 1
LARGEST_ERROR = 1e-4  # the rms that any compression may add to V^-1/2 x. Channels can make V too ill-conditioned.


def not_positive_definite() -> InputError:
    return InputError(
        "The covariance of the selected bands is not positive definite. Channels with one mask and almost no noise "
        "repeat each other: keep one of their pairs, with spectra or ranges. Otherwise, make the estimate anew."
    )


def low_rank(single: Array, tolerance: float) -> list[Array]:
    """Factors whose product is a matrix from `without_negligible`, with an rms error in a row below `tolerance`.

    If a few columns do not suffice, the matrix is its own factor. They come from a randomised range finder.
    """
    rng = np.random.default_rng(0)
    for rank in _RANKS:
        if 2 * rank < min(single.shape):
            samples = single @ rng.standard_normal((single.shape[1], rank + 8), np.float32)
            basis = without_negligible(np.linalg.qr(samples[:, :rank].astype(float))[0])
            tests = samples[:, rank:].astype(float)
            if np.sqrt(np.mean((tests - basis @ (basis.T @ tests)) ** 2)) < tolerance:
                return [basis, without_negligible(basis.T @ single)]
    return [single]


def times(factors: list[Array], vector: Array) -> Array:
    """The product of `low_rank`'s factors and a vector."""
    for factor in reversed(factors):
        vector = factor @ vector
    return vector


class _CompressedFactor:
    """Forward substitution by blocks. Far from the diagonal, correlations are smooth, and so of low rank."""

    def __init__(self, factor: Array) -> None:
        self._blocks = []
        runs = [slice(start, start + _BLOCK) for start in range(0, len(factor), _BLOCK)]
        inverses = [np.tril(scipy.linalg.lapack.dtrtri(factor[rows, rows], lower=True)[0]) for rows in runs]
        for rows, inverse in zip(runs, inverses, strict=True):
            near = max(rows.start - _NEAR, 0)
            local = without_negligible(np.hstack([-inverse @ factor[rows, near : rows.start], inverse]))
            self._blocks.append((rows, near, local, low_rank(without_negligible(factor[rows, :near]), _TOLERANCE)))

    def solve(self, vector: Array) -> Array:
        out = vector.astype(np.float32)
        for rows, near, local, far in self._blocks:
            out[rows] -= times(far, out[:near])
            out[rows] = local @ out[near : rows.stop]
        return out.astype(float)

    def solve_transposed(self, vector: Array) -> Array:
        out = vector.astype(np.float32)
        for rows, near, local, far in reversed(self._blocks):
            spread = out[rows] @ local
            out[near : rows.start] += spread[: rows.start - near]
            out[rows] = spread[rows.start - near :]
            out[:near] -= times([factor.T for factor in reversed(far)], out[rows])
        return out.astype(float)


class QuadraticForm:
    """x^T (V + U U^T)^-1 x, for a covariance V (n, n) and marginalised modes U (n, k)."""

    def __init__(self, covariance: Array, modes: Array) -> None:
        if not (covariance.diagonal() > 0).all():
            raise not_positive_definite()
        self.modes, self._scale = modes, 1 / np.sqrt(covariance.diagonal())
        # The transpose of a symmetric matrix is the matrix itself in LAPACK's order.
        matrix = np.multiply(covariance.T, self._scale, order="F")
        matrix *= self._scale[:, None]
        if modes.size:
            matrix = blas.dsyrk(1.0, modes * self._scale[:, None], 1.0, matrix, lower=True, overwrite_c=True)
        self._factor, failure = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
        if failure or not np.isfinite(self._factor.diagonal()).all():
            raise not_positive_definite()
        self._compressed = None
        if len(matrix) > _LARGE:
            with threadpoolctl.threadpool_limits(1, "blas"):  # small steps, which more threads only slow down
                compressed = _CompressedFactor(self._factor)
            self._compressed = compressed if self._error_of(compressed) < LARGEST_ERROR else None

    def _error_of(self, compressed: _CompressedFactor) -> float:
        """The rms error in whitening a vector that is drawn from the covariance."""
        white = np.random.default_rng(0).standard_normal(len(self._factor))
        return float(np.sqrt(np.mean((compressed.solve(blas.dtrmv(self._factor, white, lower=True)) - white) ** 2)))

    def whiten(self, values: Array) -> Array:
        """L^-1 times a vector, or the columns of a matrix, where L L^T is the covariance."""
        scaled = (values.T * self._scale).T
        return np.asarray(scipy.linalg.solve_triangular(self._factor, scaled, lower=True, check_finite=False))

    def colour_transposed(self, columns: Array) -> Array:
        """L^T times a matrix."""
        return np.asarray(blas.dtrmm(1.0, self._factor, columns / self._scale[:, None], lower=True, trans_a=True))

    def linearised(self, vector: Array) -> tuple[float, Callable[[], Array]]:
        """The form, and a function that gives its gradient."""
        scaled, compressed = vector * self._scale, self._compressed
        if compressed is not None and scaled @ scaled < _COMPRESSED_LIMIT + len(scaled):
            white = compressed.solve(scaled)
            return float(white @ white), lambda: 2 * self._scale * compressed.solve_transposed(white)
        white = blas.dtrsv(self._factor, scaled, lower=True)
        return float(white @ white), lambda: 2 * self._scale * blas.dtrsv(self._factor, white, lower=True, trans=True)

    def __call__(self, vector: Array) -> float:
        return self.linearised(vector)[0]
