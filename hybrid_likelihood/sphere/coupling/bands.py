"""Xi(l, l') of equation 10 summed over bands, without the matrix itself.

Xi is an integral over the weights' correlation function of two Wigner functions, one of l and one of l'. So the sum
over a band can be taken first. Gauss-Legendre quadrature makes the integral exact.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import threads
from .matrices import wigner_d

_INDICES = {"00": (0, 0), "02": (2, 0), "++": (2, 2), "--": (2, 2)}
_SYMMETRIC = ("00", "02")  # whose tables cover one hemisphere


class AngleIntegrals:
    """For rows, columns and spectra up to these multipoles. A `kind` is as in `xi_matrix`."""

    def __init__(self, lmax_row: int, lmax_column: int, lmax_spectrum: int, dtype: Any = float) -> None:
        self._rows, self._columns, self._dtype = lmax_row + 1, lmax_column + 1, dtype
        self.count = (lmax_row + lmax_column + lmax_spectrum) // 4 * 2 + 2
        self._theta, self._tables = ducc0.misc.GL_thetas(self.count), dict[tuple[int, int], Array]()
        self._weights = ducc0.misc.GL_weights(self.count, 1) / (4 * np.pi)

    def _table(self, kind: str) -> Array:
        if (indices := _INDICES[kind]) not in self._tables:
            cosines = np.cos(self._theta[: self.count // 2] if kind in _SYMMETRIC else self._theta)
            self._tables[indices] = wigner_d(*indices, cosines, max(self._rows, self._columns) - 1, self._dtype)
        return self._tables[indices]

    def measure(self, spectrum: Array) -> Array:
        """The correlation function of the weights, times the quadrature's own."""
        alm = (spectrum * np.sqrt((2 * np.arange(len(spectrum)) + 1) / (4 * np.pi)))[None].astype(complex)
        orders = {"mval": np.zeros(1, np.uint64), "mstart": np.zeros(1, np.uint64)}
        values = ducc0.sht.alm2leg(alm=alm, lmax=len(spectrum) - 1, theta=self._theta, nthreads=threads(), **orders)
        return np.asarray(self._weights * values[0, :, 0].real)

    def _parts(self, measure: Array, kind: str) -> Iterator[tuple[Array, Array]]:
        """Each measure with its sign for every l. At the opposite angle, d^l_mn is (-1)^l d^l_m-n."""
        signs, half = np.ones(max(self._rows, self._columns)), self.count // 2
        turned = signs * (-1) ** np.arange(len(signs))
        if kind in _SYMMETRIC:
            yield from ((measure[:half], signs), (measure[::-1][:half], turned))
        else:
            yield from ((measure / 2, signs), (measure[::-1] / (2 if kind == "++" else -2), turned))

    def _summed(self, vectors: Array, edges: Array, kind: str) -> Array:
        """sum_l v_l d_l over each band, (bands, vectors, angles)."""
        table = self._table(kind)
        out = np.empty((len(edges) - 1, len(vectors), table.shape[1]))
        for own, (start, stop) in zip(out, pairwise(edges.tolist()), strict=True):
            scale = np.abs(vectors[:, start:stop]).max(axis=1, keepdims=True).clip(1e-300)
            np.multiply((vectors[:, start:stop] / scale).astype(table.dtype) @ table[start:stop], scale, out=own)
        return out

    def times(self, measure: Array, kind: str, vector: Array) -> Array:
        """Xi v."""
        table, out = self._table(kind), np.zeros(self._rows)
        for own, signs in self._parts(measure, kind):
            values = own * ((vector * signs[: self._columns]) @ table[: self._columns])
            out += signs[: self._rows] * (table[: self._rows] @ values)
        return out

    def rows(self, measure: Array, kind: str, alphas: Array, edges: Array) -> Array:
        """sum_l alpha_l Xi(l, l') over each band, for each alpha: (bands, alphas, l')."""
        table, out = self._table(kind), np.zeros(((len(edges) - 1) * len(alphas), self._columns))
        for own, signs in self._parts(measure, kind):
            left = self._summed(alphas * signs[: alphas.shape[1]], edges, kind) * own
            out += left.reshape(-1, len(own)) @ table[: self._columns].T * signs[: self._columns]
        return out.reshape(-1, len(alphas), self._columns)

    def between(self, measure: Array, kind: str, vectors: tuple[Array, Array], edges: tuple[Array, Array]) -> Array:
        """The sum over k of alpha_k(l) Xi(l, l') beta_k(l'), and over the bands of l and of l'."""
        out = np.zeros([len(own) - 1 for own in edges])
        for own, signs in self._parts(measure, kind):
            left, right = (self._summed(v * signs[: v.shape[1]], e, kind) for v, e in zip(vectors, edges, strict=True))
            left *= own
            out += left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        return out
