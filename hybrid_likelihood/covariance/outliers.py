"""The few directions in which a model covariance is far too small, found by one step of subspace iteration.

They fill the residuals of all probes, and would hide every other error. Each is spread over many elements of the
matrix, so it is corrected as a whole.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..arrays import Array
from .probes import Probes
from .whitening import Whitening

OUTLIER_PROBES = 16  # a power of 2
_SUSPECTS = 8
_FAR = 1.0  # the eigenvalue of Delta from which a direction is an outlier


def without_outliers(probes: Probes, measure: Callable[[Array], Array]) -> Whitening | None:
    """The covariance corrected along the largest residuals, if it is far off there. `measure` gives Delta s."""
    shape, residuals = probes.inputs.shape[1:], probes.residuals.copy()
    residuals[:, : probes.first] = 0
    _, sizes, suspects = np.linalg.svd(residuals.reshape(len(probes), -1), full_matrices=False)
    suspects = suspects[sizes > 1e-6 * sizes[0]][:_SUSPECTS]
    signs = scipy.linalg.hadamard(OUTLIER_PROBES)[:, : len(suspects)]
    outputs = measure((signs @ suspects).reshape(-1, *shape)).reshape(OUTLIER_PROBES, -1)
    inner = signs.T @ outputs @ suspects.T / OUTLIER_PROBES
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    if not (far := values > _FAR).any():
        return None
    found = suspects.T @ vectors[:, far]
    return probes.whitening.corrected(found * values[far] @ found.T, 0)
