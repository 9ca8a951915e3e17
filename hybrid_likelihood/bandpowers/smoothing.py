"""The matrix R of the regularised estimate (Efstathiou 2004, equation 13)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..spectra.layout import Layout
from ..spectra.theory import dl_factor


def smoothing_matrix(ell: Array, width: float) -> Array:
    """R for one spectrum. It acts on C_l, and averages D_l with the weights exp(-|l - l'| / width).

    Parameters
    ----------
    ell : (n_bands,) array
        The centres of the bands.
    width : float
        In multipoles.

    Returns
    -------
    (n_bands, n_bands) array
        R, which leaves a flat D_l unchanged.
    """
    weights = np.exp(-np.abs(ell[:, None] - ell) / width)
    weights /= weights.sum(axis=1, keepdims=True)
    to_dl = dl_factor(ell)
    return np.asarray(weights * to_dl / to_dl[:, None])


@dataclass(frozen=True, eq=False)
class Smoothing:
    """R for all the rows of an estimate. It mixes no two spectra, so it is held as one block for each."""

    layout: Layout
    blocks: dict[str, Array]

    @classmethod
    def of(cls, layout: Layout, width: float) -> "Smoothing":
        return cls(layout, {name: smoothing_matrix(layout.bands_of(name).centres, width) for name in layout.held})

    def apply(self, values: Array) -> Array:
        """R x, for an array x of the shape (n_rows, ...)."""
        parts = [np.tensordot(block, values[self.layout.rows[name]], axes=1) for name, block in self.blocks.items()]
        return np.concatenate(parts)

    def of_covariance(self, covariance: Array) -> Array:
        """R V R^T, for a symmetric matrix V of the shape (n_rows, n_rows)."""
        return self.apply(self.apply(covariance).T)
