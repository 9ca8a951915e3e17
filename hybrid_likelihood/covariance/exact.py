"""The exact covariance of the statistics at low multipoles (Efstathiou 2004, equations 18, 27 and 42a).

It is a sum of products of Z B Z'^T, the covariance of the filtered a_lm. Here B is the covariance of the pseudo-a_lm,
and Z and Z' are the filters' matrices. Z B Z'^T is made for one run of columns at a time, and is never held whole.
Maps and filters that are alike share it. The same columns give the exact response and noise bias.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..filters.covariance import Columns, PseudoCovariance
from ..filters.filter import Filter
from ..filters.low_multipoles import LowMultipoles
from ..filters.projector import Projector
from ..filters.weighted import WeightedTransform
from ..parallel.sharing import run_share_of_rank, sum_over_ranks_in_place
from ..quadratic.component import Component
from ..quadratic.low_response import LowResponse, LowResponseBuilder, exact_lmax
from ..quadratic.runs import mode_count, runs, runs_at_once
from ..spectra.channels import Pair
from .wick import TermTable, block_sums, rows_of_maps, wick_sum

NPARTS = 3  # a covariance is the sum of its signal, signal-noise and noise terms

# B Z'^T for a run, by the part of B and the filter Z'. It is None if that part is zero.
_HalfFiltered = dict[tuple[PseudoCovariance, Filter], Array | None]


class Parts(NamedTuple):
    """The parts into which the maps' covariance B is divided, and which of their products are wanted.

    Attributes
    ----------
    covariances
        Each gives one part of B, from the transform and the number of one map and those of another.
    places
        For the numbers of two parts of B, the part of the statistics' covariance that their product adds to.
    has_independent_ends
        Whether the two factors of each statistic are taken from two independent realisations of the maps.
    """

    covariances: Sequence[Callable[[WeightedTransform, int, WeightedTransform, int], PseudoCovariance | None]]
    places: Mapping[tuple[int, int], int]
    has_independent_ends: bool = False

    @classmethod
    def of_signal_and_noise(cls, low: LowMultipoles) -> "Parts":
        """The signal, signal-noise and noise terms. Each term's number is that of the noises in it."""
        if not any(observed.has_noise for observed in low.maps):
            return cls([low.signal], {(0, 0): 0})
        return cls([low.signal, low.noise], {(0, 0): 0, (0, 1): 1, (1, 0): 1, (1, 1): 2})


class _FilteredCovariance(NamedTuple):
    """Z B Z'^T: one part of the covariance between the filtered a_lm of two maps."""

    part: PseudoCovariance
    left: Filter
    right: Filter


@dataclass(frozen=True, eq=False)
class ExactBlock:
    """The exact covariance between the spectra of two components, for all their pairs of channels.

    Attributes
    ----------
    values : (nparts, nspectra, lmax + 1, nspectra', lmax' + 1) array
        By multipole, before any binning.
    left_spectra, right_spectra
        Where each pair's spectra lie along the second axis, and along the fourth.
    """

    values: Array
    left_spectra: dict[Pair, slice]
    right_spectra: dict[Pair, slice]

    def between(self, left: Pair, right: Pair) -> Array:
        """Return a view, (part, spectrum, l, spectrum', l'), of the block for one pair of each component."""
        return self.values[:, self.left_spectra[left], :, self.right_spectra[right]]


