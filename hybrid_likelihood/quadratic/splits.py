"""The minimum-variance sum over the spectra between the maps of two channels, or of one with itself."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.pixel_map import PixelMap, common_grid
from ..sphere.pixels.values import sample_step
from ..sphere.stokes import StokesPair

_RIDGE = 1e-9  # on each product's variance: noise-free maps, and c_ij beside c_ji, are degenerate
_CHUNK = 2**22  # elements of the covariance that are held at once


def allowed_products(first: Sequence[int], second: Sequence[int], auto_spectra: bool) -> Array:
    """Whether the spectrum of map i with map j is used, (ni, nj). A map's own is left out if there are others."""
    different = np.not_equal.outer(first, second)
    return np.asarray(different | (auto_spectra or not different.any()))


def inverse_power(one: ObservedMap, fiducial: SkyModel, lmax: int) -> Array:
    """b / (b^2 C + N), (l, nrows): what C^-1 does to a map's modes away from any edge."""
    power = fiducial.total_level(one, lmax)
    return safe_ratio(one.transfer(lmax), np.where(power > 0, power, power[power > 0].min()))


class _LocalCovariance:
    """<u_e u_f> = w_e w_f A_ef(l) + delta_ef w_e^2 sigma_e^2 Omega in each pixel, for rows e of some weighted maps."""

    def __init__(self, entries: Sequence[tuple[ObservedMap, int, Array]], fiducial: SkyModel, lmax: int) -> None:
        maps = [PixelMap(one.grid, weight) for one, _, weight in entries]
        grid = common_grid(maps)
        step = 4 * sample_step(grid.npix) - 3
        distinct = list(dict.fromkeys(maps))
        self._weight = np.array([distinct.index(weight) for weight in maps])
        weights = np.array([weight.on(grid, step) for weight in distinct], float)
        both = (weights[:, None] * weights).reshape(-1, weights.shape[1])
        variances = [self._white(one, x, grid, step) for one, x, _ in entries]
        noise = weights[self._weight] ** 2 * variances
        shape = (len(weights),) * 2
        self.overlap = both.mean(axis=1).reshape(shape)[np.ix_(self._weight, self._weight)]
        self._signal_signal = (both @ both.T).reshape(*shape, *shape)
        self._signal_noise = (both @ noise.T).reshape(*shape, -1)
        self._noise_noise = noise @ noise.T
        self.power = np.empty((lmax + 1, len(entries), len(entries)))
        for (e, (one, x, _)), (f, (other, y, _)) in product(enumerate(entries), repeat=2):
            self.power[:, e, f] = fiducial.seen(one, other, lmax)[:, x, y] + (e == f) * one.noise_spectrum(lmax)[:, x]

    @staticmethod
    def _white(one: ObservedMap, x: int, grid: PixelGrid, step: int) -> Array:
        variance = np.broadcast_to(one.noise.pixel_variance(one.stokes.field_of(x)), one.grid.npix)
        return PixelMap(one.grid, variance).on(grid, step).astype(float) * one.grid.area

    def product(self, ells: Array, e: Array, f: Array, g: Array, h: Array) -> Array:
        """The sum over pixels of <u_e u_f> <u_g u_h>, for index arrays that broadcast, as (l, ...)."""
        w, power = self._weight, self.power[ells]
        first, second = power[:, e, f], power[:, g, h]
        return np.asarray(
            first * second * self._signal_signal[w[e], w[f], w[g], w[h]]
            + first * (g == h) * self._signal_noise[w[e], w[f], g]
            + second * (e == f) * self._signal_noise[w[g], w[h], e]
            + (e == f) * (g == h) * self._noise_noise[e, g]
        )


def _least_variance(covariance: Array, response: Array) -> Array:
    """c = V^-1 r for stacks (l, n, n) and (l, n), scaled to a sum of 1. Products with no variance get none."""
    sigma = np.sqrt(covariance.diagonal(0, 1, 2))
    scaled = safe_ratio(covariance, sigma[:, :, None] * sigma[:, None, :]) + _RIDGE * np.eye(sigma.shape[1])
    best = safe_ratio(np.linalg.solve(scaled, safe_ratio(response, sigma)[..., None])[..., 0], sigma)
    return safe_ratio(best, best.sum(axis=1, keepdims=True), 1 / best.shape[1])


def split_coefficients(
    maps: Sequence[ObservedMap],
    weights: Sequence[Sequence[Array]],
    fiducial: SkyModel,
    pair: tuple[Sequence[int], Sequence[int]],
    kind: str,
    *,
    lmax: int,
    auto_spectra: bool,
) -> Array:
    """c_ij(l), as (l, ni, nj) with a sum of 1, for the spectra of one kind between the maps `pair`.

    It is generalised least squares over those spectra, with their covariance from equations 15a and 49 summed over
    l'. So it counts each map's beam, noise pattern and `weights`, and a further map cannot raise the variance.
    """
    allowed, stokes = allowed_products(*pair, auto_spectra), StokesPair(*(maps[own[0]].stokes for own in pair))
    rows, out = stokes.rows_of(kind), np.zeros((lmax + 1, *allowed.shape))
    a, b = np.nonzero(allowed)
    if len(a) == 1 or (kind[0] == kind[1] and len(a) == 2 and not allowed.trace() and pair[0] == pair[1]):
        return out + allowed / len(a)
    ends = [[(i, x) for i in numbers] for numbers, x in zip(pair, rows, strict=True)]
    places = list(dict.fromkeys(ends[0] + ends[1]))
    local = _LocalCovariance([(maps[i], x, weights[i][maps[i].stokes.field_of(x)]) for i, x in places], fiducial, lmax)
    e, f = (np.array([places.index(own[k]) for k in numbers]) for own, numbers in zip(ends, (a, b), strict=True))
    transfer = np.array([maps[i].transfer(lmax)[:, x] for i, x in places]).T
    response = transfer[:, e] * transfer[:, f] * local.overlap[e, f]
    for ells in np.array_split(np.arange(lmax + 1), 1 + lmax * len(a) ** 2 // _CHUNK):
        covariance = local.product(ells, e[:, None], e, f[:, None], f) + local.product(
            ells, e[:, None], f, f[:, None], e
        )
        out[ells[:, None], a, b] = _least_variance(covariance, response[ells])
    return out
