"""The minimum-variance sum of the spectra between the maps of two channels, or of one channel with itself."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.pixel_map import PixelMap, common_grid
from ..sphere.pixels.values import sample_step
from ..sphere.stokes import StokesPair

# This share is added to each spectrum's variance. Without it the covariance would be singular for maps with no noise,
# and wherever both the spectrum of i with j and that of j with i are used.
_RIDGE = 1e-9
_MOST_ELEMENTS = 2**22  # of the covariances between spectra that are held at once


def allowed_products(first: Sequence[int], second: Sequence[int], auto_spectra: bool) -> Array:
    """Tell whether the spectrum of each map in `first` with each map in `second` is used, as a boolean matrix.

    A map's spectrum with itself has a noise bias. It is used only if `auto_spectra` is set, or if there is no other.
    """
    is_cross_spectrum = np.not_equal.outer(first, second)
    if auto_spectra or not is_cross_spectrum.any():
        return np.ones_like(is_cross_spectrum)
    return np.asarray(is_cross_spectrum)


def inverse_power(observed: ObservedMap, fiducial: SkyModel, lmax: int) -> Array:
    """Compute b_l / (b_l^2 C_l + N_l), which is what Y^T C^-1 does to a map's modes far from any edge.

    The result has the shape (lmax + 1, nrows). Where the map has no power at all, the least that it has stands in.
    """
    power = fiducial.total_level(observed, lmax)
    least_power = power[power > 0].min()
    return safe_ratio(observed.transfer(lmax), np.where(power > 0, power, least_power))


class _WeightedRow(NamedTuple):
    """One row of a map's a_lm, such as its E, and the weight (npix,) that it is taken with."""

    observed: ObservedMap
    row: int
    weight: Array

    def white_level(self, grid: PixelGrid, step: int) -> Array:
        """Return sigma^2 Omega, the spectrum of the white noise, in every `step`-th pixel of a grid."""
        observed = self.observed
        variance = observed.noise.pixel_variance(observed.stokes.field_of(self.row))
        variance_map = PixelMap(observed.grid, np.broadcast_to(variance, observed.grid.npix))
        return variance_map.on(grid, step).astype(float) * observed.grid.area


class _LocalCovariance:
    """The covariance of the modes of some weighted rows e and f, as if each pixel were a whole even sky.

        <u_e u_f> = w_e w_f A_ef(l) + delta_ef w_e^2 sigma_e^2 Omega

    w is the weight and sigma^2 the white variance in the pixel, whose area is Omega. A(l) holds the spectra of the
    signal and of the coloured noise. `overlap`, (n, n), is the mean of w_e w_f over the pixels.
    """

    def __init__(self, rows: Sequence[_WeightedRow], fiducial: SkyModel, lmax: int) -> None:
        weight_maps = [PixelMap(entry.observed.grid, entry.weight) for entry in rows]
        distinct_maps = list(dict.fromkeys(weight_maps))
        self._weight_number = np.array([distinct_maps.index(weight_map) for weight_map in weight_maps])

        # The sums are over a sample of the pixels: all of a small map, and a quarter of the usual sample otherwise.
        grid = common_grid(weight_maps)
        step = 4 * sample_step(grid.npix) - 3
        weights = np.array([weight_map.on(grid, step) for weight_map in distinct_maps], float)
        weight_products = (weights[:, None] * weights).reshape(-1, weights.shape[1])
        noise = weights[self._weight_number] ** 2 * [entry.white_level(grid, step) for entry in rows]

        square = (len(weights), len(weights))
        overlap = weight_products.mean(axis=1).reshape(square)
        self.overlap = overlap[np.ix_(self._weight_number, self._weight_number)]
        self._signal_signal = (weight_products @ weight_products.T).reshape(*square, *square)
        self._signal_noise = (weight_products @ noise.T).reshape(*square, -1)
        self._noise_noise = noise @ noise.T

        self._spectra = np.empty((lmax + 1, len(rows), len(rows)))
        for (e, first), (f, second) in product(enumerate(rows), repeat=2):
            self._spectra[:, e, f] = fiducial.seen(first.observed, second.observed, lmax)[:, first.row, second.row]
        for e, entry in enumerate(rows):
            self._spectra[:, e, e] += entry.observed.noise.spectrum(lmax)[:, entry.row]

    def _summed_product(self, ells: Array, e: Array, f: Array, g: Array, h: Array) -> Array:
        """Sum <u_e u_f> <u_g u_h> over the pixels, as (len(ells), ...), for arrays of indices that broadcast."""
        w = self._weight_number
        spectra = self._spectra[ells]
        first_signal = spectra[:, e, f]
        second_signal = spectra[:, g, h]
        total = first_signal * second_signal * self._signal_signal[w[e], w[f], w[g], w[h]]
        total += first_signal * np.where(g == h, self._signal_noise[w[e], w[f], g], 0)
        total += second_signal * np.where(e == f, self._signal_noise[w[g], w[h], e], 0)
        total += np.where((e == f) & (g == h), self._noise_noise[e, g], 0)
        return np.asarray(total)

    def of_spectra(self, ells: Array, e: Array, f: Array) -> Array:
        """Compute the covariance, (len(ells), n, n), of the n spectra u_e u_f by Wick's theorem, up to a factor."""
        direct = self._summed_product(ells, e[:, None], e, f[:, None], f)
        exchanged = self._summed_product(ells, e[:, None], f, f[:, None], e)
        return np.asarray(direct + exchanged)


