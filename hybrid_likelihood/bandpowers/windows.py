"""Band-power windows W: the linear map from a theory's C_l to the expected band powers."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Array, take_columns

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of one pair of channels, such that <C_b> = sum_sl W_bsl C_sl over spectra s and multipoles l.

    W is held as a matrix whose column for the spectrum s and the multipole l is s (lmax + 1) + l. A multipole that
    is solved for singly feeds only its own row, so most columns of an unbinned estimate hold a single 1. Only the
    other columns are stored in full. A column that is in neither list is zero.

    Attributes
    ----------
    nspectra, lmax : int
        The theory that W takes has the shape (nspectra, lmax + 1).
    unit_rows, unit_columns : (n_units,) arrays of int
        Where W has a 1 that is alone in its column.
    dense_columns : (n_dense,) array of int
        The numbers of the columns that are stored in full, in rising order.
    dense : (n_rows, n_dense) array
        The values in those columns.
    """

    nspectra: int
    lmax: int
    unit_rows: Array
    unit_columns: Array
    dense_columns: Array
    dense: Array

    @classmethod
    def from_matrix(cls, matrix: Array) -> "Windows":
        """The windows with this full array, of the shape (n_rows, nspectra, lmax + 1)."""
        nrows, nspectra, length = matrix.shape
        flat = matrix.reshape(nrows, -1)
        nonzero_columns = np.flatnonzero(flat.any(axis=0))
        no_units = np.zeros(0, int)
        return cls(nspectra, length - 1, no_units, no_units, nonzero_columns, take_columns(flat, nonzero_columns))

    @classmethod
    def with_unit_columns(cls, matrix: Array) -> "Windows":
        """`from_matrix`, with any column that holds a single 1 stored as such."""
        nrows, nspectra, length = matrix.shape
        flat = matrix.reshape(nrows, -1)
        counts = np.count_nonzero(flat, axis=0)
        is_unit = (counts == 1) & (np.abs(flat.sum(axis=0) - 1) < _ROUNDING)
        unit_columns = np.flatnonzero(is_unit)
        dense_columns = np.flatnonzero((counts > 0) & ~is_unit)
        unit_rows = flat[:, unit_columns].argmax(axis=0)
        return cls(nspectra, length - 1, unit_rows, unit_columns, dense_columns, flat[:, dense_columns])

    def apply(self, spectra: Array) -> Array:
        """W C: the band powers (n_rows,) that a theory of the shape (nspectra, lmax + 1) gives."""
        flat = spectra.ravel()
        band_powers = self.dense @ flat[self.dense_columns]
        band_powers[self.unit_rows] += flat[self.unit_columns]
        return np.asarray(band_powers)

    def transposed(self, vector: Array) -> Array:
        """W^T v, with the shape (nspectra, lmax + 1), for a vector v of the shape (n_rows,)."""
        flat = np.zeros(self.nspectra * (self.lmax + 1))
        flat[self.dense_columns] = vector @ self.dense
        flat[self.unit_columns] += vector[self.unit_rows]
        return flat.reshape(self.nspectra, -1)

    def matrix(self) -> Array:
        """W as a full array, of the shape (n_rows, nspectra, lmax + 1)."""
        nrows = len(self.dense)
        flat = np.zeros((nrows, self.nspectra * (self.lmax + 1)))
        flat[:, self.dense_columns] = self.dense
        flat[self.unit_rows, self.unit_columns] = 1
        return flat.reshape(nrows, self.nspectra, -1)

    def rearranged(self, rows: Array, spectra: Array | None = None) -> "Windows":
        """The windows whose full array is `matrix()[rows][:, spectra]`.

        `rows` may leave rows out. `spectra` reorders all the spectra, and by default leaves them as they are.
        """
        new_row = np.full(len(self.dense), -1)  # by the old row, and -1 for one that is left out
        new_row[rows] = np.arange(len(rows))
        new_spectrum = np.arange(self.nspectra) if spectra is None else np.argsort(spectra)

        def new_columns(old_columns: Array) -> Array:
            spectrum, ell = np.divmod(old_columns, self.lmax + 1)
            return np.asarray(new_spectrum[spectrum] * (self.lmax + 1) + ell)

        unit_rows = new_row[self.unit_rows]
        is_kept = unit_rows >= 0
        dense_columns = new_columns(self.dense_columns)
        rising = np.argsort(dense_columns)
        return Windows(
            nspectra=self.nspectra,
            lmax=self.lmax,
            unit_rows=unit_rows[is_kept],
            unit_columns=new_columns(self.unit_columns[is_kept]),
            dense_columns=dense_columns[rising],
            dense=self.dense[rows][:, rising],
        )


@dataclass(frozen=True, eq=False)
class JointWindows:
    """The windows of several pairs of channels. A pair responds only to its own spectra, so W has a block for each."""

    blocks: tuple[Windows, ...]

    @property
    def lmax(self) -> int:
        return self.blocks[0].lmax

    def apply(self, spectra: Array) -> Array:
        """W C: the band powers (n_rows,) that the spectra of all the pairs give, of the shape (nspectra, lmax + 1)."""
        ends = np.cumsum([block.nspectra for block in self.blocks])
        spectra_by_pair = np.split(spectra, ends[:-1])
        return np.concatenate([block.apply(cl) for block, cl in zip(self.blocks, spectra_by_pair, strict=True)])

    def matrix(self) -> Array:
        """W as a full array, of the shape (n_rows, nspectra, lmax + 1). It is mostly zeros."""
        flat_blocks = [block.matrix().reshape(len(block.dense), -1) for block in self.blocks]
        flat = scipy.linalg.block_diag(*flat_blocks)
        return np.asarray(flat.reshape(len(flat), -1, self.lmax + 1))
