"""Fields, and the maps that hold them: x = Y b a + n on the pixels that a mask keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..galaxies.counts import Counts
from ..galaxies.self_pairs import SelfPairs
from ..processing.filtering import Filtering, MapStream
from ..spectra.tracers import Tracer
from ..sphere import alm as harmonic
from ..sphere.grid import multiply
from ..sphere.pixels.grids import PixelGrid, healpix
from ..sphere.pixels.resample import degrade, upgrade
from ..sphere.pixels.window import pixel_window
from ..sphere.stokes import Stokes


@dataclass(frozen=True, eq=False)
class Noise:
    """A field's noise, for the CMB in uK^2: a white part, plus an isotropic field times any envelope.

    Where pixels differ in size, a variance is that of a pixel of the grid's nominal area at the same depth.
    """

    variance: Array | float = 0.0  # of each pixel; (QQ + UU) / 2 for spin 2
    anisotropy: Array | None = None  # ((QQ - UU) / 2, QU) in each pixel
    spectrum: Array | None = None  # N_l with no beam, (1 or 2, lmax + 1)
    pattern: Array | None = None  # the square of that field's envelope; none if it is even

    @cached_property
    def envelope(self) -> Array | None:
        return None if self.pattern is None or self.spectrum is None else np.sqrt(self.pattern)

    @cached_property
    def has_white(self) -> bool:
        return bool(np.any(self.variance))

    @cached_property
    def white_root(self) -> tuple[Array | float, Array | None]:
        """The symmetric square root of each pixel's covariance, as a variance and an anisotropy."""
        if self.anisotropy is None:
            return np.sqrt(self.variance), None
        size = np.hypot(*self.anisotropy)
        mean = (np.sqrt(self.variance + size) + np.sqrt(np.maximum(self.variance - size, 0))) / 2
        return mean, self.anisotropy / (2 * np.where(mean > 0, mean, 1))


def variance_by_hits(level: float, hits: Array | None) -> Array | float:
    """The variance of each pixel, for hits with a mean of 1. Unobserved ones, which are masked, get the mean."""
    if hits is None:
        return level
    return np.asarray(np.float32(level) / (hits if hits.all() else np.where(hits > 0, hits, np.float32(1))))


