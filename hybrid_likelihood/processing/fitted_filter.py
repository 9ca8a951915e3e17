"""A model of a filter that is known only from simulated skies before and after it: a real factor on each a_lm."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..arrays import Array, safe_ratio
from ..parallel.runtime import track
from ..sphere import alm as harmonic
from ..sphere.pixels.apodise import apodise
from ..sphere.pixels.grids import PixelGrid, pseudo_alm
from ..sphere.stokes import Stokes
from .filtering import Filtering, FilterSimulations, MapStream

# The masks are tapered over 400 degrees / nside, which is about seven pixels, but over no more than 20 degrees.
_TAPER_DEG_TIMES_NSIDE = 400
_MAX_TAPER_DEG = 20
# Each iteration undoes more of the mask's blurring of the factors.
_N_ITERATIONS = 4
# This share of a multipole's mean power is added to each mode's, so that a mode that the mask hides keeps its factor.
_DAMPING = 1e-3
# The factors are kept in this range.
_MIN_FACTOR = -0.5
_MAX_FACTOR = 2
# The power that the factors miss is made up by a boost of at most this much.
_MAX_POWER_BOOST = 4
# Spectra are smoothed over this many multipoles.
_SMOOTHING_WIDTH = 9


def smooth_spectra(spectra: Array) -> Array:
    """Average spectra (..., n_ell) over a few neighbouring multipoles."""
    boxcar = np.full(_SMOOTHING_WIDTH, 1 / _SMOOTHING_WIDTH)
    return np.asarray(scipy.ndimage.convolve1d(spectra, boxcar))


def _smoothed_spectra(powers: Array) -> Array:
    """Average |a_lm|^2, (n_rows, n_alm), over m and over neighbouring l, to give (n_rows, lmax + 1)."""
    sums = np.array([harmonic.sum_over_orders(row) for row in powers])
    mode_counts = 2 * np.arange(sums.shape[1]) + 1
    return smooth_spectra(sums / mode_counts)


def _apply_factors(maps: Array, grid: PixelGrid, stokes: Stokes, factors: Array) -> Array:
    """Multiply each a_lm of maps (n_rows, npix) by its factor, (n_rows, n_alm).

    Only the part that is taken away goes through the transforms. So factors of 1 leave the maps exactly as they are.
    """
    alm = grid.to_alm(maps * grid.areas, stokes, harmonic.lmax_of(factors))
    return np.asarray(maps - grid.to_maps(alm * (1 - factors), stokes))


class _FitSums(NamedTuple):
    """Sums over the simulations, each (n_rows, n_alm).

    They are of the pseudo-a_lm of a sky before the filter (x), after the true filter (y), and after the model (f).
    """

    input_power: Array  # |x|^2
    input_times_residual: Array  # Re conj(x) (y - f)
    output_power: Array  # |y|^2
    model_power: Array  # |f|^2


def _fit_sums(
    before: MapStream, after: MapStream, grid: PixelGrid, stokes: Stokes, weights: Sequence[Array], factors: Array
) -> _FitSums:
    """Compare the model that has these factors with the true filter, in one pass through the simulations."""
    lmax = harmonic.lmax_of(factors)
    input_power, input_times_residual, output_power, model_power = np.zeros((4, *factors.shape))
    for number in track(range(len(before)), "Fitting the filter"):
        sky = before[number]
        input_alm = pseudo_alm(sky, grid, stokes, weights, lmax)
        output_alm = pseudo_alm(after[number], grid, stokes, weights, lmax)
        model_alm = pseudo_alm(_apply_factors(sky, grid, stokes, factors), grid, stokes, weights, lmax)
        input_power += np.abs(input_alm) ** 2
        input_times_residual += (input_alm.conj() * (output_alm - model_alm)).real
        output_power += np.abs(output_alm) ** 2
        model_power += np.abs(model_alm) ** 2
    return _FitSums(input_power, input_times_residual, output_power, model_power)


def _least_squares_step(sums: _FitSums) -> Array:
    """Return the change of each factor, (n_rows, n_alm), that would minimise |y - f|^2 if there were no mask."""
    lmax = harmonic.lmax_of(sums.input_power)
    damping = _DAMPING * _smoothed_spectra(sums.input_power)[:, harmonic.degrees(lmax)]
    return safe_ratio(sums.input_times_residual, sums.input_power + damping)


def _amplitude_boost(sums: _FitSums) -> Array:
    """Return the factor on each multipole, (n_rows, lmax + 1), that gives the model the true filter's output power."""
    power_ratio = safe_ratio(_smoothed_spectra(sums.output_power), _smoothed_spectra(sums.model_power), otherwise=1.0)
    return np.asarray(np.sqrt(power_ratio.clip(1, _MAX_POWER_BOOST)))


def fit_filter(
    before: MapStream, after: MapStream, grid: PixelGrid, stokes: Stokes, masks: tuple[Array, ...], lmax: int
) -> Filtering:
    """Fit a factor on each a_lm, by least squares, to simulations before and after a filter.

    B takes the factors of E, because B is faint in most simulations. The factors miss the power that the filter moves
    between modes. For the sky's T and E, that power is taken later from the residuals of the simulations themselves.
    The sky's B and the noise get it from a further factor on each multipole.

    Parameters
    ----------
    before, after : MapStream
        The same skies, with the beam and without noise, before and after the filter.
    grid : PixelGrid
    stokes : Stokes
    masks : tuple of (npix,) arrays
        The mask of each field.
    lmax : int
        The highest multipole that gets a factor. The model leaves higher ones as they are.

    Returns
    -------
    Filtering
        The model, with the simulations as its `examples`.
    """
    taper_deg = min(_MAX_TAPER_DEG, _TAPER_DEG_TIMES_NSIDE / grid.nside)
    weights = [apodise(mask, taper_deg, grid) for mask in masks]
    e_for_b = stokes.leading_rows

    factors = np.ones((len(stokes), harmonic.size(lmax)))
    sums = _fit_sums(before, after, grid, stokes, weights, factors)
    for _ in range(_N_ITERATIONS):
        factors = np.clip(factors + _least_squares_step(sums)[e_for_b], _MIN_FACTOR, _MAX_FACTOR)
        del sums  # so that two sets of sums are never held at once
        sums = _fit_sums(before, after, grid, stokes, weights, factors)

    noise_factors = harmonic.scale(factors, _amplitude_boost(sums)[e_for_b])
    is_b = np.array([letter == "b" for letter in stokes.harmonics])
    sky_factors = np.where(is_b[:, None], noise_factors, factors)

    mean_squared_weights = np.array([grid.mean(weights[stokes.field_of(row)] ** 2) for row in range(len(stokes))])
    input_spectra = _smoothed_spectra(sums.input_power) / mean_squared_weights[:, None] / len(before)
    apply_to_noise = partial(_apply_factors, grid=grid, stokes=stokes, factors=noise_factors)
    apply_to_sky = partial(_apply_factors, grid=grid, stokes=stokes, factors=sky_factors)
    examples = FilterSimulations(before, after, input_spectra[e_for_b].T, apply_to_noise)
    return Filtering.of(apply_to_sky, grid, stokes, masks, lmax, examples)
