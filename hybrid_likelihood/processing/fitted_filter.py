"""A filter that is known only from skies before and after it: a factor on each a_lm, and what that leaves over."""

from functools import partial

import numpy as np
import scipy.ndimage

from ..arrays import Array, safe_ratio
from ..parallel.runtime import track
from ..sphere import alm as harmonic
from ..sphere.pixels.apodise import apodise
from ..sphere.pixels.grids import PixelGrid, pseudo_alm
from ..sphere.stokes import Stokes
from .filtering import Examples, Filtering, MapStream

_PASSES = 4  # each undoes more of the mask's blurring
_FLOOR = 1e-3  # of a multipole's mean power: an a_lm that the mask hides keeps its factor
_SMOOTHED = 9  # multipoles


def _scaled(values: Array, grid: PixelGrid, stokes: Stokes, factors: Array) -> Array:
    """Only what is taken away goes through the transforms."""
    alm = grid.to_alm(values * grid.areas, stokes, harmonic.lmax_of(factors))
    return np.asarray(values - grid.to_maps(alm * (1 - factors), stokes))


def smoothed(spectra: Array) -> Array:
    """Means over neighbouring multipoles, along the last axis."""
    return np.asarray(scipy.ndimage.convolve1d(spectra, np.full(_SMOOTHED, 1 / _SMOOTHED)))


def _by_degree(values: Array) -> Array:
    """Smoothed means over m, (nrows, l)."""
    sums = np.array([harmonic.sum_over_orders(row) for row in values])
    return smoothed(sums / (2 * np.arange(sums.shape[1]) + 1))


def fit_filter(
    before: MapStream, after: MapStream, grid: PixelGrid, stokes: Stokes, masks: tuple[Array, ...], lmax: int
) -> Filtering:
    """The least-squares factors, which E and B share, as B is faint in most skies.

    They miss the power that the filter moves between modes. For the sky's T and E the leftovers hold that. B and the
    noise get it from a further factor on each multipole.
    """
    weights = [apodise(mask, min(20, 400 / grid.nside), grid) for mask in masks]
    lead = stokes.leading_rows
    factors = np.ones((len(stokes), harmonic.size(lmax)))

    def pseudo(values: Array) -> Array:
        return pseudo_alm(values, grid, stokes, weights, lmax)

    for step in range(_PASSES + 1):
        sums = np.zeros((4, *factors.shape))
        for k in track(range(len(before)), "Fitting the filter"):
            x, y, fitted = pseudo(values := before[k]), pseudo(after[k]), pseudo(_scaled(values, grid, stokes, factors))
            sums += np.abs(x) ** 2, (x.conj() * (y - fitted)).real, np.abs(y) ** 2, np.abs(fitted) ** 2
        if step < _PASSES:
            floor = _FLOOR * _by_degree(sums[0])[:, harmonic.degrees(lmax)]
            factors = (factors + safe_ratio(sums[1], sums[0] + floor)[lead]).clip(-0.5, 2)
    boost = np.sqrt(safe_ratio(_by_degree(sums[2]), _by_degree(sums[3]), 1.0).clip(1, 4))[lead]
    for_noise = harmonic.scale(factors, boost)
    for_sky = np.where(np.array(list(stokes.harmonics))[:, None] == "b", for_noise, factors)
    norms = np.array([grid.mean(weights[stokes.field_of(x)] ** 2) for x in range(len(stokes))])
    examples = Examples(
        before,
        after,
        (_by_degree(sums[0]) / norms[:, None] / len(before))[lead].T,
        partial(_scaled, grid=grid, stokes=stokes, factors=for_noise),
    )
    return Filtering.of(
        partial(_scaled, grid=grid, stokes=stokes, factors=for_sky), grid, stokes, masks, lmax, examples
    )
