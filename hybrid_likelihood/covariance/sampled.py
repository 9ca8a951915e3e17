"""The covariance of any statistics, from pairs of simulated skies.

For independent skies x and y with the covariance S, V_ab = 2 tr(Q_a S Q_b S) (equation 27) is the mean of
2 (x^T Q_a y) (x^T Q_b y). So n skies give n (n - 1) / 2 samples, and each sky counts once for every mode of a band.
Nothing is approximated, and a filter needs no transpose.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import isqrt
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk

from ..arrays import Array, end_to_end, safe_ratio
from ..model.analysis import Analysis
from ..model.draws import SkyDraws
from ..parallel.runtime import report
from ..quadratic.component import Component, Name
from ..quadratic.stacks import Stacks, between_skies, each_statistic, of_products, stack_size, stacked, summed_products
from ..spectra.channels import Pair
from ..sphere import alm as harmonic

MOST_SKIES = 4096
_SKY_BYTES, _SAMPLE_BYTES = 3 * 2**30, 2**30  # of the skies that are paired with each other, and of their samples
_LEAST_BLOCK, USUAL_BLOCK = 8, 100
_PART_PAIRS = 4000  # that share the covariance out between signal and noise


def block_size(numbers: int, rows: int, least_skies: int, least_pairs: float) -> int:
    """How many skies are paired at once, if one has this many `numbers` in single precision."""
    wanted = max(USUAL_BLOCK, 2 * least_pairs / least_skies + 1)
    return int(
        max(min(wanted, least_skies, _SKY_BYTES / (5 * numbers), (_SAMPLE_BYTES / (2 * rows)) ** 0.5), _LEAST_BLOCK)
    )


def _add_squares(out: Array, samples: Array) -> None:
    """Add Z Z^T to the upper triangle of an array in Fortran order, in double precision."""
    for start in range(0, samples.shape[1], 2048):
        dsyrk(1.0, samples[:, start : start + 2048].astype(float).T, 1.0, out, trans=1, overwrite_c=True)


def _whole(upper: Array, factor: float) -> Array:
    upper += np.triu(upper, 1).T
    upper *= factor
    return upper.T


@dataclass(frozen=True)
class Sampling:
    """The relative errors are of each band's error bar, in the component that has it best."""

    skies: int
    pairs: int
    rms_error: float
    largest_error: float
    mean_error: float = (
        0.0  # at most, of a band power and in its standard deviations; 0 if every mean has a closed form
    )


@dataclass(frozen=True, eq=False)
class SampledCovariance:
    """The covariance between all statistics, and their means."""

    rows: dict[Name, slice]
    total: Array
    parts: dict[Pair, Array]  # of each pair's own block, (1 or 3, rows, rows), from fewer skies
    signal: Array  # the mean of each row, from the signal
    noise: Array  # and from the noise
    sampling: Sampling

    def expect(self, blocks: Iterable[tuple[Name, Name]]) -> None:
        """All blocks are at hand."""

    def block(self, left: Name, right: Name) -> Array:
        return self.total[None, self.rows[left], self.rows[right]]

    def of_pair(
        self, names: Sequence[str], pair: Pair, nparts: int, dtype: Any = float
    ) -> dict[tuple[str, str], Array]:
        """As `JointCovariance.of_pair`, as views in their own precision. The parts sum only roughly to the one part."""
        start, values = self.rows[names[0], pair].start, self.parts[pair]
        own = {a: slice(self.rows[a, pair].start - start, self.rows[a, pair].stop - start) for a in names}
        return {
            (a, b): self.block((a, pair), (b, pair)) if nparts == 1 else values[:, own[a], own[b]]
            for k, a in enumerate(names)
            for b in names[k:]
        }


