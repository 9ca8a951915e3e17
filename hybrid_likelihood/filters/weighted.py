"""The weighted transform: the pseudo-a_lm of a map, cleared of its monopole, dipole and templates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sphere import alm as harmonic
from ..sphere.grid import ByField, multiply
from ..sphere.pixels.grids import PixelGrid, pseudo_alm
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from ..sphere.stokes import Stokes

LOWEST_MODES = 4  # the monopole and the three dipoles
_CACHED = 2**15  # values worked on at a time, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class WeightedTransform:
    """(Y^T - f Gamma^-1 F^T) Omega w: equation 3, less the weighted fit of the maps F."""

    grid: PixelGrid
    stokes: Stokes
    lmax: int
    weights: tuple[Array, ...]  # w, for each field
    templates: Array  # the user's part of F, (ntemplates, nrows, npix)
    modes: Array  # f: the pseudo-a_lm of the monopole and dipoles, then of the templates; to lmax or beyond
    inverse_gram: Array  # Gamma^-1, where Gamma = F^T Omega w F
    subtracted: Array | None = None  # f, if that is not `modes`: see `after`
    weight_alm: Array | None = (
        None  # of T's weight, one multipole further than `modes`, whose first four follow from it
    )

    @classmethod
    def build(
        cls,
        grid: PixelGrid,
        stokes: Stokes,
        weights: tuple[Array, ...],
        templates: Array,
        lmax: int,
        modes_lmax: int,
        products: PixelProducts,
    ) -> "WeightedTransform":
        """The transform through these weights, with f known up to `modes_lmax`."""
        lowest = LOWEST_MODES if "t" in stokes.harmonics else 0
        modes = np.zeros((lowest + len(templates), len(stokes), harmonic.size(modes_lmax)), complex)
        gram, weight_alm = np.zeros((len(modes), len(modes))), None
        for k, template in enumerate(templates, lowest):
            modes[k] = pseudo_alm(template, grid, stokes, weights, modes_lmax)
            gram[k, lowest:] = np.tensordot(templates, multiply(template, stokes, weights) * grid.areas, 2)
        if lowest:
            weight_alm = products.alm([PixelMap(grid, weights[0])], modes_lmax + 1)
            harmonic.times_lowest_modes(weight_alm, modes_lmax, modes[:lowest, 0])
            gram[:, :lowest] = harmonic.to_real(modes[:, 0], 1)
            gram[:lowest] = gram[:, :lowest].T.copy()
        norm = np.sqrt(np.diag(gram))
        if len(gram) and (not norm.all() or np.linalg.eigvalsh(gram / np.outer(norm, norm))[0] < 1e-12):
            raise InputError(
                "templates: outside the mask, a template is zero or is a sum of the others, the monopole and the "
                "dipole. Remove it, or keep more of the sky."
            )
        return cls(grid, stokes, lmax, weights, templates, modes, np.linalg.inv(gram), weight_alm=weight_alm)

    def after(self, envelopes: Sequence[Array | None], products: PixelProducts) -> "WeightedTransform":
        """The transform of a map that is first multiplied by an envelope for each field."""
        weights = tuple(w if g is None else w * g for w, g in zip(self.weights, envelopes, strict=True))
        built = WeightedTransform.build(
            self.grid, self.stokes, weights, self.templates, self.lmax, harmonic.lmax_of(self.modes), products
        )
        return replace(built, inverse_gram=self.inverse_gram, subtracted=self.modes)

    @cached_property
    def weight_maps(self) -> tuple[PixelMap, ...]:
        """Each field's weight, with its grid."""
        return tuple(PixelMap(self.grid, weight) for weight in self.weights)

    def subtracted_modes(self, lmax: int) -> Array:
        """f, up to a multipole."""
        return harmonic.resize(self.modes if self.subtracted is None else self.subtracted, lmax)

    @property
    def lowest(self) -> int:
        """The number of monopole and dipole modes."""
        return len(self.modes) - len(self.templates)

    @cached_property
    def _own_modes(self) -> Array:
        return self.subtracted_modes(self.lmax)

    @property
    def _rows(self) -> slice:
        """Those in which f is not zero."""
        return slice(None if len(self.templates) else 1)

    def trimmed(self) -> "WeightedTransform":
        """With no more of f than `apply` needs."""
        weight_alm = None if self.weight_alm is None else harmonic.resize(self.weight_alm, self.lmax + 1)
        return replace(self, modes=self._own_modes, weight_alm=weight_alm)

    @property
    def _factors(self) -> ByField:
        return [self.grid.with_density(weight) for weight in self.weights]

    def _weighted(self, values: Array) -> Array:
        weighted = multiply(values, self.stokes, self.weights)
        return weighted if self.grid.density is None else np.multiply(weighted, self.grid.density, out=weighted)

    def apply(self, values: Array, dtype: Any = float) -> Array:
        """From (nrows, npix) to (nrows, nalm), in the precision of `dtype`. Masked pixels must be finite."""
        return self._fitted(values, dtype)[0]

    def _fitted(self, values: Array, dtype: Any) -> tuple[Array, Array]:
        """The pseudo-a_lm, and the amplitudes of the user's templates."""
        alm, amplitudes = self.grid.to_alm(values, self.stokes, self.lmax, dtype, self._factors), np.zeros(0)
        if len(self.modes):
            own = np.tensordot(self.templates, self._weighted(values), 2) if len(self.templates) else ()
            overlaps = np.r_[harmonic.to_real(alm[0], 1)[: self.lowest], own]
            amplitudes = self.inverse_gram @ overlaps
            modes = self._own_modes[:, self._rows].view(float).reshape(len(self.modes), -1)
            flat = alm[self._rows].view(dtype).reshape(-1)
            for start in range(0, flat.size, _CACHED):
                flat[start : start + _CACHED] -= amplitudes @ modes[:, start : start + _CACHED]
        alm *= self.grid.area
        return alm, amplitudes[self.lowest :] * self.grid.area

    def adjoint(self, alm: Array, dtype: Any = float) -> Array:
        """The transpose of `apply`."""
        return self._unfitted(alm, 0, dtype)

    def _unfitted(self, alm: Array, overlaps: Array | float, dtype: Any) -> Array:
        """The transpose of `_fitted`, with minus these coefficients on the amplitudes."""
        alm = alm * self.grid.area
        seen = harmonic.inner(self._own_modes[:, self._rows], alm[None, self._rows])[:, 0]
        amplitudes = self.inverse_gram @ (seen + overlaps * self.grid.area)
        if self.lowest:
            alm[0, [0, 1, self.lmax + 1]] -= harmonic.from_real(amplitudes[: self.lowest])
        values = self.grid.to_maps(alm, self.stokes, dtype, self._factors)
        if len(self.templates):
            values -= self._weighted(np.tensordot(amplitudes[self.lowest :], self.templates, 1))
        return values
