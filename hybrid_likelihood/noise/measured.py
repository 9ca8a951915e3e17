"""`noise: auto`: a smooth model of each map's noise, from the differences between maps of one sky.

The model is white noise that follows a pattern over the sky, plus any coloured excess. The data must show a pattern or
an excess clearly before it is added, since weights that followed the noise's own scatter would bias the spectra.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..sphere import alm as harmonic
from ..sphere.pixels.apodise import apodise
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.values import is_uneven, sample
from .forms import ColouredNoise, Noise, variance_by_hits

# The mask is tapered over about seven pixels, so that its edges leak little of a steep noise spectrum.
_TAPER_DEG_TIMES_NSIDE = 400
_MAX_TAPER_DEG = 20

# The bands are wide, so that each holds many modes. They grow by a factor at first, and then keep one width.
_FIRST_BAND_EDGES = (2, 12)
_BAND_GROWTH = 1.5
_WIDEST_BANDS_IN_RANGE = 16  # no band need be wider than lmax over this number,
_LEAST_WIDEST_BAND = 12  # or than this many multipoles

_SAME_MAPS = 1e-20  # two maps are the same if their difference has under this share of their power, as rounding leaves
_LOG_RATIOS = np.linspace(-8, 8, 3201)  # the values of ln(N_i / N_j) that are tried, in steps of 0.5%
_SIGNIFICANT_COLOUR = 4.0  # standard deviations of chi^2, below which the noise is taken as white
_SIGNIFICANT_PATTERN = 2.0  # times the scatter that even noise would show, below which the noise is taken as even
_SIGNIFICANT_SHARE = 2.0  # standard errors, within which a pattern's share of the coloured noise is taken as 1 or 0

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
    sky = _WeightedSky(grid, spin, weight, _Bands.under(weight, grid, lmax, nrows=len(maps[0])))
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
        noises.append(_noise_model(sky, noise_power, map_hits, mask, difference, smoothings[number]))
    return noises


@dataclass(frozen=True, eq=False)
class _Bands:
    """Wide bands of multipoles, in which the spectra of weighted maps are averaged.

    Attributes
    ----------
    edges : (n_bands + 1,) integer array
        The first multipole of each band, and then lmax + 1.
    modes : (n_bands,) array
        The number of independent modes that the weight leaves in each band.
    mean_squared_weight
        The mean of w^2 over the sphere, by which the weight scales a smooth spectrum.
    """

    edges: Array
    modes: Array
    mean_squared_weight: float

    @classmethod
    def under(cls, weight: Array, grid: PixelGrid, lmax: int, nrows: int) -> "_Bands":
        """Lay out the bands from l = 2 to `lmax`, for a field of `nrows` rows under a weight."""
        widest_band = max(_LEAST_WIDEST_BAND, lmax // _WIDEST_BANDS_IN_RANGE)
        starts = list(_FIRST_BAND_EDGES)
        while 1.2 * starts[-1] + 8 < lmax:  # until too little is left to divide
            starts.append(min(int(_BAND_GROWTH * starts[-1]), starts[-1] + widest_band))
        # A last band of only a few multipoles joins the one before.
        later_starts = [start for start in starts[1:] if start < lmax - 3]
        edges = np.array([starts[0], *later_starts, lmax + 1])

        mean_squared_weight = grid.mean(weight**2)
        sky_fraction = mean_squared_weight**2 / grid.mean(weight**4)
        return cls(edges, nrows * np.diff(edges**2) * sky_fraction, mean_squared_weight)

    @property
    def lmax(self) -> int:
        return int(self.edges[-1]) - 1

    def mean(self, values: Array) -> Array:
        """Average a function of l, (lmax + 1,), over the modes of each band."""
        mode_counts = 2 * np.arange(len(values)) + 1
        return self._per_mode(values * mode_counts)

    def power(self, first: Array, second: Array) -> Array:
        """Estimate the cross-spectrum in each band from two weighted fields' a_lm, (nrows, nalm), over all rows."""
        products = [harmonic.cross_power_sum(*rows) for rows in zip(first, second, strict=True)]
        return self._per_mode(np.mean(products, axis=0)) / self.mean_squared_weight

    def _per_mode(self, sums_over_m: Array) -> Array:
        return np.asarray(np.add.reduceat(sums_over_m, self.edges[:-1]) / np.diff(self.edges**2))


