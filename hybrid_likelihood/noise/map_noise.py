"""The noise covariance N of one map: its level, its product with a map, and random draws of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..content import value_key
from ..sphere import alm as harmonic
from ..sphere.grid import multiply
from ..sphere.pixels.grids import PixelGrid
from ..sphere.stokes import Stokes
from .forms import ColouredNoise, Noise


@dataclass(frozen=True, eq=False)
class ColouredSource:
    """One coloured part from each field of a map, so that one transform serves them all. A field may have none."""

    stokes: Stokes
    parts: tuple[ColouredNoise | None, ...]

    def spectrum(self, lmax: int) -> Array:
        """N_l where the pattern is 1, as (lmax + 1, nrows)."""
        spectrum = np.zeros((lmax + 1, len(self.stokes)))
        for part, (_, rows) in zip(self.parts, self.stokes.spins, strict=True):
            if part is not None:
                spectrum[:, rows] = resized(part.spectrum, lmax + 1).T
        return spectrum

    def matrices(self, lmax: int) -> Array:
        """`spectrum` as diagonal matrices, (lmax + 1, nrows, nrows)."""
        return np.asarray(self.spectrum(lmax)[:, :, None] * np.eye(len(self.stokes)))

    @property
    def patterns(self) -> tuple[Array | float, ...]:
        """Each field's factor on the variance: a map, or 1."""
        return tuple(1.0 if part is None or part.pattern is None else part.pattern for part in self.parts)

    @property
    def envelopes(self) -> tuple[Array | None, ...]:
        """Each field's factor on the amplitude, or None where that is 1."""
        return tuple(None if part is None else part.envelope for part in self.parts)

    @property
    def is_even(self) -> bool:
        """Whether the noise is the same all over the sky."""
        return all(part is None or part.pattern is None for part in self.parts)

    def times_envelopes(self, maps: Array) -> Array:
        """Maps (..., nrows, npix) times each field's envelope."""
        if self.is_even:
            return maps
        factors = [1.0 if envelope is None else envelope for envelope in self.envelopes]
        return multiply(maps, self.stokes, factors, out=np.empty_like(maps))


