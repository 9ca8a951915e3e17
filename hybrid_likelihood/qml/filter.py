"""The quadratic maximum-likelihood statistic, on the masked map's own low-l pseudo-a_lm."""

from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..filters.pseudo_alm import NOISE, SIGNAL, Block, Projector, working_precision
from ..model.bands import Bands
from ..model.survey import Survey, Theory
from ..pcl.weights import is_uneven, sample
from ..quadratic.statistic import Statistic, View, build_view, map_pairs
from ..runtime import require_memory, track
from ..sphere import alm as harmonic
from ..sphere.products import PixelProducts

# Modes inside the cut have almost no variance. The filter, and only the filter, sees this much
# extra white noise, as a share of the least variance of a well-observed mode.
_REGULARISER = 1e-4
# A band-limited sky can be recovered inside the cut as far as the noise allows, and the noise regularises it.
_BAND_LIMITED_REGULARISER = 1e-9
_COLUMNS = 256


def qml_weights(survey: Survey, channel: int, fiducial: Theory, lmax: int) -> tuple[Array, ...]:
    """mask / (noise + signal at `lmax`), for each group.

    Band-limited signal loses nothing under inverse-variance weights; the signal that the
    pseudo-a_lm cannot resolve counts as more noise.
    """
    spectrum = survey.channels[channel].noise.spectrum
    unresolved = survey.signal_level(channel, fiducial, lmax)[-1]
    if spectrum is not None:
        unresolved = unresolved + spectrum[:, min(lmax, spectrum.shape[1] - 1)]
    weights = []
    for g, mask in enumerate(survey.masks):
        variance = survey.pixel_variance(channel, g)
        weight = mask
        if not isinstance(variance, float):
            floor = unresolved[survey.fields.groups[g][1]].min() / survey.grid.area
            values = sample(variance, mask)
            floor = max(float(floor), 1e-3 * float(values.mean()))
            if floor and is_uneven(1 / (values + floor)):
                weight = (mask * ((float(values.mean()) + floor) / (variance + floor))).astype(np.float32)
        weights.append(weight)
    return tuple(weights)


def unit_columns(start: int, stop: int, nfields: int, dtype: Any) -> Array:
    """The unit vectors of these entries of the real basis, one field after another, to the end of their multipole."""
    length = (isqrt(stop - 1) + 1) ** 2
    out = np.zeros((length, nfields, nfields, stop - start), dtype)
    for x in range(nfields):
        out[start:stop, x, x] = np.eye(stop - start)
    return out.reshape(length, nfields, -1)


