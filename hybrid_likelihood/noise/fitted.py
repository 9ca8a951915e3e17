"""A model of one map's noise from its measured power: a white level, a smooth excess, and their patterns."""

import ducc0
import numpy as np
from scipy.interpolate import PchipInterpolator

from ..arrays import Array, safe_ratio
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import correlation_function, from_angles
from ..sphere.pixels.values import is_uneven, sample
from .forms import ColouredNoise, Noise, variance_by_hits
from .weighted_sky import WeightedSky, WideBands

_SIGNIFICANT_COLOUR = 4.0  # standard deviations of chi^2, below which the noise is taken as white
_SIGNIFICANT_SHARE = 2.0  # standard errors, within which a pattern's share of the coloured noise is taken as 1 or 0
_FIT_STEPS = 10  # each cuts a band's error by the share of its power that it owes to other bands


def fitted_noise(
    sky: WeightedSky, noise_power: Array, hits: Array | None, mask: Array, difference: Array, smoothing: Array
) -> Noise:
    """Make the model of a map's noise from its power in each band and from its hits.

    `difference` holds the a_lm of the map's difference from its partner, after `smoothing` has multiplied the map's.
    """
    inverse_hits = np.broadcast_to(variance_by_hits(1.0, hits), sky.weight.shape)
    mean_inverse_hits = np.average(inverse_hits, weights=sky.weight**2 * sky.density)

    def white_variance(power: float) -> Array | float:
        return variance_by_hits(float(power / sky.grid.area / mean_inverse_hits), hits)

    if not _is_coloured(noise_power, sky.bands):
        return Noise(white_variance(np.average(noise_power, weights=sky.bands.modes)))

    white_power, excess = _white_and_excess(noise_power, sky.bands, sky.band_response(1.0, smoothing**2))
    pattern = None
    if hits is not None and is_uneven(sample(hits, mask)):
        white_pattern = np.asarray(variance_by_hits(float(1 / mean_inverse_hits), hits))
        coloured_pattern = _filtered_pattern(sky, white_pattern, mask, excess)
        share = _uneven_share(sky, coloured_pattern, white_power, excess, difference, smoothing)
        if share > 0:
            pattern = 1 + np.float32(share) * (coloured_pattern - 1)
            # In the model the pattern multiplies the coloured noise, and so spreads its power as a mask does.
            response = sky.band_response(np.sqrt(pattern), smoothing**2)
            white_power, excess = _white_and_excess(noise_power, sky.bands, response)
    spectrum = np.tile(excess, (len(difference), 1))
    return Noise(white_variance(white_power), coloured=(ColouredNoise(spectrum, pattern),))


def _is_coloured(noise_power: Array, bands: WideBands) -> bool:
    """Tell whether the power clearly differs between the bands."""
    n_bands = len(noise_power)
    mean_power = np.average(noise_power, weights=bands.modes)
    chi2 = np.sum((noise_power / mean_power - 1) ** 2 * bands.modes / 2)
    return bool(n_bands > 1 and chi2 > n_bands + _SIGNIFICANT_COLOUR * np.sqrt(2 * n_bands))


def _white_and_excess(noise_power: Array, bands: WideBands, response: Array) -> tuple[float, Array]:
    """Fit a smooth spectrum to the power in each band, and divide it into a white level and an excess, (lmax + 1,).

    A steep spectrum's mean over a band is well above its value at the centre, and the mask adds power from stronger
    bands. So the values at the centres are scaled until `response`, (n_bands, lmax + 1), gives the measured power. The
    white level is the lowest that any band allows within its standard error.
    """
    ell = np.arange(bands.lmax + 1.0)
    centres = bands.mean(ell)

    def spectrum_through(values: Array) -> Array:
        log_spectrum = PchipInterpolator(centres, np.log(values))
        return np.asarray(np.exp(log_spectrum(ell.clip(centres[0], centres[-1]))))

    at_centres = noise_power
    for _ in range(_FIT_STEPS):
        at_centres = at_centres * noise_power / (response @ spectrum_through(at_centres))
    white_power = float(np.min(at_centres * (1 + np.sqrt(2 / bands.modes))))
    return white_power, (spectrum_through(at_centres) - white_power).clip(min=0)


def _filtered_pattern(sky: WeightedSky, pattern: Array, mask: Array, spectrum: Array) -> Array:
    """Find the pattern of the variance, (npix,), of uneven white noise that is filtered to have some spectrum.

    If the filter is a convolution with K, that is the white noise's pattern convolved with K^2. Without this step the
    pattern's fine structure would spread a steep spectrum to multipoles at which the real noise has no power.
    """
    lmax = len(spectrum) - 1
    n_angles = 3 * lmax // 2 + 1
    cosines = np.cos(ducc0.misc.GL_thetas(n_angles))
    squared_filter = correlation_function(np.sqrt(spectrum), cosines) ** 2
    kernel = from_angles(squared_filter * ducc0.misc.GL_weights(n_angles, 1), cosines, lmax)

    is_kept = 1.0 * (mask > 0)
    smoothed = safe_ratio(sky.smoothed(pattern * is_kept, kernel), sky.smoothed(is_kept, kernel), otherwise=1.0)
    kept_values = pattern[mask > 0]
    smoothed = smoothed.clip(kept_values.min(), kept_values.max())  # the kernel rings where its transform is cut off
    smoothed[mask == 0] = pattern[mask == 0]
    return np.asarray(smoothed / np.average(smoothed, weights=sky.weight**2 * sky.density), np.float32)


def _uneven_share(
    sky: WeightedSky, pattern: Array, white_power: float, excess: Array, difference: Array, smoothing: Array
) -> float:
    """Measure how far the coloured noise follows the white noise's pattern, from 0 to 1.

    The difference of the maps is filtered to bring out the coloured noise. If that noise is a fraction c of the
    filtered map's variance, and follows the pattern p by the share s, then the variance is proportional to

        1 + (1 - c + c s) (p - 1).

    A straight line in p is fitted to the squared map. The share is 1 unless the data say otherwise.
    """
    lmax = sky.bands.lmax
    ell = np.arange(lmax + 1)
    total_power = excess + white_power
    coloured_fraction = np.where(ell >= 2, excess / total_power, 0)

    # The filter whitens the difference, and then weights each multipole by its fraction of coloured noise.
    response = safe_ratio(coloured_fraction, np.sqrt(total_power) * smoothing)
    squares = np.mean(sky.grid.synthesis(harmonic.scale(difference, response), sky.spin) ** 2, axis=0)
    filtered_power = (2 * ell + 1) * coloured_fraction**2
    filtered_fraction = filtered_power @ coloured_fraction / filtered_power.sum()
    full_sky_modes = filtered_power.sum() ** 2 / (filtered_power @ coloured_fraction**2)
    n_modes = full_sky_modes * sky.bands.modes.sum() / lmax**2

    weight = sky.weight
    design = np.array([weight**2, weight**2 * (pattern - 1)], float)
    weighted_design = design * (weight.astype(float) ** 2 / pattern**2)
    normal_matrix = weighted_design @ design.T
    intercept, slope = np.linalg.solve(normal_matrix, weighted_design @ squares)
    slope_variance = 2 / n_modes * np.linalg.inv(normal_matrix)[1, 1] * np.sum(weight**6, dtype=float)

    share = 1 - (1 - slope / intercept) / filtered_fraction
    margin = _SIGNIFICANT_SHARE * np.sqrt(slope_variance) / filtered_fraction
    if share > 1 - margin:
        return 1.0
    if share < margin:
        return 0.0
    return float(share)
