"""The QML's filter for a patch of sky, in a basis whose size follows the patch's area and not the whole sphere's.

The pseudo-a_lm of a patch have far fewer independent modes than coefficients. So the QML takes as its data the map of
those pseudo-a_lm at a set of points on the patch, which are just dense enough to hold them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.blas import strmm, strmv

from ..arrays import Array
from ..sphere import alm as harmonic
from ..sphere.grid import Grid
from ..sphere.pixels.points import nyquist_points, strip
from .filter import Filter


@dataclass(frozen=True, eq=False)
class PatchBasis:
    """The data d = Y a of one field: its pseudo-a_lm a, summed at some points on the patch.

    Attributes
    ----------
    spin
        The field's spin, 0 or 2.
    lmax
        The highest multipole of the pseudo-a_lm.
    numbers : (n_points,) integer array
        Which of `nyquist_points(lmax)` are used.
    strip_lmax, rings
        The arguments of `strip`, for the quadrature rings on which the weight is applied.
    weight : (strip.npix,) array
        Omega w on those rings.
    """

    spin: int
    lmax: int
    numbers: Array
    strip_lmax: int
    rings: Array
    weight: Array

    @cached_property
    def points(self) -> Grid:
        """The points at which the data are taken."""
        return nyquist_points(self.lmax).subset(self.numbers)

    @cached_property
    def strip(self) -> Grid:
        """The quadrature rings that cover the patch."""
        return strip(self.strip_lmax, self.rings)

    def coupled(self, alm: Array, lmax: int) -> Array:
        """Multiply a stack of a_lm, (n, 1 or 2, nalm), by the weight, and return the products' a_lm up to `lmax`.

        This is the matrix K of Efstathiou 2004, equation 5a, which is its own transpose.
        """
        coupled_alm = np.empty((*alm.shape[:2], harmonic.size(lmax)), complex)
        for number, field_alm in enumerate(alm):  # one at a time, so that the maps stay in the processor's cache
            maps = self.strip.synthesis(field_alm, self.spin)
            maps *= self.weight
            self.strip.adjoint(maps, self.spin, lmax, out=coupled_alm[number])
        return coupled_alm


@dataclass(frozen=True, eq=False, kw_only=True)
class PatchFilter(Filter):
    """u = b K^T Y^T C^-1 d, where d = Y a are the data of a `PatchBasis` and C is their covariance.

    Each field is filtered by itself.

    Attributes
    ----------
    bases
        The basis of each field.
    roots : tuple of (n_data, n_data) float32 arrays
        For each field, the lower triangular R with R^T R = C^-1, in C order. Single precision holds R well enough,
        though it would not hold C^-1.
    beam : (nrows, lmax + 1) array
        The transfer function b_l, up to the last multipole of u.
    """

    bases: tuple[PatchBasis, ...]
    roots: tuple[Array, ...]
    beam: Array

    @property
    def is_inverse_covariance(self) -> bool:
        return True

    @property
    def lmax(self) -> int:
        return self.beam.shape[1] - 1

    def finish(self, alm: Array) -> Array:
        by_field = []
        for field, (_, rows) in enumerate(self.transform.stokes.spins):
            weighted_alm = self._inverse_covariance_weighted(alm[:, rows], field)
            by_field.append(self.bases[field].coupled(weighted_alm, self.lmax))
        return harmonic.scale(np.concatenate(by_field, axis=1), self.beam)

    def adjoint(self, u: Array, dtype: Any = float) -> Array:
        beamed_alm = harmonic.scale(u, self.beam)[None]
        by_field = []
        for field, (_, rows) in enumerate(self.transform.stokes.spins):
            coupled_alm = self.bases[field].coupled(beamed_alm[:, rows], self.transform.lmax)
            by_field.append(self._inverse_covariance_weighted(coupled_alm, field))
        (alm,) = np.concatenate(by_field, axis=1)
        return self.transform.adjoint(alm, dtype)

    def _inverse_covariance_weighted(self, alm: Array, field: int) -> Array:
        """Apply Y^T C^-1 Y to a stack of one field's pseudo-a_lm, (n, 1 or 2, nalm)."""
        basis = self.bases[field]
        data = basis.points.synthesis(alm, basis.spin)
        weighted_data = _times_inverse_covariance(self.roots[field], data.reshape(len(alm), -1))
        return basis.points.adjoint(weighted_data.reshape(data.shape), basis.spin, basis.lmax)


def _times_inverse_covariance(root: Array, data: Array) -> Array:
    """Compute R^T R d for each row d of `data`, (n, n_data), and return it in double precision."""
    upper = root.T  # R^T, in the Fortran order that BLAS takes without a copy
    if len(data) == 1:
        whitened = strmv(upper, data[0], trans=1)
        return np.asarray(strmv(upper, whitened)[None], float)
    whitened = strmm(1.0, upper, data.T, trans_a=1)
    return np.asarray(strmm(1.0, upper, whitened).T, float)
