"""The least change that makes a model covariance positive definite.

Differences of channels have so little variance that the step from the exact to the analytic covariance can leave a
few of them less than none. Each such direction gets as much variance as it lacked, twice over, and probes do the rest.
"""

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation
from ..spectra.layout import Layout

_ROUNDING = 1e-12  # an eigenvalue of a correlation matrix that is no further below zero shows a singular matrix
# The lowest multipoles are mended first, since the fault lies there and a small matrix is far quicker.
_FIRST_ROWS = 1000
_GROWTH = 4


def _reflection(correlations: Array, nfixed: int) -> Array:
    """What to add after the first `nfixed` rows, to change the sign of the negative eigenvalues that they leave."""
    conditional = correlations[nfixed:, nfixed:]
    if nfixed:
        root = scipy.linalg.cholesky(correlations[:nfixed, :nfixed], lower=True)
        explained = scipy.linalg.solve_triangular(root, correlations[:nfixed, nfixed:], lower=True)
        conditional = conditional - explained.T @ explained
    values, vectors = scipy.linalg.eigh(conditional, subset_by_value=(-np.inf, 0))
    if not values.min(initial=0) < -_ROUNDING:
        raise np.linalg.LinAlgError("the covariance is singular")
    return np.asarray(-2 * vectors * values @ vectors.T)


def repair(covariance: Array, layout: Layout, first_band: int) -> tuple[Array, float]:
    """A positive definite covariance, and the largest share that was added to a variance.

    The bands below `first_band` are exact, and are left as they are unless the fault lies among them.
    """
    if not (covariance.diagonal() > 0).all():
        raise np.linalg.LinAlgError("a band has no variance")
    by_multipole = layout.rows_by_multipole
    nexact = int(np.count_nonzero(layout.band < first_band))
    repaired = covariance.copy()
    nrows = 0
    while nrows < len(by_multipole):
        nrows = min(max(_GROWTH * nrows, _GROWTH * nexact, _FIRST_ROWS), len(by_multipole))
        rows = by_multipole[:nrows]
        correlations = correlation(repaired[np.ix_(rows, rows)])
        _, failed_order = scipy.linalg.lapack.dpotrf(correlations.T, lower=True)
        if failed_order:
            nfixed = nexact if failed_order > nexact else 0
            changed = rows[nfixed:]
            sigma = np.sqrt(repaired.diagonal()[changed])
            repaired[np.ix_(changed, changed)] += _reflection(correlations, nfixed) * np.outer(sigma, sigma)
    return repaired, float((repaired.diagonal() / covariance.diagonal()).max() - 1)
