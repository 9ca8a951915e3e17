"""The matrices Xi(l, l') of the analytic covariance, which are its costliest part, and a cache of them."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.coupling.matrices import xi_matrix
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts, Product
from .edge_scatter import edge_weight

_BATCH = 4  # matrices that are made together and share their 3j symbols; more no longer fit in the processor's cache
_LEAST_PRODUCT_LMAX = 600  # below this, no multipole that Xi depends on is left out


def product_lmax(lmax: int) -> int:
    """Return the last multipole of the maps that enter Xi, for spectra up to `lmax`.

    Xi depends on them up to 2 lmax, but the analytic approximation is itself coarser than their far tails.
    """
    return min(2 * lmax, max(lmax, _LEAST_PRODUCT_LMAX))


class Coupling(NamedTuple):
    """What defines one Xi: a kind of 3j symbols, and the two products of maps whose cross-spectrum it couples by."""

    symbols: str  # "00", "02", "++" or "--"
    first: Product
    second: Product


class XiMatrices:
    """Makes Xi(l, l') (Efstathiou 2004, equation 10) up to `lmax`, and keeps the `capacity` that were used last.

    Attributes
    ----------
    products
        The transforms of the weight and variance maps.
    integrals
        Gives sums of Xi over bands without forming the matrix.
    """

    def __init__(self, products: PixelProducts, lmax: int, capacity: int) -> None:
        self.products = products
        self.integrals = AngleIntegrals(lmax, lmax, product_lmax(lmax), products.dtype)
        self._lmax = lmax
        self._capacity = capacity
        self._cache: OrderedDict[Coupling, Array] = OrderedDict()
        self._expected: list[Coupling] = []
        self._edges: dict[PixelMap, PixelMap] = {}

    def edges_of(self, weight: PixelMap) -> PixelMap:
        """Return `edge_weight` of a weight, as finely as Xi resolves it."""
        if weight not in self._edges:
            lmax = min(product_lmax(self._lmax), 3 * weight.grid.nside - 1)
            self._edges[weight] = edge_weight(weight, lmax, self.products)
        return self._edges[weight]

    def spectrum(self, coupling: Coupling) -> Array:
        """Return W_L, the cross-spectrum of a coupling's two products of maps."""
        return self.products.spectrum(coupling.first, coupling.second, product_lmax(self._lmax))

    def expect(self, couplings: Iterable[Coupling]) -> None:
        """Name the matrices that are wanted next. They fill up short batches, since the 3j symbols cost most."""
        self._expected = list(dict.fromkeys(couplings)) if self._capacity else []

    def _missing(self, couplings: Sequence[Coupling], symbols: str) -> list[Coupling]:
        return [coupling for coupling in couplings if coupling.symbols == symbols and coupling not in self._cache]

    def _make_missing(self, wanted: Sequence[Coupling], symbols: str) -> None:
        """Put the wanted matrices with one kind of 3j symbols into the cache."""
        missing = self._missing(wanted, symbols)
        if len(wanted) + _BATCH <= self._capacity:
            free_places = -len(missing) % _BATCH
            missing += self._missing(self._expected, symbols)[:free_places]
        for start in range(0, len(missing), _BATCH):
            batch = missing[start : start + _BATCH]
            spectra = np.array([self.spectrum(coupling) for coupling in batch])
            self._cache.update(zip(batch, xi_matrix(spectra, self._lmax, self._lmax, symbols), strict=True))

    def matrices(self, wanted: Sequence[Coupling]) -> list[Array]:
        """Return Xi, (lmax + 1, lmax + 1), for each of some couplings. There may be more of them than are kept."""
        self._expected = [coupling for coupling in self._expected if coupling not in wanted]
        for symbols in dict.fromkeys(coupling.symbols for coupling in wanted):
            self._make_missing(wanted, symbols)

        matrices = [self._cache[coupling] for coupling in wanted]
        for coupling in wanted:
            self._cache.move_to_end(coupling)
        while len(self._cache) > self._capacity:
            self._cache.popitem(last=False)
        return matrices

    def corner(self, coupling: Coupling, length: int) -> Array:
        """Make the first `length` rows and columns of one Xi. They cost little, and are not kept."""
        return xi_matrix(self.spectrum(coupling), length - 1, length - 1, coupling.symbols)