class _BlockBuilder:
    """Works out an `ExactBlock`, one run of the right component's multipoles at a time."""

    def __init__(self, left: Component, right: Component, low: LowMultipoles, parts: Parts) -> None:
        self._parts = parts
        self._is_symmetric = left is right
        self._dtype = low.dtype
        self._lmax = exact_lmax(left, low)
        right_lmax = exact_lmax(right, low)
        self._left_terms = TermTable.of(left, self._lmax)
        self._right_terms = TermTable.of(right, right_lmax)

        # Each distinct Z B Z'^T holds one matrix for every row of Z with every row of Z'. The matrices are numbered.
        self._numbers: dict[_FilteredCovariance, Array] = {}
        self._nmatrices = 0
        covariances = parts.covariances
        left_rows = rows_of_maps(left)
        right_rows = rows_of_maps(right)
        # The number of the matrix between any two rows, in each part of B. -1 stands for a matrix of zeros.
        numbers = np.full((len(covariances), left_rows[-1].stop, right_rows[-1].stop), -1)
        for kind, i, j in product(range(len(covariances)), range(len(left_rows)), range(len(right_rows))):
            part = covariances[kind](left.filters[i].transform, left.maps[i], right.filters[j].transform, right.maps[j])
            if part is not None:
                covariance = _FilteredCovariance(part, left.filters[i], right.filters[j])
                numbers[kind, left_rows[i], right_rows[j]] = self._numbers_of(covariance)
        self._number_between_rows = np.where(numbers < 0, self._nmatrices, numbers)

        left_count = self._left_terms.coefficients.shape[1]
        right_count = self._right_terms.coefficients.shape[1]
        nparts = max(parts.places.values()) + 1
        self._values = np.zeros((nparts, left_count, self._lmax + 1, right_count, right_lmax + 1))

    def _numbers_of(self, covariance: _FilteredCovariance) -> Array:
        """Return the numbers, (nrows, nrows'), of the matrices in one Z B Z'^T. A new one gets the next numbers."""
        if covariance not in self._numbers:
            nrows = len(covariance.left.transform.stokes)
            ncolumns = len(covariance.right.transform.stokes)
            self._numbers[covariance] = self._nmatrices + np.arange(nrows * ncolumns).reshape(nrows, ncolumns)
            self._nmatrices += nrows * ncolumns
        return self._numbers[covariance]

    def _last_row(self, run: range) -> int:
        """Return the last multipole l that a run's columns are worked out to. Symmetry gives the rest."""
        return run[-1] if self._is_symmetric else self._lmax

    def needs(self, run: range) -> list[tuple[PseudoCovariance, Filter, int]]:
        """List each B Z'^T that a run needs: the part of B, the filter Z', and the last multipole of the rows."""
        return [(part, right, left.basis_lmax(self._last_row(run))) for part, left, right in self._numbers]

    def add_run(self, run: range, half_filtered: _HalfFiltered) -> None:
        """Fill the columns of a run, given all that it `needs`."""
        lmax = self._last_row(run)
        matrices = np.zeros((self._nmatrices, (lmax + 1) ** 2, mode_count(run)), self._dtype)
        for (part, left, right), numbers in self._numbers.items():
            columns = half_filtered[part, right]
            if columns is not None:
                filtered = left.of_columns(columns, lmax).reshape(-1, numbers.size, mode_count(run))
                matrices[numbers.min() : numbers.max() + 1] = filtered.swapaxes(0, 1)

        sums = block_sums(matrices, run)
        terms = self._left_terms, self._right_terms
        for kinds, place in self._parts.places.items():
            first, second = self._number_between_rows[list(kinds)]
            covariance = wick_sum(sums, first, second, *terms, run, self._parts.has_independent_ends)
            self._values[place, :, : lmax + 1, :, run.start : run.stop] += covariance

    def finish(self) -> ExactBlock:
        """Gather the runs of all the MPI ranks, and return the whole block."""
        values = self._values
        sum_over_ranks_in_place([values])
        if self._is_symmetric:
            length = self._lmax + 1
            upper_triangle = np.triu(np.ones((length, length)), 1) + np.eye(length) / 2
            values *= upper_triangle[:, None, :]
            values += values.transpose(0, 3, 4, 1, 2).copy()
        return ExactBlock(values, self._left_terms.spectra, self._right_terms.spectra)


def _biasing_noises(component: Component, low: LowMultipoles) -> dict[int, PseudoCovariance]:
    """Find the noise covariance that gives each map's exact noise bias, by the map's position in the component.

    Only a map whose spectrum with itself is used has a bias, and only a filter with a matrix lacks a closed form for
    it. The coloured noise above `low.sky_lmax` is left out, because its mean is simulated.
    """
    terms = [term for statistic in component.statistics.values() for term in statistic.terms]
    noises = {}
    for position in sorted({term.i for term in terms if term.is_within_one_map}):
        filter_ = component.filters[position]
        number = component.maps[position]
        noise = None if filter_.matrix is None else low.noise(filter_.transform, number, filter_.transform, number)
        if noise is not None:
            noises[position] = noise
    without_tails = {noise: noise.without_tail() for noise in noises.values()}  # so that what was shared stays shared
    return {position: without_tails[noise] for position, noise in noises.items()}


