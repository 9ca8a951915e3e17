"""A filter: the linear map from a sky map to the a_lm whose cross-spectra an estimator takes.

The statistics and their covariance know an estimator only through its filters.

Dense matrices act on *columns*: a_lm in the real basis of `sphere.alm`, with the shape ((lmax + 1)^2, nrows,
n_columns). Columns that are zero above some multipole may stop there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel.tiles import in_strips
from ..sphere import alm as harmonic
from ..subnormals import flush_to_zero
from .weighted import WeightedTransform


@dataclass(frozen=True, eq=False)
class Filter:
    """u = Z a: a weighted transform to the pseudo-a_lm a, and then any matrix Z.

    Without Z it is a pseudo-C_l weight. With the Z that makes u = Y^T C^-1 x it is the QML's filter (Efstathiou 2004,
    equation 24b). Maps that have the same filter object share its work.

    Attributes
    ----------
    transform
        The map from a sky map to a.
    matrix : ((lmax + 1)^2 nrows, (transform.lmax + 1)^2 nrows) array, optional
        Z, in the real basis. Along both axes, the row of a_lm (T, E or B) varies fastest.
    """

    transform: WeightedTransform
    matrix: Array | None = None

    @property
    def is_inverse_covariance(self) -> bool:
        """Whether the filter weights a map by its inverse covariance, as the QML's does."""
        return self.matrix is not None

    @property
    def lmax(self) -> int:
        """The highest multipole of u."""
        if self.matrix is None:
            return self.transform.lmax
        n_modes = len(self.matrix) // len(self.transform.stokes)
        return isqrt(n_modes) - 1

    def apply(self, values: Array, dtype: Any = float) -> Array:
        """Filter a map (nrows, npix) to give u, (nrows, nalm). The transform has the precision of `dtype`."""
        pseudo_alm = self.transform.apply(values, dtype)
        return np.asarray(self.finish(pseudo_alm[None])[0])

    def finish(self, alm: Array) -> Array:
        """Apply Z to a stack of pseudo-a_lm, (n, nrows, nalm), to give a stack of u."""
        if self.matrix is None:
            return alm
        return np.array([_times_matrix(self.matrix, pseudo_alm) for pseudo_alm in alm])

    def adjoint(self, u: Array, dtype: Any = float) -> Array:
        """Apply the transpose of `apply`, from a_lm (nrows, nalm) to a map (nrows, npix) of the type `dtype`."""
        alm = u if self.matrix is None else _times_matrix(self.matrix.T, u)
        return self.transform.adjoint(alm, dtype)

    def basis_lmax(self, lmax: int) -> int:
        """Return the highest multipole of the pseudo-a_lm on which u up to `lmax` depends."""
        return lmax if self.matrix is None else self.transform.lmax

    def columns(self, start: int, stop: int, dtype: Any) -> Array:
        """Return the columns of Z^T for the modes of u from `start` up to `stop` in the real basis.

        Returns
        -------
        (n_pseudo_modes, nrows, nrows (stop - start)) array
            The columns for the first row of u, then those for its second row, and so on.
        """
        nrows = len(self.transform.stokes)
        if self.matrix is None:
            return unit_columns(start, stop, nrows, dtype)
        # The axes are the mode of u, the row of u, the mode of a and the row of a.
        block = self.matrix[start * nrows : stop * nrows].reshape(stop - start, nrows, -1, nrows)
        transposed = np.ascontiguousarray(block.transpose(2, 3, 1, 0), dtype)
        return transposed.reshape(len(transposed), nrows, -1)

    def of_columns(self, vectors: Array, lmax: int) -> Array:
        """Apply Z to columns of pseudo-a_lm, to give columns of u up to `lmax`: ((lmax + 1)^2, nrows, n_columns)."""
        n_modes = (lmax + 1) ** 2
        if self.matrix is None:
            return vectors[:n_modes]
        _, nrows, n_columns = vectors.shape
        n_pseudo_modes = self.matrix.shape[1] // nrows
        flat_vectors = vectors[:n_pseudo_modes].reshape(-1, n_columns)
        product = self.matrix[: n_modes * nrows] @ flat_vectors
        return np.asarray(product.reshape(n_modes, nrows, n_columns))


def _times_matrix(matrix: Array, alm: Array) -> Array:
    """Multiply complex a_lm, (nrows, nalm), by a matrix that is laid out as `Filter.matrix` is."""
    vector = harmonic.to_real(alm).T.ravel().astype(matrix.dtype)
    product = matrix @ vector
    return harmonic.from_real(product.reshape(-1, len(alm)).T)


def apply_all(filters: Sequence[Filter], maps: Sequence[Array], dtype: Any = float) -> list[Array]:
    """Pass each map through its filter. An array that comes again with the same filter is transformed only once."""
    jobs = list(zip(filters, maps, strict=True))
    filtered_maps: list[Array] = []
    for map_filter, values in jobs:
        is_same_job = [other_filter is map_filter and other_values is values for other_filter, other_values in jobs]
        first_place = is_same_job.index(True)
        if first_place < len(filtered_maps):
            filtered_maps.append(filtered_maps[first_place])
        else:
            filtered_maps.append(map_filter.apply(values, dtype))
    return filtered_maps


def unit_columns(start: int, stop: int, nrows: int, dtype: Any) -> Array:
    """Return the unit vectors of the modes from `start` up to `stop` in the real basis, for each row of a_lm.

    Returns
    -------
    (n_modes, nrows, nrows (stop - start)) array
        The columns for the first row, then those for the second, and so on. They end with the last mode's multipole.
    """
    lmax = isqrt(stop - 1)
    n_modes = (lmax + 1) ** 2
    columns = np.zeros((n_modes, nrows, nrows, stop - start), dtype)
    for row in range(nrows):
        columns[start:stop, row, row] = np.eye(stop - start)
    return columns.reshape(n_modes, nrows, -1)


def flush_matrix(out: Array, nrows: int, dtype: Any) -> None:
    """Round a filter's matrix Z to the precision `dtype`, and set its negligible entries to zero.

    Z is `out`, and is changed in place because it may fill much of the memory. T, E and B differ in size, so each row
    of Z is judged separately on each of the `nrows` rows of a_lm.
    """

    def flush(strip: slice) -> None:
        for row in range(nrows):
            out[strip, row::nrows] = flush_to_zero(out[strip, row::nrows], dtype, axis=1)

    in_strips(flush, out.shape)
