"""The error of a covariance along a few modes, each of which spans many bands.

Power that leaks through a mask's edges scatters as a whole, and so do most non-Gaussian terms. That is too little to
see in any one element of the matrix, but it can be most of the error of a fitted amplitude.
"""

import numpy as np
import scipy.fft

from ...arrays import Array, safe_ratio
from ...bandpowers.directions import split_in_ranges
from ...spectra.layout import Layout
from .constants import CLEAR_EXCESS, SPARE_PROBES, STANDS_OUT, WORST_CONDITION
from .samples import Samples
from .shrinkage import shrunk


def smooth_modes(layout: Layout, rows: Array, count: int) -> Array:
    """Orthonormal modes (n_modes, n_rows): the first `count` cosines over each range of each spectrum's `rows`."""
    modes = []
    for spectrum in np.unique(layout.spectrum[rows]):
        for in_range in split_in_ranges(layout, rows & (layout.spectrum == spectrum)):
            cosines = scipy.fft.idct(np.eye(in_range.sum())[:count], norm="ortho")
            modes.append(np.zeros((len(cosines), len(layout))))
            modes[-1][:, in_range] = cosines
    return np.vstack(modes)


def outstanding_modes(residuals: Array, rows: Array) -> Array:
    """Orthonormal modes (n_modes, n_rows) within some `rows`, along which the residuals are too large for noise."""
    _, sizes, vectors = np.linalg.svd(residuals[:, rows], full_matrices=False)
    modes = np.zeros((len(sizes), len(rows)))
    modes[:, rows] = vectors
    return np.asarray(modes[sizes > STANDS_OUT * np.median(sizes)])


def add_elements(left: Array, right: Array, modes: Array, out: Array, expected: float = 0.0) -> None:
    """Add to `out` the symmetric part of <left right^T>, less `expected` times 1, between some orthonormal modes."""
    if not len(modes):
        return
    x = left @ modes.T
    y = right @ modes.T
    is_diagonal = np.eye(len(modes), dtype=int)
    means = (x.T @ y + y.T @ x) / (2 * len(x)) - expected * is_diagonal
    xx, yy, xy = np.mean([x * x, y * y, x * y], axis=1)
    variances = (np.outer(xx, yy) + np.outer(yy, xx) + 2 * np.outer(xy, xy)) * (1 + is_diagonal) / (4 * len(x))
    out += modes.T @ shrunk(means, variances, is_diagonal) @ modes


def add_columns(residuals: Array, samples: Samples, modes: Array, out: Array) -> None:
    """Add to `out` the columns Delta U of some orthonormal modes U, from a regression of residuals on inputs.

    Within the modes that is B = U^T Delta U (`inner`), and outside them Y (`outer`). The least positive Delta with
    these columns also has Y B^-1 Y^T (the Nystrom approximation, `beyond`), which is added where B is clearly
    positive. Nothing is added if the samples are too few to tell the modes apart.
    """
    design = samples.inputs @ modes.T
    nspare = len(design) - len(modes)
    if not len(modes) or nspare < SPARE_PROBES or np.linalg.cond(design) > WORST_CONDITION:
        return
    inverse_design = np.linalg.pinv(design)
    columns = inverse_design @ residuals
    noise = (residuals - design @ columns) / np.sqrt(nspare)
    gains = np.sum(inverse_design**2, axis=1)  # the variance of each column, over that of one residual

    inner = columns @ modes.T
    outer = columns - inner @ modes
    inner_noise = np.sum((noise @ modes.T) ** 2, axis=0)
    is_diagonal = np.eye(len(modes), dtype=int)
    variances = (np.outer(gains, inner_noise) + np.outer(inner_noise, gains)) * (1 + is_diagonal) / 4
    inner = shrunk((inner + inner.T) / 2, variances, is_diagonal)
    noise_shares = safe_ratio(gains * (np.sum(noise**2) - inner_noise.sum()), np.sum(outer**2, axis=1))
    outer *= (1 - noise_shares).clip(0)[:, None]

    values, vectors = np.linalg.eigh(inner)
    is_clear = values > CLEAR_EXCESS
    beyond = (vectors[:, is_clear] / np.sqrt(values[is_clear])).T @ outer * samples.is_probed
    half = inner @ modes / 2 + outer
    out += np.vstack([modes, half, beyond]).T @ np.vstack([half, modes, beyond])
