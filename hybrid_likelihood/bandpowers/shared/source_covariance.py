"""The covariance between all the pairs of one footprint's channels, held as a few terms that do not depend on them.

Within a band, each map is a sum of independent *sources*: the CMB, the foregrounds, and each map's noise.

    x_i = sum_k A_ik s_k

Every pair of channels has the same estimator Q. So each band power is a sum of the sources' own,

    q = sum_kq M_kq Z^kq,    Z^kq = s_k^T Q s_q,    M = A^T c A,

where c holds the shares of the products of two maps. Different Z^kq are uncorrelated. The covariance T^gh of one Z^kq
between bands depends only on the *terms* g and h of its two sources, which are their spectra and their patterns on the
sky. All maps with the same pattern of noise thus have one term, and each T^gh has the size of one map's covariance.

The whole covariance is a sum of squares, so it stays positive definite however bright a foreground is.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Array

# The parts of a covariance, by the number of noises among a product's two sources.
SIGNAL = (0,)
CROSS = (1,)
NOISE = (2,)
ALL_PARTS = (0, 1, 2)


def term_pairs(nterms: int) -> list[tuple[int, int]]:
    """List the terms (g, h) of each stored T^gh. The others follow by exchanging the two sources."""
    return list(combinations_with_replacement(range(nterms), 2))


def exchanged_cells(nletters: int, nbands: int) -> Array:
    """For each cell (X, Y, band), the number of the cell (Y, X, band)."""
    return np.arange(nletters**2 * nbands).reshape(nletters, nletters, nbands).swapaxes(0, 1).ravel()


@dataclass(frozen=True, eq=False)
class Loadings:
    """Some band powers, or combinations of those in one band and one kind of spectrum, as sums of the sources'.

    Attributes
    ----------
    cells : (n,) integer array
        The row of each in a T^gh, whose rows run over the letter X of the first source, the letter Y of the second,
        and the band.
    matrices : (n, nsources, nsources) array
        M.
    """

    cells: Array
    matrices: Array

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Array | slice) -> "Loadings":
        return Loadings(self.cells[rows], self.matrices[rows])

    @classmethod
    def joined(cls, parts: Sequence["Loadings"]) -> "Loadings":
        return cls(np.concatenate([part.cells for part in parts]), np.concatenate([part.matrices for part in parts]))

    def combined(self, weights: Array) -> "Loadings":
        """Combinations, (n, len(self)), of rows that are all in one cell."""
        return Loadings(np.full(len(weights), self.cells[0]), np.tensordot(weights, self.matrices, 1))


@dataclass(frozen=True, eq=False)
class SourceCovariance:
    """The sources of a footprint's maps, and the covariances of their spectra.

    Attributes
    ----------
    amplitudes : (nbands, nletters, nmaps, nsources) array
        A, with each channel's beam divided out. A letter is one of T, E and B.
    terms : (nsources,) integer array
        The term of each source.
    is_noise : (nterms,) boolean array
    unit_powers : (nterms, nbands, nletters) array
        The C_b of a source of each term, with any power that leaks into the band.
    tensors : (n, ncells, ncells) array
        T^gh for each of `term_pairs`, in the square of the band powers' unit.
    """

    amplitudes: Array
    terms: Array
    is_noise: Array
    unit_powers: Array
    tensors: Array

    @property
    def nbands(self) -> int:
        return len(self.amplitudes)

    @cached_property
    def _exchanged(self) -> Array:
        return exchanged_cells(self.amplitudes.shape[1], self.nbands)

    def loadings(self, shares: Array, first_letters: Array, second_letters: Array, bands: Array) -> Loadings:
        """The loadings of one pair of channels, whose maps' products have the `shares` c, (nmaps, nmaps).

        The other arguments, each (n,), give the two letters and the band of each of the pair's rows that is wanted.
        """
        first_maps = np.flatnonzero(shares.any(axis=1))
        second_maps = np.flatnonzero(shares.any(axis=0))
        first = self.amplitudes[:, :, first_maps][bands, first_letters]
        second = self.amplitudes[:, :, second_maps][bands, second_letters]
        matrices = first.swapaxes(1, 2) @ (shares[np.ix_(first_maps, second_maps)] @ second)
        cells = (first_letters * self.amplitudes.shape[1] + second_letters) * self.nbands + bands
        return Loadings(cells, matrices)

    def in_order(self, rows: Loadings) -> Loadings:
        """Rewrite some rows, with each ET as a TE between the exchanged sources, and likewise BT and BE."""
        exchanged = self._exchanged[rows.cells]
        is_reversed = exchanged < rows.cells
        matrices = np.where(is_reversed[:, None, None], rows.matrices.swapaxes(1, 2), rows.matrices)
        return Loadings(np.minimum(rows.cells, exchanged), matrices)

    def channel_power(self, coaddition: Array, is_noise: bool) -> Array:
        """The power of the sky or of the noise between sums of the maps, (nbands, nletters, nsums, nsums)."""
        is_wanted = self.is_noise[self.terms] == is_noise
        amplitudes = coaddition @ self.amplitudes[..., is_wanted]
        unit_powers = np.moveaxis(self.unit_powers[self.terms[is_wanted]], 0, -1)
        return np.asarray(amplitudes * unit_powers[:, :, None] @ amplitudes.swapaxes(2, 3))

    def _elements(self, left_cells: Array | int, right_cells: Array, parts: Collection[int]) -> Array:
        """T^gh between some cells for every g and h, as (n, nterms, nterms). The other parts are zero."""
        nterms = len(self.is_noise)
        elements = np.zeros((len(right_cells), nterms, nterms))
        for tensor, (g, h) in zip(self.tensors, term_pairs(nterms), strict=True):
            if np.count_nonzero(self.is_noise[[g, h]]) in parts:
                elements[:, h, g] = tensor[self._exchanged[left_cells], self._exchanged[right_cells]]
                elements[:, g, h] = tensor[left_cells, right_cells]
        return elements

    def _with_products(
        self, cells: Array | int, right: Loadings, sources: tuple[Array, Array], parts: Collection[int]
    ) -> Array:
        """The covariance of each row of `right` with Z^kq in some cells, (n, len(k)), for the `sources` k and q."""
        k, q = sources
        g = self.terms[k]
        h = self.terms[q]
        direct = self._elements(cells, right.cells, parts)[:, g, h] * right.matrices[:, k, q]
        exchanged = self._elements(cells, self._exchanged[right.cells], parts)[:, g, h] * right.matrices[:, q, k]
        return np.asarray(direct + exchanged)

    def variances(self, rows: Loadings, parts: Collection[int] = ALL_PARTS) -> Array:
        """The variance of each row, (n,)."""
        k, q = np.nonzero(rows.matrices.any(axis=0))
        return np.asarray(np.sum(rows.matrices[:, k, q] * self._with_products(rows.cells, rows, (k, q), parts), axis=1))

    def between(self, left: Loadings, right: Loadings, parts: Collection[int] = ALL_PARTS) -> Array:
        """The covariance between two sets of rows, (len(left), len(right))."""
        k, q = np.nonzero(left.matrices.any(axis=0))
        covariance = np.empty((len(left), len(right)))
        for cell in np.unique(left.cells).tolist():
            rows = np.flatnonzero(left.cells == cell)
            covariance[rows] = left.matrices[rows][:, k, q] @ self._with_products(cell, right, (k, q), parts).T
        return covariance
