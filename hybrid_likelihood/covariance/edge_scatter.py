"""The covariance of the power that a weight's holes and edges leak from the large scales of a field of spin 0.

The leak at every high multipole is proportional to the power that the large scales happen to have at the edges. So it
scatters as a whole, by a share that does not fall with the number of modes. That is too little to see in one band, but
it can be most of the variance of an amplitude that is fitted to thousands. To leading order,

    Cov(q_b, q'_b') = 2 sum_LL' A_bL A'_b'L' Xi(L, L'),

where A_bL is the power that the sky's multipole L leaks into the band b. Xi is the matrix of Efstathiou (2004),
equation 10, for the map of the edges. Deconvolution subtracts the leak of the power that is measured over the whole
mask, so Xi is taken for the difference between the edges and the mask.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, safe_ratio, semidefinite_cholesky
from ..model.analysis import Analysis
from ..quadratic.component import Component, Mean, StatisticName
from ..quadratic.statistic import Statistic
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.grid import gauss_legendre
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts

COMPARABLE_POWER = 1.4  # power that comes from a multipole with no more than this times a band's own is not a leak
_SOURCE_GROWTH = 1.3  # the sky's multipoles are gathered in ranges that grow by this, over which A_bL is smooth
_EDGE_LMAX = 600  # to which the edges are resolved. The CMB has nine tenths of its variance below this.
_KERNEL_REACH = 3  # the Gaussian kernel that finds the edges has fallen by this many sigma at their last multipole
_LEAST_EDGE_SHARE = 1e-4  # of a weight's power is taken as spread evenly, so that a weight with no edge has a map too


def comparable_share(own_power: Array, source_power: Array) -> Array:
    """The share of the response to a source that does not count as a leak. It is 1 for a source of like power."""
    return np.asarray(np.minimum(safe_ratio(COMPARABLE_POWER * own_power, source_power, 1.0), 1) ** 2)


def _smoothed_alm(factors: list[PixelMap], lmax: int, products: PixelProducts) -> Array:
    """The a_lm of a product of maps, under the narrowest Gaussian kernel that `lmax` resolves."""
    kernel = np.exp(-0.5 * (_KERNEL_REACH * np.arange(lmax + 1) / lmax) ** 2)
    return harmonic.scale(products.alm(factors, lmax), kernel)


def edge_weight(weight: PixelMap, lmax: int, products: PixelProducts) -> PixelMap:
    """The rms of a weight about its local mean, on its own grid, and scaled to the weight's own mean square."""
    grid = weight.grid
    mean, mean_square = np.empty((2, 1, grid.npix), products.dtype)
    grid.synthesis(_smoothed_alm([weight], lmax, products)[None], 0, mean)
    grid.synthesis(_smoothed_alm([weight, weight], lmax, products)[None], 0, mean_square)
    variance = ((1 + _LEAST_EDGE_SHARE) * mean_square[0] - mean[0] ** 2).clip(0)
    variance *= products.mean([weight, weight]) / grid.mean(variance)
    return PixelMap(grid, np.sqrt(variance))


def _with_unit_mean(alm: Array) -> Array:
    return np.asarray(alm * np.sqrt(4 * np.pi) / alm[0].real)


@dataclass(frozen=True, eq=False)
class _Leak:
    """What leaks into the spectrum of spin 0 of one statistic.

    Attributes
    ----------
    power : (n_bands, n_ranges) array
        A_bL summed over each range of L, as it would be if the two channels were fully correlated.
    sources : (n_ranges, n_channels, n_channels) array
        The pair's spectrum as a quadratic form of independent fields of unit variance.
    edges, mask : (nalm,) complex arrays
        Where the leak comes from, and where the power is measured. Both have a mean of 1.
    measured_share : (n_ranges,) array
        The share of each range's fluctuation that the band powers follow. A wide band dilutes it.
    shape : (signal_lmax + 1,) array
        Each multipole's share of the variance in its range.
    """

    power: Array
    sources: Array
    edges: Array
    mask: Array
    measured_share: Array
    shape: Array


