"""The covariance B of the low-l pseudo-a_lm of two maps (equation 19, with noise), applied to columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..content import content_key
from ..noise.map_noise import MapNoise
from ..sphere import alm as harmonic
from ..sphere.coupling.multiplier import Multiplier
from ..sphere.pixels.products import PixelProducts, variance_on
from ..sphere.stokes import Stokes, StokesPair
from ..subnormals import flushed
from .edges import TAIL_LMAX, edge_variance
from .projector import Projector, add_product, dot_columns


@dataclass(eq=False)
class PseudoCovariance:
    """One part of B between two projectors: an isotropic source, and the pixel noise of any map that both read.

    The source enters as K S K^T up to the projectors' `sky_lmax`, and above that as white noise at their edges.
    """

    left: Projector
    right: Projector
    spectra: Array  # S, (l, nrows of the left, nrows of the right)
    noisy: MapNoise | None
    products: PixelProducts
    enveloped: tuple["PseudoCovariance", ...] = ()  # further sources, between projectors that include their envelopes

    def without_tail(self) -> "PseudoCovariance":
        """With no isotropic source above `sky_lmax`."""
        enveloped = tuple(source.without_tail() for source in self.enveloped)
        if not self._tail.any() and enveloped == self.enveloped:
            return self
        return replace(self, spectra=self.spectra[: self.left.sky_lmax + 1], enveloped=enveloped)

    @cached_property
    def _tail(self) -> Array:
        tail = self.spectra.copy()
        tail[: self.left.sky_lmax + 1] = 0
        return tail

    @property
    def _on_one_grid(self) -> bool:
        return self.left.transform.grid == self.right.transform.grid

    @cached_property
    def _shared(self) -> Stokes | None:
        """White noise joins only the fields that both sides have."""
        return StokesPair(self.left.transform.stokes, self.right.transform.stokes).shared

    def _variances(self, shared: Stokes, spin: int, rows: slice) -> tuple[list[Array], list[Array]]:
        """The a_lm of each white variance that a field has, and of each anisotropy: the tail's, and the noise's."""
        left, right, lmax = self.left.transform, self.right.transform, self.left.lmax + self.right.lmax
        field, scalars, anisotropies = -1 if spin else 0, [], []
        weights = left.weight_maps[field], right.weight_maps[field]
        tail = self._tail[: TAIL_LMAX[shared.name] + 1, shared.rows_in(left.stokes), shared.rows_in(right.stokes)]
        autos = tail.diagonal(0, 1, 2)[:, rows]
        if autos.any():
            scalars.append(harmonic.resize(edge_variance(weights, autos.mean(axis=1), 0, lmax, self.products)[0], lmax))
        if spin and (autos[:, 0] != autos[:, 1]).any():
            anisotropies.append(edge_variance(weights, (autos[:, 1] - autos[:, 0]) / 2, 4, lmax, self.products))
        if self.noisy is not None and (noise := self.noisy.fields[field]).has_white:
            grid, area = self.noisy.grid, self.noisy.grid.area
            scalars.append(area * self.products.alm_with_variance(weights, variance_on(grid, noise.variance), lmax))
            if noise.anisotropy is not None:
                anisotropies.append(area * self.products.anisotropy_alm(weights, noise.anisotropy, grid, lmax))
        return scalars, anisotropies

    @cached_property
    def _white(self) -> Multiplier | None:
        """K of the variance maps."""
        if (stokes := self._shared) is None:
            return None
        by_field = [self._variances(stokes, *field) for field in stokes.spins]
        scalars = [np.sum(terms, axis=0) if terms else None for terms, _ in by_field]
        anisotropy = np.sum(by_field[-1][1], axis=0) if by_field[-1][1] else None
        if all(s is None for s in scalars):
            return None
        return Multiplier(stokes, scalars, self.left.lmax, self.right.lmax, anisotropy, self.left.dtype)

    @cached_property
    def _dense(self) -> Array | None:
        """The dense pixel noise, carried to the pseudo-a_lm."""
        if self.noisy is None or self.noisy.dense is None:
            return None
        shape = (-1, len(self.noisy.stokes), self.noisy.grid.npix)
        half = self.right.analyse(self.noisy.dense.reshape(shape))
        return self.left.analyse(half.reshape(shape))

    def _uncleaned(
        self, vectors: Array, transpose: bool = False, lmax: int | None = None, rings: dict[Any, Array] | None = None
    ) -> Array:
        """The white and dense parts times columns, before any mode is removed."""
        target, source = (self.right, self.left) if transpose else (self.left, self.right)
        lmax, ours, theirs = target.lmax if lmax is None else lmax, target.transform.stokes, source.transform.stokes
        if self._white is not None and ours == theirs:
            out = self._white.apply(vectors, transpose=transpose, lmax=lmax, rings=rings)
        else:
            out = np.zeros(((lmax + 1) ** 2, len(ours), vectors.shape[2]), self.left.dtype)
            if (white := self._white) is not None:
                own = vectors[:, white.stokes.rows_in(theirs)]
                out[:, white.stokes.rows_in(ours)] = white.apply(own, transpose=transpose, lmax=lmax)
        if self._dense is not None:
            matrix = self._dense.reshape(-1, self._dense.shape[-1])
            flat = vectors.reshape(-1, vectors.shape[-1])
            matrix = (matrix.T if transpose else matrix)[: out[..., 0].size, : len(flat)]
            out += (matrix @ flat).reshape(out.shape)
        return out

    def _template_columns(self, of_left: bool) -> tuple[Array, Array]:
        """The covariance of one projector's overlaps with F, with the other's pseudo-a_lm and with its overlaps."""
        source, target = (self.left, self.right) if of_left else (self.right, self.left)
        stokes, grid, lowest = target.transform.stokes, target.transform.grid, source.transform.lowest
        maps = np.zeros((len(source.transform.templates), len(stokes), grid.npix))
        if len(maps) and self._tail.any():
            modes = harmonic.resize(source.transform.modes[lowest:], len(self._tail) - 1)
            maps += grid.to_maps(harmonic.mix(modes, self._tail.swapaxes(1, 2) if of_left else self._tail), stokes)
        if len(maps) and self.noisy is not None and self._on_one_grid:
            maps += self.noisy.apply_in_pixels(source.weighted_templates())
        columns = target.analyse(maps)
        if lowest:
            units = np.zeros((lowest, len(source.transform.stokes), lowest))
            units[:, 0] = np.eye(lowest)
            columns = np.concatenate([self._uncleaned(units, of_left), columns], axis=2)
        return columns, np.tensordot(target.weighted_templates(), maps, ((1, 2), (1, 2)))

    @cached_property
    def _cleaning(self) -> Callable[[Array, Array], Array]:
        """Adds to `_uncleaned` the low-rank change from the removal of the modes on both sides."""
        left, right, down, across = self.left, self.right, self.left.transform.lowest, self.right.transform.lowest
        to_left, overlaps = self._template_columns(of_left=False)
        symmetric = left is right and np.array_equal(self._tail, self._tail.swapaxes(1, 2))
        to_right = to_left if symmetric else self._template_columns(of_left=True)[0]
        variance = np.zeros((len(left.transform.modes), len(right.transform.modes)))
        variance[:, :across] = to_right[:across, 0].T
        variance[:down] = to_left[:down, 0]
        variance[down:, across:] = overlaps
        columns = np.concatenate([left.fit, flushed(to_left, left.dtype, axis=0)], axis=2)
        to_right = flushed(to_right, left.dtype, axis=0)

        def change(out: Array, vectors: Array) -> Array:
            amplitudes = dot_columns(right.fit, vectors)
            fitted = variance @ amplitudes - dot_columns(to_right, vectors)
            return add_product(out, columns, np.r_[fitted, -amplitudes].astype(columns.dtype))

        return change

    @cached_property
    def _by_mode(self) -> Array | None:
        """S for each of the sky's modes up to `sky_lmax`."""
        lmax = self.left.sky_lmax
        low = np.zeros((lmax + 1, *self.spectra.shape[1:]), self.left.dtype)
        low[: len(self.spectra)] = flushed(self.spectra[: lmax + 1], self.left.dtype, axis=0)
        return low[harmonic.real_degrees(lmax)] if low.any() else None

    def apply(self, columns: "Columns", lmax: int | None = None) -> Array | None:
        """B v up to `lmax`, or None if B is zero."""
        total = None
        for source in self.enveloped:
            part = source.apply(Columns(source.right, columns.values), lmax)
            if part is not None:
                total = part if total is None else np.add(total, part, out=total)
        if self._white is not None or self._dense is not None:
            white = self._cleaning(self._uncleaned(columns.values, lmax=lmax, rings=columns.rings), columns.values)
            total = white if total is None else np.add(total, white, out=total)
        if self._by_mode is not None:
            coloured, rings = columns.coloured(self._by_mode, content_key(self.spectra))
            isotropic = self.left.from_sky(coloured, lmax, rings)
            total = isotropic if total is None else np.add(total, isotropic, out=total)
        return total


class Columns:
    """Vectors v of a projector's pseudo-a_lm, with the steps of B v that do not depend on the other projector."""

    def __init__(self, projector: Projector, values: Array) -> None:
        self.projector, self.values = projector, values
        self.rings: dict[Any, Array] = {}
        self._sky: Array | None = None
        self._coloured: dict[str, tuple[Array, dict[Any, Array]]] = {}

    @property
    def sky(self) -> Array:
        """K^T v. In Python 3.11 a `cached_property` would make threads take turns, even on different columns."""
        if self._sky is None:
            self._sky = self.projector.to_sky(self.values)
        return self._sky

    def coloured(self, spectra: Array, key: str) -> tuple[Array, dict[Any, Array]]:
        """S K^T v, and its Fourier modes on the rings."""
        if key not in self._coloured:
            self._coloured[key] = spectra * self.sky if spectra[0].size == 1 else spectra @ self.sky, {}
        return self._coloured[key]

    def forget(self) -> None:
        """Free what was kept for other projectors."""
        self.rings.clear()
        self._coloured.clear()
