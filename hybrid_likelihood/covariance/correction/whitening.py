"""Coordinates in which a covariance of band powers is the identity, and changes of it made in those."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ...arrays import Array, submatrix
from ...spectra.layout import Layout
from ...subnormals import add_floor_in_place
from ..propagation import scaled


@dataclass(frozen=True, eq=False)
class Whitening:
    """V = L L^T with the rows sorted by multipole, so that a change at high l leaves low l alone.

    Whitened vectors are laid out as (n, nbands, nspectra). A band that a spectrum lacks has a place there too.
    """

    layout: Layout
    order: Array
    root: Array

    @classmethod
    def of(cls, covariance: Array, layout: Layout) -> "Whitening":
        order = layout.table[layout.table >= 0]
        ordered = covariance[np.ix_(order, order)].T
        return cls(layout, order, scipy.linalg.cholesky(ordered, lower=True, overwrite_a=True))

    @cached_property
    def present(self) -> Array:
        """Which places have a band, (nbands, nspectra)."""
        return np.asarray(self.layout.table >= 0)

    def _unsorted(self, rows: Array) -> Array:
        return np.asarray(rows[..., np.argsort(self.order)])

    def _solve(self, columns: Array, trans: str = "N") -> Array:
        return np.asarray(scipy.linalg.solve_triangular(self.root, columns, trans, lower=True, check_finite=False))

    def whiten(self, vectors: Array, padding: Array | None = None) -> Array:
        """L^-1 x for the rows x of (n, size), with `padding` or zero in the places that have no band."""
        out = np.zeros((len(vectors), *self.present.shape)) if padding is None else padding.copy()
        out[:, self.present] = self._solve(vectors[:, self.order].T).T
        return out

    def colour(self, white: Array) -> Array:
        """L v, the inverse of `whiten`."""
        return self._unsorted(white[:, self.present] @ self.root.T)

    def coefficients(self, white: Array) -> Array:
        """L^-T v: the combinations of bands that are these whitened directions."""
        return self._unsorted(self._solve(white[:, self.present].T, "T").T)

    def covariance(self) -> Array:
        """V."""
        rows = self.root[np.argsort(self.order)]
        return np.asarray(rows @ rows.T)

    def towards(self, other: "Whitening") -> Array:
        """T = L' L^-1, which takes V to the other's covariance."""
        out = np.empty(self.root.shape)
        out[np.ix_(self.order, self.order)] = self._solve(other.root.T, "T").T
        return out

    def corrected(self, delta: Array, least: float) -> "Whitening":
        """That of L (I + Delta) L^T, for Delta over all places. No direction keeps under `least` of its variance."""
        matrix = np.array(submatrix(delta, np.flatnonzero(self.present)).T, order="F")
        diagonal = np.diag_indices(len(matrix))
        matrix[diagonal] += 1 - least
        if lapack.dpotrf(matrix, lower=True, clean=False)[1]:
            values, vectors = scipy.linalg.eigh(matrix, subset_by_value=(-np.inf, 0), check_finite=False)
            matrix -= vectors * values @ vectors.T
        matrix[diagonal] += least
        factor = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        return replace(self, root=blas.dtrmm(1.0, self.root, factor, lower=True, overwrite_b=True))


def matching(old: Array, new: Array, layout: Layout) -> Array:
    """T with T old T^T = new, which carries the terms of a covariance along with it."""
    return Whitening.of(old, layout).towards(Whitening.of(new, layout))


def rescale_covariance_terms(parts: Array, total: Array, layout: Layout, dtype: Any) -> Array:
    """T V T^T for the signal, signal-noise and noise terms of a covariance, with the T of `matching`.

    They sum to `total` exactly, whatever the precision of the products.
    """
    if len(parts) == 1:
        return total[None].copy()
    before, after = Whitening.of(parts.sum(axis=0), layout), Whitening.of(total, layout)
    order, sigma = before.order, np.sqrt(total.diagonal())[before.order]
    old, new = (scaled(one.root.T, np.ones(len(order)), 1 / sigma, dtype).T for one in (before, after))
    del before, after
    add_floor_in_place(old)
    solve, times = blas.get_blas_funcs(("trsm", "trmm"), dtype=dtype)
    change, out, back = (
        solve(1.0, old, new, side=1, lower=True, overwrite_b=True),
        np.empty_like(parts),
        order.argsort(),
    )
    for k in (0, 2):
        values = scaled(parts[k][np.ix_(order, order)], 1 / sigma, 1 / sigma, dtype).T
        for side in (0, 1):
            values = times(1.0, change, values, side=side, lower=True, trans_a=side, overwrite_b=True)
        out[k] = scaled(values + values.T, sigma / 2, sigma, np.float64)[np.ix_(back, back)]
    np.subtract(total, out[0] + out[2], out=out[1])
    return out
