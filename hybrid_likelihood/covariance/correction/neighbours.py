"""The error of a covariance between nearby bands, which changes smoothly along the diagonal."""

import numpy as np

from ...arrays import Array, safe_ratio
from ...spectra.channels import common_kind
from ...spectra.layout import Layout
from .constants import LAGS, SMOOTHING_WIDTHS
from .shrinkage import shrunk


def _smoothed(means: Array, variances: Array, ell: Array, classes: Array) -> Array:
    """Smooth estimates (nbands, n) over their bands, first widely and then more finely, as far as their noise asks."""
    log_ell = np.log(ell + 20.0)  # the lowest multipoles are too few to have a fine scale
    is_present = 1.0 * (variances > 0)
    smooth = np.zeros(means.shape)
    for width in SMOOTHING_WIDTHS:
        kernel = np.exp(np.maximum(-0.5 * ((log_ell[:, None] - log_ell) / width) ** 2, -100))
        counts = kernel @ is_present
        local_means = safe_ratio(kernel @ (is_present * (means - smooth)), counts)
        local_variances = is_present * safe_ratio(kernel**2 @ variances, counts**2)
        smooth += shrunk(local_means, local_variances, classes, worth=1 / counts.clip(1))
    return smooth


def add_neighbours(left: Array, right: Array, layout: Layout, out: Array, expected: float = 0.0) -> None:
    """Add to `out` the symmetric part of <left right^T>, less `expected` on its diagonal, between nearby bands.

    `left` and `right` are (count, n_rows).
    """
    kinds = np.array([common_kind(name[-2:]) for name in layout.spans])
    is_same = np.eye(len(kinds))
    classes = (is_same + (kinds[:, None] == kinds)).astype(int).ravel()  # one spectrum, one kind, or two kinds
    table = layout.table
    x, y = (vectors.T[table] * (table >= 0)[..., None] for vectors in (left, right))  # (band, spectrum, count)
    xx, yy, xy = np.mean([x * x, y * y, x * y], axis=-1)
    for lag in range(min(LAGS + 1, len(table))):
        a = np.arange(len(table) - lag)
        b = a + lag
        is_diagonal = is_same * (lag == 0)
        means = (x[a] @ y[b].swapaxes(1, 2) + y[a] @ x[b].swapaxes(1, 2)) / (2 * len(left)) - expected * is_diagonal
        variances = np.einsum("nas,nat->ast", [xx[a], yy[a], 2 * xy[a]], [yy[b], xx[b], xy[b]])
        variances *= (1 + is_diagonal) / (4 * len(left))
        smooth = _smoothed(means.reshape(len(a), -1), variances.reshape(len(a), -1), layout.bands.centres[a], classes)
        band, first, second = np.nonzero(variances > 0)
        rows, columns = table[a[band], first], table[b[band], second]
        out[rows, columns] += smooth.reshape(means.shape)[band, first, second]
        out[columns, rows] = out[rows, columns]
