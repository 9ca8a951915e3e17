"""The few directions in which a model covariance is far too small, found by one step of subspace iteration.

They fill the residuals of all probes, and would hide every other error. Each is spread over many elements of the
matrix, so it is corrected as a whole.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ...arrays import Array
from .probes import Probes
from .whitening import Whitening

OUTLIER_PROBES = 16  # a power of 2
_SUSPECTS = 8
_FAR = 1.0  # the eigenvalue of Delta from which a direction is an outlier


def _residuals(probes: Probes) -> Array:
    """In the probed bands, (count, places)."""
    return (probes.residuals * probes.is_probed).reshape(len(probes), -1)


def _suspects(residuals: Array) -> Array:
    """The directions in which they are largest."""
    _, sizes, directions = np.linalg.svd(residuals, full_matrices=False)
    return np.asarray(directions[sizes > 1e-6 * sizes[0]][:_SUSPECTS])


def may_have_outliers(probes: Probes) -> bool:
    """Whether the residuals along a suspect follow the inputs, with half the slope that an outlier would give.

    Each probe is tried on the suspects of all the others, since its own noise would pass for one.
    """
    residuals, inputs = _residuals(probes), probes.inputs.reshape(len(probes), -1)
    products, squares = np.zeros((2, _SUSPECTS))
    for fold in np.array_split(np.arange(len(probes)), OUTLIER_PROBES):
        suspects = _suspects(np.delete(residuals, fold, axis=0))
        r, s = residuals[fold] @ suspects.T, inputs[fold] @ suspects.T
        products[: len(suspects)] += (r * s).sum(axis=0)
        squares[: len(suspects)] += (s * s).sum(axis=0)
    return bool((products > _FAR / 2 * squares).any())


def without_outliers(probes: Probes, measure: Callable[[Array], Array]) -> Whitening | None:
    """The covariance corrected along the largest residuals, if it is far off there. `measure` gives Delta s."""
    shape, suspects = probes.inputs.shape[1:], _suspects(_residuals(probes))
    signs = scipy.linalg.hadamard(OUTLIER_PROBES)[:, : len(suspects)]
    outputs = measure((signs @ suspects).reshape(-1, *shape)).reshape(OUTLIER_PROBES, -1)
    inner = signs.T @ outputs @ suspects.T / OUTLIER_PROBES
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    if not (far := values > _FAR).any():
        return None
    found = suspects.T @ vectors[:, far]
    return probes.whitening.corrected(found * values[far] @ found.T, 0)
