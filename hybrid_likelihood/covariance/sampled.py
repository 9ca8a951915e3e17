"""The covariance of any statistics, from pairs of simulations.

For independent simulations x and y with the covariance S, V_ab = 2 tr(Q_a S Q_b S) (Efstathiou 2004, equation 27) is
the mean of 2 (x^T Q_a y) (x^T Q_b y). So n simulations give n (n - 1) / 2 samples, and each simulation counts once for
every mode of a band. Nothing is approximated, and a filter needs no transpose.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import ceil, comb, isqrt
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsyrk

from ..arrays import Array, consecutive_slices, safe_ratio
from ..model.analysis import Analysis
from ..model.draws import SkyDraws
from ..parallel.runtime import report
from ..parallel.sharing import share_of_rank, sum_over_ranks_in_place
from ..quadratic.component import Component, StatisticName
from ..quadratic.stacks import (
    Stacks,
    between_simulations,
    each_statistic,
    stack_simulations,
    stack_size,
    statistic_of_products,
    summed_products,
)
from ..spectra.channels import Pair
from ..sphere import alm as harmonic

MOST_SIMULATIONS = 4096
# A block is a set of simulations that are held at once, and are all paired with each other.
_LEAST_BLOCK = 8
USUAL_BLOCK = 100
_BLOCK_BYTES = 3 * 2**30  # for the simulations of a block
_SAMPLE_BYTES = 2**30  # for its samples
# The samples that share the covariance out between signal and noise: so many, or so many for each row.
_PART_PAIRS = 4000
_PART_PAIRS_PER_ROW = 5
_LEAST_PAIRS_PER_ROW = 4  # of the whole covariance, however loose the tolerance is
_SAMPLES_AT_ONCE = 2048  # that are turned to double precision
_LEAST_EIGENVALUE = 1e-10  # of a sampled correlation matrix, over its largest; smaller ones are rounding errors
_RIDGE = 1e-2  # on the correlations of the statistics whose means are known, so that their small faults do not grow


@dataclass(frozen=True)
class Sampling:
    """How many simulations were made, and the errors that they leave. Operators keep it in `metadata["sampling"]`."""

    skies: int  # the number of simulations
    pairs: int
    # The relative errors of the bands' error bars, each in the component that has it best.
    rms_error: float
    largest_error: float
    mean_error: float = 0.0  # of a band power at most, in its standard deviations; 0 if every mean has a closed form


@dataclass(frozen=True, eq=False)
class SampledCovariance:
    """The covariance between all statistics, and their means over the simulations."""

    rows: dict[StatisticName, slice]  # of each statistic; those of one pair of channels adjoin
    total: Array  # (rows, rows)
    parts: dict[Pair, Array]  # the three terms of each pair's own block, (3, rows, rows), from fewer simulations
    means: Array | None  # of each row, from the signal and from the noise, (2, rows); if they were asked for
    sampling: Sampling

    def expect(self, blocks: Iterable[tuple[StatisticName, StatisticName]]) -> None:
        """Nothing needs preparing, as all blocks are at hand."""

    def block(self, left: StatisticName, right: StatisticName) -> Array:
        """The covariance (1, rows, rows') between two statistics."""
        return self.total[None, self.rows[left], self.rows[right]]

    def of_pair(self, names: Sequence[str], pair: Pair, nparts: int) -> dict[tuple[str, str], Array]:
        """The blocks of `JointCovariance.of_pair`. Three parts sum only roughly to the better known single one."""
        wanted = list(combinations_with_replacement(names, 2))
        if nparts == 1:
            return {(a, b): self.block((a, pair), (b, pair)) for a, b in wanted}
        rows = consecutive_slices({name: self.rows[name, pair].stop - self.rows[name, pair].start for name in names})
        return {(a, b): self.parts[pair][:, rows[a], rows[b]] for a, b in wanted}


def with_control_variates(means: Array, covariance: Array, rows: Array, known: Array) -> Array:
    """Improve the means of simulations, (n, all rows), by the `known` means, (n, len(rows)), of some of the rows.

    The part of the Monte Carlo error that is correlated with the error in those rows is taken away.
    """
    errors = means[:, rows] - known
    known_covariance = covariance[np.ix_(rows, rows)]
    inverse_sigma = safe_ratio(np.ones(1), np.sqrt(known_covariance.diagonal()))
    correlations = known_covariance * np.outer(inverse_sigma, inverse_sigma)
    factor = scipy.linalg.cho_factor(correlations + _RIDGE * np.eye(len(rows)), overwrite_a=True)
    coefficients = np.zeros(means.shape)
    coefficients[:, rows] = scipy.linalg.cho_solve(factor, (errors * inverse_sigma).T).T * inverse_sigma
    return np.asarray(means - coefficients @ covariance)


def with_known_block(covariance: Array, rows: Array, known: Array) -> Array:
    """Improve a sampled covariance by the `known` covariance, (len(rows), len(rows)), of some of its rows.

    The other rows keep their regression on those rows, and the covariance that the regression leaves. So the result is
    positive semi-definite.
    """
    sampled = covariance[np.ix_(rows, rows)]
    inverse_sigma = safe_ratio(np.ones(1), np.sqrt(sampled.diagonal()))
    scale = np.outer(inverse_sigma, inverse_sigma)
    slopes = covariance[:, rows] @ (scipy.linalg.pinvh(sampled * scale, rtol=_LEAST_EIGENVALUE) * scale)
    slopes[rows] = np.eye(len(rows))
    return np.asarray(covariance + slopes @ (known - sampled) @ slopes.T)


def least_simulations(analysis: Analysis) -> int:
    """The number of simulations with which the error of a mean is half of the bias that is allowed."""
    return max(round((2 / analysis.options.most_bias) ** 2), 2 * _LEAST_BLOCK)


def block_size(simulation_words: int, sample_words: int, least_count: int, least_pairs: float) -> int:
    """How many simulations are paired at once.

    One filtered simulation and one sample take these numbers of 4-byte words. There will be at least `least_count`
    simulations in all, which should give `least_pairs` samples.
    """
    wanted = min(max(USUAL_BLOCK, 2 * least_pairs / least_count + 1), least_count)
    affordable = min(_BLOCK_BYTES / (5 * simulation_words), (_SAMPLE_BYTES / (2 * sample_words)) ** 0.5)
    return int(max(min(wanted, affordable), _LEAST_BLOCK))


class SumOfSquares:
    """The sum of z z^T over samples z, in double precision."""

    def __init__(self, nrows: int) -> None:
        self._upper = np.zeros((nrows, nrows), order="F")

    def add(self, samples: Array) -> None:
        """Add samples of the shape (rows, count)."""
        for start in range(0, samples.shape[1], _SAMPLES_AT_ONCE):
            chunk = samples[:, start : start + _SAMPLES_AT_ONCE].astype(float)
            dsyrk(1.0, chunk.T, 1.0, self._upper, trans=1, overwrite_c=True)

    def finish(self, factor: float) -> Array:
        """The symmetric sum over all MPI ranks times a factor, in the same memory. Nothing can be added afterwards."""
        sum_over_ranks_in_place([self._upper])
        self._upper += np.triu(self._upper, 1).T
        self._upper *= factor
        return self._upper.T


class _Block(NamedTuple):
    """The maps of one block of simulations, which are made as they are read."""

    signals: Iterator[list[Array]]
    noises: Iterator[list[Array]]
    leftovers: Iterator[list[Array]]
    pieces: list[slice]  # of its simulations, in which the noise joins the signal, to save memory
    npart_pieces: int  # how many of those also give samples of the covariance's three parts


class _Sampler:
    """Makes simulations block by block, and adds up their samples of the means and the covariance."""

    def __init__(self, components: Sequence[Component], draws: SkyDraws, dtype: Any, wants_means: bool) -> None:
        self._components = components
        self._wants_means = wants_means
        self._draws = draws
        self._dtype = dtype
        self._statistics = each_statistic(components)
        self._rows = consecutive_slices({name: statistic.size for name, statistic in self._statistics.items()})
        self._names_by_pair: dict[Pair, list[StatisticName]] = {}
        for name in self._statistics:
            self._names_by_pair.setdefault(name[1], []).append(name)
        pair_sizes = {pair: sum(self._sizes(pair)) for pair in self._names_by_pair}

        self.nrows = sum(pair_sizes.values())
        self.nband_powers = sum(max(self._sizes(pair)) for pair in self._names_by_pair)
        self.nsimulations = 0
        self._npairs = 0
        self._total = SumOfSquares(self.nrows)
        self._signal_sum = np.zeros(self.nrows)
        self._noise_sum = np.zeros(self.nrows)
        self._mean_squares: list[Array] = []  # each simulation's mean square sample, as (rows, count) for each round
        self._npart_pairs = 0
        self._wanted_part_pairs = max(_PART_PAIRS, _PART_PAIRS_PER_ROW * max(pair_sizes.values()))
        self._parts = {pair: [SumOfSquares(size) for _ in range(3)] for pair, size in pair_sizes.items()}
        self._ndrawn = 0
        self._own_goal = 0  # the simulations that this rank has been given

    def _sizes(self, pair: Pair) -> list[int]:
        return [self._statistics[name].size for name in self._names_by_pair[pair]]

    def _filtered(self, draws: Iterator[list[Array]], count: int, nsteps: int = 1) -> Stacks:
        """Each component's filtered a_lm of `count` draws, each of which counts as `nsteps` in the progress."""
        draws_per_simulation = sum([True, self._draws.has_noise, self._draws.has_leftovers])

        def with_progress() -> Iterator[list[Array]]:
            for maps in draws:
                self._ndrawn += nsteps
                report("Simulating the covariance", self._ndrawn // draws_per_simulation, self._own_goal)
                yield maps

        return stack_simulations(self._components, with_progress(), count, self._dtype)

    def _samples(self, names: Iterable[StatisticName], first: Stacks, second: Stacks) -> Array:
        """x^T Q y for some statistics, with x and y from two stacks, as (rows, pairs of simulations)."""
        samples = [between_simulations(self._statistics[name], first[name[0]], second[name[0]]) for name in names]
        return np.concatenate(samples)

    def _summed_statistics(self, stacks: Stacks, *, within_maps_only: bool) -> Array:
        """x^T Q x summed over a stack, (rows,). `within_maps_only` leaves out the products of two different maps."""
        sums = np.zeros(self.nrows)
        for component in self._components:
            products = summed_products(stacks[component.name], stacks[component.name])
            for pair, statistic in component.statistics.items():
                sums[self._rows[component.name, pair]] = statistic_of_products(
                    statistic, products, within_maps_only=within_maps_only
                )
        return sums

    def _add_parts(self, signal: Stacks, noise: Stacks) -> None:
        count = next(iter(signal.values())).shape[2]
        for pair, names in self._names_by_pair.items():
            signal_term, cross_term, noise_term = self._parts[pair]
            signal_term.add(self._samples(names, signal, signal))
            # Signal and noise make count^2 samples, which are weighted as count (count - 1).
            cross_term.add(self._samples(names, signal, noise) * (1 - 1 / count) ** 0.5)
            noise_term.add(self._samples(names, noise, noise))

    def _scaled_leftovers(self, stack: Array) -> Array:
        """What a fitted filter leaves over in the user's simulations, scaled to the fiducial."""
        lmax = isqrt(stack.shape[-1]) - 1
        scales = self._draws.leftover_scales(lmax)[:, :, None, harmonic.real_degrees(lmax)]
        return np.asarray(stack * scales.astype(self._dtype))

    def _next_block(self, count: int) -> _Block:
        """Settle the next block's random numbers and count its samples, whichever rank is to make it."""
        pieces = [slice(start, min(start + USUAL_BLOCK, count)) for start in range(0, count, USUAL_BLOCK)]
        npart_pieces = 0
        for piece in pieces:
            if self._draws.has_noise and self._npart_pairs < self._wanted_part_pairs:
                self._npart_pairs += comb(piece.stop - piece.start, 2)
                npart_pieces += 1
        self.nsimulations += count
        self._npairs += comb(count, 2)
        draws = self._draws
        return _Block(draws.signals(count), draws.noises(count), draws.leftovers(count), pieces, npart_pieces)

    def _simulate(self, block: _Block, count: int) -> Stacks:
        """A block's filtered simulations. The signal and the noise are filtered apart only if that is of use."""
        if self._draws.has_noise and not (self._wants_means or block.npart_pieces):
            draws = zip(block.signals, block.noises, strict=True)
            noisy_skies = (list(map(np.add, signal, noise)) for signal, noise in draws)
            return self._filtered(noisy_skies, count, nsteps=2)

        simulations = self._filtered(block.signals, count)
        self._signal_sum += self._summed_statistics(simulations, within_maps_only=False)
        for number, places in enumerate(block.pieces):
            size = places.stop - places.start
            piece = {name: stack[:, :, places] for name, stack in simulations.items()}
            if self._draws.has_leftovers:
                for name, stack in self._filtered(block.leftovers, size).items():
                    piece[name] += self._scaled_leftovers(stack)
            if self._draws.has_noise:
                noise = self._filtered(block.noises, size)
                self._noise_sum += self._summed_statistics(noise, within_maps_only=True)
                if number < block.npart_pieces:
                    self._add_parts(piece, noise)
                for name in piece:
                    piece[name] += noise.pop(name)
        return simulations

    def _add_block(self, block: _Block, out: Array) -> None:
        """Pair each simulation of a block with all the others. `out`, (rows, count), gets their mean square samples."""
        count = out.shape[1]
        simulations = self._simulate(block, count)
        samples = self._samples(self._statistics, simulations, simulations)
        self._total.add(samples)

        first, second = np.triu_indices(count, 1)
        for row, row_samples in enumerate(samples):
            squares = row_samples.astype(float) ** 2
            out[row] = (np.bincount(first, squares, count) + np.bincount(second, squares, count)) / (count - 1)

    def add_blocks(self, nblocks: int, count: int) -> None:
        """Make some more blocks of `count` simulations each. They are divided among any MPI ranks."""
        blocks = [self._next_block(count) for _ in range(nblocks)]
        mean_squares = np.zeros((self.nrows, nblocks, count))
        own_numbers = share_of_rank(range(nblocks))
        self._own_goal += len(own_numbers) * count
        for number in own_numbers:
            self._add_block(blocks[number], out=mean_squares[:, number])
        sum_over_ranks_in_place([mean_squares])
        self._mean_squares.append(mean_squares.reshape(self.nrows, -1))

    def sampling(self, reported: Mapping[Pair, Array | slice], exact: Collection[str]) -> Sampling:
        """The Monte Carlo errors so far, over the `reported` bands of each pair. The `exact` components have none."""
        # A mean over pairs scatters twice as much as a mean over simulations, and an error bar half as much as that.
        mean_squares = np.hstack(self._mean_squares)
        row_errors = safe_ratio(mean_squares.std(axis=1), mean_squares.mean(axis=1)) / np.sqrt(self.nsimulations)
        for name, rows in self._rows.items():
            if name[0] in exact:
                row_errors[rows] = 0
        by_pair = []
        for pair, names in self._names_by_pair.items():
            statistics = [self._statistics[name] for name in names]
            best = np.full((len(statistics[0].kinds), max(len(statistic.bands) for statistic in statistics)), np.inf)
            for name, statistic in zip(names, statistics, strict=True):
                nbands = len(statistic.bands)
                best[:, :nbands] = np.minimum(best[:, :nbands], row_errors[self._rows[name]].reshape(-1, nbands))
            by_pair.append(best[:, reported[pair]].ravel())
        errors = np.concatenate(by_pair)
        return Sampling(self.nsimulations, self._npairs, float(np.sqrt(np.mean(errors**2))), float(errors.max()))

    def finish(self, sampling: Sampling) -> SampledCovariance:
        sum_over_ranks_in_place([self._signal_sum, self._noise_sum])
        part_factor = 2 / max(self._npart_pairs, 1)
        parts = {pair: np.array([term.finish(part_factor) for term in terms]) for pair, terms in self._parts.items()}
        return SampledCovariance(
            rows=self._rows,
            total=self._total.finish(2 / self._npairs),
            parts=parts,
            means=np.array([self._signal_sum, self._noise_sum]) / self.nsimulations if self._wants_means else None,
            sampling=sampling,
        )


def sample_covariance(
    components: Sequence[Component],
    analysis: Analysis,
    reported: Mapping[Pair, Array | slice],
    signal_lmax: int,
    dtype: Any,
    *,
    exact: Collection[str] = (),
    wants_means: bool = False,
) -> SampledCovariance:
    """The covariance of the components' statistics, from as many simulations as the tolerance needs.

    The error bar of each `reported` band is then good to the tolerance, and to half of it on average. There are also
    1 / tolerance samples for each band power, so that the covariance's inverse is as good. The caller knows the
    covariance of the components that `exact` names, so their bands need no simulations.
    """
    tolerance = analysis.options.tolerance
    draws = SkyDraws(analysis, signal_lmax)
    sampler = _Sampler(components, draws, dtype, wants_means)
    least_pairs = max(sampler.nband_powers / tolerance, _LEAST_PAIRS_PER_ROW * sampler.nband_powers)
    words = np.dtype(dtype).itemsize // 4
    count = block_size(words * stack_size(components), words * sampler.nrows, least_simulations(analysis), least_pairs)
    count = min(count, draws.most_at_once)

    goal = max(least_simulations(analysis), int(np.ceil(2 * least_pairs / (count - 1))))
    while True:
        goal = min(goal, MOST_SIMULATIONS)
        sampler.add_blocks(ceil((goal - sampler.nsimulations) / count), count)
        sampling = sampler.sampling(reported, exact)
        shortfall = max(sampling.largest_error / tolerance, sampling.rms_error / (tolerance / 2)) ** 2
        if shortfall <= 1 or sampler.nsimulations >= MOST_SIMULATIONS:
            return sampler.finish(sampling)
        goal = int(sampler.nsimulations * min(shortfall, 2)) + 1
