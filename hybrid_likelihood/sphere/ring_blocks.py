"""Transforms of large maps, a few rings at a time.

A block of rings is weighted, Fourier-transformed and spread onto `EvenRings` while it is in the processor's cache. So
no weighted copy of a map is made, the Legendre sums take the fewest rings, and rings that are masked cost nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array
from ..parallel.runtime import in_threads
from .even_rings import EvenRings

_POINTS, _RINGS = 2**19, 128  # in a block, at most


def _runs(numbers: Array) -> Iterator[tuple[slice, slice]]:
    """Each run of consecutive values in a rising array: those values, and where they are."""
    ends = [0, *(np.flatnonzero(np.diff(numbers) > 1) + 1).tolist(), len(numbers)]
    for start, stop in pairwise(ends):
        yield slice(int(numbers[start]), int(numbers[stop - 1]) + 1), slice(start, stop)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rings, whose points are copied end to end."""

    theta: Array
    rings: dict[str, Array]  # nphi, phi0 and ringstart, within the copy
    pieces: list[tuple[slice, slice]]  # of the map, and of the copy

    @classmethod
    def of(cls, rings: dict[str, Array], numbers: Array) -> "_Block":
        starts, lengths = (rings[key].astype(int) for key in ("ringstart", "nphi"))
        rising = np.sort(numbers)
        ends = np.r_[0, np.cumsum(lengths[rising])]
        pieces = [
            (slice(starts[own.start], starts[own.stop - 1] + lengths[own.stop - 1]), slice(ends[k.start], ends[k.stop]))
            for own, k in _runs(rising)
        ]
        own = {"nphi": rings["nphi"][numbers], "phi0": rings["phi0"][numbers]}
        own["ringstart"] = ends[np.searchsorted(rising, numbers)].astype(np.uint64)
        return cls(rings["theta"][numbers], own, pieces)

    def _even_length(self, lmax: int) -> int:
        """That of the rings, if all have one that resolves every order. They are then transformed together."""
        first, last = self.rings["nphi"][[0, -1]].tolist()
        return int(first) if first == last > 2 * lmax else 0

    def _phases(self, lmax: int, dtype: Any) -> Array:
        angles, which = np.unique(self.rings["phi0"], return_inverse=True)
        return np.asarray(np.exp(1j * np.outer(angles, np.arange(lmax + 1))).astype(dtype)[which])

    def gathered(self, maps: Array, factors: Sequence[Array], dtype: Any) -> Array:
        """Its points of some maps, times the factors."""
        values = np.empty((len(maps), self.pieces[-1][1].stop), dtype)
        for own, place in self.pieces:
            values[:, place] = maps[:, own]
            for factor in factors:
                values[:, place] *= factor[own]
        return values

    def scatter(self, values: Array, factors: Sequence[Array], out: Array) -> None:
        """The transpose of `gathered`."""
        for own, place in self.pieces:
            for factor in factors:
                values[:, place] *= factor[own]
            out[:, own] = values[:, place]

    def to_modes(self, values: Array, lmax: int) -> Array:
        """The Fourier modes of each ring, (rows, rings, m)."""
        if not (length := self._even_length(lmax)):
            return np.asarray(ducc0.sht.map2leg(map=values, mmax=lmax, **self.rings))
        modes = ducc0.fft.r2c(values.reshape(len(values), -1, length), axes=(2,))[..., : lmax + 1]
        return np.asarray(modes * self._phases(lmax, modes.dtype).conj())

    def from_modes(self, modes: Array) -> Array:
        """The transpose of `to_modes`."""
        if not (length := self._even_length(lmax := modes.shape[2] - 1)):
            return np.asarray(ducc0.sht.leg2map(leg=modes, **self.rings))
        values, modes = np.zeros((*modes.shape[:2], length), modes.real.dtype), modes * self._phases(lmax, modes.dtype)
        values[..., 0], values[..., 1 : 2 * lmax + 1] = modes[..., 0].real, modes[..., 1:].view(values.dtype)
        ducc0.fft.r2r_fftpack(values, axes=(2,), real2hermitian=False, forward=False, out=values)  # quicker than c2r
        return values.reshape(len(modes), -1)


def _is_zero(values: Array) -> bool:
    return not (values[..., ::97].any() or values.any())


def _times(matrix: Any, modes: Array) -> Array:
    """A real sparse matrix on the rings of (rows, rings, m)."""
    parts = [(matrix @ own.view(matrix.dtype)).view(modes.dtype) for own in modes]
    return np.asarray(parts[0][None] if len(parts) == 1 else parts)


@dataclass(frozen=True, eq=False)
class RingBlocks:
    """For rings that lie end to end. Maps are (1 or 2, npix), and `factors` are maps that multiply them."""

    rings: dict[str, Array]

    @cached_property
    def _blocks(self) -> list[_Block]:
        """Rings of one length come together, and so share the tables of their Fourier transform."""
        order, size = np.argsort(self.rings["nphi"], kind="stable"), _POINTS // int(self.rings["nphi"].max())
        size = max(min(size, _RINGS) // 16, 1) * 16
        return [_Block.of(self.rings, order[start : start + size]) for start in range(0, len(order), size)]

    def synthesis(self, alm: Array, spin: int, lmax: int, factors: Sequence[Array], out: Array) -> None:
        fine = (even := EvenRings(lmax, out.dtype)).from_alm(alm, spin)

        def fill(step: tuple[_Block, Array, Any]) -> None:
            block, used, matrix = step
            if any(all(_is_zero(factor[own]) for own, _ in block.pieces) for factor in factors):
                for own, _ in block.pieces:
                    out[:, own] = 0
            else:
                block.scatter(block.from_modes(_times(matrix, fine.take(used, axis=1))), factors, out)

        list(in_threads(fill, _steps(self, even)))

    def adjoint(self, maps: Array, spin: int, lmax: int, factors: Sequence[Array], out: Array) -> None:
        fine = (even := EvenRings(lmax, out.real.dtype)).zeros(spin)

        def spread(step: tuple[_Block, Array, Any]) -> list[tuple[slice, Array]]:
            block, used, matrix = step
            if _is_zero(values := block.gathered(maps, factors, even.dtype)):
                return []
            modes = _times(matrix.T, block.to_modes(values, lmax))
            return [(rings, modes[:, place]) for rings, place in _runs(used)]

        for parts in in_threads(spread, _steps(self, even)):
            for rings, modes in parts:
                fine[:, rings] += modes
        even.to_alm(fine, spin, out)


@lru_cache(maxsize=16)
def _steps(blocks: RingBlocks, even: EvenRings) -> list[tuple[_Block, Array, Any]]:
    """Each block with its `interpolation`."""
    return [(block, *even.interpolation(block.theta)) for block in blocks._blocks]
