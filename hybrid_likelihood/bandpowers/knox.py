"""The f_sky approximation of Knox (1995), which our errors are compared with."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.channels import Spectrum
from ..spectra.layout import Layout
from ..sphere.pixels.pixel_map import sky_kept_by_any


def wick(first: Array, second: Array, x: Array, y: Array) -> Array:
    """A^xu B^yv + A^xv B^yu between the spectra (x, y), as (..., nspectra, nspectra), for matrices (..., n, n)."""
    down, across = x[:, None], y[:, None]
    return np.asarray(first[..., down, x] * second[..., across, y] + first[..., down, y] * second[..., across, x])


def coadded_noise(splits: Survey, lmax: int) -> Array:
    """The mean noise outside the mask over the beam squared, with the maps added by inverse variance, (l, nrows)."""
    weights = [safe_ratio(one.transfer(lmax) ** 2, one.noise_level(lmax), np.inf) for one in splits]
    return safe_ratio(np.ones(1), np.sum(weights, axis=0).clip(1e-100))


def knox_covariance(survey: Survey, sky: SkyModel, spectra: Sequence[Spectrum], lmax: int) -> Array:
    """Cov(C^XY, C^UV) = (T^XU T^YV + T^XV T^YU) / ((2l + 1) f_sky) with T = C + N, as (l, spectrum, spectrum).

    A spectrum's f_sky is the geometric mean of the sky that its two fields keep in any of their maps.
    """
    channels = [survey.of([c]) for c in range(len(sky.channels))]
    total = sky.matrix(lmax)
    total += np.hstack([coadded_noise(splits, lmax) for splits in channels])[:, :, None] * np.eye(total.shape[1])
    fsky = np.array(
        [
            sky_kept_by_any([one.footprint[one.stokes.field_of(x)] for one in splits])
            for splits in channels
            for x in range(len(splits.stokes))
        ]
    )
    x, y = np.array([[sky.ends.index(end) for end in spectrum.ends] for spectrum in spectra]).T
    root = (fsky[x] * fsky[y]) ** 0.25
    return np.asarray(wick(total, total, x, y) / np.outer(root, root) / (2 * np.arange(lmax + 1) + 1)[:, None, None])


def knox_variance(survey: Survey, sky: SkyModel, spectra: Sequence[Spectrum], layout: Layout) -> Array:
    """The variance of each row of a layout of these spectra."""
    bands = layout.bands
    variances = knox_covariance(survey, sky, spectra, bands.lmax).diagonal(0, 1, 2).T
    information = bands.total(safe_ratio(bands.shape**2, variances), axis=1)
    return safe_ratio(np.ones(1), information, np.inf)[layout.spectrum, layout.band]
