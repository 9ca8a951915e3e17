"""A correction from a few probes, each aimed along one fitted direction.

Leaked power scatters as a whole, so on large maps the model is often right band by band and too small in a few smooth
directions. A probe along one direction measures that whole column of Delta, with no noise from the others.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from .cosines import Cosines
from .probes import probed_places
from .recalibrate import LEAST_PROBED
from .shrinkage import shrunk
from .whitening import Whitening

_CLEAR = 0.1  # an eigenvalue of Delta that stands so far above the model's other errors that it is taken to be alone


def _denoised(columns: Array, cosines: Cosines) -> Array:
    """Smooth columns without their noise, whose level the upper half of each run's cosines shows."""
    values = cosines.transform(columns)
    variance = np.empty(values.shape)
    for run in cosines.runs:
        variance[:, run] = np.mean(values[:, (run.start + run.stop) // 2 : run.stop] ** 2, axis=1, keepdims=True)
    return cosines.transform(shrunk(values, variance, 1 * cosines.is_smooth[:, None]), inverse=True)


def corrected_along(
    whitening: Whitening, first: int | Array, inputs: Array, repeats: int, measure: Callable[[Array], Array]
) -> Whitening:
    """The covariance with the columns Delta U that probes along the `template_basis` U measure.

    With B = U^T Delta U and the rest Y = Delta U - U B, the least positive Delta that has those columns adds
    Y B^-1 Y^T outside their span (the Nystrom approximation). That is done for the clear eigenvalues of B.
    """
    columns = np.mean([measure(inputs) for _ in range(repeats)], axis=0)
    basis = inputs.reshape(len(inputs), -1).T
    inner = columns.reshape(len(inputs), -1) @ basis
    inner = (inner + inner.T) / 2
    rest = _denoised(columns, Cosines(whitening.layout.bands, first)).reshape(len(inputs), -1).T
    rest -= basis @ (basis.T @ rest)
    values, vectors = np.linalg.eigh(inner)
    outside = rest @ vectors[:, values > _CLEAR] / np.sqrt(values[values > _CLEAR])
    outside[~probed_places(whitening, first).ravel()] = 0
    half = basis @ (inner @ basis.T / 2 + rest.T)
    return whitening.corrected(half + half.T + outside @ outside.T, LEAST_PROBED)
