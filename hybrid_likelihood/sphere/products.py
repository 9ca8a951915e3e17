"""Transforms of products of weight and variance maps, each done once."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from . import alm as harmonic
from .grid import healpix
from .resample import upgrade

Key = tuple[int, ...]


def _nside(values: Array) -> int:
    return round((values.shape[-1] / 12) ** 0.5)


class PixelProducts:
    """A cache of sum_i Omega_i f_i g_i ... Y*_lm(i), keyed by the identity of the factors."""

    def __init__(self) -> None:
        self._maps: dict[int, Array] = {}
        self._alm: dict[Key, Array] = {}
        self._absorbed: dict[tuple[int, int], bool] = {}
        self._work = np.empty(0)

    def _absorbs(self, mask: Array, other: Array) -> bool:
        """Whether `mask` is 1 wherever `other` is not 0, so that it drops out of their product."""
        pair = id(mask), id(other)
        if pair not in self._absorbed:
            sample = slice(None, None, 97)
            self._absorbed[pair] = mask.shape == other.shape and all(
                bool(((mask[s] == 1) | (other[s] == 0)).all()) for s in (sample, slice(None))
            )
        return self._absorbed[pair]

    def key(self, factors: Sequence[Array]) -> Key:
        """A name for a product, the same for all products that are plainly equal."""
        kept = list(factors)
        self._maps.update({id(f): f for f in kept})
        for k in reversed(range(len(kept))):
            if any(self._absorbs(kept[k], other) for other in kept[:k] + kept[k + 1 :]):
                del kept[k]
        return tuple(sorted(id(f) for f in kept))

    def _product(self, key: Key) -> Array:
        factors = [self._maps[k] for k in key]
        nside = max(_nside(f) for f in factors)
        if self._work.size != 12 * nside**2:  # reused, since fresh memory costs as much as a transform
            self._work = np.empty(12 * nside**2)
        self._work[:] = upgrade(factors[0], nside)
        for factor in factors[1:]:
            self._work *= upgrade(factor, nside)
        return self._work

    def alm(self, key: Key, lmax: int) -> Array:
        """The product's a_lm. Coarser factors are copied onto the finest grid."""
        if key not in self._alm or harmonic.lmax_of(self._alm[key]) < lmax:
            product = self._product(key)
            grid = healpix(_nside(product))
            self._alm[key] = grid.adjoint(product[None], 0, lmax)[0]
            self._alm[key] *= grid.area
        return harmonic.resize(self._alm[key], lmax)

    def of(self, factors: Sequence[Array], lmax: int) -> Array:
        """`alm` for factors given directly."""
        return self.alm(self.key(factors), lmax)

    def spectrum(self, first: Key, second: Key, lmax: int) -> Array:
        """The cross-spectrum of two products."""
        return harmonic.cross_spectrum(self.alm(first, lmax), self.alm(second, lmax))

    def mean(self, factors: Sequence[Array]) -> float:
        """The mean of a product over the sphere."""
        return float(self.of(factors, 0)[0].real / np.sqrt(4 * np.pi))

    def shear_alm(self, factors: Sequence[Array], shear: Array, lmax: int) -> Array:
        """The spin-4 coefficients, (2, nalm), of a product times a pair of maps."""
        grid = healpix(_nside(shear))
        return grid.adjoint(self._product(self.key(factors)) * shear * grid.area, 4, max(lmax, 4))
