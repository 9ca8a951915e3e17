"""Transforms of products of weight and variance maps, each done once."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from cachetools import LRUCache

from ...arrays import Array, complex_type, resized
from ...content import content_key
from ...reuse import is_kept, reused
from ...subnormals import flush_to_zero_in_place
from .. import alm as harmonic
from ..grid import band_limited, gauss_legendre
from .grids import PixelGrid
from .pixel_map import PixelMap, finest
from .values import are_equal

Product = tuple[PixelMap, ...]  # the factors of a product of maps, as `PixelProducts.simplified` gives them
Factors = Sequence[PixelMap]
Variance = PixelMap | float  # of each pixel; a number if it is the same in all

_PIXELS_IN_CACHE = 2**17  # that are worked on at a time, so that they stay in the processor's cache
_SPOT_CHECK_STEP = 97  # a prime, so that a few pixels spread over the whole map
CONVOLVED_BYTES = 2**30  # for the convolved weights that are kept, of which one takes up to 160 MB
_SAME_PATTERN = 1e-6  # the rounding of two variance maps in single precision that differ only by a factor
# A transform that is kept for later precomputes goes further by this share, as other fiducials shift its range.
_HEADROOM = 0.03


def variance_on(grid: PixelGrid, variance: Array | float) -> Variance:
    """The variance of a grid's pixels, in the form that `PixelProducts` takes."""
    return PixelMap(grid, variance) if isinstance(variance, np.ndarray) else variance


def _pieces(npix: int) -> Iterator[slice]:
    for start in range(0, npix, _PIXELS_IN_CACHE):
        yield slice(start, start + _PIXELS_IN_CACHE)


def _is_one_wherever_needed(mask: PixelMap, other: PixelMap) -> bool:
    """Whether `mask` is 1 wherever `other` is not 0, so that it drops out of their product."""
    if mask.grid != other.grid:
        return False
    spot_check = slice(None, None, _SPOT_CHECK_STEP)  # which settles most cases at once
    for pixels in (spot_check, *_pieces(mask.grid.npix)):
        if not ((mask.values[pixels] == 1) | (other.values[pixels] == 0)).all():
            return False
    return True


def _on_grid(product: Product, grid: PixelGrid) -> tuple[Array, ...]:
    """The factors' values in the pixels of one grid, and those pixels' density."""
    return grid.with_density(*(factor.on(grid) for factor in product))


