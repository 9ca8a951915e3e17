"""Transforms of products of weight and variance maps, each done once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array, complex_type, resized
from ...subnormals import flush
from .. import alm as harmonic
from ..grid import band_limited
from .grids import PixelGrid, healpix_of
from .resample import upgrade
from .values import are_equal, nside_of

Key = tuple[int, ...]
_CACHED = 1 << 17  # pixels that are worked on at a time


class PixelProducts:
    """A cache of sum_i Omega_i f_i g_i ... Y*_lm(i) (equations 4, 15b and 50b), keyed by the factors' identity.

    Maps lie on `grid`, or else on HEALPix pixels of any size. The transforms are done, and kept, in `dtype`.
    """

    def __init__(self, grid: PixelGrid | None = None, dtype: Any = float) -> None:
        self._grid, self.dtype = grid, dtype
        self._maps: dict[int, Array] = {}
        self._keys: dict[Key, Key] = {}
        self._alm: dict[Key, Array] = {}
        self._spectra: dict[tuple[Key, Key], Array] = {}
        self._ends: dict[Key, int] = {}
        self._absorbed: dict[tuple[int, int], bool] = {}
        self._patterns: dict[int, tuple[float, Array]] = {}
        self._sampled: dict[tuple[Key, int], Array] = {}
        self._whole: dict[Key, Array] = {}
        self._means: dict[Key, float] = {}

    def grid_of(self, values: Array) -> PixelGrid:
        return self._grid if self._grid is not None and self._grid.npix == values.shape[-1] else healpix_of(values)

    def _absorbs(self, mask: Array, other: Array) -> bool:
        """Whether `mask` is 1 wherever `other` is not 0, so that it drops out of their product."""
        pair = id(mask), id(other)
        if pair not in self._absorbed:
            parts = [slice(None, None, 97), *(slice(k, k + _CACHED) for k in range(0, mask.size, _CACHED))]
            self._absorbed[pair] = mask.shape == other.shape and all(
                bool(((mask[s] == 1) | (other[s] == 0)).all()) for s in parts
            )
        return self._absorbed[pair]

    def key(self, factors: Sequence[Array]) -> Key:
        """A name for a product, the same for all products that are plainly equal."""
        if (given := tuple(map(id, factors))) in self._keys:
            return self._keys[given]
        kept = list(factors)
        self._maps.update({id(f): f for f in kept})
        for k in reversed(range(len(kept))):
            if any(self._absorbs(kept[k], other) for other in kept[:k] + kept[k + 1 :]):
                del kept[k]
        self._keys[given] = tuple(sorted(id(f) for f in kept))
        return self._keys[given]

    def times(self, first: Array, second: Array) -> Array:
        """The product of two maps, as one array however often it is asked for."""
        if (key := self.key([first, second])) not in self._whole:
            self._whole[key] = first * second
        return self._whole[key]

    def pattern(self, variance: Array | float) -> tuple[float, list[Array]]:
        """A variance as a level times no map, or times one that all variances of the same pattern share."""
        if isinstance(variance, float):
            return variance, []
        if id(variance) not in self._patterns:
            self._maps[id(variance)], found = variance, (1.0, variance)
            for _, other in self._patterns.values():
                level = float(variance.sum(dtype=float) / (other.sum(dtype=float) or 1))
                if are_equal(variance, level * other, 1e-6):
                    found = level, other
                    break
            self._patterns[id(variance)] = found
        level, shared = self._patterns[id(variance)]
        return level, [shared]

    def _factors(self, key: Key) -> Sequence[Array]:
        """On the finest of their grids, and with its pixels' density."""
        npix = max(self._maps[k].size for k in key)
        factors = [f if f.size == npix else upgrade(f, nside_of(npix)) for f in map(self._maps.__getitem__, key)]
        return self.grid_of(factors[0]).with_density(*factors)

    def _transformed(self, maps: Array, factors: Sequence[Array], spin: int, lmax: int) -> Array:
        grid, alm = self.grid_of(maps), np.empty((len(maps), harmonic.size(lmax)), complex_type(self.dtype))
        grid.adjoint(maps, spin, lmax, alm, factors)
        if self.dtype is np.float32:  # of a map that is symmetric about the pole, most orders m all but vanish
            flush(alm.view(np.float32).reshape(-1))
        alm *= grid.area
        return alm

    def prepare(self, key: Key, lmax: int) -> None:
        """Transform a product this far, unless it has been."""
        if key not in self._alm or harmonic.lmax_of(self._alm[key]) < lmax:
            first, *others = self._factors(key)
            self._alm[key] = self._transformed(first[None], others, 0, lmax)[0]

    def end(self, key: Key, lmax: int) -> None:
        """Transform a product this far, and take its spectra as zero above."""
        self.prepare(key, lmax)
        self._ends[key] = lmax

    def _held(self, key: Key, lmax: int) -> Array:
        self.prepare(key, lmax)
        return harmonic.resize(self._alm[key], lmax)

    def alm(self, key: Key, lmax: int) -> Array:
        """The product's a_lm."""
        return self._held(key, lmax).astype(complex, copy=False)

    def of(self, factors: Sequence[Array], lmax: int) -> Array:
        """`alm` for factors given directly."""
        return self.alm(self.key(factors), lmax)

    def with_variance(self, factors: Sequence[Array], variance: Array | float, lmax: int) -> Array:
        """`of` for the factors times a variance, which may be even."""
        level, pattern = self.pattern(variance)
        return level * self.of([*factors, *pattern], lmax)

    def spectrum(self, first: Key, second: Key, lmax: int) -> Array:
        """The cross-spectrum of two products."""
        top = min(lmax, *(self._ends.get(key, lmax) for key in (first, second)))
        if len(self._spectra.get(both := (min(first, second), max(first, second)), ())) <= top:
            ours = self._held(first, top)
            self._spectra[both] = harmonic.cross_spectrum(ours, ours if first == second else self._held(second, top))
        return resized(self._spectra[both][: top + 1], lmax + 1)

    def mean(self, factors: Sequence[Array], variance: Array | float = 1.0) -> float:
        """The mean of a product over the sphere."""
        level, pattern = self.pattern(variance)
        if (key := self.key([*factors, *pattern])) not in self._means:
            first, *others = self._factors(key)
            parts = (slice(k, k + _CACHED) for k in range(0, first.size, _CACHED))
            total = sum(math.prod((f[s] for f in others), start=first[s].astype(float)).sum() for s in parts)
            self._means[key] = float(total * self.grid_of(first).area / (4 * np.pi))
        return level * self._means[key]

    def on_quadrature(self, factor: Array, lmax: int) -> Array:
        """A map's multipoles up to `lmax` on the grid `gauss_legendre(2 lmax)`, times the points' areas."""
        key = self.key([factor]), lmax
        if key not in self._sampled:
            self._sampled[key] = band_limited(self._held(*key)[None], lmax)[1][0]
        return self._sampled[key]

    def anisotropy_alm(self, factors: Sequence[Array], anisotropy: Array, lmax: int) -> Array:
        """The spin-4 coefficients, (2, nalm), of a product times a pair of maps."""
        return self._transformed(anisotropy, self._factors(self.key(factors)), 4, max(lmax, 4)).astype(complex)

    def trim(self, lmax: int) -> None:
        """Free what is held above `lmax`."""
        self._sampled.clear()
        self._alm = {key: harmonic.resize(alm, min(lmax, harmonic.lmax_of(alm))) for key, alm in self._alm.items()}
