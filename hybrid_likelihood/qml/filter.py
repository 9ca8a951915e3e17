"""The QML's filter Y^T C^-1, where the data are a masked map's own pseudo-a_lm at low multipoles.

Matrices here are in the real basis of a_lm, with the row of a_lm (T, E or B) varying fastest.
"""

from collections.abc import Sequence
from math import isqrt

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..filters.covariance import Columns, PseudoCovariance
from ..filters.filter import Filter, flush_matrix, unit_columns
from ..filters.low_multipoles import LowMultipoles
from ..filters.weighted import WeightedTransform
from ..parallel.runtime import in_threads_with_progress
from ..quadratic.runs import runs_at_once
from ..sphere import alm as harmonic
from .cholesky import regularised_cholesky
from .weights import qml_weights

# Modes inside the cut have almost no variance. So the filter, and only the filter, sees extra white noise. It is this
# share of the least variance that a well-observed mode has.
_REGULARISER = 1e-4
# A band-limited sky can be recovered inside the cut as far as the noise allows, and the noise is then regulariser
# enough. The larger share cost 2% of a posterior's precision there.
_BAND_LIMITED_REGULARISER = 1e-9
# The extra noise must also stand above the covariance's rounding errors. As a share of the largest variance, it is at
# least this many times the precision's epsilon, and at least the second number.
_LEAST_EPSILONS = 10
_LEAST_SHARE_OF_LARGEST = 1e-11
_RETRY_FACTORS = 10.0 ** np.arange(8)  # on the extra noise, tried in turn until the covariance is positive definite
# The filter is rounded to single precision, and so takes half the space, if that adds under this share to the variance
# of a filtered mode.
_ROUNDING_NOISE = 1e-8
_SPOT_CHECK_STEP = 7  # between the modes that are checked for that; a prime, so that it meets each of T, E and B
_COLUMNS_AT_ONCE = 256


def _covariance_and_coupling(parts: Sequence[PseudoCovariance], lmax: int) -> tuple[Array, Array]:
    """Write out the covariance B of the pseudo-a_lm, and their coupling K to the sky's a_lm.

    Parameters
    ----------
    parts : sequence of PseudoCovariance
        The terms that add up to B (Efstathiou 2004, equation 19).
    lmax : int
        The last multipole of the sky that is wanted in K (equation 5a).

    Returns
    -------
    covariance : (nmodes nrows, nmodes nrows) array
        B. Only its lower triangle is complete.
    coupling : ((lmax + 1)^2, nrows, nmodes, nrows) array
        K^T.
    """
    projector = parts[0].left
    nrows = len(projector.transform.stokes)
    nmodes = (projector.lmax + 1) ** 2
    nsky_modes = (lmax + 1) ** 2
    step = _COLUMNS_AT_ONCE // nrows
    covariance = np.zeros((nmodes, nrows, nmodes, nrows), projector.dtype)
    coupling = np.empty((nsky_modes, nrows, nmodes, nrows), projector.dtype)

    def fill_modes_from(start: int) -> None:
        stop = min(start + step, nmodes)
        columns = Columns(projector, unit_columns(start, stop, nrows, projector.dtype))
        last_multipole = isqrt(stop - 1)
        for part in parts:
            part_columns = part.apply(columns, last_multipole)
            if part_columns is not None:
                part_rows = part_columns.reshape(-1, nrows, nrows, stop - start).transpose(3, 2, 0, 1)
                covariance[start:stop, :, : len(part_columns)] += part_rows
        coupling[:, :, start:stop] = columns.sky[:nsky_modes].reshape(nsky_modes, nrows, nrows, -1).swapaxes(2, 3)

    list(in_threads_with_progress(fill_modes_from, range(0, nmodes, step), "QML filter", runs_at_once(1)))
    return covariance.reshape(nmodes * nrows, -1), coupling