class PixelProducts:
    """A cache of sum_i Omega_i f_i g_i ... Y*_lm(i) for maps f, g, ... (Efstathiou 2004, equations 4, 15b and 50b).

    The factors may lie on different grids. Their product is then formed on the finest one. The transforms are done,
    and kept, in the precision of the real `dtype`.
    """

    def __init__(self, dtype: Any = float) -> None:
        self.dtype = dtype
        self._simplified: dict[Product, Product] = {}
        self._drops_out: dict[tuple[PixelMap, PixelMap], bool] = {}
        self._patterns: dict[PixelMap, tuple[float, PixelMap]] = {}
        self._alm: dict[Product, Array] = {}
        self._last_multipoles: dict[Product, int] = {}
        self._spectra: dict[tuple[Product, Product], Array] = {}
        self._means: dict[Product, float] = {}
        self._on_quadrature: dict[tuple[PixelMap, int], Array] = {}
        self._convolved: LRUCache[Hashable, Array] = LRUCache(CONVOLVED_BYTES, lambda values: values.nbytes)

    def _is_redundant(self, mask: PixelMap, other: PixelMap) -> bool:
        if (mask, other) not in self._drops_out:
            self._drops_out[mask, other] = _is_one_wherever_needed(mask, other)
        return self._drops_out[mask, other]

    def simplified(self, factors: Factors) -> Product:
        """The factors in a fixed order, without any mask that changes nothing. Equal products get equal results."""
        factors = tuple(factors)
        if factors not in self._simplified:
            needed = list(factors)
            for place in reversed(range(len(needed))):
                others = needed[:place] + needed[place + 1 :]
                if any(self._is_redundant(needed[place], other) for other in others):
                    del needed[place]
            self._simplified[factors] = tuple(sorted(needed))
        return self._simplified[factors]

    def level_and_pattern(self, variance: Variance) -> tuple[float, Product]:
        """A variance as a number times a product. All variances that differ only by a factor get the same product."""
        if not isinstance(variance, PixelMap):
            return variance, ()
        if variance not in self._patterns:
            self._patterns[variance] = self._matching_pattern(variance)
        level, pattern = self._patterns[variance]
        return level, (pattern,)

    def _matching_pattern(self, variance: PixelMap) -> tuple[float, PixelMap]:
        for _, pattern in self._patterns.values():
            if pattern.grid != variance.grid:
                continue
            level = float(variance.values.sum(dtype=float) / (pattern.values.sum(dtype=float) or 1))
            if are_equal(variance.values, level * pattern.values, _SAME_PATTERN):
                return level, pattern
        return 1.0, variance

    def _transform(self, grid: PixelGrid, maps: Array, factors: Sequence[Array], spin: int, lmax: int) -> Array:
        alm = np.empty((len(maps), harmonic.size(lmax)), complex_type(self.dtype))
        grid.adjoint(maps, spin, lmax, alm, factors)
        if self.dtype is np.float32:  # of a map that is symmetric about the pole, most orders m all but vanish
            flush_to_zero_in_place(alm.view(np.float32).reshape(-1))
        alm *= grid.area
        return alm

    def _ensure_transformed(self, product: Product, lmax: int) -> None:
        if product in self._alm and harmonic.lmax_of(self._alm[product]) >= lmax:
            return
        grid = finest(factor.grid for factor in product)

        def transform() -> Array:
            first, *others = _on_grid(product, grid)
            headroom = int(_HEADROOM * lmax) if is_kept(grid.npix) else 0
            return np.asarray(self._transform(grid, first[None], others, 0, lmax + headroom)[0])

        description = f"a_lm in {np.dtype(self.dtype)} of {[factor.key for factor in product]}"
        alm = reused(description, grid.npix, transform, is_enough=lambda kept: harmonic.lmax_of(kept) >= lmax)
        self._alm[product] = harmonic.resize(alm, lmax)

    def _stored_alm(self, product: Product, lmax: int) -> Array:
        """The product's a_lm in the cache's own precision."""
        self._ensure_transformed(product, lmax)
        return harmonic.resize(self._alm[product], lmax)

    def truncate(self, factors: Factors, lmax: int) -> None:
        """Transform a product up to `lmax`, and from now on take its spectra as zero above that."""
        product = self.simplified(factors)
        self._ensure_transformed(product, lmax)
        self._last_multipoles[product] = lmax

    def alm(self, factors: Factors, lmax: int) -> Array:
        """The a_lm of a product, (nalm,), in double precision."""
        return self._stored_alm(self.simplified(factors), lmax).astype(complex, copy=False)

    def alm_with_variance(self, factors: Factors, variance: Variance, lmax: int) -> Array:
        """The a_lm of a product times a variance, (nalm,)."""
        level, pattern = self.level_and_pattern(variance)
        return level * self.alm([*factors, *pattern], lmax)

    def anisotropy_alm(self, factors: Factors, anisotropy: Array, grid: PixelGrid, lmax: int) -> Array:
        """The spin-4 coefficients, (2, nalm), of a product times a Q-U anisotropy, (2, npix), on its own grid."""
        scalars = _on_grid(self.simplified(factors), grid)
        return self._transform(grid, anisotropy, scalars, 4, max(lmax, 4)).astype(complex)

    def spectrum(self, first: Factors, second: Factors, lmax: int) -> Array:
        """The cross-spectrum of two products, (lmax + 1,)."""
        left, right = sorted([self.simplified(first), self.simplified(second)])
        last = min(lmax, self._last_multipoles.get(left, lmax), self._last_multipoles.get(right, lmax))
        if len(self._spectra.get((left, right), ())) <= last:
            left_alm = self._stored_alm(left, last)
            right_alm = left_alm if left == right else self._stored_alm(right, last)
            self._spectra[left, right] = harmonic.cross_spectrum(left_alm, right_alm)
        return resized(self._spectra[left, right][: last + 1], lmax + 1)

    def mean(self, factors: Factors, variance: Variance = 1.0) -> float:
        """The mean over the sphere of a product times a variance."""
        level, pattern = self.level_and_pattern(variance)
        product = self.simplified([*factors, *pattern])
        if product not in self._means:
            grid = finest(factor.grid for factor in product)
            first, *others = _on_grid(product, grid)
            total = 0.0
            for pixels in _pieces(grid.npix):
                total += math.prod((other[pixels] for other in others), start=first[pixels].astype(float)).sum()
            self._means[product] = float(total * grid.area / (4 * np.pi))
        return level * self._means[product]

    def on_quadrature(self, weight: PixelMap, lmax: int) -> Array:
        """A map's multipoles up to `lmax` at the points of `gauss_legendre(2 lmax)`, times the points' areas."""
        if (weight, lmax) not in self._on_quadrature:
            _, values = band_limited(self._stored_alm((weight,), lmax)[None], lmax)
            self._on_quadrature[weight, lmax] = values[0]
        return self._on_quadrature[weight, lmax]

    def convolved(self, weight: PixelMap, spectrum: Array, spin: int, lmax: int) -> Array:
        """The field of some spin whose gradient part is C_l w_lm, (1 or 2, npix), on `gauss_legendre(2 lmax)`."""
        key = weight, content_key(spectrum), spin, lmax
        values = self._convolved.get(key)
        if values is None:
            spectrum_lmax = len(spectrum) - 1
            alm = np.zeros((2 if spin else 1, harmonic.size(spectrum_lmax)), complex_type(self.dtype))
            alm[0] = harmonic.scale(self.alm([weight], spectrum_lmax), spectrum)
            values = gauss_legendre(2 * lmax).synthesis(alm, spin)
            self._convolved[key] = values
        return values

    def trim(self, lmax: int) -> None:
        """Free the memory of the a_lm above `lmax`. They are transformed again if they are asked for."""
        self._on_quadrature.clear()
        self._convolved.clear()
        for product, alm in self._alm.items():
            self._alm[product] = harmonic.resize(alm, min(lmax, harmonic.lmax_of(alm)))
