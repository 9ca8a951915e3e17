"""`noise: auto`: a smooth model of each map's noise, from the differences between maps of one sky.

The model is white noise that follows a pattern over the sky, plus any coloured excess. The data must show a pattern or
an excess clearly before it is added, since weights that followed the noise's own scatter would bias the spectra.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..sphere.pixels.apodise import apodise
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.values import sample
from .fitted import fitted_noise
from .forms import Noise, variance_by_hits
from .weighted_sky import WeightedSky, WideBands

# The mask is tapered over about seven pixels, so that its edges leak little of a steep noise spectrum.
_TAPER_DEG_TIMES_NSIDE = 400
_MAX_TAPER_DEG = 20

_SAME_MAPS = 1e-20  # two maps are the same if their difference has under this share of their power, as rounding leaves
_LOG_RATIOS = np.linspace(-8, 8, 3201)  # the values of ln(N_i / N_j) that are tried, in steps of 0.5%
_SIGNIFICANT_PATTERN = 2.0  # times the scatter that even noise would show, below which the noise is taken as even
_SECOND_PASS = 1.5  # the peak of the kernel 2 K - K * K of two smoothings, over that of one Gaussian kernel K
_KERNEL_REACH = 5  # a Gaussian kernel is cut at l = this over its width, where it has fallen to 4e-6
_LEAST_COVERAGE = 1e-3  # where the smoothed squared weight is below this share of its peak, a pattern tends to 1


def rough_noise(maps: Sequence[Array], mask: Array, hits: Sequence[Array | None]) -> list[Noise]:
    """Give each map white noise with half the variance of its difference from the next map. It needs no transform.

    Parameters
    ----------
    maps : sequence of (1 or 2, npix) arrays
        One field of each map.
    mask : (npix,) array
        The sky that they all keep.
    hits : sequence of (npix,) arrays or None
        Each map's hits, with a mean of 1, if it has any.
    """
    noises = []
    for number, (values, map_hits) in enumerate(zip(maps, hits, strict=True)):
        next_values = maps[(number + 1) % len(maps)]
        rows = zip(values, next_values, strict=True)
        variance = np.mean([np.var(sample(row, mask) - sample(next_row, mask)) for row, next_row in rows]) / 2
        mean_inverse_hits = 1 if map_hits is None else np.mean(1 / sample(map_hits, mask))
        noises.append(Noise(variance_by_hits(float(variance / mean_inverse_hits), map_hits)))
    return noises


def measure_noise(
    maps: Sequence[Array], transfers: Array, mask: Array, spin: int, grid: PixelGrid, hits: Mapping[str, Array | None]
) -> list[Noise]:
    """Measure the noise of one field in each of two or more maps of one sky, whose noises are independent.

    The maps are smoothed to a common beam, so that the sky drops out of their differences. Each map's noise is then its
    share of its difference from the next map. For spin 2, E and B are taken to have the same noise.

    Parameters
    ----------
    maps : sequence of (1 or 2, npix) arrays
        The field in each map.
    transfers : (n_maps, lmax + 1) array
        Each map's beam times its pixel window.
    mask : (npix,) array
        The sky that all the maps keep.
    spin
        The field's spin, 0 or 2.
    grid
        The maps' pixels.
    hits : mapping of (npix,) arrays or None
        Each map's hits, by the map's name. A map that has hits takes the pattern of its noise from them.

    Returns
    -------
    list of Noise
        Each map's noise, in the square of the maps' unit.
    """
    lmax = transfers.shape[1] - 1
    weight = apodise(mask, min(_MAX_TAPER_DEG, _TAPER_DEG_TIMES_NSIDE / grid.nside), grid)
    sky = WeightedSky(grid, spin, weight, WideBands.under(weight, grid, lmax, nrows=len(maps[0])))
    bands = sky.bands
    smoothings = safe_ratio(np.abs(transfers).min(axis=0), transfers, otherwise=1.0)
    alm = [sky.smoothed_alm(values, smoothing) for values, smoothing in zip(maps, smoothings, strict=True)]

    names = list(hits)
    noises = []
    for number, name in enumerate(names):
        partner = (number + 1) % len(maps)
        difference = alm[number] - alm[partner]
        difference_power = bands.power(difference, difference)
        if not (difference_power > _SAME_MAPS * bands.power(alm[number], alm[number])).all():
            raise InputError(
                f"{name} and {names[partner]} are the same, so their difference holds no noise. Check them."
            )

        # The reference has this map's noise and not its partner's. A third map takes the sky's scatter out of it.
        reference = alm[number]
        if len(maps) > 2:
            reference = reference - alm[(number + 2) % len(maps)]
        map_damping = bands.mean(smoothings[number] ** 2)
        partner_damping = bands.mean(smoothings[partner] ** 2)
        ratio = _noise_ratio(bands, reference, difference, difference_power, map_damping, partner_damping)
        noise_power = difference_power * ratio / (map_damping * ratio + partner_damping)

        map_hits = hits[name]
        if map_hits is None:
            pattern = _variance_pattern(sky, difference, difference_power)
            map_hits = None if pattern is None else 1 / pattern
        noises.append(fitted_noise(sky, noise_power, map_hits, mask, difference, smoothings[number]))
    return noises


def _noise_ratio(
    bands: WideBands,
    reference: Array,
    difference: Array,
    difference_power: Array,
    map_damping: Array,
    partner_damping: Array,
) -> float:
    """Fit r = N_i / N_j, the ratio of a map's noise to its partner's, which is taken to be the same at every l.

    The smoothing to a common beam damps the two noises' power by g_i and g_j in each band. The difference of the maps
    has the power D = g_i N_i + g_j N_j. Its cross-spectrum with the reference holds the first map's noise alone, which
    is D g_i r / (g_i r + g_j). The prior on ln r is a unit Gaussian.
    """
    cross_power = bands.power(reference, difference)
    cross_variance = (bands.power(reference, reference) * difference_power + difference_power**2) / bands.modes
    ratios = np.exp(_LOG_RATIOS)
    map_part = np.outer(ratios, map_damping)
    predictions = difference_power * safe_ratio(map_part, map_part + partner_damping)
    chi2 = safe_ratio((cross_power - predictions) ** 2, cross_variance).sum(axis=1)
    return float(ratios[np.argmin(chi2 + _LOG_RATIOS**2)])


def _variance_pattern(sky: WeightedSky, difference: Array, difference_power: Array) -> Array | None:
    """Measure how the variance of a difference of maps, given by its a_lm, varies over the sky.

    Weights that followed the noise's own scatter would bias the cross-spectra. So the squared map is smoothed until it
    has about sqrt(modes) / 4 degrees of freedom, which keeps that bias well below the error of all modes together.

    Smoothing fills in the deepest regions, on which an inverse-variance weight leans, and so overstates their noise. A
    second pass smooths the variance over the first pattern, and restores them. The kernel is wider to make up for that
    pass, so that a pixel counts no more than it would in one.

    Returns
    -------
    (npix,) float32 array or None
        The variance over its mean, or None if the noise is even as far as the data can tell.
    """
    grid = sky.grid
    sky_fraction = grid.sky_fraction(sky.weight)
    # A spectrum that is not flat leaves fewer independent values in the map.
    n_modes = (difference_power @ sky.bands.modes) ** 2 / (difference_power**2 @ sky.bands.modes)
    degrees_of_freedom = np.sqrt(n_modes) / 4
    width = np.sqrt(_SECOND_PASS * sky_fraction / degrees_of_freedom)  # the Gaussian kernel's sigma, in radians
    kernel_lmax = int(_KERNEL_REACH / width)
    kernel = np.exp(-0.5 * (width * np.arange(kernel_lmax + 1)) ** 2)

    def smoothed(values: Array) -> Array:
        return sky.smoothed(values, kernel).clip(min=0)

    coverage = smoothed(sky.weight.astype(float) ** 2)
    floor = _LEAST_COVERAGE * coverage.max()

    def pattern_of(weighted_squares: Array) -> Array:
        variance = smoothed(weighted_squares)
        variance *= coverage.sum() / variance.sum()
        return np.asarray((variance + floor) / (coverage + floor), np.float32)

    squares = np.mean(grid.synthesis(difference, sky.spin) ** 2, axis=0)
    pattern = pattern_of(squares)
    scatter = np.sqrt(np.average((pattern - 1) ** 2, weights=sky.weight**2))
    modes_in_kernel = n_modes * width**2 / sky_fraction
    if scatter <= _SIGNIFICANT_PATTERN * np.sqrt(2 / modes_in_kernel):
        return None
    return np.asarray(pattern * pattern_of(squares / pattern))
