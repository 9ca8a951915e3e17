"""The QML's filter in a basis that lives on the patch, so that it costs modes and not multipoles."""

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
    """One field's data d: its pseudo-a_lm up to `lmax`, summed at some `nyquist_points`."""

    spin: int
    lmax: int
    numbers: Array  # of the points
    strip_lmax: int
    rings: Array  # of the `strip`
    weight: Array  # Omega w on it

    @cached_property
    def points(self) -> Grid:
        return nyquist_points(self.lmax).subset(self.numbers)

    @cached_property
    def strip(self) -> Grid:
        return strip(self.strip_lmax, self.rings)

    def coupled(self, alm: Array, lmax: int) -> Array:
        """K of equation 5a, which is its own transpose."""
        out = np.empty((*alm.shape[:2], harmonic.size(lmax)), complex)
        for own, result in zip(alm, out, strict=True):  # one at a time, so that the maps stay in the cache
            maps = self.strip.synthesis(own, self.spin)
            self.strip.adjoint(np.multiply(maps, self.weight, out=maps), self.spin, lmax, result)
        return out


def _solved(root: Array, data: Array) -> Array:
    """R^T R d for each row of the data. R is lower triangular and in C order."""
    if len(data) == 1:
        return np.asarray(strmv(root.T, strmv(root.T, data[0], trans=1))[None], float)
    return np.asarray(strmm(1.0, root.T, strmm(1.0, root.T, data.T, trans_a=1)).T, float)


@dataclass(frozen=True, eq=False, kw_only=True)
class PatchFilter(Filter):
    """u = b K^T Y^T C^-1 d, for each field by itself."""

    bases: tuple[PatchBasis, ...]
    roots: tuple[Array, ...]  # R, with R^T R = C^-1; single precision holds it, though not C^-1
    beam: Array  # (nrows, l), as far as u goes

    @property
    def lmax(self) -> int:
        return self.beam.shape[1] - 1

    def _through(self, alm: Array, field: int) -> Array:
        """Y^T C^-1 Y on a stack of one field's pseudo-a_lm."""
        own = self.bases[field]
        data = own.points.synthesis(alm, own.spin)
        return own.points.adjoint(
            _solved(self.roots[field], data.reshape(len(alm), -1)).reshape(data.shape), own.spin, own.lmax
        )

    def finish(self, alm: Array) -> Array:
        spins = enumerate(self.transform.stokes.spins)
        parts = [self.bases[f].coupled(self._through(alm[:, rows], f), self.lmax) for f, (_, rows) in spins]
        return harmonic.scale(np.concatenate(parts, axis=1), self.beam)

    def adjoint(self, u: Array, dtype: Any = float) -> Array:
        alm, spins = harmonic.scale(u, self.beam)[None], enumerate(self.transform.stokes.spins)
        parts = [self._through(self.bases[f].coupled(alm[:, rows], self.transform.lmax), f) for f, (_, rows) in spins]
        return self.transform.adjoint(np.concatenate(parts, axis=1)[0], dtype)