def _least_variance(covariance: Array, response: Array) -> Array:
    """Solve c = V^-1 r for covariances (l, n, n) and responses (l, n), and scale each c to a sum of 1.

    A spectrum with no variance gets no weight. Where that leaves none at all, the weights are equal.
    """
    count = response.shape[1]
    sigma = np.sqrt(covariance.diagonal(0, 1, 2))
    correlation = safe_ratio(covariance, sigma[:, :, None] * sigma[:, None, :]) + _RIDGE * np.eye(count)
    solution = np.linalg.solve(correlation, safe_ratio(response, sigma)[..., None])[..., 0]
    weights = safe_ratio(solution, sigma)
    return safe_ratio(weights, weights.sum(axis=1, keepdims=True), otherwise=1 / count)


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
    """Find the sum of the spectra between two sets of maps that has the least variance at each multipole.

    This is generalised least squares, c = V^-1 r. The response of the spectrum of map i with map j is
    r = b_i b_j <w_i w_j>. The covariance V between those spectra is that of Efstathiou (2004), equations 15a and 49,
    summed over l'. So the sum counts each map's beam, noise pattern and weight, and a further map cannot make it worse.

    Parameters
    ----------
    maps : sequence of ObservedMap
    weights : sequence of sequences of (npix,) arrays
        For each map, the weight of each of its fields.
    fiducial : SkyModel
    pair : two sequences of int
        The numbers i and the numbers j, as positions in `maps`.
    kind : str
        The spectrum, such as "te".
    lmax : int
    auto_spectra : bool
        Whether a map's spectrum with itself is used even if there are others.

    Returns
    -------
    (lmax + 1, len(pair[0]), len(pair[1])) array
        c_ij(l), which sums to 1 at each multipole.
    """
    first, second = pair
    is_allowed = allowed_products(first, second, auto_spectra)
    a, b = np.nonzero(is_allowed)  # the positions in `first` and in `second` of each spectrum that is used
    coefficients = np.zeros((lmax + 1, *is_allowed.shape))

    # A channel of two maps has the spectrum of i with j and that of j with i, which for TT, EE or BB are the same.
    is_one_spectrum_twice = first == second and kind[0] == kind[1] and len(a) == 2 and not is_allowed.trace()
    if len(a) == 1 or is_one_spectrum_twice:
        coefficients[:, a, b] = 1 / len(a)
        return coefficients

    x, y = StokesPair(maps[first[0]].stokes, maps[second[0]].stokes).rows_of(kind)
    first_rows = [(i, x) for i in first]
    second_rows = [(j, y) for j in second]
    distinct_rows = list(dict.fromkeys(first_rows + second_rows))
    e = np.array([distinct_rows.index(first_rows[position]) for position in a])
    f = np.array([distinct_rows.index(second_rows[position]) for position in b])

    rows = []
    for number, row in distinct_rows:
        field = maps[number].stokes.field_of(row)
        rows.append(_WeightedRow(maps[number], row, weights[number][field]))
    local = _LocalCovariance(rows, fiducial, lmax)
    transfers = np.array([entry.observed.transfer(lmax)[:, entry.row] for entry in rows]).T
    response = transfers[:, e] * transfers[:, f] * local.overlap[e, f]

    nchunks = 1 + lmax * len(a) ** 2 // _MOST_ELEMENTS
    for ells in np.array_split(np.arange(lmax + 1), nchunks):
        coefficients[ells[:, None], a, b] = _least_variance(local.of_spectra(ells, e, f), response[ells])
    return coefficients