def _signs(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Random values of 1 and -1."""
    count = shape[0] * shape[1]
    bits = np.unpackbits(np.frombuffer(rng.bytes(count // 8 + 1), np.uint8), count=count).view(np.int8)
    return np.asarray(2 * bits - 1).reshape(shape)


@dataclass(frozen=True, eq=False)
class Field:
    """One observed field: T (spin 0), or Q and U (spin 2)."""

    mask: Array  # float32 in [0, 1]
    transfer: Array  # b_l, the beam times the pixel window; the field holds no signal past its end
    noise: Noise


@dataclass(frozen=True, eq=False)
class ObservedMap:
    """The fields that were observed together, one for each of `stokes.spins`. Its noise is independent of others'.

    Its values have the shape (nrows, npix), and its a_lm (nrows, nalm).
    """

    channel: int
    stokes: Stokes
    grid: PixelGrid
    fields: tuple[Field, ...]
    templates: Array  # (ntemplates, nrows, npix), to be projected out
    noise_covariance: Array | None = None  # a further, dense part: (nrows npix, nrows npix), one row after another
    fine_nside: int | None = None  # if the pixels are averages of finer ones: a grid that resolves them
    filtering: Filtering | None = None
    noise_simulations: MapStream | None = None  # which take the place of the fields' noise in means and covariances
    is_noise_measured: bool = False  # in the stored maps, and so after any filter
    tracer: Tracer = Tracer()  # noqa: RUF009  (it is frozen)
    counts: Counts | None = None  # if the stored map holds counts, of which the field is the overdensity
    self_pairs: SelfPairs | None = None  # if the noise of the stored map is known from its objects

    @property
    def nside(self) -> int:
        return self.grid.nside

    @property
    def signal_lmax(self) -> int:
        return len(self.fields[0].transfer) - 1

    @property
    def masks(self) -> tuple[Array, ...]:
        return tuple(field.mask for field in self.fields)

    @property
    def projection(self) -> tuple[Stokes, int]:
        """The same for maps from which the same modes are removed."""
        return self.stokes, id(self.templates) if len(self.templates) else 0

    def blank(self) -> Array:
        """The stored map of no signal and no noise."""
        zeros = np.zeros((len(self.stokes), self.grid.npix), np.float32)
        return zeros if self.counts is None else self.counts.of(zeros)

    @property
    def has_white_noise(self) -> bool:
        return any(field.noise.has_white for field in self.fields)

    @property
    def has_noise_spectrum(self) -> bool:
        return any(field.noise.spectrum is not None for field in self.fields)

    @property
    def envelopes(self) -> tuple[Array | None, ...]:
        """Of each field's coloured noise; none if all are even."""
        envelopes = tuple(field.noise.envelope for field in self.fields)
        return envelopes if any(one is not None for one in envelopes) else ()

    def enveloped(self, values: Array) -> Array:
        """Maps times the envelopes."""
        factors = [1.0 if one is None else one for one in self.envelopes]
        return multiply(values, self.stokes, factors, out=np.empty_like(values)) if factors else values

    @property
    def has_noise(self) -> bool:
        return self.has_white_noise or self.has_noise_spectrum or self.noise_covariance is not None

    def with_noise(self, noises: list[Noise], covariance: Array | None = None) -> "ObservedMap":
        """The map with other noise in each field."""
        fields = tuple(replace(field, noise=noise) for field, noise in zip(self.fields, noises, strict=True))
        return replace(self, fields=fields, noise_covariance=covariance)

    def up_to(self, lmax: int) -> "ObservedMap":
        """The map with its transfer functions and noise spectra cut to `lmax`, or filled with zeros."""

        def fitted(field: Field) -> Field:
            spectrum = None if field.noise.spectrum is None else resized(field.noise.spectrum, lmax + 1)
            return Field(field.mask, resized(field.transfer, lmax + 1), replace(field.noise, spectrum=spectrum))

        return self if lmax == self.signal_lmax else replace(self, fields=tuple(map(fitted, self.fields)))

    def _by_row(self) -> list[Field]:
        return [self.fields[self.stokes.field_of(x)] for x in range(len(self.stokes))]

    def transfer(self, lmax: int) -> Array:
        """b_l as (lmax + 1, nrows)."""
        return np.array([resized(field.transfer, lmax + 1) for field in self._by_row()]).T

    def passed(self, lmax: int) -> Array:
        """The share of the amplitude that any filter leaves, (lmax + 1, nrows)."""
        if self.filtering is None:
            return np.ones((lmax + 1, len(self.stokes)))
        return self.filtering.passed.take(np.arange(lmax + 1), axis=0, mode="clip")

    def noise_spectrum(self, lmax: int) -> Array:
        """N_l of the coloured noise where its envelope is 1, as (lmax + 1, nrows)."""
        out = np.zeros((lmax + 1, len(self.stokes)))
        for field, (_, rows) in zip(self.fields, self.stokes.spins, strict=True):
            if field.noise.spectrum is not None:
                out[:, rows] = resized(field.noise.spectrum, lmax + 1).T
        return out

    def pixel_variance(self, field: int) -> Array | float:
        """The variance of each pixel from the white and dense parts of the noise."""
        variance = self.fields[field].noise.variance
        if self.noise_covariance is None:
            return variance
        diagonal = np.diag(self.noise_covariance).reshape(len(self.stokes), -1)
        return np.asarray(variance + diagonal[self.stokes.spins[field][1]].mean(axis=0))

    def uneven_variance(self, field: int, ell: int) -> Array | float:
        """The white variance, plus that of white noise with the level of any uneven coloured noise at a multipole."""
        noise = self.fields[field].noise
        if noise.pattern is None or noise.spectrum is None:
            return noise.variance
        return np.asarray(noise.variance + noise.pattern * np.float32(noise.spectrum[:, ell].mean() / self.grid.area))

    def _row_means(self, maps: Sequence[Array | float]) -> Array:
        both, grid = zip(maps, self.masks, strict=True), self.grid
        means = [v if isinstance(v, float) else grid.mean(v * (m > 0)) / grid.sky_fraction(m) for v, m in both]
        return np.array([means[self.stokes.field_of(x)] for x in range(len(self.stokes))])

    @cached_property
    def _mean_noise(self) -> tuple[Array, Array]:
        """Each row's mean variance, and the mean of its pattern."""
        patterns = [1.0 if field.noise.pattern is None else field.noise.pattern for field in self.fields]
        return self._row_means([self.pixel_variance(f) for f in range(len(self.fields))]), self._row_means(patterns)

    def noise_level(self, lmax: int) -> Array:
        """The mean noise spectrum outside the mask, (lmax + 1, nrows)."""
        variance, pattern = self._mean_noise
        return np.asarray(variance * self.grid.area + pattern * self.noise_spectrum(lmax))

    def _sampled(self, lmax: int) -> tuple[PixelGrid, Array]:
        """The grid whose points sample the sky, and the transfer function, (nrows, l), of what they sample."""
        if self.fine_nside is None:
            return self.grid, self.transfer(lmax).T
        spins = [self.stokes.spins[self.stokes.field_of(x)][0] for x in range(len(self.stokes))]
        fine, own = (
            np.array([pixel_window(n, self.signal_lmax, s) for s in spins]) for n in (self.fine_nside, self.nside)
        )
        return healpix(self.fine_nside), self.transfer(lmax).T * safe_ratio(fine, own)[:, : lmax + 1]

    def observe(self, alm: Array, dtype: Any = float) -> Array:
        """Y b a: the noise-free map of its channel's a_lm."""
        grid, transfer = self._sampled(lmax := min(harmonic.lmax_of(alm), self.signal_lmax))
        values = grid.to_maps(harmonic.scale(harmonic.resize(alm, lmax), transfer), self.stokes, dtype)
        return values if self.fine_nside is None else degrade(values, self.nside)

    def gather(self, values: Array, lmax: int) -> Array:
        """The transpose of `observe`."""
        grid, transfer = self._sampled(top := min(lmax, self.signal_lmax))
        if self.fine_nside is not None:
            values = upgrade(values * (self.grid.npix / grid.npix), self.fine_nside)
        return harmonic.resize(harmonic.scale(grid.to_alm(values, self.stokes, top, values.dtype), transfer), lmax)

    @cached_property
    def _covariance_root(self) -> Array:
        assert self.noise_covariance is not None
        values, vectors = np.linalg.eigh(self.noise_covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))

    def times_white_rms(self, values: Array, dtype: Any = float) -> Array:
        """Unit noise given the white noise's covariance in each pixel."""
        roots = [field.noise.white_root for field in self.fields]
        out = multiply(values, self.stokes, [root for root, _ in roots], roots[-1][1], np.empty(values.shape, dtype))
        return out if self.grid.density is None else np.divide(out, np.sqrt(self.grid.density), out=out)

    def draw_coloured(self, spectrum: Array, rng: np.random.Generator, dtype: Any = float) -> Array:
        """The envelopes times a Gaussian field with a spectrum (l, nrows)."""
        unit = harmonic.draw_unit(len(self.stokes), len(spectrum) - 1, rng)
        return self.enveloped(self.grid.to_maps(harmonic.scale(unit, np.sqrt(spectrum.T)), self.stokes, dtype))

    def draw_noise(self, rng: np.random.Generator, dtype: Any = float, *, signs: bool = False) -> Array:
        """A Gaussian realisation of the noise. With `signs`, the white part has only its covariance, and is quicker."""
        shape = len(self.stokes), self.grid.npix
        if self.has_white_noise:
            out = self.times_white_rms(_signs(shape, rng) if signs else rng.standard_normal(shape, np.float32), dtype)
        else:
            out = np.zeros(shape, dtype)
        if self.has_noise_spectrum:
            out += self.draw_coloured(self.noise_spectrum(self.signal_lmax), rng, dtype)
        if self.noise_covariance is not None:
            out += (self._covariance_root @ rng.standard_normal(out.size)).reshape(shape)
        return out

    def stored_noise(self, noise: Array) -> Array:
        """A draw of the noise, as the stored map would hold it."""
        return noise if self.filtering is None or self.is_noise_measured else self.filtering.of_noise(noise)

    def apply_pixel_noise(self, values: Array) -> Array:
        """The white and dense parts of the noise covariance, times maps (..., nrows, npix), in their precision."""
        variances, anisotropy = [f.noise.variance for f in self.fields], self.fields[-1].noise.anisotropy
        out = multiply(values, self.stokes, variances, anisotropy, np.empty(values.shape, values.dtype))
        if self.grid.density is not None:
            out /= self.grid.density
        if self.noise_covariance is not None:
            out += (values.reshape(-1, len(self.noise_covariance)) @ self.noise_covariance).reshape(values.shape)
        return out

    def apply_noise(self, values: Array) -> Array:
        """N x, for one map."""
        out = self.apply_pixel_noise(values)
        if self.has_noise_spectrum:
            alm = self.grid.to_alm(self.enveloped(values), self.stokes, self.signal_lmax, values.dtype)
            alm = harmonic.scale(alm, self.noise_spectrum(self.signal_lmax).T)
            out += self.enveloped(self.grid.to_maps(alm, self.stokes, values.dtype))
        return out

    def sees_as(self, other: "ObservedMap") -> bool:
        """Whether the two would be one map without their noise."""
        same = (np.array_equal(a.transfer, b.transfer) for a, b in zip(self.fields, other.fields, strict=True))
        ours, theirs = ((one.channel, one.grid.npix, one.fine_nside) for one in (self, other))
        return ours == theirs and all(same)

    def is_like(self, other: "ObservedMap") -> bool:
        """Whether the two have the same masks, templates, beams and noise model."""
        same_masks = (a is b for a, b in zip(self.masks, other.masks, strict=True))
        return (
            self.projection == other.projection and all(same_masks) and self.sees_as(other) and self.has_noise_of(other)
        )

    def has_noise_of(self, other: "ObservedMap") -> bool:
        """Whether the two have the same noise covariance."""

        def same(first: Array | float | None, second: Array | float | None) -> bool:
            return first is second or (isinstance(first, float) and isinstance(second, float) and first == second)

        if self.stokes != other.stokes:
            return False
        noises = [(a.noise, b.noise) for a, b in zip(self.fields, other.fields, strict=True)]
        return (
            self.grid.npix == other.grid.npix
            and all(same(a.variance, b.variance) and same(a.anisotropy, b.anisotropy) for a, b in noises)
            and all(a.pattern is b.pattern for a, b in noises)
            and np.array_equal(self.noise_spectrum(self.signal_lmax), other.noise_spectrum(other.signal_lmax))
            and same(self.noise_covariance, other.noise_covariance)
        )
