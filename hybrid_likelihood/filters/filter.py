"""A filter: all that the statistics and their covariance know of an estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel.tiles import in_strips
from ..sphere import alm as harmonic
from ..subnormals import flushed
from .weighted import WeightedTransform


def unit_columns(start: int, stop: int, nrows: int, dtype: Any) -> Array:
    """The unit vectors of these entries of the real basis, one row of a_lm after another, to the end of their l."""
    length = (isqrt(stop - 1) + 1) ** 2
    out = np.zeros((length, nrows, nrows, stop - start), dtype)
    for x in range(nrows):
        out[start:stop, x, x] = np.eye(stop - start)
    return out.reshape(length, nrows, -1)


def flush_matrix(matrix: Array, nrows: int, dtype: Any) -> None:
    """Round a filter's matrix Z to the precision `dtype`, in place, and set its negligible entries to zero.

    T, E and B differ in size, so each row of Z is judged separately on each of the `nrows` rows of a_lm.
    """

    def flush(strip: slice) -> None:
        for row in range(nrows):
            matrix[strip, row::nrows] = flushed(matrix[strip, row::nrows], dtype, axis=1)

    in_strips(flush, matrix.shape)


@dataclass(frozen=True, eq=False)
class Filter:
    """u = Z a: a weighted transform, and then any matrix Z on its pseudo-a_lm a.

    Without Z it is a PCL weight, and with Z = Y^T C^-1 the QML. Maps that have one filter share its work.
    """

    transform: WeightedTransform
    matrix: Array | None = None  # Z, in the real basis with the row of a_lm varying fastest

    @property
    def lmax(self) -> int:
        """Of u."""
        return self.transform.lmax if self.matrix is None else isqrt(len(self.matrix) // len(self.transform.stokes)) - 1

    def _times(self, matrix: Array, alm: Array) -> Array:
        vector = harmonic.to_real(alm).T.ravel().astype(matrix.dtype)
        return harmonic.from_real((matrix @ vector).reshape(-1, len(alm)).T)

    def apply(self, values: Array, dtype: Any = float) -> Array:
        """u, (nrows, nalm), of a map (nrows, npix)."""
        return np.asarray(self.finish(self.transform.apply(values, dtype)[None])[0])

    def finish(self, alm: Array) -> Array:
        """u for a stack of pseudo-a_lm."""
        return alm if self.matrix is None else np.array([self._times(self.matrix, one) for one in alm])

    def adjoint(self, u: Array, dtype: Any = float) -> Array:
        """The transpose of `apply`."""
        return self.transform.adjoint(u if self.matrix is None else self._times(self.matrix.T, u), dtype)

    def basis_lmax(self, lmax: int) -> int:
        """The highest pseudo-a_lm on which u up to `lmax` depends."""
        return lmax if self.matrix is None else self.transform.lmax

    def columns(self, start: int, stop: int, dtype: Any) -> Array:
        """Z^T for these entries of u, as ((basis lmax + 1)^2, nrows, nrows (stop - start))."""
        nrows = len(self.transform.stokes)
        if self.matrix is None:
            return unit_columns(start, stop, nrows, dtype)
        rows = self.matrix[start * nrows : stop * nrows].reshape(stop - start, nrows, -1, nrows)
        return np.ascontiguousarray(rows.transpose(2, 3, 1, 0), dtype).reshape(rows.shape[2], nrows, -1)

    def of_columns(self, vectors: Array, lmax: int) -> Array:
        """u up to `lmax` for columns of pseudo-a_lm, ((lmax + 1)^2, nrows, ncolumns)."""
        length = (lmax + 1) ** 2
        if self.matrix is None:
            return vectors[:length]
        rows = self.matrix[: length * vectors.shape[1]]
        flat = vectors[: rows.shape[1] // vectors.shape[1]].reshape(-1, vectors.shape[-1])
        return np.asarray((rows @ flat).reshape(length, *vectors.shape[1:]))


def apply_all(filters: Sequence[Filter], maps: Sequence[Array], dtype: Any = float) -> list[Array]:
    """u of each map through its own filter. One array through one filter is transformed once."""
    done: dict[tuple[Filter, int], Array] = {}
    for one, values in zip(filters, maps, strict=True):
        if (one, id(values)) not in done:
            done[one, id(values)] = one.apply(values, dtype)
    return [done[one, id(values)] for one, values in zip(filters, maps, strict=True)]