def _random_signs(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Independent values of 1 and -1."""
    count = shape[0] * shape[1]
    random_bytes = np.frombuffer(rng.bytes(count // 8 + 1), np.uint8)
    bits = np.unpackbits(random_bytes, count=count).view(np.int8)
    return np.asarray(2 * bits - 1).reshape(shape)


@dataclass(frozen=True, eq=False)
class MapNoise:
    """N = the white noise + the coloured parts + a dense matrix. Maps have the shape (nrows, npix).

    Attributes
    ----------
    fields, masks
        The noise and the mask of each of `stokes.spins`.
    lmax
        The last multipole of the coloured parts.
    dense : (nrows npix, nrows npix) array, optional
        A further covariance between all the map's values, one row of the map after another.
    """

    grid: PixelGrid
    stokes: Stokes
    fields: tuple[Noise, ...]
    masks: tuple[Array, ...]
    lmax: int
    dense: Array | None = None

    @cached_property
    def coloured(self) -> tuple[ColouredSource, ...]:
        by_field = [field.coloured for field in self.fields]
        return tuple(ColouredSource(self.stokes, parts) for parts in zip_longest(*by_field))

    @property
    def has_white(self) -> bool:
        return any(field.has_white for field in self.fields)

    @property
    def is_zero(self) -> bool:
        return not self.has_white and not self.coloured and self.dense is None

    @property
    def anisotropy(self) -> Array | None:
        """(QQ - UU) / 2 and QU in each pixel, (2, npix), if the map has Q and U and their white noise differs."""
        return self.fields[-1].anisotropy

    @cached_property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for two maps with the same noise covariance."""
        return self.grid, self.stokes, tuple(field.key for field in self.fields), value_key(self.dense)

    @cached_property
    def white(self) -> "MapNoise":
        """The part that is independent between pixels."""
        return replace(self, fields=tuple(field.white for field in self.fields), dense=None)

    @cached_property
    def correlated(self) -> "MapNoise":
        """All but `white`."""
        return replace(self, fields=tuple(Noise(coloured=field.coloured) for field in self.fields))

    def spectrum(self, lmax: int) -> Array:
        """N_l of all the coloured parts where their patterns are 1, as (lmax + 1, nrows)."""
        total = np.zeros((lmax + 1, len(self.stokes)))
        for source in self.coloured:
            total += source.spectrum(lmax)
        return total

    def even_spectrum(self, field: int, lmax: int) -> Array:
        """N_l of the coloured parts of one field that have no pattern, as (lmax + 1, rows of the field)."""
        _, rows = self.stokes.spins[field]
        total = np.zeros((lmax + 1, rows.stop - rows.start))
        for part in self.fields[field].coloured:
            if part.pattern is None:
                total += resized(part.spectrum, lmax + 1).T
        return total

    def pixel_variance(self, field: int) -> Array | float:
        """The variance of one field in each pixel, from the white and the dense parts."""
        variance = self.fields[field].variance
        if self.dense is None:
            return variance
        _, rows = self.stokes.spins[field]
        diagonal = np.diag(self.dense).reshape(len(self.stokes), -1)
        return np.asarray(variance + diagonal[rows].mean(axis=0))

    def uneven_variance(self, field: int, ell: int) -> Array | float:
        """One field's white variance, plus that of white noise as strong as its uneven coloured parts are at `ell`."""
        variance = self.fields[field].variance
        for part in self.fields[field].coloured:
            if part.pattern is not None:
                level = resized(part.spectrum, ell + 1)[:, ell].mean()
                variance = variance + part.pattern * np.float32(level / self.grid.area)
        return variance

    def _mean_outside_masks(self, maps: Sequence[Array | float]) -> Array:
        """The mean of one map for each field over the pixels that are kept, for each row: (nrows,)."""
        means = np.empty(len(self.stokes))
        for values, mask, (_, rows) in zip(maps, self.masks, self.stokes.spins, strict=True):
            is_even = isinstance(values, float)
            means[rows] = values if is_even else self.grid.mean(values * (mask > 0)) / self.grid.sky_fraction(mask)
        return means

    @cached_property
    def _mean_variance(self) -> Array:
        return self._mean_outside_masks([self.pixel_variance(field) for field in range(len(self.fields))])

    @cached_property
    def _mean_patterns(self) -> list[Array]:
        return [self._mean_outside_masks(source.patterns) for source in self.coloured]

    def level(self, lmax: int) -> Array:
        """The mean noise spectrum N_l outside the mask, as (lmax + 1, nrows)."""
        total = np.tile(self._mean_variance * self.grid.area, (lmax + 1, 1))
        for source, mean_pattern in zip(self.coloured, self._mean_patterns, strict=True):
            total += mean_pattern * source.spectrum(lmax)
        return total

    def _harmonic_means(self, maps: Sequence[Array | float]) -> Array:
        """`_mean_outside_masks`, for the harmonic mean."""
        inverses = [safe_ratio(np.ones(1), np.atleast_1d(values)) for values in maps]
        means = self._mean_outside_masks([float(values[0]) if values.size == 1 else values for values in inverses])
        return safe_ratio(np.ones(1), means)

    def typical_level(self, lmax: int) -> Array:
        """`level` at the mean hit count. Unlike the mean, it is not set by shallow pixels, which get little weight."""
        variances = self._harmonic_means([self.pixel_variance(field) for field in range(len(self.fields))])
        total = np.tile(variances * self.grid.area, (lmax + 1, 1))
        for source in self.coloured:
            total += self._harmonic_means(source.patterns) * source.spectrum(lmax)
        return total

    def apply_in_pixels(self, maps: Array) -> Array:
        """The white and dense parts of N times maps (..., nrows, npix), in the maps' precision."""
        variances = [field.variance for field in self.fields]
        product = multiply(maps, self.stokes, variances, self.anisotropy, np.empty(maps.shape, maps.dtype))
        if self.grid.density is not None:
            product /= self.grid.density
        if self.dense is not None:
            product += (maps.reshape(-1, len(self.dense)) @ self.dense).reshape(maps.shape)
        return product

    def apply(self, values: Array) -> Array:
        """N x for one map x, in the map's precision."""
        product = self.apply_in_pixels(values)
        for source in self.coloured:
            alm = self.grid.to_alm(source.times_envelopes(values), self.stokes, self.lmax, values.dtype)
            alm = harmonic.scale(alm, source.spectrum(self.lmax).T)
            product += source.times_envelopes(self.grid.to_maps(alm, self.stokes, values.dtype))
        return product

    def times_white_rms(self, unit_noise: Array, dtype: Any = float) -> Array:
        """A map of unit variance, given the white noise's covariance in each pixel."""
        roots = [field.white_root for field in self.fields]
        _, anisotropy = roots[-1]
        out = np.empty(unit_noise.shape, dtype)
        multiply(unit_noise, self.stokes, [rms for rms, _ in roots], anisotropy, out)
        if self.grid.density is not None:
            out /= np.sqrt(self.grid.density)
        return out

    def draw_coloured(self, rng: np.random.Generator, lmin: int, lmax: int, dtype: Any = float) -> Array:
        """A Gaussian realisation of the coloured parts' multipoles from `lmin` to `lmax`."""
        total = np.zeros((len(self.stokes), self.grid.npix), dtype)
        for source in self.coloured:
            rms = np.sqrt(source.spectrum(lmax).T)
            rms[:, :lmin] = 0
            alm = harmonic.scale(harmonic.draw_unit(len(self.stokes), lmax, rng), rms)
            total += source.times_envelopes(self.grid.to_maps(alm, self.stokes, dtype))
        return total

    @cached_property
    def _dense_root(self) -> Array:
        assert self.dense is not None
        eigenvalues, eigenvectors = np.linalg.eigh(self.dense)
        return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))

    def draw(self, rng: np.random.Generator, dtype: Any = float, *, signs: bool = False) -> Array:
        """A Gaussian realisation. With `signs`, the white part has the same covariance from quicker random signs."""
        shape = len(self.stokes), self.grid.npix
        if self.has_white:
            unit_noise = _random_signs(shape, rng) if signs else rng.standard_normal(shape, np.float32)
            total = self.times_white_rms(unit_noise, dtype)
        else:
            total = np.zeros(shape, dtype)
        if self.coloured:
            total += self.draw_coloured(rng, 0, self.lmax, dtype)
        if self.dense is not None:
            total += (self._dense_root @ rng.standard_normal(total.size)).reshape(shape)
        return total
