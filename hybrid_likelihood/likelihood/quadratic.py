"""The quadratic form x^T V^-1 x, at the least cost that keeps it accurate.

A large triangular solve is limited by memory traffic, so its factor is compressed and held in single precision.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
import threadpoolctl
from scipy.linalg import blas, lapack

from ..arrays import Array
from ..errors import InputError
from ..subnormals import without_negligible

LARGEST_ERROR = 1e-4  # the rms that any compression may add to V^-1/2 x. Channels can make V too ill-conditioned.
LEAST_COMPRESSED_ROWS = 1000  # rows. A smaller covariance is not compressed.
_LARGEST_COMPRESSED_EXCESS = (
    1e4  # of chi^2 over its rows. The error grows with chi^2, so a larger one is found in full.
)
_BLOCK_ROWS = 192
_NEAR_COLUMNS = 32  # left of a block on the diagonal. These are not compressed.
_TRIAL_RANKS = (16, 48)
_TEST_VECTORS = 8  # random vectors that measure the error of a trial rank
_TOLERANCE = 2e-5  # on what the compression drops from a row of the factor, whose own norm is 1


def not_positive_definite() -> InputError:
    return InputError(
        "The covariance of the selected bands is not positive definite. Channels with one mask and almost no noise "
        "repeat each other: keep one of their pairs, with spectra or ranges. Otherwise, make the estimate anew."
    )


class ChiSquared(Protocol):
    """chi^2 = x^T (V + U U^T)^-1 x, for the covariance V of some band powers and the marginalised `modes` U."""

    modes: Array

    def whiten(self, values: Array) -> Array:
        """L^-1 times a vector, or times the columns of a matrix, where L L^T = V + U U^T."""

    def colour_transposed(self, columns: Array) -> Array:
        """L^T times a matrix."""

    def linearised(self, vector: Array) -> tuple[float, Callable[[], Array]]:
        """chi^2 of a vector x, and a function that gives its gradient 2 (V + U U^T)^-1 x."""

    def __call__(self, vector: Array) -> float: ...


class LowRankMatrix(NamedTuple):
    """A matrix in single precision, as `basis @ coefficients`. With no basis, the coefficients are the matrix."""

    basis: Array | None
    coefficients: Array

    @classmethod
    def of(cls, matrix: Array, tolerance: float) -> "LowRankMatrix":
        """A matrix from `without_negligible`, with an rms error in a row below `tolerance`.

        The basis comes from a randomised range finder. If a few columns do not suffice, the matrix is kept whole.
        """
        rng = np.random.default_rng(0)
        for rank in _TRIAL_RANKS:
            if 2 * rank >= min(matrix.shape):
                break
            samples = matrix @ rng.standard_normal((matrix.shape[1], rank + _TEST_VECTORS), np.float32)
            orthonormal, _ = np.linalg.qr(samples[:, :rank].astype(float))
            basis = without_negligible(orthonormal)
            tests = samples[:, rank:].astype(float)
            missed = tests - basis @ (basis.T @ tests)
            if np.sqrt(np.mean(missed**2)) < tolerance:
                return cls(basis, without_negligible(basis.T @ matrix))
        return cls(None, matrix)

    def times(self, vector: Array) -> Array:
        product = self.coefficients @ vector
        return product if self.basis is None else self.basis @ product

    def transposed_times(self, vector: Array) -> Array:
        in_basis = vector if self.basis is None else vector @ self.basis
        return in_basis @ self.coefficients


class _FactorBlock(NamedTuple):
    """Some rows of a lower triangular factor L, prepared for forward substitution."""

    rows: slice
    near_start: int  # the first column that is not compressed
    near: Array  # [-D^-1 N, D^-1], for the block D on the diagonal and the columns N from `near_start` up to it
    far: LowRankMatrix  # the columns before `near_start`


class _CompressedFactor:
    """Forward substitution by blocks. Far from the diagonal, correlations are smooth, and so of low rank."""

    def __init__(self, factor: Array) -> None:
        self._blocks = []
        for start in range(0, len(factor), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            near_start = max(start - _NEAR_COLUMNS, 0)
            inverse, _ = lapack.dtrtri(factor[rows, rows], lower=True)
            inverse = np.tril(inverse)
            near = without_negligible(np.hstack([-inverse @ factor[rows, near_start:start], inverse]))
            far = LowRankMatrix.of(without_negligible(factor[rows, :near_start]), _TOLERANCE)
            self._blocks.append(_FactorBlock(rows, near_start, near, far))

    def solve(self, vector: Array) -> Array:
        """L^-1 v."""
        solution = vector.astype(np.float32)
        for rows, near_start, near, far in self._blocks:
            solution[rows] -= far.times(solution[:near_start])
            solution[rows] = near @ solution[near_start : rows.stop]
        return solution.astype(float)

    def solve_transposed(self, vector: Array) -> Array:
        """L^-T v."""
        solution = vector.astype(np.float32)
        for rows, near_start, near, far in reversed(self._blocks):
            near_columns = rows.start - near_start
            product = solution[rows] @ near
            solution[near_start : rows.start] += product[:near_columns]
            solution[rows] = product[near_columns:]
            solution[:near_start] -= far.transposed_times(solution[rows])
        return solution.astype(float)


class QuadraticForm:
    """`ChiSquared` by the Cholesky factor of a dense matrix.

    Parameters
    ----------
    covariance : (n, n) array
        V, the covariance of the selected band powers.
    modes : (n, k) array
        U, whose columns are the one-sigma changes of the band powers that are marginalised.
    """

    def __init__(self, covariance: Array, modes: Array) -> None:
        if not (covariance.diagonal() > 0).all():
            raise not_positive_definite()
        self.modes = modes
        self._inverse_errors = 1 / np.sqrt(covariance.diagonal())
        self._factor = self._correlation_factor(covariance)
        self._compressed = self._compress() if len(covariance) > LEAST_COMPRESSED_ROWS else None

    def _correlation_factor(self, covariance: Array) -> Array:
        """The Cholesky factor of V + U U^T in units of the errors. Its upper triangle is not cleared."""
        # The transpose of a symmetric matrix is the matrix itself in LAPACK's order, so only one copy is made.
        matrix = np.multiply(covariance.T, self._inverse_errors, order="F")
        matrix *= self._inverse_errors[:, None]
        if self.modes.size:
            scaled_modes = self.modes * self._inverse_errors[:, None]
            matrix = blas.dsyrk(1.0, scaled_modes, 1.0, matrix, lower=True, overwrite_c=True)
        factor, failure = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
        if failure or not np.isfinite(factor.diagonal()).all():
            raise not_positive_definite()
        return np.asarray(factor)

    def _compress(self) -> _CompressedFactor | None:
        """The compressed factor, unless it fails to whiten a vector that is drawn from the covariance."""
        with threadpoolctl.threadpool_limits(1, "blas"):  # the steps are small, so more threads only slow them down
            compressed = _CompressedFactor(self._factor)
        white = np.random.default_rng(0).standard_normal(len(self._factor))
        error = compressed.solve(blas.dtrmv(self._factor, white, lower=True)) - white
        return compressed if np.sqrt(np.mean(error**2)) < LARGEST_ERROR else None

    def whiten(self, values: Array) -> Array:
        """L^-1 times a vector, or times the columns of a matrix, where L L^T = V + U U^T."""
        scaled = (values.T * self._inverse_errors).T
        return np.asarray(scipy.linalg.solve_triangular(self._factor, scaled, lower=True, check_finite=False))

    def colour_transposed(self, columns: Array) -> Array:
        """L^T times a matrix, where L L^T = V + U U^T."""
        scaled = columns / self._inverse_errors[:, None]
        return np.asarray(blas.dtrmm(1.0, self._factor, scaled, lower=True, trans_a=True))

    def linearised(self, vector: Array) -> tuple[float, Callable[[], Array]]:
        """chi^2 of a vector x, and a function that gives its gradient 2 (V + U U^T)^-1 x."""
        scaled = vector * self._inverse_errors
        compressed = self._compressed
        if compressed is not None and not scaled @ scaled < _LARGEST_COMPRESSED_EXCESS + len(scaled):
            compressed = None
        white = compressed.solve(scaled) if compressed else blas.dtrsv(self._factor, scaled, lower=True)

        def gradient() -> Array:
            if compressed:
                solution = compressed.solve_transposed(white)
            else:
                solution = blas.dtrsv(self._factor, white, lower=True, trans=True)
            return np.asarray(2 * self._inverse_errors * solution)

        return float(white @ white), gradient

    def __call__(self, vector: Array) -> float:
        chi_squared, _ = self.linearised(vector)
        return chi_squared
