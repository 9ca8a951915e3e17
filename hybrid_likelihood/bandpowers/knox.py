"""The f_sky approximation of Knox (1995), with which our errors are compared."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.channels import Spectrum
from ..spectra.layout import Layout
from ..sphere.pixels.pixel_map import sky_kept_by_any

_LEAST_WEIGHT = 1e-100  # keeps the noise finite at multipoles that the beams remove


def wick(first: Array, second: Array, x: Array, y: Array) -> Array:
    """Wick's sum A^XU B^YV + A^XV B^YU, between each spectrum XY and each spectrum UV.

    With A = B = C_l, it is 2l + 1 times the covariance of the spectra of a full sky.

    Parameters
    ----------
    first, second : (..., n_fields, n_fields) arrays
        A and B.
    x, y : (n_spectra,) arrays of int
        The numbers of the two fields that each spectrum multiplies.

    Returns
    -------
    (..., n_spectra, n_spectra) array
    """
    u, v = x, y  # along the result's columns
    x, y = x[:, None], y[:, None]  # along its rows
    return np.asarray(first[..., x, u] * second[..., y, v] + first[..., x, v] * second[..., y, u])


def coadded_noise(splits: Survey, lmax: int) -> Array:
    """N_l / b_l^2 of a channel's maps added by inverse variance, with each map's noise averaged outside its mask.

    The shape is (lmax + 1, n_fields), over the channel's T, E and B.
    """
    weights = [safe_ratio(split.transfer(lmax) ** 2, split.noise.level(lmax), np.inf) for split in splits]
    total_weight = np.sum(weights, axis=0)
    return np.asarray(1 / total_weight.clip(_LEAST_WEIGHT))


def _sky_fractions(splits: Survey) -> list[float]:
    """For each of a channel's T, E and B, the share of the sky that any of the channel's maps keeps."""
    fields = [splits.stokes.field_of(row) for row in range(len(splits.stokes))]
    return [sky_kept_by_any([split.footprint[field] for split in splits]) for field in fields]


def knox_covariance(survey: Survey, sky: SkyModel, spectra: Sequence[Spectrum], lmax: int) -> Array:
    """Cov(C^XY, C^UV) = (T^XU T^YV + T^XV T^YU) / ((2l + 1) f_sky), where T = C + N / b^2.

    A spectrum's f_sky is the geometric mean of those of its two fields. The f_sky between two spectra is the
    geometric mean of theirs.

    Parameters
    ----------
    survey
        The maps, which give the noise N, the beams b and the masks.
    sky
        The signal C.
    spectra
        The spectra whose covariance is wanted.
    lmax
        The last multipole.

    Returns
    -------
    (lmax + 1, n_spectra, n_spectra) array
        In uK^4 for the CMB.
    """
    channels = [survey.of([channel]) for channel in range(len(sky.channels))]
    noise = np.hstack([coadded_noise(splits, lmax) for splits in channels])
    total = sky.matrix(lmax)
    diagonal = np.arange(noise.shape[1])
    total[:, diagonal, diagonal] += noise

    ends = sky.ends
    x = np.array([ends.index(spectrum.ends[0]) for spectrum in spectra])
    y = np.array([ends.index(spectrum.ends[1]) for spectrum in spectra])
    fsky_of_field = np.concatenate([_sky_fractions(splits) for splits in channels])
    fsky_of_spectrum = np.sqrt(fsky_of_field[x] * fsky_of_field[y])
    fsky = np.sqrt(np.outer(fsky_of_spectrum, fsky_of_spectrum))
    modes = 2 * np.arange(lmax + 1) + 1
    return np.asarray(wick(total, total, x, y) / fsky / modes[:, None, None])


def knox_variance(survey: Survey, sky: SkyModel, spectra: Sequence[Spectrum], layout: Layout) -> Array:
    """Knox's variance of each band power in a layout of these spectra, with the shape (n_rows,).

    A band's multipoles are combined by inverse variance, for a spectrum that is flat in D_l within the band.
    """
    bands = layout.bands
    covariance = knox_covariance(survey, sky, spectra, bands.lmax)
    variance = covariance.diagonal(axis1=1, axis2=2).T  # (n_spectra, lmax + 1)
    information = bands.total(safe_ratio(bands.shape**2, variance), axis=1)
    band_variance = safe_ratio(np.ones(1), information, np.inf)
    return np.asarray(band_variance[layout.spectrum, layout.band])