def qml_filter(blocks: list[Block], lmax: int) -> Array:
    """Z = (K b)^T B^-1 for the sky's modes up to `lmax`: Y^T C^-1 in the basis of pseudo-a_lm.

    It holds every E-matrix in factored form, since E^l = Z_l^T Z_l / 2 (equation ML1b).
    """
    projector, channel = blocks[0].left, blocks[0].i
    nfields, length, kept = len(projector.survey.fields), (projector.lmax + 1) ** 2, (lmax + 1) ** 2
    covariance = np.zeros((length, nfields, length, nfields), projector.dtype)  # only its lower triangle is filled
    response = np.empty((kept, nfields, length, nfields), projector.dtype)
    for start in track(range(0, length, _COLUMNS // nfields), "QML filter"):
        stop = min(start + _COLUMNS // nfields, length)
        columns, top = unit_columns(start, stop, nfields, projector.dtype), isqrt(stop - 1)
        sky = projector.to_sky(columns)
        terms = [b.isotropic(sky, top) for b in blocks if b.has_isotropic]
        total = sum(terms + [b.local(columns, top) for b in blocks if b.has_local], np.zeros_like(columns))
        covariance[start:stop, :, : len(total)] = total.reshape(-1, nfields, nfields, stop - start).transpose(
            3, 2, 0, 1
        )
        response[:, :, start:stop] = sky[:kept].reshape(kept, nfields, nfields, -1).swapaxes(2, 3)
    response *= projector.survey.transfer(channel, lmax)[harmonic.real_degrees(lmax), :, None, None]
    matrix = covariance.reshape(length * nfields, -1)
    diagonal = matrix.diagonal().copy()
    by_degree = np.add.reduceat(diagonal.reshape(length, nfields), np.arange(projector.lmax + 1) ** 2)
    by_degree = by_degree[2:] / (2 * np.arange(2, projector.lmax + 1) + 1)[:, None]
    rounding = max(1e-11, 10 * np.finfo(matrix.dtype).eps)
    recoverable = (
        projector.survey.signal_lmax <= projector.lmax and not projector.survey.channels[channel].noise.is_zero
    )
    share = _BAND_LIMITED_REGULARISER if recoverable else _REGULARISER
    extra = np.tile(np.maximum(share * by_degree.min(axis=0), rounding * by_degree.max(axis=0)), length)
    for boost in 10.0 ** np.arange(8):
        np.fill_diagonal(matrix, diagonal + boost * extra)
        try:
            factor = scipy.linalg.cho_factor(matrix.T, lower=False, check_finite=False)
            break
        except np.linalg.LinAlgError:
            continue
    else:
        raise np.linalg.LinAlgError("the covariance of the pseudo-a_lm is not positive definite")
    del matrix, covariance
    columns = response.reshape(kept * nfields, -1).T
    return np.asarray(scipy.linalg.cho_solve(factor, columns, overwrite_b=True, check_finite=False).T)


def qml_statistic(
    survey: Survey,
    bands: Bands,
    fiducial: Theory,
    *,
    basis_lmax: int,
    reach: int,
    signal_lmax: int,
    auto_spectra: bool,
    products: PixelProducts,
) -> Statistic:
    """y_l = x^T E^l x (equation ML1a), summed over pairs of maps and over bands."""
    fields = survey.fields
    views: list[View] = []
    dtype = working_precision([survey], fiducial, basis_lmax)
    for i in range(len(survey)):
        weights = qml_weights(survey, i, fiducial, basis_lmax)
        view = build_view(survey, weights, signal_lmax if len(survey.templates) else max(reach, basis_lmax), products)
        projector = Projector(survey, view, basis_lmax, reach, products, dtype)
        blocks = [Block(projector, i, projector, i, part, fiducial, signal_lmax, products) for part in (SIGNAL, NOISE)]
        views.append(replace(view, filter=qml_filter(blocks, bands.lmax)))
    pairs = map_pairs(len(survey), auto_spectra)
    halves = np.array([0.5 if name[0] == name[1] else 1 for name in fields.spectra])
    coefficients = halves[:, None, None, None] * np.ones((bands.lmax + 1, 1, 1)) * safe_ratio(pairs, pairs.sum())
    weights_in_band = np.tile(bands.shape, (len(halves), 1))
    return Statistic("qml", fields.name, survey.nside, basis_lmax, tuple(views), coefficients, bands, weights_in_band)


def e_matrix(statistic: Statistic, ell: int, spectrum: str) -> Array:
    """E^l = sum_m u_lm u_lm^T / 2 (equation ML1b), expanded over all pixels of all maps."""
    fields, nmaps = statistic.fields, len(statistic.views)
    size = len(fields) * 12 * statistic.nside**2
    if spectrum not in fields.spectra or not 2 <= ell <= statistic.bands.lmax:
        raise InputError(
            f"There is no E-matrix for '{spectrum}' at l = {ell}. Choose from {', '.join(fields.spectra)}, "
            f"and l from 2 to {statistic.bands.lmax}."
        )
    require_memory(24 * (nmaps * size) ** 2, f"An E-matrix at nside {statistic.nside}", "Use a lower nside.")
    units = np.zeros((2 * ell + 1, (statistic.bands.lmax + 1) ** 2))
    units[:, ell**2 : (ell + 1) ** 2] = np.eye(2 * ell + 1)

    def factor(row: int) -> Array:
        """The maps whose products with x are the u_lm of one field, (nmaps, npix, m)."""
        alm = harmonic.from_real(units)[:, None] * np.eye(len(fields))[row][:, None]
        return (
            np.array([statistic.adjoint([one] * nmaps) for one in alm])
            .reshape(len(alm), nmaps, size)
            .transpose(1, 2, 0)
        )

    left, right = (factor(row) for row in fields.pair(spectrum))
    pairs = statistic.pairs[fields.spectra.index(spectrum), ell] / 2
    half = np.block([[pairs[i, j] * left[i] @ right[j].T for j in range(nmaps)] for i in range(nmaps)])
    return half + half.T
