"""Spherical harmonic transforms of large maps, a few rings at a time.

A block of rings is weighted, Fourier-transformed and spread onto `EvenRings` while it is in the processor's cache. So
no weighted copy of a map is made, the Legendre sums take the fewest rings, and rings that are masked cost nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import ducc0
import numpy as np

from ..arrays import Array
from ..parallel.runtime import in_threads
from .even_rings import EvenRings, Interpolation

# The size of a block changes only the speed. Its number of rings is a multiple of the last of these.
_MAX_BLOCK_POINTS = 2**19
_MAX_BLOCK_RINGS = 128
_BLOCK_RINGS_STEP = 16
# A map that is not all zero usually shows that among its pixels at this stride.
_GLANCE_STRIDE = 97


def _consecutive_runs(numbers: Array) -> Iterator[tuple[slice, slice]]:
    """Yield each run of consecutive integers in a rising array: a slice of their values, and one of their positions."""
    gaps = np.flatnonzero(np.diff(numbers) > 1) + 1
    for start, stop in pairwise([0, *gaps.tolist(), len(numbers)]):
        yield slice(int(numbers[start]), int(numbers[stop - 1]) + 1), slice(start, stop)


def _is_all_zero(values: Array) -> bool:
    return not (values[..., ::_GLANCE_STRIDE].any() or values.any())


def _mix_rings(matrix: Any, modes: Array) -> Array:
    """Apply a real sparse matrix (n_out, n_in) along the rings of complex Fourier modes (n_rows, n_in, lmax + 1)."""
    rows = [(matrix @ row.view(matrix.dtype)).view(modes.dtype) for row in modes]
    if len(rows) == 1:
        return np.asarray(rows[0][None])  # a view, which saves the copy that stacking makes
    return np.stack(rows)


class _Piece(NamedTuple):
    """The points of some adjoining rings."""

    in_map: slice
    in_buffer: slice


@dataclass(frozen=True, eq=False)
class _Block:
    """Some rings of a grid, in order of rising length, whose points are copied into one buffer to be transformed.

    Attributes
    ----------
    theta, nphi, phi0 : (n_rings,) arrays
        Each ring's colatitude, number of points, and first longitude, as ducc0 takes them.
    ringstart : (n_rings,) array
        Where each ring starts in the buffer.
    pieces
        What to copy between a map and the buffer.
    """

    theta: Array
    nphi: Array
    phi0: Array
    ringstart: Array
    pieces: list[_Piece]

    @classmethod
    def of(cls, rings: dict[str, Array], ring_numbers: Array) -> "_Block":
        """Make the block that holds some of a grid's `rings`. The buffer keeps them in the order of the map."""
        lengths = rings["nphi"].astype(int)
        map_starts = rings["ringstart"].astype(int)
        map_stops = map_starts + lengths
        rising_numbers = np.sort(ring_numbers)
        buffer_edges = np.append(0, np.cumsum(lengths[rising_numbers]))

        pieces = []
        for run, positions in _consecutive_runs(rising_numbers):
            in_map = slice(map_starts[run.start], map_stops[run.stop - 1])
            in_buffer = slice(buffer_edges[positions.start], buffer_edges[positions.stop])
            pieces.append(_Piece(in_map, in_buffer))
        buffer_starts = buffer_edges[np.searchsorted(rising_numbers, ring_numbers)]
        return cls(
            theta=rings["theta"][ring_numbers],
            nphi=rings["nphi"][ring_numbers],
            phi0=rings["phi0"][ring_numbers],
            ringstart=buffer_starts.astype(np.uint64),
            pieces=pieces,
        )

    def is_masked_by(self, factor: Array) -> bool:
        """Tell whether a map (npix,) is zero on all of the block's rings."""
        return all(_is_all_zero(factor[piece.in_map]) for piece in self.pieces)

    def gather(self, maps: Array, factors: Sequence[Array], dtype: Any) -> Array:
        """Copy the block's points of maps (n_rows, npix), times the factors (npix,), into a new buffer."""
        n_points = self.pieces[-1].in_buffer.stop
        buffer = np.empty((len(maps), n_points), dtype)
        for in_map, in_buffer in self.pieces:
            buffer[:, in_buffer] = maps[:, in_map]
            for factor in factors:
                buffer[:, in_buffer] *= factor[in_map]
        return buffer

    def scatter(self, buffer: Array, factors: Sequence[Array], out: Array) -> None:
        """Multiply a buffer by the factors in place, and copy it into the maps `out`: the transpose of `gather`."""
        for in_map, in_buffer in self.pieces:
            for factor in factors:
                buffer[:, in_buffer] *= factor[in_map]
            out[:, in_map] = buffer[:, in_buffer]

    def to_modes(self, buffer: Array, lmax: int) -> Array:
        """Sum x exp(-i m phi) along each ring of a buffer, to give (n_rows, n_rings, lmax + 1)."""
        if not self._is_rectangular(lmax):
            return np.asarray(
                ducc0.sht.map2leg(map=buffer, mmax=lmax, nphi=self.nphi, phi0=self.phi0, ringstart=self.ringstart)
            )
        rings = buffer.reshape(len(buffer), len(self.theta), -1)
        modes = ducc0.fft.r2c(rings, axes=(2,))[..., : lmax + 1]
        return np.asarray(modes * self._phases(lmax, modes.dtype).conj())

    def from_modes(self, modes: Array) -> Array:
        """Sum Fourier modes (n_rows, n_rings, lmax + 1) at the points of a new buffer: the transpose of `to_modes`."""
        n_rows, n_rings, n_orders = modes.shape
        lmax = n_orders - 1
        if not self._is_rectangular(lmax):
            return np.asarray(ducc0.sht.leg2map(leg=modes, nphi=self.nphi, phi0=self.phi0, ringstart=self.ringstart))
        shifted_modes = modes * self._phases(lmax, modes.dtype)
        # FFTPACK's transform is quicker than c2r. It takes the real part of m = 0, and then both parts of each other m.
        rings = np.zeros((n_rows, n_rings, int(self.nphi[0])), modes.real.dtype)
        rings[..., 0] = shifted_modes[..., 0].real
        rings[..., 1 : 2 * lmax + 1] = shifted_modes[..., 1:].view(rings.dtype)
        ducc0.fft.r2r_fftpack(rings, axes=(2,), real2hermitian=False, forward=False, out=rings)
        return rings.reshape(n_rows, -1)

    def _is_rectangular(self, lmax: int) -> bool:
        """Tell whether all the rings have one length, which aliases no order. One FFT call then serves them all."""
        return bool(self.nphi[0] == self.nphi[-1] and self.nphi[0] > 2 * lmax)

    def _phases(self, lmax: int, dtype: Any) -> Array:
        """Return exp(i m phi0), (n_rings, lmax + 1). Most rings share their phi0, so each value is computed once."""
        distinct_phi0, row_of_ring = np.unique(self.phi0, return_inverse=True)
        phases = np.exp(1j * np.outer(distinct_phi0, np.arange(lmax + 1))).astype(dtype)
        return np.asarray(phases[row_of_ring])


