"""The QML's filter Y^T C^-1, on a masked map's own low-l pseudo-a_lm."""

from collections.abc import Sequence
from math import isqrt

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..filters.covariance import Columns, PseudoCovariance
from ..filters.filter import Filter, flush_matrix, unit_columns
from ..filters.low_multipoles import LowMultipoles
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..parallel.runtime import side_by_side
from ..quadratic.low_response import runs_at_once
from ..sphere import alm as harmonic
from ..sphere.pixels.values import is_uneven, sample

# Modes inside the cut have almost no variance. The filter, and only the filter, sees this much
# extra white noise, as a share of the least variance of a well-observed mode.
_REGULARISER = 1e-4
# A band-limited sky can be recovered inside the cut as far as the noise allows, and the noise regularises it.
_BAND_LIMITED_REGULARISER = 1e-9
_COLUMNS = 256
_ROUNDING_NOISE = 1e-8  # the share of a mode's variance that may be added so that the filter takes half the space


def qml_weights(one: ObservedMap, masks: Sequence[Array], fiducial: SkyModel, lmax: int) -> tuple[Array, ...]:
    """mask / (noise + signal at `lmax`), for each field.

    Band-limited signal loses nothing under inverse-variance weights; the signal that the
    pseudo-a_lm cannot resolve counts as more noise.
    """
    unresolved = fiducial.signal_level(one, lmax)[-1] + one.noise_spectrum(min(lmax, one.signal_lmax))[-1]
    weights = list(masks)
    for f, (mask, (_, rows)) in enumerate(zip(masks, one.stokes.spins, strict=True)):
        if not isinstance(variance := one.pixel_variance(f), float):
            values = sample(variance, mask)
            floor = max(float(unresolved[rows].min() / one.grid.area), 1e-3 * float(values.mean()))
            if floor and is_uneven(1 / (values + floor)):
                weights[f] = (mask * ((float(values.mean()) + floor) / (variance + floor))).astype(np.float32)
    return tuple(weights)


def _covariance_and_coupling(parts: list[PseudoCovariance], lmax: int) -> tuple[Array, Array]:
    """B of equation 19, in its lower triangle; and K^T for the sky's modes up to `lmax`."""
    projector = parts[0].left
    nrows, length, kept = len(projector.transform.stokes), (projector.lmax + 1) ** 2, (lmax + 1) ** 2
    covariance = np.zeros((length, nrows, length, nrows), projector.dtype)
    coupling = np.empty((kept, nrows, length, nrows), projector.dtype)

    def fill(start: int) -> None:
        stop = min(start + _COLUMNS // nrows, length)
        columns = Columns(projector, unit_columns(start, stop, nrows, projector.dtype))
        for part in parts:
            if (values := part.apply(columns, isqrt(stop - 1))) is not None:
                covariance[start:stop, :, : len(values)] += values.reshape(-1, nrows, nrows, stop - start).transpose(
                    3, 2, 0, 1
                )
        coupling[:, :, start:stop] = columns.sky[:kept].reshape(kept, nrows, nrows, -1).swapaxes(2, 3)

    list(side_by_side(fill, range(0, length, _COLUMNS // nrows), "QML filter", runs_at_once(1)))
    return covariance.reshape(length * nrows, -1), coupling


def _regularised_factor(covariance: Array, nrows: int, share: float) -> tuple[Array, bool]:
    """The Cholesky factor of B plus this share of its least level as white noise, or more if rounding needs it."""
    diagonal, ell = covariance.diagonal().copy(), np.arange(isqrt(len(covariance) // nrows))
    by_degree = (np.add.reduceat(diagonal.reshape(-1, nrows), ell**2) / (2 * ell + 1)[:, None])[2:]
    rounding = max(1e-11, 10 * np.finfo(covariance.dtype).eps)
    extra = np.tile(np.maximum(share * by_degree.min(axis=0), rounding * by_degree.max(axis=0)), len(ell) ** 2)
    for boost in 10.0 ** np.arange(8):
        np.fill_diagonal(covariance, diagonal + boost * extra)
        try:
            return scipy.linalg.cho_factor(covariance.T, lower=False, check_finite=False)  # type: ignore[no-any-return]
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the covariance of the pseudo-a_lm is not positive definite")


def _survives_rounding(rows: Array, coupling: Array, variances: Array) -> bool:
    """Whether single precision adds next to no noise to some rows of Z, given their K and the diagonal of B."""
    rounding = np.finfo(np.float32).eps ** 2 / 12 * (rows**2 @ variances)
    return bool((rounding <= _ROUNDING_NOISE * np.einsum("ij,ji->i", rows, coupling)).all())


def qml_filter(low: LowMultipoles, number: int, lmax: int) -> Filter:
    """Z = (K b)^T B^-1 of one map, for the sky's modes up to `lmax`: Y^T C^-1 in the basis of pseudo-a_lm.

    It holds every E-matrix in factored form, since E^l = Z_l^T Z_l / 2 (equation 24b). The moments are those of the
    rounded matrix.
    """
    one = low.maps[number]
    modes_lmax = low.signal_lmax if len(one.templates) else max(low.sky_lmax, low.lmax)
    weights = qml_weights(one, one.masks, low.fiducial, low.lmax)
    transform = WeightedTransform.build(
        one.grid, one.stokes, weights, one.templates, low.lmax, modes_lmax, low.products
    )
    parts = [part(transform, number, transform, number) for part in (low.signal, low.noise)]
    covariance, coupling = _covariance_and_coupling([part for part in parts if part is not None], lmax)
    coupling *= one.transfer(lmax)[harmonic.real_degrees(lmax), :, None, None]
    recoverable = one.signal_lmax <= low.lmax and one.has_noise
    factor = _regularised_factor(
        covariance, len(one.stokes), _BAND_LIMITED_REGULARISER if recoverable else _REGULARISER
    )
    variances, columns = covariance.diagonal().copy(), coupling.reshape(-1, len(factor[0])).T
    del covariance
    some = slice(4 * len(one.stokes), None, 7)  # of the modes with l >= 2, in every row of a_lm
    seen = columns[:, some].copy()
    matrix = scipy.linalg.cho_solve(factor, columns, overwrite_b=True, check_finite=False).T
    if matrix.dtype == np.float32 or _survives_rounding(matrix[some], seen, variances):
        flush_matrix(matrix, len(one.stokes), np.float32)
    return Filter(transform, matrix)
