"""Band-power windows: the linear map from a theory to the expected estimate."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Array, columns_of


@dataclass(frozen=True, eq=False)
class Windows:
    """W, of shape (rows, nspectra, lmax + 1), with its last two axes flattened into columns.

    A multipole that is solved for singly feeds its own row alone, so most columns of an unbinned
    estimate are unit vectors. Only the others are held as a matrix; the rest are zero.
    """

    nspectra: int
    lmax: int
    unit_rows: Array
    unit_columns: Array
    dense_columns: Array
    dense: Array  # (rows, len(dense_columns))

    @classmethod
    def from_matrix(cls, matrix: Array) -> "Windows":
        """From the full array (rows, nspectra, lmax + 1)."""
        flat, none = matrix.reshape(len(matrix), -1), np.zeros(0, int)
        used = np.flatnonzero(flat.any(axis=0))
        return cls(matrix.shape[1], matrix.shape[2] - 1, none, none, used, columns_of(flat, used))

    def apply(self, spectra: Array) -> Array:
        """W C for theory spectra of shape (nspectra, lmax + 1)."""
        flat = spectra.ravel()
        out = self.dense @ flat[self.dense_columns]
        out[self.unit_rows] += flat[self.unit_columns]
        return np.asarray(out)

    def transposed(self, vector: Array) -> Array:
        """W^T v, as (nspectra, lmax + 1)."""
        out = np.zeros(self.nspectra * (self.lmax + 1))
        out[self.dense_columns] = vector @ self.dense
        out[self.unit_columns] += vector[self.unit_rows]
        return out.reshape(self.nspectra, -1)

    def matrix(self) -> Array:
        """The full array (rows, nspectra, lmax + 1)."""
        out = np.zeros((len(self.dense), self.nspectra * (self.lmax + 1)))
        out[:, self.dense_columns] = self.dense
        out[self.unit_rows, self.unit_columns] = 1
        return out.reshape(len(out), self.nspectra, -1)

    def rearranged(self, rows: Array, spectra: Array | None = None) -> "Windows":
        """Some of the rows, in any order; and with `spectra`, the theory's spectra in that order."""
        place = np.full(len(self.dense), -1)
        place[rows] = np.arange(len(rows))
        kept, length = place[self.unit_rows] >= 0, self.lmax + 1
        moved = np.arange(self.nspectra) if spectra is None else np.argsort(spectra)
        unit, dense = (moved[c // length] * length + c % length for c in (self.unit_columns[kept], self.dense_columns))
        order = np.argsort(dense)
        return Windows(
            self.nspectra, self.lmax, place[self.unit_rows][kept], unit, dense[order], self.dense[rows][:, order]
        )


@dataclass(frozen=True, eq=False)
class JointWindows:
    """W of several pairs of channels. A pair sees its own spectra alone, so W is block-diagonal."""

    blocks: tuple[Windows, ...]

    @property
    def lmax(self) -> int:
        return self.blocks[0].lmax

    def apply(self, spectra: Array) -> Array:
        """W C for the theory spectra of every pair, (nspectra, lmax + 1)."""
        own = np.split(spectra, np.cumsum([block.nspectra for block in self.blocks])[:-1])
        return np.concatenate([block.apply(values) for block, values in zip(self.blocks, own, strict=True)])

    def matrix(self) -> Array:
        """The full array (rows, nspectra, lmax + 1), which is mostly zeros."""
        flat = scipy.linalg.block_diag(*(block.matrix().reshape(len(block.dense), -1) for block in self.blocks))
        return np.asarray(flat.reshape(len(flat), -1, self.lmax + 1))