@lru_cache(maxsize=16)
def _interpolations(even_rings: EvenRings, theta_by_block: tuple[tuple[float, ...], ...]) -> list[Interpolation]:
    """Find how to interpolate from the even rings to the colatitudes of each block."""
    return [even_rings.interpolation(np.array(theta)) for theta in theta_by_block]


@dataclass(frozen=True, eq=False)
class RingBlocks:
    """The transforms of a grid whose rings lie end to end in its maps.

    They have the normalisation of ducc0's `synthesis` and `adjoint_synthesis`: no pixel area, ring weight or iteration.

    Attributes
    ----------
    rings
        The arrays "theta", "nphi", "phi0" and "ringstart" of ducc0, each (n_rings,).
    """

    rings: dict[str, Array]

    @cached_property
    def _blocks(self) -> list[_Block]:
        """The rings in blocks. Rings of one length come together, and so share the tables of their FFT."""
        by_length = np.argsort(self.rings["nphi"], kind="stable")
        max_rings = min(_MAX_BLOCK_POINTS // int(self.rings["nphi"].max()), _MAX_BLOCK_RINGS)
        rings_per_block = max(max_rings // _BLOCK_RINGS_STEP, 1) * _BLOCK_RINGS_STEP
        starts = range(0, len(by_length), rings_per_block)
        return [_Block.of(self.rings, by_length[start : start + rings_per_block]) for start in starts]

    @cached_property
    def _theta_by_block(self) -> tuple[tuple[float, ...], ...]:
        return tuple(tuple(block.theta.tolist()) for block in self._blocks)

    def synthesis(self, alm: Array, spin: int, lmax: int, factors: Sequence[Array], out: Array) -> None:
        """Compute sum_lm a_lm Y_lm(i) at each point i, times some maps.

        Parameters
        ----------
        alm : (n_rows, n_alm) complex array
            One row for spin 0, and otherwise two.
        spin, lmax : int
        factors : sequence of (npix,) arrays
            Maps that multiply the result.
        out : (n_rows, npix) array
            Receives the result. The work is done in its precision.
        """
        even_rings = EvenRings.for_precision(lmax, out.dtype)
        interpolations = _interpolations(even_rings, self._theta_by_block)
        fine_modes = even_rings.from_alm(alm, spin)

        def fill_block(number: int) -> None:
            block = self._blocks[number]
            if any(block.is_masked_by(factor) for factor in factors):
                for piece in block.pieces:
                    out[:, piece.in_map] = 0
                return
            fine_rings, matrix = interpolations[number]
            modes = _mix_rings(matrix, fine_modes.take(fine_rings, axis=1))
            block.scatter(block.from_modes(modes), factors, out)

        list(in_threads(fill_block, range(len(self._blocks))))

    def adjoint(self, maps: Array, spin: int, lmax: int, factors: Sequence[Array], out: Array) -> None:
        """Compute sum_i x_i conj(Y_lm(i)), for maps x times some factors. This is the transpose of `synthesis`.

        Parameters
        ----------
        maps : (n_rows, npix) array
            One row for spin 0, and otherwise two.
        spin, lmax : int
        factors : sequence of (npix,) arrays
            Maps that multiply `maps` before the sum.
        out : (n_rows, n_alm) complex array
            Receives the result. The work is done in its precision.
        """
        even_rings = EvenRings.for_precision(lmax, out.real.dtype)
        interpolations = _interpolations(even_rings, self._theta_by_block)
        fine_modes = even_rings.zeros(spin)

        def spread_block(number: int) -> list[tuple[slice, Array]]:
            """Return what a block adds to each run of the fine rings."""
            block = self._blocks[number]
            buffer = block.gather(maps, factors, even_rings.dtype)
            if _is_all_zero(buffer):
                return []
            fine_rings, matrix = interpolations[number]
            modes = _mix_rings(matrix.T, block.to_modes(buffer, lmax))
            return [(run, modes[:, positions]) for run, positions in _consecutive_runs(fine_rings)]

        # The blocks are added in a fixed order, so the number of threads changes no digit.
        for contributions in in_threads(spread_block, range(len(self._blocks))):
            for run, modes in contributions:
                fine_modes[:, run] += modes
        even_rings.to_alm(fine_modes, spin, out)
