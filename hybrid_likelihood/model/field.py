"""Fields, and the maps that hold them: x = Y b a + n on the pixels that a mask keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..content import content_key
from ..galaxies.counts import Counts
from ..galaxies.self_pairs import SelfPairs
from ..noise.forms import Noise
from ..noise.map_noise import MapNoise
from ..processing.filtering import Filtering, MapStream
from ..spectra.tracers import Tracer
from ..sphere import alm as harmonic
from ..sphere.pixels.grids import PixelGrid, healpix
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.resample import degrade, upgrade
from ..sphere.pixels.window import pixel_window
from ..sphere.stokes import Stokes

Footprint = tuple[PixelMap, ...]  # a grid, with each field's mask on it


@dataclass(frozen=True, eq=False)
class Field:
    """One observed field: of spin 0, as T is, or of spin 2, as Q and U are together.

    Attributes
    ----------
    mask : (npix,) float32 array
        From 0 to 1.
    transfer : (signal_lmax + 1,) array
        b_l, the beam times the pixel window. The field holds no signal past its end.
    noise
    """

    mask: Array
    transfer: Array
    noise: Noise


@dataclass(frozen=True, eq=False)
class ObservedMap:
    """The model of one map: the fields that were observed together, on their own pixels.

    The map's values have the shape (nrows, npix), and its a_lm (nrows, nalm). Its noise is independent of that of
    every other map but its `parent`.

    Attributes
    ----------
    channel
        The number of the channel whose sky it sees.
    stokes
        Its rows.
    grid
        Its pixels and their coordinates.
    fields
        One for each of `stokes.spins`.
    templates : (ntemplates, nrows, npix) array
        The maps that are projected out.
    noise_covariance : (nrows npix, nrows npix) array, optional
        The dense part of the noise.
    fine_nside
        If the pixels are averages of finer ones, an nside that resolves those.
    filtering
        The linear processing that the map has been through, if any.
    noise_simulations
        Maps that take the place of the fields' noise in means and covariances. The fields' noise then sets only the
        weights.
    is_noise_measured
        Whether the noise was measured in the stored maps, and so is that after any processing.
    tracer
        What the map traces.
    counts
        The expected counts, if the stored map holds counts. The field is then their overdensity.
    self_pairs
        The noise of the stored map, if it is known from the map's own objects.
    parent
        For a low-resolution map, the number of the map whose white noise it holds the averages of.
    is_stand_in
        Whether the map stands in for several channels of one footprint. Its estimator is then applied between any two
        of them, so it must tell TE from ET.
    """

    channel: int
    stokes: Stokes
    grid: PixelGrid
    fields: tuple[Field, ...]
    templates: Array
    noise_covariance: Array | None = None
    fine_nside: int | None = None
    filtering: Filtering | None = None
    noise_simulations: MapStream | None = None
    is_noise_measured: bool = False
    tracer: Tracer = Tracer()  # noqa: RUF009  (it is frozen)
    counts: Counts | None = None
    self_pairs: SelfPairs | None = None
    parent: int | None = None
    is_stand_in: bool = False

    @property
    def nside(self) -> int:
        return self.grid.nside

    @property
    def signal_lmax(self) -> int:
        """The last multipole of the sky that the map holds."""
        return len(self.fields[0].transfer) - 1

    @property
    def masks(self) -> tuple[Array, ...]:
        return tuple(field.mask for field in self.fields)

    @cached_property
    def footprint(self) -> Footprint:
        """The masks on their grid. Maps with equal footprints share their weights, and so their filters."""
        return tuple(PixelMap(self.grid, mask) for mask in self.masks)

    @cached_property
    def noise(self) -> MapNoise:
        noises = tuple(field.noise for field in self.fields)
        return MapNoise(self.grid, self.stokes, noises, self.masks, self.signal_lmax, self.noise_covariance)

    @property
    def has_noise(self) -> bool:
        return not self.noise.is_zero

    @property
    def removed_modes_key(self) -> tuple[Stokes, str | None]:
        """A value that is equal for two maps on one grid if the same modes are projected out of both."""
        return self.stokes, content_key(self.templates) if len(self.templates) else None

    @cached_property
    def signal_key(self) -> tuple[object, ...]:
        """A value that is equal for two maps that would be the same without their noise and processing."""
        transfers = tuple(content_key(field.transfer) for field in self.fields)
        return self.channel, self.grid, self.fine_nside, transfers

    @property
    def model_key(self) -> tuple[object, ...]:
        """A value that is equal for two maps with the same footprint, templates, beams and noise covariance."""
        return self.footprint, self.removed_modes_key, self.signal_key, self.noise.key

    def blank(self) -> Array:
        """The stored map of no signal and no noise."""
        zeros = np.zeros((len(self.stokes), self.grid.npix), np.float32)
        return zeros if self.counts is None else self.counts.of(zeros)

    def with_noise(self, noises: Sequence[Noise], covariance: Array | None = None) -> "ObservedMap":
        """The map with other noise in each field, and another dense part."""
        fields = tuple(replace(field, noise=noise) for field, noise in zip(self.fields, noises, strict=True))
        return replace(self, fields=fields, noise_covariance=covariance)

    def up_to(self, lmax: int) -> "ObservedMap":
        """The map with its transfer functions and noise spectra cut at `lmax`, or filled with zeros up to there."""
        if lmax == self.signal_lmax:
            return self
        fields = [
            Field(field.mask, resized(field.transfer, lmax + 1), field.noise.up_to(lmax)) for field in self.fields
        ]
        return replace(self, fields=tuple(fields))

    def _field_of_each_row(self) -> list[int]:
        return [self.stokes.field_of(row) for row in range(len(self.stokes))]

    def transfer(self, lmax: int) -> Array:
        """b_l of each row, as (lmax + 1, nrows)."""
        return np.array([resized(self.fields[field].transfer, lmax + 1) for field in self._field_of_each_row()]).T

    def filter_transfer_function(self, lmax: int) -> Array:
        """The share of the sky's amplitude that any processing leaves, as (lmax + 1, nrows)."""
        if self.filtering is None:
            return np.ones((lmax + 1, len(self.stokes)))
        return self.filtering.transfer_function.take(np.arange(lmax + 1), axis=0, mode="clip")

    def _sampling(self, lmax: int) -> tuple[PixelGrid, Array]:
        """The grid whose points sample the sky, and the transfer function, (nrows, lmax + 1), of what they sample."""
        transfer = self.transfer(lmax).T
        if self.fine_nside is None:
            return self.grid, transfer
        spins = [self.stokes.spins[field][0] for field in self._field_of_each_row()]
        fine_window = np.array([pixel_window(self.fine_nside, self.signal_lmax, spin) for spin in spins])
        window = np.array([pixel_window(self.nside, self.signal_lmax, spin) for spin in spins])
        fine_grid = healpix(self.fine_nside).rotated(self.grid.frame_change)
        return fine_grid, transfer * safe_ratio(fine_window, window)[:, : lmax + 1]

    def observe(self, alm: Array, dtype: Any = float) -> Array:
        """Y b a: the noise-free map, (nrows, npix), of its channel's a_lm, (nrows, nalm)."""
        lmax = min(harmonic.lmax_of(alm), self.signal_lmax)
        grid, transfer = self._sampling(lmax)
        values = grid.to_maps(harmonic.scale(harmonic.resize(alm, lmax), transfer), self.stokes, dtype)
        return values if self.fine_nside is None else degrade(values, self.nside)

    def observe_adjoint(self, values: Array, lmax: int) -> Array:
        """The transpose of `observe`: from a map (nrows, npix) to a_lm (nrows, nalm) up to `lmax`."""
        last = min(lmax, self.signal_lmax)
        grid, transfer = self._sampling(last)
        if self.fine_nside is not None:
            values = upgrade(values * (self.grid.npix / grid.npix), self.fine_nside)
        alm = grid.to_alm(values, self.stokes, last, values.dtype)
        return harmonic.resize(harmonic.scale(alm, transfer), lmax)

    def stored_noise(self, noise: Array) -> Array:
        """A draw of the noise as the stored map would hold it, which is after any processing."""
        return noise if self.filtering is None or self.is_noise_measured else self.filtering.apply_to_noise(noise)
