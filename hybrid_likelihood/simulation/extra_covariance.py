"""A term that a user adds to the covariance, such as the non-Gaussian one of large-scale structure."""

import os
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..errors import InputError
from ..io.fits_file import read_npy, signature
from ..io.tables.table import read_table

_ASYMMETRY = 1e-4  # in units of the errors, as a table of few digits leaves it
_LEAST_SHARE = 0.1  # of its variance, that any direction must keep


def extra_covariance(given: Array | str | os.PathLike[str], estimate: Estimate) -> Array:
    """The checked matrix, from an array, a NumPy file or a text table."""
    import scipy.linalg

    name, size = "covariance", len(estimate.layout)
    if isinstance(given, str | os.PathLike):
        name, path = f"covariance: {given}", Path(given).expanduser()
        given = read_npy(path) if signature(path) == "npy" else read_table(path).values
    if (matrix := np.asarray(given)).shape != (size, size) or matrix.dtype.kind not in "fiu":
        raise InputError(
            f"{name} has the shape {matrix.shape} and type {matrix.dtype}. Give ({size}, {size}) numbers, for C_l in "
            "the order of the estimate's vector."
        )
    sigma = np.sqrt(estimate.covariance.diagonal())
    scaled = matrix / np.outer(sigma, sigma)
    if not np.abs(scaled - scaled.T).max() <= _ASYMMETRY * max(np.abs(scaled).max(), 1):
        raise InputError(f"{name} is not symmetric, or not finite. Give the whole matrix.")
    kept = (1 - _LEAST_SHARE) * estimate.covariance / np.outer(sigma, sigma) + scaled
    if scipy.linalg.lapack.dpotrf(kept)[1]:
        raise InputError(
            f"{name} takes away most of the variance in some direction. Give only the term that is to be added."
        )
    return np.asarray(matrix + matrix.T) / 2