def _extra_noise(variances: Array, nrows: int, share: float) -> Array:
    """Find the white noise that regularises a covariance with this diagonal. Each row of a_lm has its own level."""
    ell = np.arange(isqrt(len(variances) // nrows))
    spectra = np.add.reduceat(variances.reshape(-1, nrows), ell**2) / (2 * ell + 1)[:, None]
    rounding = max(_LEAST_SHARE_OF_LARGEST, _LEAST_EPSILONS * np.finfo(variances.dtype).eps)
    levels = np.maximum(share * spectra[2:].min(axis=0), rounding * spectra[2:].max(axis=0))
    return np.tile(levels, len(ell) ** 2)


def _survives_rounding(filter_rows: Array, coupling_columns: Array, variances: Array) -> bool:
    """Tell whether single precision adds next to no noise to some filtered modes.

    `filter_rows`, (k, n), are their rows of Z, and `coupling_columns`, (n, k), are their columns of K b. `variances`,
    (n,), is the diagonal of B. A filtered mode's own variance is its element of Z B Z^T = Z K b.
    """
    rounding_variances = np.finfo(np.float32).eps ** 2 / 12 * (filter_rows**2 @ variances)
    mode_variances = np.einsum("ij,ji->i", filter_rows, coupling_columns)
    return bool((rounding_variances <= _ROUNDING_NOISE * mode_variances).all())


def qml_filter(low: LowMultipoles, number: int, lmax: int) -> Filter:
    """Build the QML's filter for one map.

        u = Z d,    Z = (K b)^T B^-1

    The data d are the map's pseudo-a_lm up to `low.lmax`, and B is their covariance at the fiducial. K couples them
    to the sky's a_lm, and b is the transfer function. So Z is Y^T C^-1 in the basis of the pseudo-a_lm. It holds every
    E-matrix in factored form, since E^l = Z_l^T Z_l / 2 (Efstathiou 2004, equation 24b).

    Z is regularised, and may be rounded. That biases nothing, because the response and the covariance are afterwards
    found for the very matrix that is used.

    Parameters
    ----------
    low : LowMultipoles
    number : int
        The map's position in `low.maps`.
    lmax : int
        The last multipole of u.

    Returns
    -------
    Filter
        Its matrix Z has the shape ((lmax + 1)^2 nrows, (low.lmax + 1)^2 nrows). For a map in uK it is in 1 / uK^2.
    """
    observed = low.maps[number]
    nrows = len(observed.stokes)
    weights = qml_weights(observed, observed.masks, low.fiducial, low.lmax)
    modes_lmax = low.signal_lmax if len(observed.templates) else max(low.sky_lmax, low.lmax)
    transform = WeightedTransform.build(
        observed.grid, observed.stokes, weights, observed.templates, low.lmax, modes_lmax, low.products
    )

    signal = low.signal(transform, number, transform, number)
    noise = low.noise(transform, number, transform, number)
    covariance, coupling = _covariance_and_coupling([signal] if noise is None else [signal, noise], lmax)
    coupling *= observed.transfer(lmax)[harmonic.real_degrees(lmax), :, None, None]
    beamed_coupling = coupling.reshape(-1, len(covariance)).T  # K b

    is_recoverable_in_cut = observed.signal_lmax <= low.lmax and observed.has_noise
    share = _BAND_LIMITED_REGULARISER if is_recoverable_in_cut else _REGULARISER
    extra_noise = _extra_noise(covariance.diagonal(), nrows, share)
    upper, variances = regularised_cholesky(covariance, extra_noise, _RETRY_FACTORS)
    del covariance  # which is the largest array of all

    checked_modes = slice(4 * nrows, None, _SPOT_CHECK_STEP)  # from l = 2
    checked_coupling = beamed_coupling[:, checked_modes].copy()  # since the solution overwrites K b
    matrix = scipy.linalg.cho_solve((upper, False), beamed_coupling, overwrite_b=True, check_finite=False).T
    if matrix.dtype == np.float32 or _survives_rounding(matrix[checked_modes], checked_coupling, variances):
        flush_matrix(matrix, nrows, np.float32)
    return Filter(transform, matrix)
