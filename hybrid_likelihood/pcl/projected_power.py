"""How the pseudo-spectra of one source, of signal or of noise, change when some modes are projected out.

The symbols are those of `filters.weighted`, with a prime for the second map. With G = f Gamma^-1, the projection turns
the pseudo-a_lm a into a - G o. So the mean product of two maps' pseudo-a_lm changes by

    G <o o'^T> G'^T - G <o a'^T> - <a o'^T> G'^T.

The monopole and the dipoles are smooth. So at high l they change only the power that the weight's edges leak, and that
change falls with l as the power of f does. It is continued in that way above the multipoles that are worked out.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from ..arrays import Array, resized, safe_ratio, symmetric_function
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..sphere import alm as harmonic
from ..sphere.grid import Grid, band_limited
from ..sphere.pixels.grids import pseudo_alm
from ..sphere.pixels.products import PixelProducts, variance_on

_FIT_FROM = 0.8  # a continuation is scaled to the multipoles from this fraction of the last one that is worked out


@dataclass(frozen=True, eq=False)
class Projection:
    """A weighted transform, over the multipoles in which the effect of its removed modes is worked out.

    Attributes
    ----------
    transform
        The weighted transform.
    lmax, source_lmax
        The highest multipole of the pseudo-a_lm, and that of the source.
    grid
        The points at which the source is weighted: the map's own pixels, or a smaller quadrature grid.
    factors : list of (grid.npix,) arrays
        Omega w at those points, for each field.
    """

    transform: WeightedTransform
    lmax: int
    source_lmax: int
    grid: Grid
    factors: list[Array]

    @classmethod
    def of(cls, transform: WeightedTransform, lmax: int, signal_lmax: int, products: PixelProducts) -> "Projection":
        """Follow a transform up to `lmax`.

        If that reaches the transform's own lmax, the source is followed as far as the modes f are known. Otherwise it
        is followed to half of `lmax`, on a small grid that is exact for those multipoles.
        """
        if lmax >= transform.lmax:
            source_lmax = min(signal_lmax, harmonic.lmax_of(transform.modes))
            factors = [np.multiply(weight, transform.grid.areas, dtype=float) for weight in transform.weights]
            return cls(transform, transform.lmax, source_lmax, transform.grid, factors)

        source_lmax = lmax // 2
        weight_lmax = lmax + source_lmax
        factors = []
        for weight in transform.weight_maps:
            grid, (factor,) = band_limited(products.alm([weight], weight_lmax)[None], weight_lmax)
            factors.append(factor)
        return cls(transform, lmax, source_lmax, grid, factors)

    @cached_property
    def subtracted_modes(self) -> Array:
        """f as it is subtracted from the pseudo-a_lm, (n_modes, nrows, nalm), up to `lmax`."""
        return self.transform.subtracted_modes(self.lmax)

    @cached_property
    def source_modes(self) -> Array:
        """f as it gives the overlaps o = f^T s of a source's a_lm s, (n_modes, nrows, nalm), up to `source_lmax`."""
        return harmonic.resize(self.transform.modes, self.source_lmax)

    @cached_property
    def mode_power(self) -> Array:
        """The sum of |f_lm|^2 over m and over the modes once they are orthonormal, (nrows, source_lmax + 1)."""
        n_modes, nrows, _ = self.source_modes.shape
        power = np.zeros((nrows, self.source_lmax + 1))
        if n_modes == 0:
            return power
        for combination in symmetric_function(self.transform.inverse_gram, np.sqrt):
            mode = np.tensordot(combination, self.source_modes, axes=1)
            power += [harmonic.cross_power_sum(row_alm, row_alm) for row_alm in mode]
        return power

    def lost_share(self, products: PixelProducts) -> Array:
        """Estimate the share of each multipole's power that goes with the removed modes, (source_lmax + 1,)."""
        mode_counts = 2 * np.arange(self.source_lmax + 1) + 1
        mean_weight = max(products.mean([weight]) for weight in self.transform.weight_maps)
        return np.asarray(self.mode_power.max(axis=0) / mode_counts / mean_weight)

    def coupled(self, alm: Array) -> Array:
        """Multiply a stack of a_lm, (n, nrows, nalm), by the weights, and return the products' a_lm up to `lmax`.

        This is the matrix K of Efstathiou 2004, equation 5a.
        """
        coupled_alm = np.zeros((*alm.shape[:2], harmonic.size(self.lmax)), complex)
        for number, source_alm in enumerate(alm):
            for (spin, rows), factor in zip(self.transform.stokes.spins, self.factors, strict=True):
                if source_alm[rows].any():
                    maps = self.grid.synthesis(source_alm[rows], spin, factors=[factor])
                    self.grid.adjoint(maps, spin, self.lmax, out=coupled_alm[number, rows])
                    del maps  # before the next ones are made
        return coupled_alm