class _ColumnPass:
    """One pass over the columns Z'^T of a component's filters.

    It gives the component's exact response and noise bias, and its covariance with each of the components `lefts`.
    """

    def __init__(self, component: Component, lefts: Sequence[Component], low: LowMultipoles, parts: Parts) -> None:
        self._component = component
        self._low = low
        self._response = LowResponseBuilder(component, low)
        self._blocks = {(left.name, component.name): _BlockBuilder(left, component, low, parts) for left in lefts}
        self._noises = _biasing_noises(component, low)

    def _columns(self, run: range) -> dict[Filter, Columns]:
        """Return Z'^T of each distinct filter, for the filtered a_lm of a run."""
        columns = {}
        for filter_ in dict.fromkeys(self._component.filters):
            values = filter_.columns(run.start**2, run.stop**2, self._low.dtype)
            columns[filter_] = Columns(self._low.projector(filter_.transform), values)
        return columns

    def _last_rows(self, run: range) -> Mapping[Filter, Mapping[PseudoCovariance, int]]:
        """Find each B Z'^T that any block needs for a run, and the last multipole that it is needed to."""
        last_rows: dict[Filter, dict[PseudoCovariance, int]] = {filter_: {} for filter_ in self._component.filters}
        for block in self._blocks.values():
            for part, filter_, lmax in block.needs(run):
                last_rows[filter_][part] = max(lmax, last_rows[filter_].get(part, 0))
        return last_rows

    def _add_run(self, run: range) -> None:
        columns = self._columns(run)
        self._response.add_run(run, columns)

        half_filtered: _HalfFiltered = {}
        for filter_, last_rows in self._last_rows(run).items():
            for part, lmax in last_rows.items():
                half_filtered[part, filter_] = part.apply(columns[filter_], lmax)
            columns[filter_].forget()  # the steps that the parts of one filter have shared
        for block in self._blocks.values():
            block.add_run(run, half_filtered)

        for position, noise in self._noises.items():
            filter_ = self._component.filters[position]
            if (noise, filter_) not in half_filtered:
                half_filtered[noise, filter_] = noise.apply(columns[filter_])
            noise_columns = half_filtered[noise, filter_]
            if noise_columns is not None:
                self._response.add_noise(position, run, columns[filter_], noise_columns)

    def results(self) -> tuple[LowResponse, dict[tuple[str, str], ExactBlock]]:
        """Work through all the runs, divided among any threads and MPI ranks."""
        all_runs = list(runs(self._response.lmax, self._component.most_rows))
        label = f"Exact covariance: {self._component.name}"
        run_share_of_rank(self._add_run, all_runs, label, runs_at_once(len(self._low.maps)))
        response = self._response.finish()
        return response, {names: block.finish() for names, block in self._blocks.items()}


def _in_cheapest_order(components: Sequence[Component], low: LowMultipoles) -> list[Component]:
    """Order the components for speed. The filters of each are applied to the columns of all those after it.

    A matrix Z costs least on its own columns, and so goes after the plain weights. The exception is a matrix on a
    single row of a_lm whose weights a plain component has too. It goes first, and acts on the B Z'^T which that
    component needs anyway.
    """

    def projectors(component: Component) -> set[Projector]:
        return {low.projector(filter_.transform) for filter_ in component.filters}

    plain = [component for component in components if all(filter_.matrix is None for filter_ in component.filters)]
    plain_projectors = {projector for component in plain for projector in projectors(component)}
    early = []
    late = []
    for component in components:
        if component in plain:
            continue
        if component.most_rows == 1 and projectors(component) <= plain_projectors:
            early.append(component)
        else:
            late.append(component)
    return [*early, *plain, *late]


def exact_response(component: Component, low: LowMultipoles) -> LowResponse:
    """Find a component's exact response and noise bias, without any covariance."""
    response, _ = _ColumnPass(component, [], low, Parts.of_signal_and_noise(low)).results()
    return response


def exact_moments(
    components: Sequence[Component], low: LowMultipoles, parts: Parts | None = None
) -> tuple[dict[str, LowResponse], dict[tuple[str, str], ExactBlock]]:
    """Find the exact response of some components, and the exact covariance between them, up to `low.lmax`.

    Parameters
    ----------
    components : sequence of Component
    low : LowMultipoles
        The maps that the components read, and the fiducial sky.
    parts : Parts, optional
        By default the covariance has its signal, signal-noise and noise terms apart.

    Returns
    -------
    responses : dict of LowResponse
        By the components' names.
    blocks : dict of ExactBlock
        For each component with itself, and for every two in one of their two orders, by their names.
    """
    ordered = _in_cheapest_order(components, low)
    parts = parts or Parts.of_signal_and_noise(low)
    responses = {}
    blocks: dict[tuple[str, str], ExactBlock] = {}
    for position, component in enumerate(ordered):
        response, new_blocks = _ColumnPass(component, ordered[: position + 1], low, parts).results()
        responses[component.name] = response
        blocks |= new_blocks
    return responses, blocks
