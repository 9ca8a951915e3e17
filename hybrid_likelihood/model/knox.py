"""The f_sky approximation of Knox (1995), which our errors are compared with."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from .analysis import Analysis
from .bands import Bands


def knox_covariance(analysis: Analysis, spectra: Sequence[str], lmax: int) -> Array:
    """Cov(C^XY, C^UV) = (T^XU T^YV + T^XV T^YU) / ((2l + 1) f_sky) with T = C + N, as (l, spectrum, spectrum).

    N is the mean noise outside the mask over the beam squared, with the maps added by inverse variance.
    """
    survey, fields = analysis.survey, analysis.survey.fields
    weights = [
        safe_ratio(survey.transfer(i, lmax) ** 2, survey.noise_level(i, lmax), np.inf) for i in range(len(survey))
    ]
    total = fields.matrix(analysis.fiducial, lmax + 1)
    total += safe_ratio(np.ones(1), np.sum(weights, axis=0))[:, :, None] * np.eye(len(fields))
    fsky = [np.count_nonzero(mask) / mask.size for mask in survey.masks]
    x, y = np.array([fields.pair(name) for name in spectra]).T
    root = np.array([(fsky[fields.group(a)] * fsky[fields.group(b)]) ** 0.25 for a, b in zip(x, y, strict=True)])
    wick = total[:, x[:, None], x] * total[:, y[:, None], y] + total[:, x[:, None], y] * total[:, y[:, None], x]
    return np.asarray(wick / np.outer(root, root) / (2 * np.arange(lmax + 1) + 1)[:, None, None])


def knox_variance(analysis: Analysis, bands: Bands) -> dict[str, Array]:
    """Each spectrum's variance in each band."""
    spectra = analysis.survey.fields.spectra
    variances = knox_covariance(analysis, spectra, bands.lmax).diagonal(0, 1, 2).T
    information = bands.total(safe_ratio(bands.shape**2, variances), axis=1)
    return dict(zip(spectra, safe_ratio(np.ones(1), information, np.inf), strict=True))