@dataclass(eq=False)
class _Sampler:
    components: Sequence[Component]
    draws: SkyDraws
    dtype: Any
    reported: Mapping[Pair, Array]
    skies: int = 0
    pairs: int = 0
    part_pairs: int = 0
    _done: float = 0.0
    scatter: list[Array] = field(default_factory=list)  # each sky's mean square sample, (rows, skies)

    def __post_init__(self) -> None:
        self.statistics = each_statistic(self.components)
        self.rows = end_to_end({name: one.size for name, one in self.statistics.items()})
        size = sum(one.size for one in self.statistics.values())
        self.total, self.signal, self.noise = np.zeros((size, size), order="F"), np.zeros(size), np.zeros(size)
        self.by_pair: dict[Pair, list[Name]] = {}
        for name in self.statistics:
            self.by_pair.setdefault(name[1], []).append(name)
        sizes = {pair: sum(self.statistics[name].size for name in names) for pair, names in self.by_pair.items()}
        self.parts = {pair: [np.zeros((n, n), order="F") for _ in range(3)] for pair, n in sizes.items()}
        self._wanted_part_pairs = max(_PART_PAIRS, 5 * max(sizes.values()))

    def _samples(self, names: Iterable[Name], first: Stacks, second: Stacks) -> Array:
        return np.concatenate([between_skies(self.statistics[n], first[n[0]], second[n[0]]) for n in names])

    def _add_means(self, out: Array, stacks: Stacks, *, own_only: bool) -> None:
        for one in self.components:
            products = summed_products(stacks[one.name], stacks[one.name])
            for pair, statistic in one.statistics.items():
                out[self.rows[one.name, pair]] += of_products(statistic, products, own_only=own_only)

    def _add_parts(self, signal: Stacks, noise: Stacks) -> None:
        count = next(iter(signal.values())).shape[2]
        for pair, names in self.by_pair.items():
            for out, first, second in zip(
                self.parts[pair], (signal, signal, noise), (signal, noise, noise), strict=True
            ):
                samples = self._samples(names, first, second)
                _add_squares(out, samples if first is second else samples * (1 - 1 / count) ** 0.5)
        self.part_pairs += count * (count - 1) // 2

    def _stacked(self, skies: Iterator[list[Array]], count: int, wanted: int) -> Stacks:
        def counted() -> Iterator[list[Array]]:
            for maps in skies:
                self._done += 1 / (1 + self.draws.has_noise + self.draws.has_leftovers)
                report("Simulating the covariance", min(int(self._done), wanted), wanted)
                yield maps

        return stacked(self.components, counted(), count, self.dtype)

    def add(self, count: int, wanted: int) -> None:
        """A further block of skies. The rest is added to their signal in pieces, to save memory."""
        sky, noises = self._stacked(self.draws.signals(count), count, wanted), self.draws.noises(count)
        self._add_means(self.signal, sky, own_only=False)
        leftovers, size = self.draws.leftovers(count), min(USUAL_BLOCK, count)
        for start in range(0, count, size):
            piece, own = {name: u[:, :, start : start + size] for name, u in sky.items()}, min(size, count - start)
            for name, u in self._stacked(leftovers, own, wanted).items() if self.draws.has_leftovers else ():
                degrees = harmonic.real_degrees(lmax := isqrt(u.shape[-1]) - 1)
                piece[name] += u * self.draws.leftover_scales(lmax)[:, :, None, degrees].astype(self.dtype)
            if self.draws.has_noise:
                self._add_means(self.noise, noise := self._stacked(noises, own, wanted), own_only=True)
                if self.part_pairs < self._wanted_part_pairs:
                    self._add_parts(piece, noise)
                for name in sky:
                    piece[name] += noise.pop(name)
        _add_squares(self.total, samples := self._samples(self.statistics, sky, sky))
        ends = np.triu_indices(count, 1)
        squares = (row.astype(float) ** 2 for row in samples)
        self.scatter.append(
            np.array([sum(np.bincount(end, row, count) for end in ends) / (count - 1) for row in squares])
        )
        self.skies, self.pairs = self.skies + count, self.pairs + len(ends[0])

    def errors(self) -> Array:
        """A mean over pairs scatters twice as much as a mean over skies, and an error bar half as much as that."""
        scatter, out = np.hstack(self.scatter), []
        relative = safe_ratio(scatter.std(axis=1), scatter.mean(axis=1)) / np.sqrt(self.skies)
        for pair, names in self.by_pair.items():
            own = [relative[self.rows[name]].reshape(len(self.statistics[name].kinds), -1) for name in names]
            longest = max(one.shape[1] for one in own)
            padded = [np.pad(one, ((0, 0), (0, longest - one.shape[1])), constant_values=np.inf) for one in own]
            out.append(np.min(padded, axis=0)[:, self.reported[pair]].ravel())
        return np.concatenate(out)

    def result(self) -> SampledCovariance:
        factor, errors = 2 / max(self.part_pairs, 1), self.errors()
        parts = {pair: np.array([_whole(part, factor) for part in own]) for pair, own in self.parts.items()}
        sampling = Sampling(self.skies, self.pairs, float(np.sqrt(np.mean(errors**2))), float(errors.max()))
        means = self.signal / self.skies, self.noise / self.skies
        return SampledCovariance(self.rows, _whole(self.total, 2 / self.pairs), parts, *means, sampling)


def least_skies(analysis: Analysis) -> int:
    """So many make the error of a mean half of the bias that is allowed."""
    return max(round((2 / analysis.options.most_bias) ** 2), 2 * _LEAST_BLOCK)


def sample_covariance(
    components: Sequence[Component], analysis: Analysis, reported: Mapping[Pair, Array], signal_lmax: int, dtype: Any
) -> SampledCovariance:
    """From as many skies as bring each `reported` band's error bar, and the covariance's inverse, within tolerance."""
    sampler = _Sampler(components, draws := SkyDraws(analysis, signal_lmax), dtype, reported)
    tolerance, wanted = analysis.options.tolerance, least_skies(analysis)
    estimated = sum(max(sampler.statistics[name].size for name in names) for names in sampler.by_pair.values())
    least_pairs, width = max(estimated / tolerance, 4 * estimated), np.dtype(dtype).itemsize // 4
    count = min(
        block_size(width * stack_size(components), width * len(sampler.total), wanted, least_pairs), draws.most_at_once
    )
    while True:
        wanted = min(max(wanted, int(np.ceil(2 * least_pairs / (count - 1)))), MOST_SKIES)
        while sampler.skies < wanted:
            sampler.add(count, wanted)
        errors = sampler.errors()
        excess = max(errors.max() / tolerance, np.sqrt(np.mean(errors**2)) / (tolerance / 2)) ** 2
        if excess <= 1 or sampler.skies >= MOST_SKIES:
            return sampler.result()
        wanted = int(sampler.skies * min(excess, 2)) + 1
