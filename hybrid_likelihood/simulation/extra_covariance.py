"""A term that a user adds to the covariance, such as the non-Gaussian one of large-scale structure."""

import os
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..errors import InputError
from ..io.fits_file import read_npy, signature
from ..io.tables.table import read_table

_MAX_ASYMMETRY = 1e-4  # in units of the errors, as a table of few digits leaves it
_MIN_VARIANCE_SHARE = 0.1  # of its variance, which any combination of band powers must keep


def _read_matrix(path: Path) -> Array:
    return read_npy(path) if signature(path) == "npy" else read_table(path).values


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def read_extra_covariance(source: Array | str | os.PathLike[str], estimate: Estimate) -> Array:
    """A term for an estimate's covariance, (n_rows, n_rows), from an array, a NumPy file or a text table.

    It must be symmetric. It need not be positive, so long as the sum stays well so.
    """
    if isinstance(source, str | os.PathLike):
        name = f"covariance: {source}"
        matrix = np.asarray(_read_matrix(Path(source).expanduser()))
    else:
        name = "covariance"
        matrix = np.asarray(source)
    size = len(estimate.layout)
    if matrix.shape != (size, size) or matrix.dtype.kind not in "fiu":
        raise InputError(
            f"{name} has the shape {matrix.shape} and type {matrix.dtype}. Give ({size}, {size}) numbers, for C_l in "
            "the order of the estimate's vector."
        )

    errors = np.sqrt(estimate.covariance.diagonal())
    error_products = np.outer(errors, errors)
    scaled_term = matrix / error_products
    asymmetry = np.abs(scaled_term - scaled_term.T).max()
    if not asymmetry <= _MAX_ASYMMETRY * max(np.abs(scaled_term).max(), 1):
        raise InputError(f"{name} is not symmetric, or not finite. Give the whole matrix.")
    if not _is_positive_definite((1 - _MIN_VARIANCE_SHARE) * estimate.covariance / error_products + scaled_term):
        raise InputError(
            f"{name} takes away most of the variance in some direction. Give only the term that is to be added."
        )
    return np.asarray(matrix + matrix.T) / 2
