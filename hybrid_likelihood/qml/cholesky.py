"""The factorisation of a covariance that is nearly singular, as that of the QML's data is."""

import numpy as np
import scipy.linalg

from ..arrays import Array


def regularised_cholesky(covariance: Array, extra_variance: Array | float, factors: Array) -> tuple[Array, Array]:
    """Factorise a covariance, after adding enough to its diagonal to make it positive definite.

    Parameters
    ----------
    covariance : (n, n) array
        C. Only its lower triangle is read.
    extra_variance : (n,) array or float
    factors : array
        The multiples of `extra_variance` that are tried in turn.

    Returns
    -------
    upper : (n, n) array
        The upper triangular U, in Fortran order, with U^T U = C + a multiple of the extra variance.
    diagonal : (n,) array
        The diagonal of U^T U.
    """
    cholesky = scipy.linalg.get_lapack_funcs("potrf", (covariance,))
    upper = np.empty_like(covariance, order="F")
    for factor in factors:
        diagonal = (covariance.diagonal() + factor * extra_variance).astype(covariance.dtype)
        upper[:] = covariance.T
        np.fill_diagonal(upper, diagonal)
        upper, failed_order = cholesky(upper, lower=False, overwrite_a=True)
        if not failed_order:
            return upper, diagonal
    raise np.linalg.LinAlgError("the covariance of the QML's data is not positive definite")
