"""The quadratic form x^T V^-1 x, at the least cost that keeps it accurate."""

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from ..arrays import Array
from ..products.mixing import not_positive_definite

# A large solve is limited by memory traffic, which single precision halves. It then errs by about
# 1e-8 of the result, so a value above the limit is computed again in double precision.
_LARGE = 1000
_SINGLE_LIMIT = 1e5


class QuadraticForm:
    """x^T (V + U U^T)^-1 x, for a covariance V (n, n) and marginalised modes U (n, k)."""

    def __init__(self, covariance: Array, modes: Array) -> None:
        self._scale = 1 / np.sqrt(covariance.diagonal())
        # The transpose of a symmetric matrix is the matrix itself in LAPACK's order.
        matrix = np.multiply(covariance.T, self._scale, order="F")
        matrix *= self._scale[:, None]
        if modes.size:
            matrix = blas.dsyrk(1.0, modes * self._scale[:, None], 1.0, matrix, lower=True, overwrite_c=True)
        self._factor, failure = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
        if failure or not np.isfinite(self._factor.diagonal()).all():
            raise not_positive_definite()
        self._single = self._factor.astype(np.float32) if len(matrix) > _LARGE else None

    def __call__(self, vector: Array) -> float:
        scaled = vector * self._scale
        if self._single is not None and scaled @ scaled < _SINGLE_LIMIT:
            white = blas.strsv(self._single, scaled.astype(np.float32), lower=True).astype(float)
        else:
            white = blas.dtrsv(self._factor, scaled, lower=True)
        return float(white @ white)
