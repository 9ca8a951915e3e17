"""The QML's filter Y^T C^-1 on a patch of the sky, where the data are values at points that cover the patch.

The cost then follows the number of modes that the patch holds, and not the number of multipoles.
"""

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..filters.patch import PatchFilter
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.products import PixelProducts
from .cholesky import regularised_cholesky
from .patch_covariance import PatchCovariance, patch_covariance
from .weights import qml_weights

# The points past the patch's edge have almost no variance. So the filter sees extra white noise on every point. It is
# this share of the least level of power in a well-observed part of the patch.
_REGULARISER = 1e-3
_LEAST_LEVEL = 1e-6  # a floor on that least level, as a share of the largest, for a row that has no power at all
_RETRY_FACTORS = 4.0 ** np.arange(12)  # on the extra noise, tried in turn until the covariance is positive definite
# A mode that is projected out gets this many times the largest variance of any point, which marginalises it.
_MARGINALISING_FACTOR = 1e4


def _marginalised_covariance(model: PatchCovariance, removed_modes: Array) -> Array:
    """Write out the covariance between the points, with a large variance for each mode that is projected out.

    `removed_modes`, (nmodes, rows of the field, nalm), are the pseudo-a_lm of the monopole, dipoles and templates.
    """
    covariance = model.between_points()
    large_variance = _MARGINALISING_FACTOR * covariance.diagonal().max()
    for mode in removed_modes:
        if mode.any():
            values = model.basis.points.synthesis(mode, model.basis.spin).ravel()
            covariance += np.outer(values, values * (large_variance / np.abs(values).max() ** 2))
    return covariance


def _extra_noise(grid: PixelGrid, weight: Array, levels: Array, lmax: int) -> float:
    """Find the variance that regularises each point, for a field with the spectra `levels` from l = 2 to `lmax`."""
    least_level = max(levels.min(), _LEAST_LEVEL * levels.max())
    typical_square_weight = grid.mean(weight**4) / grid.mean(weight**2)
    # White noise with the spectrum N, cut at lmax, has a variance of about N lmax^2 / 4 pi.
    return float(_REGULARISER * typical_square_weight * least_level * lmax**2 / (4 * np.pi))


def _inverse_root(covariance: Array, extra_noise: float) -> Array:
    """Find the lower triangular R, in single precision, with R^T R = (C + extra noise)^-1."""
    upper, _ = regularised_cholesky(covariance, extra_noise, _RETRY_FACTORS)
    inverse_upper, _ = scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)
    return np.ascontiguousarray(inverse_upper.T, np.float32)


def patch_filter(
    observed: ObservedMap,
    fiducial: SkyModel,
    products: PixelProducts,
    *,
    lmax: int,
    basis_lmax: int,
    signal_lmax: int,
) -> PatchFilter:
    """Build the QML's filter for one map of a patch.

        u = (Y K b)^T C^-1 d

    The data d are the map's pseudo-a_lm, summed by Y at points about pi / `basis_lmax` apart, and C is their
    covariance at the fiducial. K couples the pseudo-a_lm to the sky's a_lm, and b is the transfer function. So u is the
    filtered map of Efstathiou (2004), equation 24b. T is filtered by itself, and so are Q and U together.

    Parameters
    ----------
    observed : ObservedMap
    fiducial : SkyModel
    products : PixelProducts
    lmax : int
        The last multipole of u.
    basis_lmax : int
        The last multipole of the pseudo-a_lm.
    signal_lmax : int
        The last multipole of the sky.

    Returns
    -------
    PatchFilter
    """
    # A soft mask's taper would only push the modes at the edge below the extra noise, so each kept pixel counts fully.
    sharp_masks = [(mask > 0).astype(np.float32) for mask in observed.masks]
    weights = qml_weights(observed, sharp_masks, fiducial, basis_lmax)
    transform = WeightedTransform.build(
        observed.grid, observed.stokes, weights, observed.templates, basis_lmax, basis_lmax, products
    )
    signal = fiducial.signal_level(observed, signal_lmax)
    levels = fiducial.total_level(observed, basis_lmax)[2:]

    bases = []
    roots = []
    for field, (_, rows) in enumerate(observed.stokes.spins):
        model = patch_covariance(observed, field, weights[field], signal, basis_lmax, products)
        covariance = _marginalised_covariance(model, transform.modes[:, rows])
        extra_noise = _extra_noise(observed.grid, weights[field], levels[:, rows], basis_lmax)
        bases.append(model.basis)
        roots.append(_inverse_root(covariance, extra_noise))
    return PatchFilter(transform, bases=tuple(bases), roots=tuple(roots), beam=observed.transfer(lmax).T)
