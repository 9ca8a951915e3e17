"""How the pseudo-spectra of one source, of signal or noise, change when some modes are projected out.

With the fitted amplitudes alpha, the cleaned coefficients are u - f alpha, so the mean product
changes by -f <alpha u> - <u alpha> f + f <alpha alpha> f.

The monopole and dipole are smooth, so at high l they change only the power that the weight's edges
leak, and that change falls as f itself does. It can be continued so above a projection's range.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from ..arrays import Array, resized, safe_ratio, symmetric_function
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..sphere import alm as harmonic
from ..sphere.grid import Grid, band_limited, multiply
from ..sphere.pixels.grids import pseudo_alm
from ..sphere.pixels.products import PixelProducts, variance_on


@dataclass(frozen=True, eq=False)
class Projection:
    """A weighted transform, from the sky's multipoles up to `source_lmax` to pseudo-a_lm up to `lmax`."""

    transform: WeightedTransform
    lmax: int
    source_lmax: int
    grid: Grid
    factors: list[Array]  # Omega w on that grid

    @classmethod
    def of(cls, transform: WeightedTransform, lmax: int, signal_lmax: int, products: PixelProducts) -> "Projection":
        """In full if `lmax` is the transform's or more; and else from the sky's multipoles up to half of it."""
        if lmax >= transform.lmax:
            factors = [np.multiply(w, transform.grid.areas, dtype=float) for w in transform.weights]
            return cls(
                transform, transform.lmax, min(signal_lmax, harmonic.lmax_of(transform.modes)), transform.grid, factors
            )
        top = lmax + lmax // 2
        sampled = [band_limited(products.alm([w], top)[None], top) for w in transform.weight_maps]
        return cls(transform, lmax, lmax // 2, sampled[0][0], [maps[0] for _, maps in sampled])

    @cached_property
    def modes(self) -> Array:
        return self.transform.subtracted_modes(self.lmax)

    @cached_property
    def sources(self) -> Array:
        """f again, as the sky's a_lm that the fit sees."""
        return harmonic.resize(self.transform.modes, self.source_lmax)

    @cached_property
    def power(self) -> Array:
        """The sum of |f|^2 over orthonormal modes and m, (nrows, l')."""
        out = np.zeros((self.sources.shape[1], self.source_lmax + 1))
        for mixture in symmetric_function(self.transform.inverse_gram, np.sqrt) if len(self.sources) else ():
            out += [harmonic.dot_by_degree(f, f) for f in np.tensordot(mixture, self.sources, 1)]
        return out

    def lost_share(self, products: PixelProducts) -> Array:
        """About how much of each multipole's power goes with the removed modes."""
        norm = max(products.mean([weight]) for weight in self.transform.weight_maps)
        return np.asarray(self.power.max(axis=0) / (2 * np.arange(self.source_lmax + 1) + 1) / norm)

    def multiplied(self, alm: Array) -> Array:
        """K a for a stack of a_lm, equation 5a."""
        out = np.zeros((*alm.shape[:2], harmonic.size(self.lmax)), complex)
        for k, ((spin, rows), factor) in product(
            range(len(alm)), zip(self.transform.stokes.spins, self.factors, strict=True)
        ):
            if alm[k, rows].any():
                self.grid.adjoint(
                    self.grid.synthesis(alm[k, rows], spin, None, [factor]), spin, self.lmax, out[k, rows]
                )
        return out


def _summed_products(modes: Array, others: Array) -> Array:
    """The sum over modes and m of two stacks' products, (X, Y, l). Most of their rows are zero."""
    out = np.zeros((modes.shape[1], others.shape[1], harmonic.lmax_of(modes) + 1))
    for x, y in product(*(np.flatnonzero([row.any() for row in own.swapaxes(0, 1)]) for own in (modes, others))):
        out[x, y] = np.sum(list(map(harmonic.dot_by_degree, modes[:, x], others[:, y])), axis=0)
    return out


def _change(left: Projection, right: Projection, crosses: tuple[Array, Array], variance: Array) -> Array:
    """The change of the pseudo-spectra, (X, Y, l), when f Gamma^-1 o is taken from each a, with o = F^T Omega w x.

    `crosses` are <a_left o_right> and <a_right o_left>, and `variance` is <o_left o_right>.
    """
    first, second = left.transform.inverse_gram, right.transform.inverse_gram
    half = first @ variance @ second / 2
    for_left = np.tensordot(half, right.modes, 1) - np.tensordot(first, crosses[1], 1)
    for_right = np.tensordot(half.T, left.modes, 1) - np.tensordot(second, crosses[0], 1)
    sums = _summed_products(left.modes, for_left) + _summed_products(right.modes, for_right).swapaxes(0, 1)
    change = resized(sums / (2 * np.arange(left.lmax + 1) + 1), left.transform.lmax + 1)
    if left.lmax < left.transform.lmax and left.transform.lowest and right.transform.lowest:
        change[0, 0, left.lmax + 1 :] = continued(
            change[0, 0], mode_spectrum(left.transform, right.transform), left.lmax
        )[left.lmax + 1 :]
    return change


@lru_cache(maxsize=1)
def mode_spectrum(left: WeightedTransform, right: WeightedTransform) -> Array:
    """The cross-spectrum of two transforms' f, summed over orthonormal modes."""
    roots = [symmetric_function(end.inverse_gram, np.sqrt) for end in (left, right)]
    first, second = (end.subtracted_modes(end.lmax)[:, 0] for end in (left, right))
    mixing = roots[0] @ roots[1]
    return np.sum([harmonic.cross_spectrum(f, row @ second) for f, row in zip(first, mixing, strict=True)], axis=0)


def continued(change: Array, shape: Array, lmax: int) -> Array:
    """The shape, scaled to a change over the fifth below `lmax`. A symmetric mask sets even and odd l apart."""
    out = np.empty(len(shape))
    for parity in (0, 1):
        ell = np.arange(2 * int(0.4 * lmax) + parity, lmax + 1, 2)
        out[parity::2] = shape[parity::2] * safe_ratio(change[ell] @ shape[ell], shape[ell] @ shape[ell])
    return out


def isotropic_change(left: Projection, right: Projection, spectra: Array) -> Array:
    """`_change` for a source with the spectra (l', X, Y) between the two maps."""
    top = int(np.flatnonzero(spectra.any(axis=(1, 2))).max(initial=2))  # a shorter transform is quicker
    first, second = (harmonic.resize(end.sources, top) for end in (left, right))
    coloured = harmonic.mix(second, spectra[: top + 1])
    cross, variance = left.multiplied(coloured), harmonic.inner(first, coloured)
    if left is right and np.array_equal(spectra, spectra.swapaxes(1, 2)):
        return _change(left, right, (cross, cross), variance)
    other = right.multiplied(harmonic.mix(first, spectra[: top + 1].swapaxes(1, 2)))
    return _change(left, right, (cross, other), variance)


def noise_change(projection: Projection, one: ObservedMap, products: PixelProducts) -> Array:
    """`_change` for one map's noise."""
    transform, lmax, stokes, grid = projection.transform, projection.lmax, one.stokes, one.grid
    cross, variance = np.zeros(projection.modes.shape, complex), np.zeros(transform.inverse_gram.shape)
    for k, template in enumerate(transform.templates, transform.lowest):
        noisy = one.noise.apply_in_pixels(multiply(template, stokes, transform.weights) * grid.areas)
        cross[k] = pseudo_alm(noisy, grid, stokes, transform.weights, lmax)
        variance[k, transform.lowest :] = np.tensordot(
            transform.templates, multiply(noisy, stokes, transform.weights) * grid.areas, 2
        )
    if lowest := transform.lowest:
        alm = products.alm_with_variance(
            [transform.weight_maps[0]] * 2, variance_on(grid, one.fields[0].noise.variance), lmax + 1
        )
        cross[:lowest, 0] = harmonic.times_lowest_modes(alm * grid.area, lmax)
        variance[:, :lowest] = harmonic.to_real(cross[:, 0], 1)
        variance[:lowest] = variance[:, :lowest].T.copy()
    change = _change(projection, projection, (cross, cross), variance)
    for source in one.noise.coloured:
        seen = projection
        if not source.is_even:
            seen = Projection.of(transform.after(source.envelopes, products), lmax, projection.source_lmax, products)
        change += isotropic_change(seen, seen, source.matrices(projection.source_lmax))
    return change