def isotropic_change(left: Projection, right: Projection, spectra: Array) -> Array:
    """Compute how the removal of modes changes the mean pseudo-spectra of an isotropic source.

    A source with the spectra S has <a o'^T> = K S f' and <o o'^T> = f^T S f'.

    Parameters
    ----------
    left, right
        The two maps' projections.
    spectra : (source_lmax + 1, nrows, nrows') array
        S_l between the two maps, with any beams.

    Returns
    -------
    (nrows, nrows', transform.lmax + 1) array
        The change, in the unit of `spectra`.
    """
    multipoles_with_power = np.flatnonzero(spectra.any(axis=(1, 2)))
    last_multipole = int(multipoles_with_power.max(initial=2))  # shorter transforms are quicker
    short_spectra = spectra[: last_multipole + 1]
    left_modes = harmonic.resize(left.source_modes, last_multipole)
    right_modes = harmonic.resize(right.source_modes, last_multipole)

    spectra_times_modes = harmonic.mix(right_modes, short_spectra)
    overlap_covariance = harmonic.inner(left_modes, spectra_times_modes)
    left_cross = left.coupled(spectra_times_modes)
    if left is right and np.array_equal(spectra, spectra.swapaxes(1, 2)):
        right_cross = left_cross
    else:
        right_cross = right.coupled(harmonic.mix(left_modes, short_spectra.swapaxes(1, 2)))
    return _spectra_change(left, right, left_cross, right_cross, overlap_covariance)


def noise_change(projection: Projection, observed: ObservedMap, products: PixelProducts) -> Array:
    """Compute how the removal of modes changes the mean pseudo-spectra of a map's noise.

    Returns
    -------
    (nrows, nrows, transform.lmax + 1) array
        The change, in the square of the map's unit.
    """
    change = _pixel_noise_change(projection, observed, products)
    for source in observed.noise.coloured:
        source_projection = projection
        if not source.is_even:
            transform = projection.transform.with_envelopes(source.envelopes, products)
            source_projection = Projection.of(transform, projection.lmax, projection.source_lmax, products)
        change += isotropic_change(source_projection, source_projection, source.matrices(projection.source_lmax))
    return change


def _pixel_noise_change(projection: Projection, observed: ObservedMap, products: PixelProducts) -> Array:
    """The part of `noise_change` from the noise N that is given in pixels: <a o^T> = Y^T Omega w N w Omega F."""
    transform = projection.transform
    grid = observed.grid
    n_lowest = transform.n_lowest_modes
    cross = np.zeros(projection.subtracted_modes.shape, complex)
    overlap_covariance = np.zeros(transform.inverse_gram.shape)

    for mode, template in enumerate(transform.templates, start=n_lowest):
        noise_times_template = observed.noise.apply_in_pixels(transform.weighted(template))
        cross[mode] = pseudo_alm(noise_times_template, grid, observed.stokes, transform.weights, projection.lmax)
        overlap_covariance[mode, n_lowest:] = np.tensordot(
            transform.templates, transform.weighted(noise_times_template), axes=2
        )

    if n_lowest:
        weight = transform.weight_maps[0]
        variance = variance_on(grid, observed.fields[0].noise.variance)
        variance_alm = products.alm_with_variance([weight, weight], variance, projection.lmax + 1)
        cross[:n_lowest, 0] = harmonic.times_monopole_and_dipoles(variance_alm * grid.area, projection.lmax)
        # The overlaps with the monopole and the dipoles are the pseudo-a_lm with l <= 1.
        overlap_covariance[:, :n_lowest] = harmonic.to_real(cross[:, 0], lmax=1)
        overlap_covariance[:n_lowest] = overlap_covariance[:, :n_lowest].T.copy()
    return _spectra_change(projection, projection, cross, cross, overlap_covariance)


