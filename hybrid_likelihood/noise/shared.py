"""Noise that two maps share: a low-resolution map holds the averages of its parent's white noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..sphere.grid import multiply
from ..sphere.pixels.resample import degrade, upgrade
from .map_noise import MapNoise

_ROUNDING = 1e-5  # of variances in single precision
_RIDGE = 1e-9  # of the largest variance, which makes a matrix that is zero under the mask positive definite


def _white_maps(noise: MapNoise) -> tuple[Array, Array]:
    """The variance (nfields, npix) and the anisotropy (2, npix), written out for every pixel."""
    npix = noise.grid.npix
    variance = np.array([np.broadcast_to(field.variance, npix) for field in noise.fields], float)
    return variance, np.zeros((2, npix)) if noise.anisotropy is None else noise.anisotropy


def _white_remainder(low: MapNoise, parent_variance: Array, parent_anisotropy: Array) -> tuple[Array, MapNoise]:
    """In each pixel the largest a^2 <= 1 for which N_low - a^2 N_parent is a covariance; and that covariance."""
    variance, anisotropy = _white_maps(low)
    least_eigenvalue = variance.copy()
    least_eigenvalue[-1] -= np.hypot(*anisotropy)
    parent_largest_eigenvalue = parent_variance.copy()
    parent_largest_eigenvalue[-1] += np.hypot(*parent_anisotropy)
    share = np.clip(safe_ratio(least_eigenvalue, parent_largest_eigenvalue, 1.0), 0, 1)

    # That bound is too cautious where the two anisotropies point the same way.
    least_left_over = variance[-1] - parent_variance[-1] - np.hypot(*(anisotropy - parent_anisotropy))
    share[-1, least_left_over >= -_ROUNDING * parent_variance[-1]] = 1

    rest_variance = np.maximum(variance - share * parent_variance, 0)
    rest_anisotropy = anisotropy - share[-1] * parent_anisotropy
    fields = tuple(
        replace(field, variance=field_variance, anisotropy=rest_anisotropy if spin else None)
        for field, field_variance, (spin, _) in zip(low.fields, rest_variance, low.stokes.spins, strict=True)
    )
    return share, replace(low, fields=fields)


def _dense_remainder(low: MapNoise, parent_variance: Array, parent_anisotropy: Array) -> tuple[Array, MapNoise]:
    """The largest a^2 <= 1, one for all the unmasked pixels, for which N_low - a^2 N_parent is a covariance."""
    size = len(low.stokes) * low.grid.npix
    identity = np.eye(size).reshape(size, len(low.stokes), -1)
    total = low.apply_in_pixels(identity).reshape(size, size)
    is_kept = np.array(low.masks) > 0  # a matrix is often zero under the mask
    parent = multiply(identity, low.stokes, list(is_kept * parent_variance), is_kept[-1] * parent_anisotropy)
    parent = parent.reshape(size, size)

    ridge = _RIDGE * total.diagonal().max() * np.eye(size)
    largest_ratio = scipy.linalg.eigh(parent, total + ridge, eigvals_only=True)[-1]
    share = 1 / max(largest_ratio, 1)
    return is_kept * share, replace(low.correlated, dense=total - share * parent)


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """n_low = a (the parent's white noise, averaged into the larger pixels) + r, with r independent of the parent.

    The cross-covariance of the QML with the PCL assumes a = 1. The low-resolution map always gets its stated
    covariance, so a is less where that covariance is too small to hold the parent's noise.

    Attributes
    ----------
    parent
        The number of the parent map.
    parent_white
        The parent's white noise.
    amplitude : (nrows, npix) array
        a, in the low-resolution pixels.
    remainder
        The covariance of r.
    """

    parent: int
    parent_white: MapNoise
    amplitude: Array
    remainder: MapNoise

    @classmethod
    def between(cls, number: int, parent: MapNoise, low: MapNoise) -> "SharedNoise":
        """The noise that a low-resolution map shares with the map of this number."""
        averaged = [degrade(maps, low.grid.nside) * low.grid.npix / parent.grid.npix for maps in _white_maps(parent)]
        find_remainder = _white_remainder if low.dense is None else _dense_remainder
        share, remainder = find_remainder(low, *averaged)
        field_of_row = [low.stokes.field_of(row) for row in range(len(low.stokes))]
        return cls(number, parent.white, np.sqrt(share[field_of_row]), remainder)

    @property
    def mean_share(self) -> float:
        """The mean of a^2 over the fields and the unmasked pixels."""
        first_rows = [rows.start for _, rows in self.remainder.stokes.spins]
        return float(np.mean(self.amplitude[first_rows] ** 2, where=np.array(self.remainder.masks) > 0))

    def averaged(self, parent_map: Array) -> Array:
        """What a map of the parent's white noise leaves in the low-resolution map."""
        return np.asarray(self.amplitude * degrade(parent_map, self.remainder.grid.nside))

    def averaged_adjoint(self, low_map: Array) -> Array:
        """The transpose of `averaged`."""
        parent_grid = self.parent_white.grid
        return upgrade(self.amplitude * low_map, parent_grid.nside) * self.remainder.grid.npix / parent_grid.npix


@dataclass(frozen=True, eq=False)
class JointNoise:
    """The noise of some maps of an observation, which is independent between them apart from what is `shared`.

    Both mappings are keyed by the maps' numbers. `shared` has the low-resolution maps whose parents are here too.
    """

    noises: Mapping[int, MapNoise]
    shared: Mapping[int, SharedNoise]

    def draw(self, rng: np.random.Generator, dtype: Any) -> dict[int, Array]:
        """Random maps with the noise's covariance. They are not Gaussian."""
        maps = {}
        for number, shared in self.shared.items():
            white = shared.parent_white.draw(rng, dtype, signs=True)
            maps[shared.parent] = white + self.noises[shared.parent].correlated.draw(rng, dtype, signs=True)
            maps[number] = shared.averaged(white) + shared.remainder.draw(rng, dtype, signs=True)
        for number, noise in self.noises.items():
            if number not in maps:
                maps[number] = noise.draw(rng, dtype, signs=True)
        return maps

    def apply_in_place(self, maps: dict[int, Array]) -> None:
        """Replace the maps x by N x. It goes one map at a time, so that large maps are not all held twice."""
        from_others = {}
        for number, shared in self.shared.items():
            from_others[shared.parent] = shared.parent_white.apply(shared.averaged_adjoint(maps[number]))
            from_others[number] = shared.averaged(shared.parent_white.apply(maps[shared.parent]))
        for number, noise in self.noises.items():
            maps[number] = noise.apply(maps[number])
            if number in from_others:
                maps[number] += from_others.pop(number)