@dataclass(frozen=True, eq=False)
class _WeightedSky:
    """The part of the sky in which one field's noise is measured, with its tapered weight, (npix,), and its bands."""

    grid: PixelGrid
    spin: int
    weight: Array
    bands: _Bands

    @property
    def density(self) -> Array | float:
        """Each pixel's area over the grid's nominal one."""
        return self.grid.areas / self.grid.area

    def smoothed_alm(self, values: Array, smoothing: Array) -> Array:
        """Return the pseudo-a_lm of a field, (1 or 2, npix), times a function of l, (lmax + 1,)."""
        weighted_values = values * self.weight.astype(float)
        if self.spin == 0:  # each map may have its own monopole and dipole
            lowest_alm = harmonic.from_real(np.eye(4))[:, None]
            lowest_modes = self.grid.synthesis(lowest_alm, 0)[:, 0] * self.weight
            amplitudes = np.linalg.solve(lowest_modes @ lowest_modes.T, lowest_modes @ weighted_values[0])
            weighted_values -= amplitudes @ lowest_modes
        alm = self.grid.adjoint(weighted_values * self.density, self.spin, self.bands.lmax)
        return harmonic.scale(alm, smoothing * self.grid.area)


def _noise_ratio(
    bands: _Bands,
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


def _variance_pattern(sky: _WeightedSky, difference: Array, difference_power: Array) -> Array | None:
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
        alm = grid.adjoint(values[None] * sky.density, 0, kernel_lmax)
        return np.asarray(grid.synthesis(harmonic.scale(alm, kernel), 0)[0].clip(min=0))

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


def _noise_model(
    sky: _WeightedSky, noise_power: Array, hits: Array | None, mask: Array, difference: Array, smoothing: Array
) -> Noise:
    """Make the model of a map's noise from its power in each band and from its hits.

    `difference` holds the a_lm of the map's difference from its partner, after `smoothing` has multiplied the map's.
    """
    white_power, excess = _white_and_excess(noise_power, sky.bands)
    inverse_hits = np.broadcast_to(variance_by_hits(1.0, hits), sky.weight.shape)
    mean_inverse_hits = np.average(inverse_hits, weights=sky.weight**2 * sky.density)
    variance = variance_by_hits(float(white_power / sky.grid.area / mean_inverse_hits), hits)
    if not excess.any():
        return Noise(variance)

    pattern = None
    if hits is not None and is_uneven(sample(hits, mask)):
        white_pattern = np.asarray(variance_by_hits(float(1 / mean_inverse_hits), hits))
        share = _uneven_share(sky, white_pattern, white_power, excess, difference, smoothing)
        if share == 1:
            pattern = white_pattern
        elif share > 0:
            pattern = 1 + np.float32(share) * (white_pattern - 1)
    spectrum = np.tile(excess, (len(difference), 1))
    return Noise(variance, coloured=(ColouredNoise(spectrum, pattern),))


def _white_and_excess(noise_power: Array, bands: _Bands) -> tuple[float, Array]:
    """Divide the noise's power in each band into a white level and a smooth excess over it, (lmax + 1,).

    The excess is zero unless the bands clearly differ. If they do, the white level is the lowest that any band allows
    within its standard error.
    """
    n_bands = len(noise_power)
    mean_power = float(np.average(noise_power, weights=bands.modes))
    chi2 = np.sum((noise_power / mean_power - 1) ** 2 * bands.modes / 2)
    is_coloured = n_bands > 1 and chi2 > n_bands + _SIGNIFICANT_COLOUR * np.sqrt(2 * n_bands)
    if not is_coloured:
        return mean_power, np.zeros(bands.lmax + 1)

    ell = np.arange(bands.lmax + 1.0)
    centres = bands.mean(ell)
    log_spectrum = PchipInterpolator(centres, np.log(noise_power))
    spectrum = np.exp(log_spectrum(ell.clip(centres[0], centres[-1])))
    white_power = float(np.min(noise_power * (1 + np.sqrt(2 / bands.modes))))
    return white_power, (spectrum - white_power).clip(min=0)


def _uneven_share(
    sky: _WeightedSky, pattern: Array, white_power: float, excess: Array, difference: Array, smoothing: Array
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
