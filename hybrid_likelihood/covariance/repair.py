"""The least change that makes a model covariance positive definite.

Differences of channels have so little variance that the step from the exact to the analytic covariance can leave a
few of them less than none. Each such direction gets as much variance as it lacked, twice over, and probes do the rest.
"""

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation
from ..spectra.layout import Layout

_ROUNDING = 1e-12  # an eigenvalue of a correlation matrix that is no further below zero shows a singular one


def _reflection(matrix: Array, kept: int) -> Array:
    """What turns round the negative eigenvalues of a correlation matrix, given its first `kept` rows and after them."""
    rest = matrix[kept:, kept:]
    if kept:
        root = scipy.linalg.cholesky(matrix[:kept, :kept], lower=True)
        explained = scipy.linalg.solve_triangular(root, matrix[:kept, kept:], lower=True)
        rest = rest - explained.T @ explained
    values, vectors = scipy.linalg.eigh(rest, subset_by_value=(-np.inf, 0))
    if not values.min(initial=0) < -_ROUNDING:
        raise np.linalg.LinAlgError("the covariance is singular")
    return np.asarray(-2 * vectors * values @ vectors.T)


def repair(covariance: Array, layout: Layout, first: int) -> float:
    """Mend it in place, from the band `first` on if that is enough. Returns the largest share added to a variance."""
    order, before = layout.table[layout.table >= 0], covariance.diagonal().copy()
    if not (before > 0).all():
        raise np.linalg.LinAlgError("a band has no variance")
    kept, size = int(np.count_nonzero(layout.band < first)), 0
    while size < len(order):  # the lowest multipoles first, which is where it fails, and far quicker
        size = min(max(4 * size, 4 * kept, 1000), len(order))
        rows = order[:size]
        matrix = correlation(covariance[np.ix_(rows, rows)])
        if failure := scipy.linalg.lapack.dpotrf(matrix.T, lower=True)[1]:
            start = kept if failure > kept else 0
            sigma = np.sqrt(covariance.diagonal()[rows[start:]])
            covariance[np.ix_(rows[start:], rows[start:])] += _reflection(matrix, start) * np.outer(sigma, sigma)
    return float((covariance.diagonal() / before).max() - 1)
