"""The quadratic maximum-likelihood statistic, on the masked map's own low-l pseudo-a_lm."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..experiment.survey import Survey, Theory
from ..runtime import track
from .bands import Bands
from .pixel_products import PixelProducts
from .pseudo_alm import NOISE, SIGNAL, Block, Projector
from .statistic import Statistic, View, build_view, map_pairs

# Modes inside the cut have almost no variance. The filter, and only the filter, sees this much
# extra white noise, as a share of the least variance of a well-observed mode.
_REGULARISER = 1e-4
_COLUMNS = 256
_EVEN_ENOUGH = 0.05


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
            sample = variance[mask > 0][:: 1 + mask.size // 2**18]
            floor = max(floor, 1e-3 * sample.mean())
            if floor and np.std(1 / (sample + floor)) > _EVEN_ENOUGH * np.mean(1 / (sample + floor)):
                weight = (mask * ((sample.mean() + floor) / (variance + floor))).astype(np.float32)
        weights.append(weight)
    return tuple(weights)


def unit_columns(start: int, stop: int, length: int, nfields: int) -> Array:
    """The unit vectors of these entries of the real basis, one field after another."""
    out = np.zeros((length, nfields, nfields, stop - start))
    for x in range(nfields):
        out[start:stop, x, x] = np.eye(stop - start)
    return out.reshape(length, nfields, -1)


def qml_filter(blocks: list[Block], lmax: int) -> Array:
    """Z = (K b)^T B^-1 for the sky's modes up to `lmax`: Y^T C^-1 in the basis of pseudo-a_lm.

    It holds every E-matrix in factored form, since E^l = Z_l^T Z_l / 2 (equation ML1b).
    """
    projector, channel = blocks[0].left, blocks[0].i
    nfields, length, kept = len(projector.survey.fields), (projector.lmax + 1) ** 2, (lmax + 1) ** 2
    covariance = np.zeros((length, nfields, length, nfields))
    response = np.empty((length, nfields, kept, nfields))
    for start in track(range(0, length, _COLUMNS // nfields), "QML filter"):
        stop = min(start + _COLUMNS // nfields, length)
        columns = unit_columns(start, stop, length, nfields)
        sky = projector.to_sky(columns)
        total = sum(b.isotropic(sky) for b in blocks if b.has_isotropic) + sum(
            b.local(columns) for b in blocks if b.has_local
        )
        covariance[start:stop] = np.reshape(total, (length, nfields, nfields, -1)).transpose(3, 2, 0, 1)
        response[start:stop] = sky[:kept].reshape(kept, nfields, nfields, -1).transpose(3, 2, 0, 1)
    response *= np.repeat(projector.survey.transfer(channel, lmax), 2 * np.arange(lmax + 1) + 1, axis=0)
    matrix = covariance.reshape(length * nfields, -1)
    diagonal = matrix.diagonal().copy()
    by_degree = np.add.reduceat(diagonal.reshape(length, nfields), np.arange(projector.lmax + 1) ** 2)
    by_degree = by_degree[2:] / (2 * np.arange(2, projector.lmax + 1) + 1)[:, None]
    extra = np.tile(np.maximum(_REGULARISER * by_degree.min(axis=0), 1e-11 * by_degree.max(axis=0)), length)
    for boost in 10.0 ** np.arange(8):
        np.fill_diagonal(matrix, diagonal + boost * extra)
        try:
            factor = scipy.linalg.cho_factor(matrix.T, lower=True, check_finite=False)
            break
        except np.linalg.LinAlgError:
            continue
    else:
        raise np.linalg.LinAlgError("the covariance of the pseudo-a_lm is not positive definite")
    del matrix, covariance
    return np.asarray(scipy.linalg.cho_solve(factor, response.reshape(length * nfields, -1), check_finite=False).T)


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
    for i in range(len(survey)):
        weights = qml_weights(survey, i, fiducial, basis_lmax)
        view = build_view(survey, weights, signal_lmax if len(survey.templates) else reach, products)
        projector = Projector(survey, view, basis_lmax, reach, products)
        blocks = [Block(projector, i, projector, i, part, fiducial, signal_lmax, products) for part in (SIGNAL, NOISE)]
        views.append(replace(view, filter=qml_filter(blocks, bands.lmax)))
    pairs = map_pairs(len(survey), auto_spectra)
    halves = np.array([0.5 if name[0] == name[1] else 1 for name in fields.spectra])
    coefficients = halves[:, None, None, None] * np.ones((bands.lmax + 1, 1, 1)) * safe_ratio(pairs, pairs.sum())
    weights_in_band = np.tile(bands.shape, (len(halves), 1))
    return Statistic("qml", fields.name, survey.nside, basis_lmax, tuple(views), coefficients, bands, weights_in_band)