def _spectra_change(
    left: Projection, right: Projection, left_cross: Array, right_cross: Array, overlap_covariance: Array
) -> Array:
    """Average the change that the module's docstring gives over m.

    Parameters
    ----------
    left, right
        The two maps' projections.
    left_cross : (n_modes', nrows, nalm) complex array
        <a o'>, for each mode of the right map.
    right_cross : (n_modes, nrows', nalm) complex array
        <a' o>, for each mode of the left map.
    overlap_covariance : (n_modes, n_modes') array
        <o o'^T>.

    Returns
    -------
    (nrows, nrows', transform.lmax + 1) array
    """
    left_inverse_gram = left.transform.inverse_gram
    right_inverse_gram = right.transform.inverse_gram
    # The change is f p^T + p' f'^T, where the partners p and p' each hold half of the term in <o o'^T>.
    half_covariance = left_inverse_gram @ overlap_covariance @ right_inverse_gram / 2
    left_partners = np.tensordot(half_covariance, right.subtracted_modes, axes=1)
    left_partners -= np.tensordot(left_inverse_gram, right_cross, axes=1)
    right_partners = np.tensordot(half_covariance.T, left.subtracted_modes, axes=1)
    right_partners -= np.tensordot(right_inverse_gram, left_cross, axes=1)
    sums = _summed_products(left.subtracted_modes, left_partners)
    sums += _summed_products(right.subtracted_modes, right_partners).swapaxes(0, 1)

    mode_counts = 2 * np.arange(left.lmax + 1) + 1
    change = resized(sums / mode_counts, left.transform.lmax + 1)
    stops_early = left.lmax < left.transform.lmax
    if stops_early and left.transform.n_lowest_modes and right.transform.n_lowest_modes:
        shape = mode_spectrum(left.transform, right.transform)
        higher_multipoles = slice(left.lmax + 1, None)
        change[0, 0, higher_multipoles] = continuation(change[0, 0], shape, left.lmax)[higher_multipoles]
    return change


def _summed_products(modes: Array, partners: Array) -> Array:
    """Sum the products of two stacks of a_lm, (n, nrows, nalm), over the stack and over m: (nrows, nrows', n_ell)."""
    sums = np.zeros((modes.shape[1], partners.shape[1], harmonic.lmax_of(modes) + 1))
    for row, partner_row in product(_nonzero_rows(modes), _nonzero_rows(partners)):
        for mode, partner in zip(modes[:, row], partners[:, partner_row], strict=True):
            sums[row, partner_row] += harmonic.cross_power_sum(mode, partner)
    return sums


def _nonzero_rows(alm: Array) -> list[int]:
    return [row for row in range(alm.shape[1]) if alm[:, row].any()]


@lru_cache(maxsize=1)
def mode_spectrum(left: WeightedTransform, right: WeightedTransform) -> Array:
    """Compute the cross-spectrum of two transforms' f in their first rows, summed over orthonormal modes: (lmax + 1,).

    The last result is cached, and keeps its transforms in memory until `mode_spectrum.cache_clear()`.
    """
    mixing = symmetric_function(left.inverse_gram, np.sqrt) @ symmetric_function(right.inverse_gram, np.sqrt)
    left_modes = left.subtracted_modes(left.lmax)[:, 0]
    right_modes = right.subtracted_modes(right.lmax)[:, 0]
    spectra = [
        harmonic.cross_spectrum(left_mode, combination @ right_modes)
        for left_mode, combination in zip(left_modes, mixing, strict=True)
    ]
    return np.asarray(np.sum(spectra, axis=0))


def continuation(change: Array, shape: Array, lmax: int) -> Array:
    """Scale a `mode_spectrum`, (n_ell,), by least squares to fit a change of a spectrum just below `lmax`.

    Even and odd multipoles are scaled separately, since a symmetric mask leaks into them differently.
    """
    first_even_multipole = 2 * int(_FIT_FROM / 2 * lmax)
    scaled_shape = np.empty(len(shape))
    for parity in (0, 1):
        ell = np.arange(first_even_multipole + parity, lmax + 1, 2)
        amplitude = safe_ratio(change[ell] @ shape[ell], shape[ell] @ shape[ell])
        scaled_shape[parity::2] = amplitude * shape[parity::2]
    return scaled_shape
