"""Coordinates in which a covariance of band powers is the identity, and changes of it that are made in those."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ..arrays import Array
from ..spectra.layout import Layout
from ..subnormals import add_floor_in_place
from .propagation import scaled


@dataclass(frozen=True, eq=False)
class Whitening:
    """V = L L^T, where L is triangular in the order of the multipoles. So a change at high l leaves low l alone.

    The methods act on the last axis of arrays (count, n_rows), whose rows are in the layout's order.

    Attributes
    ----------
    layout
    order : (n_rows,) integer array
        The layout's rows, sorted by multipole.
    root : (n_rows, n_rows) array
        L, in that order.
    """

    layout: Layout
    order: Array
    root: Array

    @classmethod
    def of(cls, covariance: Array, layout: Layout) -> "Whitening":
        order = layout.rows_by_multipole
        ordered = covariance[np.ix_(order, order)].T
        return cls(layout, order, scipy.linalg.cholesky(ordered, lower=True, overwrite_a=True))

    def _unsorted(self, vectors: Array) -> Array:
        return np.asarray(vectors[:, np.argsort(self.order)])

    def _solve(self, columns: Array, trans: str = "N") -> Array:
        return np.asarray(scipy.linalg.solve_triangular(self.root, columns, trans, lower=True, check_finite=False))

    def whiten(self, band_powers: Array) -> Array:
        """L^-1 x."""
        return self._unsorted(self._solve(band_powers[:, self.order].T).T)

    def colour(self, whitened: Array) -> Array:
        """L v, the inverse of `whiten`."""
        return self._unsorted(whitened[:, self.order] @ self.root.T)

    def coefficients(self, directions: Array) -> Array:
        """L^-T v: the combinations of band powers that are these whitened directions."""
        return self._unsorted(self._solve(directions[:, self.order].T, "T").T)

    def directions(self, coefficients: Array) -> Array:
        """L^T a, the inverse of `coefficients`."""
        return self._unsorted(coefficients[:, self.order] @ self.root)

    def variances(self) -> Array:
        """The diagonal of V."""
        return np.asarray(np.einsum("ik,ik->i", self.root, self.root)[np.argsort(self.order)])

    def difference_variances(self, first: Array, second: Array) -> Array:
        """The variances of the differences between some rows, (n,), and as many others."""
        places = np.argsort(self.order)
        columns = self.root.T
        differences = columns.take(places[first], axis=1) - columns.take(places[second], axis=1)
        return np.asarray(np.einsum("ki,ki->i", differences, differences))

    def covariance(self) -> Array:
        """V."""
        rows = self.root[np.argsort(self.order)]
        return np.asarray(rows @ rows.T)

    def towards(self, other: "Whitening") -> Array:
        """T = L' L^-1, which takes V to the other's covariance T V T^T."""
        transform = np.empty(self.root.shape)
        transform[np.ix_(self.order, self.order)] = self._solve(other.root.T, "T").T
        return transform

    def corrected(self, delta: Array, least_kept: float) -> "Whitening":
        """The whitening of L (1 + Delta) L^T. No direction keeps under the share `least_kept` of its variance."""
        matrix = delta[np.ix_(self.order, self.order)].T
        diagonal = np.diag_indices(len(matrix))
        matrix[diagonal] += 1 - least_kept
        _, failed_order = lapack.dpotrf(matrix, lower=True, clean=False)
        if failed_order:
            values, vectors = scipy.linalg.eigh(matrix, subset_by_value=(-np.inf, 0), check_finite=False)
            matrix -= vectors * values @ vectors.T
        matrix[diagonal] += least_kept
        factor = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        return replace(self, root=blas.dtrmm(1.0, self.root, factor, lower=True, overwrite_b=True))


def matching(old: Array, new: Array, layout: Layout) -> Array:
    """T with T old T^T = new, which carries the terms of a covariance along with it."""
    return Whitening.of(old, layout).towards(Whitening.of(new, layout))


def rescale_covariance_terms(parts: Array, total: Array, layout: Layout, dtype: Any) -> Array:
    """Compute T V T^T for the signal, signal-noise and noise terms of a covariance, with the T of `matching`.

    The results, (3, n_rows, n_rows), sum to `total` exactly, whatever the precision `dtype` of the products.
    """
    if len(parts) == 1:
        return total[None].copy()
    order = layout.rows_by_multipole
    sigma = np.sqrt(total.diagonal())[order]

    def scaled_root(covariance: Array) -> Array:
        return scaled(Whitening.of(covariance, layout).root.T, np.ones(len(order)), 1 / sigma, dtype).T

    old_root = scaled_root(parts.sum(axis=0))
    add_floor_in_place(old_root)
    solve, multiply = blas.get_blas_funcs(("trsm", "trmm"), dtype=dtype)
    transform = solve(1.0, old_root, scaled_root(total), side=1, lower=True, overwrite_b=True)

    rescaled = np.empty_like(parts)
    unsorted = np.ix_(order.argsort(), order.argsort())
    for part in (0, 2):
        values = scaled(parts[part][np.ix_(order, order)], 1 / sigma, 1 / sigma, dtype).T
        for side in (0, 1):
            values = multiply(1.0, transform, values, side=side, lower=True, trans_a=side, overwrite_b=True)
        rescaled[part] = scaled(values + values.T, sigma / 2, sigma, np.float64)[unsorted]
    np.subtract(total, rescaled[0] + rescaled[2], out=rescaled[1])
    return rescaled
