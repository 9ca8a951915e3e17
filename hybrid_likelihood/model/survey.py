"""The statistical model of a set of maps: x_i = Y b_i a + n_i on the pixels that a mask keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..arrays import Array, resized, triangular_root
from ..sphere import alm as harmonic
from ..sphere.grid import Grid, healpix, multiply
from ..sphere.stokes import Stokes

Theory: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Noise:
    """One map's noise in uK^2: the sum of a white, an isotropic and a dense part."""

    white: tuple[Array | float, ...]  # for each group, the variance of a pixel; (QQ + UU) / 2 for spin 2
    shear: Array | None = None  # ((QQ - UU) / 2, QU) in each pixel
    spectrum: Array | None = None  # N_l, (nfields, lmax + 1), with no beam
    covariance: Array | None = None  # (nfields npix, nfields npix), all of one Stokes map before the next

    @property
    def is_zero(self) -> bool:
        return self.spectrum is None and self.covariance is None and not any(np.any(v) for v in self.white)

    @cached_property
    def covariance_root(self) -> Array:
        """A matrix R with R R^T equal to the dense part."""
        assert self.covariance is not None
        values, vectors = np.linalg.eigh(self.covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))

    @cached_property
    def white_root(self) -> tuple[list[Array | float], Array | None]:
        """The symmetric square root of each pixel's covariance, in the form that `multiply` takes."""
        roots: list[Array | float] = [np.sqrt(v) for v in self.white]
        if self.shear is None:
            return roots, None
        size = np.hypot(*self.shear)
        mean = (np.sqrt(self.white[-1] + size) + np.sqrt(np.maximum(self.white[-1] - size, 0))) / 2
        return [*roots[:-1], mean], self.shear / (2 * np.where(mean > 0, mean, 1))


@dataclass(frozen=True, eq=False)
class Channel:
    """One map's instrument."""

    transfer: Array  # beam times pixel window, (nfields, lmax + 1); the map holds no signal above it
    noise: Noise


@dataclass(frozen=True, eq=False)
class Survey:
    """Maps of one sky at one resolution, with a common mask and independent noise."""

    fields: Stokes
    nside: int
    masks: tuple[Array, ...]  # for each group, float32 in [0, 1]
    channels: tuple[Channel, ...]
    templates: Array  # (ntemplates, nfields, npix), to be projected out

    @property
    def grid(self) -> Grid:
        return healpix(self.nside)

    @property
    def signal_lmax(self) -> int:
        return int(self.channels[0].transfer.shape[1] - 1)

    def transfer(self, channel: int, lmax: int) -> Array:
        """b_l as (lmax + 1, nfields)."""
        return resized(self.channels[channel].transfer, lmax + 1).T

    def pixel_variance(self, channel: int, group: int) -> Array | float:
        """The variance of each pixel from the white and dense parts of the noise."""
        noise = self.channels[channel].noise
        if noise.covariance is None:
            return noise.white[group]
        diagonal = np.diag(noise.covariance).reshape(len(self.fields), -1)
        return np.asarray(noise.white[group] + diagonal[self.fields.groups[group][1]].mean(axis=0))

    @cached_property
    def _mean_variances(self) -> Array:
        def mean(variance: Array | float, mask: Array) -> float:
            return variance if isinstance(variance, float) else float(np.mean(variance, where=mask > 0))

        return np.array(
            [[mean(self.pixel_variance(i, g), mask) for g, mask in enumerate(self.masks)] for i in range(len(self))]
        )

    def noise_level(self, channel: int, lmax: int) -> Array:
        """The mean noise spectrum outside the mask, (lmax + 1, nfields)."""
        groups = [self.fields.group(x) for x in range(len(self.fields))]
        level = np.ones((lmax + 1, 1)) * self._mean_variances[channel, groups] * self.grid.area
        spectrum = self.channels[channel].noise.spectrum
        return np.asarray(level if spectrum is None else level + resized(spectrum, lmax + 1).T)

    def signal_level(self, channel: int, theory: Theory, lmax: int) -> Array:
        """b_l^2 C_l of each field, (lmax + 1, nfields)."""
        return np.asarray(self.transfer(channel, lmax) ** 2 * self.fields.matrix(theory, lmax + 1).diagonal(0, 1, 2))

    def __len__(self) -> int:
        return len(self.channels)

    def observe(self, sky_alm: Array) -> list[Array]:
        """Each channel's noise-free map, (nfields, npix), of a sky given as (nfields, nalm)."""
        lmax = min(harmonic.lmax_of(sky_alm), self.signal_lmax)
        alm = harmonic.resize(sky_alm, lmax)
        return [self.grid.to_maps(harmonic.scale(alm, c.transfer), self.fields) for c in self.channels]

    def gather(self, maps: Sequence[Array], lmax: int) -> Array:
        """The transpose of `observe`."""
        top = min(lmax, self.signal_lmax)
        parts = (
            harmonic.scale(self.grid.to_alm(x, self.fields, top), c.transfer)
            for x, c in zip(maps, self.channels, strict=True)
        )
        return harmonic.resize(np.asarray(sum(parts)), lmax)

    def draw_noise(self, channel: int, rng: np.random.Generator) -> Array:
        """A Gaussian realisation of one channel's noise, (nfields, npix)."""
        noise, shape = self.channels[channel].noise, (len(self.fields), self.grid.npix)
        if any(np.any(v) for v in noise.white):
            out = multiply(rng.standard_normal(shape, np.float32), self.fields, *noise.white_root)
        else:
            out = np.zeros(shape)
        if noise.spectrum is not None:
            unit = unit_alm(len(self.fields), noise.spectrum.shape[1] - 1, rng)
            out += self.grid.to_maps(harmonic.scale(unit, np.sqrt(noise.spectrum)), self.fields)
        if noise.covariance is not None:
            out += (noise.covariance_root @ rng.standard_normal(out.size)).reshape(shape)
        return out

    def apply_pixel_noise(self, channel: int, maps: Array) -> Array:
        """The white and dense parts of the noise covariance, times maps (..., nfields, npix)."""
        noise = self.channels[channel].noise
        out = multiply(maps, self.fields, noise.white, noise.shear)
        if noise.covariance is not None:
            out += (maps.reshape(-1, len(noise.covariance)) @ noise.covariance).reshape(maps.shape)
        return out

    def apply_noise(self, channel: int, maps: Array) -> Array:
        """N x, for maps (nfields, npix)."""
        out, spectrum = self.apply_pixel_noise(channel, maps), self.channels[channel].noise.spectrum
        if spectrum is not None:
            alm = self.grid.to_alm(maps, self.fields, spectrum.shape[1] - 1)
            out += self.grid.to_maps(harmonic.scale(alm, spectrum), self.fields)
        return out


def unit_alm(nfields: int, lmax: int, rng: np.random.Generator) -> Array:
    """Gaussian coefficients of real fields with C_l = 1, (nfields, nalm)."""
    alm = rng.standard_normal((nfields, 2 * harmonic.size(lmax))).view(complex) / np.sqrt(2)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    return alm


def draw_sky(fields: Stokes, theory: Theory, lmax: int, rng: np.random.Generator) -> Array:
    """The a_lm, (nfields, nalm), of a Gaussian sky with these spectra."""
    return harmonic.mix(unit_alm(len(fields), lmax, rng), triangular_root(fields.matrix(theory, lmax + 1)))