class EdgeScatter:
    """Makes that covariance between any two statistics of pseudo-C_l weights, in the bands above `exact_lmax`."""

    def __init__(
        self,
        analysis: Analysis,
        components: Mapping[str, Component],
        means: Mapping[str, Mapping[Pair, Mean]],
        products: PixelProducts,
        *,
        exact_lmax: int,
        signal_lmax: int,
    ) -> None:
        self._analysis = analysis
        self._components = components
        self._means = means
        self._products = products
        self._exact_lmax = exact_lmax
        self._signal_lmax = signal_lmax
        self._edge_lmax = min(2 * analysis.options.lmax, 3 * analysis.survey.min_nside - 1, _EDGE_LMAX)
        nsteps = int(np.log((signal_lmax + 1) / 2) / np.log(_SOURCE_GROWTH)) + 2
        self._ranges = Bands(np.unique(np.geomspace(2, signal_lmax + 1, nsteps).round().astype(int)))
        self._integrals = AngleIntegrals(signal_lmax, signal_lmax, self._edge_lmax)
        self._edge_maps: dict[PixelMap, Array] = {}
        self._leaks: dict[StatisticName, _Leak] = {}

    def _local_variance_alm(self, weight: PixelMap) -> Array:
        """The a_lm of a weight's local variance: its smoothed square, less the square of the smoothed weight."""
        if weight not in self._edge_maps:
            lmax = self._edge_lmax
            grid = gauss_legendre(3 * lmax)
            smoothed = grid.synthesis(_smoothed_alm([weight], lmax, self._products)[None], 0)
            (square_of_smoothed,) = grid.adjoint(smoothed**2 * grid.area, 0, lmax)
            smoothed_square = _smoothed_alm([weight, weight], lmax, self._products)
            self._edge_maps[weight] = (1 + _LEAST_EDGE_SHARE) * smoothed_square - square_of_smoothed
        return self._edge_maps[weight]

    @cached_property
    def _channel_roots(self) -> Array:
        """Roots, (n_ranges, n_channels, n_channels), of the correlation between the channels' first fields."""
        fiducial = self._analysis.fiducial
        first_rows = [rows.start for rows in fiducial.rows]
        spectra = fiducial.matrix(self._signal_lmax)[:, first_rows][:, :, first_rows]
        totals = self._ranges.total(spectra)
        sigma = np.sqrt(totals.diagonal(0, 1, 2))
        return semidefinite_cholesky(safe_ratio(totals, sigma[:, :, None] * sigma[:, None, :]))

    def _leaked_power(self, name: StatisticName, statistic: Statistic, sky_power: Array) -> Array:
        """`_Leak.power`, for a sky with the spectrum `sky_power`."""
        component, pair = name
        ends = [self._analysis.maps[splits[0]] for splits in (statistic.first, statistic.second)]
        first, second = (self._analysis.fiducial.total_level(end, self._signal_lmax)[:, 0] for end in ends)
        map_power = np.sqrt(first * second)
        centres = statistic.bands.centres
        own_power = np.interp(centres, np.arange(len(map_power)), map_power)

        spectrum = statistic.kinds.index("tt")
        leak = 1 - comparable_share(own_power[:, None], map_power)
        leak *= self._means[component][pair].response[statistic.block(spectrum), spectrum]
        leak *= sky_power
        return np.asarray(self._ranges.total(leak, axis=1) * (centres > self._exact_lmax)[:, None])

    def _leak(self, name: StatisticName) -> _Leak:
        if name in self._leaks:
            return self._leaks[name]
        component = self._components[name[0]]
        pair = name[1]
        statistic = component.statistics[pair]
        fiducial = self._analysis.fiducial
        ranges = self._ranges

        first, second = (fiducial.between(channel, channel, self._signal_lmax)[:, 0, 0] for channel in pair)
        sky_power = np.sqrt(first * second)
        variances = (2 * np.arange(len(sky_power)) + 1) * sky_power
        roots = self._channel_roots
        sources = roots[:, pair[0], :, None] * roots[:, pair[1], None, :]
        numbers = statistic.first[0], statistic.second[0]
        weights = [component.filters[number].transform.weight_maps[0] for number in numbers]
        masks = [self._analysis.maps[number].footprint[0] for number in numbers]
        band_modes = statistic.bands.spread(statistic.bands.modes).take(ranges.first, mode="clip").clip(1)

        self._leaks[name] = _Leak(
            power=self._leaked_power(name, statistic, sky_power),
            sources=(sources + sources.swapaxes(1, 2)) / 2,
            edges=_with_unit_mean(np.sum([self._local_variance_alm(weight) for weight in weights], axis=0)),
            mask=_with_unit_mean(np.sum([self._products.alm([mask], self._edge_lmax) for mask in masks], axis=0)),
            measured_share=np.minimum(ranges.modes / band_modes, 1),
            shape=safe_ratio(variances, ranges.spread(ranges.total(variances))),
        )
        return self._leaks[name]

    def _relative_covariance(self, left: _Leak, right: _Leak) -> Array:
        """The covariance, (n_ranges, n_ranges), of the relative power at the edges less what the bands measure."""
        shapes = left.shape[None], right.shape[None]
        range_edges = self._ranges.edges, self._ranges.edges
        ones = np.ones(len(self._ranges))
        xi = np.zeros((len(ones), len(ones)))
        for left_alm, left_factors in (left.edges, ones), (left.mask, -left.measured_share):
            for right_alm, right_factors in (right.edges, ones), (right.mask, -right.measured_share):
                measure = self._integrals.measure(harmonic.cross_spectrum(left_alm, right_alm))
                factors = np.outer(left_factors, right_factors)
                xi += factors * self._integrals.between(measure, "00", shapes, range_edges)
        return np.asarray(2 * xi * np.einsum("rkq,skq->rs", left.sources, right.sources))

    def add_covariance(self, left: StatisticName, right: StatisticName, out: Array) -> None:
        """Add the covariance between two statistics to `out`, (rows, rows')."""
        blocks = []
        for component, pair in left, right:
            statistic = self._components[component].statistics[pair]
            if "tt" not in statistic.kinds or statistic.bands.centres[-1] <= self._exact_lmax:
                return
            blocks.append(statistic.block(statistic.kinds.index("tt")))
        first = self._leak(left)
        second = self._leak(right)
        relative_covariance = self._relative_covariance(first, second)
        out[*blocks] += first.power @ relative_covariance @ second.power.T
