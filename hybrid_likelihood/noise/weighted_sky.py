"""The tapered sky and the wide bands of multipoles in which noise is measured."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.pixels.grids import PixelGrid

# The bands are wide, so that each holds many modes. They grow by a factor at first, and then keep one width.
_FIRST_BAND_EDGES = (2, 12)
_BAND_GROWTH = 1.5
_WIDEST_BANDS_IN_RANGE = 16  # no band need be wider than lmax over this number,
_LEAST_WIDEST_BAND = 12  # or than this many multipoles


@dataclass(frozen=True, eq=False)
class WideBands:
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
    def under(cls, weight: Array, grid: PixelGrid, lmax: int, nrows: int) -> "WideBands":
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
class WeightedSky:
    """The part of the sky in which one field's noise is measured, with its tapered weight, (npix,), and its bands."""

    grid: PixelGrid
    spin: int
    weight: Array
    bands: WideBands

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

    def band_response(self, factor: Array | float, damping: Array) -> Array:
        """Find how the measured power in each band responds to a spectrum: (n_bands, lmax + 1).

        The field with that spectrum is multiplied by the map `factor`, and its pseudo-spectrum by `damping`, which has
        the shape (lmax + 1,). A white spectrum gives its own level in every band.
        """
        lmax = self.bands.lmax
        (weight_alm,) = self.grid.adjoint(np.array([self.weight * factor * self.density], float), 0, lmax)
        integrals = AngleIntegrals(lmax, lmax, lmax)
        measure = integrals.measure(harmonic.cross_spectrum(weight_alm, weight_alm))
        mode_counts = 2 * np.arange(lmax + 1) + 1
        response = integrals.rows(measure, "00", (mode_counts * damping)[None], self.bands.edges)[:, 0] * mode_counts
        return np.asarray(response / response.sum(axis=1, keepdims=True))

    def smoothed(self, values: Array, kernel: Array) -> Array:
        """Convolve a map, (npix,), with a kernel whose transform is `kernel`. The result has an arbitrary factor."""
        alm = self.grid.adjoint(values[None] * self.density, 0, len(kernel) - 1)
        return np.asarray(self.grid.synthesis(harmonic.scale(alm, kernel), 0)[0])
