"""The noise that a low-resolution map shares with its parent."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..remarks import warn
from ..sphere.grid import multiply
from ..sphere.pixels.resample import degrade, upgrade
from .field import Noise, ObservedMap

_LEAST_SHARE = 0.9  # of the parent's averaged noise variance, below which the two noise models disagree

# Kept while their map lives, since its noise caches its square roots.
_splits: WeakKeyDictionary[ObservedMap, tuple[ObservedMap, ObservedMap]] = WeakKeyDictionary()
_shares: WeakKeyDictionary[ObservedMap, tuple[Array, ObservedMap]] = WeakKeyDictionary()


def _without_white_noise(one: ObservedMap, covariance: Array | None) -> ObservedMap:
    return one.with_noise([replace(field.noise, variance=0.0, anisotropy=None) for field in one.fields], covariance)


def split_noise(one: ObservedMap) -> tuple[ObservedMap, ObservedMap]:
    """The map with its white noise alone, and with all its other noise."""
    if one not in _splits:
        white = one.with_noise([Noise(field.noise.variance, field.noise.anisotropy) for field in one.fields])
        _splits[one] = white, _without_white_noise(one, one.noise_covariance)
    return _splits[one]


def _white_parts(one: ObservedMap) -> tuple[Array, Array]:
    """The variance (nfields, npix) and the anisotropy (2, npix), written out for every pixel."""
    npix, anisotropy = one.grid.npix, one.fields[-1].noise.anisotropy
    variance = np.array([np.broadcast_to(field.noise.variance, npix) for field in one.fields], float)
    return variance, np.zeros((2, npix)) if anisotropy is None else anisotropy


def _white_remainder(low: ObservedMap, averaged: Array, averaged_anisotropy: Array) -> tuple[Array, ObservedMap]:
    """In each pixel the largest a^2 <= 1 for which N_low - a^2 N_averaged is a covariance; and a map of that noise."""
    variance, anisotropy = _white_parts(low)
    least, most = variance.copy(), averaged.copy()
    least[-1] -= np.hypot(*anisotropy)
    most[-1] += np.hypot(*averaged_anisotropy)
    share = np.clip(safe_ratio(least, most, 1.0), 0, 1)
    fits = variance[-1] - averaged[-1] >= np.hypot(*(anisotropy - averaged_anisotropy)) - 1e-5 * averaged[-1]
    share[-1, fits] = 1
    rests, rest_anisotropy = np.maximum(variance - share * averaged, 0), anisotropy - share[-1] * averaged_anisotropy
    fields = zip(rests, low.fields, low.stokes.spins, strict=True)
    noises = [
        replace(f.noise, variance=rest, anisotropy=rest_anisotropy if spin else None) for rest, f, (spin, _) in fields
    ]
    return share, low.with_noise(noises)


def _dense_remainder(low: ObservedMap, averaged: Array, averaged_anisotropy: Array) -> tuple[Array, ObservedMap]:
    """The same for noise that is a matrix, with one a^2 for all the unmasked pixels."""
    size = len(low.stokes) * low.grid.npix
    identity = np.eye(size).reshape(size, len(low.stokes), -1)
    total = low.apply_pixel_noise(identity).reshape(size, size)
    kept = np.array(low.masks) > 0  # a matrix is often zero under the mask
    inner = multiply(identity, low.stokes, list(kept * averaged), kept[-1] * averaged_anisotropy).reshape(size, size)
    padded = total + 1e-9 * total.diagonal().max() * np.eye(size)
    excess = scipy.linalg.eigh(inner, padded, eigvals_only=True)[-1]
    factor = 1 / max(excess, 1)
    return kept * factor, _without_white_noise(low, total - factor * inner)


def shared_noise(parent: ObservedMap, low: ObservedMap, number: int) -> tuple[Array, ObservedMap]:
    """a, (nrows, npix), in n_low = a (the parent's white noise, averaged) + r; and a map whose noise is r.

    The QML-PCL cross-covariance assumes a = 1. The low-resolution map always gets its stated
    covariance, so a is less where that is too small to hold the parent's noise.
    """
    if low not in _shares:
        averaged = (degrade(part, low.nside) * low.grid.npix / parent.grid.npix for part in _white_parts(parent))
        share, rest = (_white_remainder if low.noise_covariance is None else _dense_remainder)(low, *averaged)
        if (mean := np.mean(share, where=np.array(low.masks) > 0)) < _LEAST_SHARE:
            warn(
                f"maps[{number}]: the low-resolution noise holds only {mean:.0%} of the variance of its parent's "
                "averaged white noise. Simulated maps and probes share that much, while the exact covariance "
                "assumes all of it."
            )
        _shares[low] = np.sqrt(share[[low.stokes.field_of(x) for x in range(len(low.stokes))]]), rest
    return _shares[low]


@dataclass(frozen=True, eq=False)
class JointNoise:
    """The noise of some maps of an observation, by their numbers. Those from `nparents` on are of low resolution."""

    maps: Mapping[int, ObservedMap]
    nparents: int

    def _children(self) -> dict[int, int]:
        return {i: i + self.nparents for i in self.maps if i + self.nparents in self.maps}

    def draw(self, rng: np.random.Generator, dtype: Any) -> dict[int, Array]:
        """Random maps with the noise's covariance. They are not Gaussian."""
        out, drawn = {}, partial(ObservedMap.draw_noise, rng=rng, dtype=dtype, signs=True)
        for i, j in self._children().items():
            (white, other), low = split_noise(self.maps[i]), self.maps[j]
            (share, rest), shared = shared_noise(self.maps[i], low, i), drawn(white)
            out[i], out[j] = shared + drawn(other), share * degrade(shared, low.nside) + drawn(rest)
        return out | {i: drawn(one) for i, one in self.maps.items() if i not in out}

    def apply_in_place(self, values: dict[int, Array]) -> None:
        """Replace each x by N x, one map at a time to save memory."""
        shared = {}
        for i, j in self._children().items():
            white, low = split_noise(self.maps[i])[0], self.maps[j]
            share = shared_noise(self.maps[i], low, i)[0]
            shared[i] = white.apply_noise(upgrade(share * values[j], white.nside)) * low.grid.npix / white.grid.npix
            shared[j] = share * degrade(white.apply_noise(values[i]), low.nside)
        for i, one in self.maps.items():
            values[i] = one.apply_noise(values[i])
            if i in shared:
                values[i] += shared.pop(i)
