"""The coupling matrix Xi(l, l') (Efstathiou 2004, equation 10) summed over bands, without forming the matrix.

Xi is an integral over the weights' correlation function w(theta):

    Xi(l, l') = 1/2 integral of w(theta) d^l_mn(theta) d^l'_mn(theta) d cos(theta).

The integrand is a function of l times a function of l', so the sum over a band can be taken before the integral.
Gauss-Legendre quadrature makes the integral exact. `matrices.xi_by_quadrature` gives m and n for each kind of coupling.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from .matrices import wigner_d

# Stands in for the scale of a band of zeros, so that it can be divided by.
_SMALLEST_SCALE = 1e-300


class _Term(NamedTuple):
    """One of two terms that add up to Xi: s_l s_l' sum_i measure_i d_l(i) d_l'(i), over the angles i of a table."""

    measure: Array  # (n_table_angles,)
    signs: Array  # s_l, (n_ell,)


class AngleIntegrals:
    """Products of Xi with vectors, and its sums over bands.

    Each method takes a `measure`, which the method of that name makes from the weights' spectrum, and a `kind` of
    coupling, which is as in `matrices.xi_matrix`. Band b holds the multipoles edges[b] <= l < edges[b + 1].

    Parameters
    ----------
    lmax_row, lmax_column : int
        The highest l and l' of Xi.
    lmax_spectrum : int
        The highest multipole of the weights' spectra.
    dtype : real type
        The type of the tables of Wigner functions, and of the sums over each band.

    Attributes
    ----------
    count : int
        The number of angles. It is even, so that each angle has an opposite.
    """

    def __init__(self, lmax_row: int, lmax_column: int, lmax_spectrum: int, dtype: Any = float) -> None:
        self._n_rows = lmax_row + 1
        self._n_columns = lmax_column + 1
        self._lmax = max(lmax_row, lmax_column)
        self._dtype = dtype
        integrand_degree = lmax_row + lmax_column + lmax_spectrum
        self.count = 2 * (integrand_degree // 4 + 1)
        self._theta = ducc0.misc.GL_thetas(self.count)
        self._quadrature_weights = ducc0.misc.GL_weights(self.count, 1) / (4 * np.pi)

    def measure(self, spectrum: Array) -> Array:
        """Turn the weights' spectrum W_L, (n_L,), into w(theta) times the quadrature weight at each angle, (count,)."""
        # The correlation function is the map that has these a_L0. ducc0 sums it faster than NumPy does.
        ell = np.arange(len(spectrum))
        alm = spectrum * np.sqrt((2 * ell + 1) / (4 * np.pi))
        only_m_zero = np.zeros(1, np.uint64)
        modes = ducc0.sht.alm2leg(
            alm=alm[None].astype(complex),
            lmax=len(spectrum) - 1,
            theta=self._theta,
            mval=only_m_zero,
            mstart=only_m_zero,
            nthreads=threads(),
        )
        return np.asarray(self._quadrature_weights * modes[0, :, 0].real)

    def times(self, measure: Array, kind: str, vector: Array) -> Array:
        """Compute sum_l' Xi(l, l') v_l', from a vector (lmax_column + 1,) to (lmax_row + 1,)."""
        table = self._table(kind)
        product = np.zeros(self._n_rows)
        for term in self._terms(measure, kind):
            at_angles = (vector * term.signs[: self._n_columns]) @ table[: self._n_columns]
            product += term.signs[: self._n_rows] * (table[: self._n_rows] @ (term.measure * at_angles))
        return product

    def rows(self, measure: Array, kind: str, alphas: Array, edges: Array) -> Array:
        """Sum alpha(l) Xi(l, l') over the l of each band, for each of some vectors alpha.

        Parameters
        ----------
        measure : (count,) array
        kind : {"00", "02", "++", "--"}
        alphas : (n_vectors, n_ell) array
            The vectors, from l = 0 to the last band or beyond, and at most to lmax_row.
        edges : (n_bands + 1,) integer array

        Returns
        -------
        (n_bands, n_vectors, lmax_column + 1) array
        """
        column_table = self._table(kind)[: self._n_columns]
        n_bands = len(edges) - 1
        sums = np.zeros((n_bands * len(alphas), self._n_columns))
        terms = self._terms(measure, kind)
        for term, at_angles in zip(terms, self._band_sums(alphas, terms, edges, kind), strict=True):
            at_angles *= term.measure
            sums += (at_angles.reshape(-1, len(term.measure)) @ column_table.T) * term.signs[: self._n_columns]
        return sums.reshape(-1, len(alphas), self._n_columns)

    def between(self, measure: Array, kind: str, vectors: tuple[Array, Array], edges: tuple[Array, Array]) -> Array:
        """Sum alpha_k(l) Xi(l, l') beta_k(l') over k, over the l of each band, and over the l' of each band.

        Parameters
        ----------
        measure : (count,) array
        kind : {"00", "02", "++", "--"}
        vectors : pair of (n_vectors, n_ell) arrays
            The alpha_k and the beta_k, each from l = 0 to its last band or beyond.
        edges : pair of integer arrays
            The edges of the bands of l, (n_row_bands + 1,), and of l', (n_column_bands + 1,).

        Returns
        -------
        (n_row_bands, n_column_bands) array
        """
        alphas, betas = vectors
        row_edges, column_edges = edges
        sums = np.zeros((len(row_edges) - 1, len(column_edges) - 1))
        terms = self._terms(measure, kind)
        row_sums = self._band_sums(alphas, terms, row_edges, kind)
        column_sums = self._band_sums(betas, terms, column_edges, kind)
        for term, left, right in zip(terms, row_sums, column_sums, strict=True):
            left *= term.measure
            sums += left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        return sums

    # At the opposite angle, d^l_mn(pi - theta) = (-1)^(l + m) d^l_m,-n(theta). So the tables with n = 0 need only the
    # northern angles, and the table of d^l_22 serves for d^l_2,-2 too.

    @cached_property
    def _d_00(self) -> Array:
        return wigner_d(0, 0, np.cos(self._theta[: self.count // 2]), self._lmax, self._dtype)

    @cached_property
    def _d_20(self) -> Array:
        return wigner_d(2, 0, np.cos(self._theta[: self.count // 2]), self._lmax, self._dtype)

    @cached_property
    def _d_22(self) -> Array:
        return wigner_d(2, 2, np.cos(self._theta), self._lmax, self._dtype)

    def _table(self, kind: str) -> Array:
        """Return the Wigner functions of a kind of coupling, (n_ell, n_table_angles)."""
        if kind == "00":
            return self._d_00
        if kind == "02":
            return self._d_20
        return self._d_22

    def _terms(self, measure: Array, kind: str) -> tuple[_Term, _Term]:
        """Split Xi into a term at the table's own angles and a term at their opposites."""
        no_signs = np.ones(self._lmax + 1)
        parities = (-1.0) ** np.arange(self._lmax + 1)
        opposite_measure = measure[::-1]
        if kind in ("00", "02"):
            north = slice(self.count // 2)
            return _Term(measure[north], no_signs), _Term(opposite_measure[north], parities)
        if kind == "++":
            return _Term(measure / 2, no_signs), _Term(opposite_measure / 2, parities)
        return _Term(measure / 2, no_signs), _Term(-opposite_measure / 2, parities)

    def _band_sums(self, vectors: Array, terms: Sequence[_Term], edges: Array, kind: str) -> Array:
        """Sum v_l s_l d_l(theta) over each band, from (n_vectors, n_ell) to (n_terms, n_bands, n_vectors, n_angles).

        Most of the time goes into reading the table, so all the terms share one reading.
        """
        table = self._table(kind)
        signed_vectors = np.concatenate([vectors * term.signs[: vectors.shape[1]] for term in terms])
        sums = np.empty((len(terms), len(edges) - 1, len(vectors), table.shape[1]))
        for band, (start, stop) in enumerate(pairwise(edges.tolist())):
            # Each vector is scaled to order 1, because its values may be outside the range of single precision.
            in_band = signed_vectors[:, start:stop]
            scale = np.abs(in_band).max(axis=1, keepdims=True).clip(min=_SMALLEST_SCALE)
            scaled_sums = (in_band / scale).astype(table.dtype) @ table[start:stop]
            by_term = len(terms), len(vectors), -1
            np.multiply(scaled_sums.reshape(by_term), scale.reshape(by_term), out=sums[:, band])
        return sums
