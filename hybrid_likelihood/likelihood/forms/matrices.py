"""How the selected spectra of a band form a matrix over the channels and their T, E and B."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise, product
from typing import TypeAlias

import numpy as np

from ...arrays import Array
from ...bandpowers.knox import wick
from ...spectra.channels import Spectrum
from ..selection import Selection

Axis: TypeAlias = tuple[str, str]  # a row or column of a matrix: a channel, and one of t, e and b


@dataclass(frozen=True, eq=False)
class BandMatrices:
    """A run of bands in which the same spectra are selected, and the symmetric matrix that they fill in each band.

    If only one pair of the CMB is selected, its two channels count as one, as splits do. Its TE and ET then share an
    element of the matrix.

    Attributes
    ----------
    numbers
        The numbers of the bands, among the estimate's.
    spectra
        The spectra that are selected in these bands.
    rows : (nbands, nspectra) array of int
        Where each band of each spectrum lies in the selection's vector.
    """

    numbers: range
    spectra: tuple[Spectrum, ...]
    rows: Array

    @cached_property
    def has_one_pair(self) -> bool:
        """Whether the spectra are those of one pair of channels that see the same sky."""
        spectrum = self.spectra[0]
        is_one_sky = spectrum.is_cmb or spectrum.first == spectrum.second
        return is_one_sky and all(other.pair == spectrum.pair for other in self.spectra)

    @property
    def is_cmb(self) -> bool:
        return all(spectrum.is_cmb for spectrum in self.spectra)

    @cached_property
    def _ends(self) -> list[tuple[Axis, Axis]]:
        """The two axes of each spectrum."""
        ends = [spectrum.ends for spectrum in self.spectra]
        if self.has_one_pair:
            return [((channel, first), (channel, second)) for (channel, first), (_, second) in ends]
        return ends

    @cached_property
    def axes(self) -> list[Axis]:
        """The axes that have an auto-spectrum. There are none if several pairs leave a gap in the matrix."""
        axes = [first for first, second in self._ends if first == second]
        return axes if self.has_one_pair or _is_complete(axes, self._ends) else []

    @cached_property
    def inside(self) -> list[int]:
        """The numbers of the spectra that belong to the matrix."""
        return [number for number, ends in enumerate(self._ends) if set(ends) <= set(self.axes)]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The row x and the column y of each spectrum that belongs to the matrix."""
        x = [self.axes.index(self._ends[number][0]) for number in self.inside]
        y = [self.axes.index(self._ends[number][1]) for number in self.inside]
        return np.array(x, int), np.array(y, int)

    @cached_property
    def inside_rows(self) -> Array:
        """`rows` of the spectra that belong to the matrix, (nbands, ninside)."""
        return self.rows[:, self.inside]

    @cached_property
    def averaging(self) -> Array:
        """The matrix (ninside, ninside) that replaces each spectrum by the mean of all that share its element."""
        x, y = self.cells
        element = np.minimum(x, y) * len(self.axes) + np.maximum(x, y)
        shares_element = element[:, None] == element
        return np.asarray(shares_element / shares_element.sum(axis=1))

    @cached_property
    def _weight_in_each_cell(self) -> Array:
        """The total weight with which each spectrum enters its matrix: twice its share, if it is off the diagonal."""
        x, y = self.cells
        return np.asarray(self.averaging.diagonal() * np.where(x == y, 1, 2))

    def _averaged(self, values: Array) -> Array:
        """Values (nbands, ninside) times `averaging`, which with many channels is a large identity matrix."""
        return values @ self.averaging if self.has_one_pair else values

    def part(self, numbers: range) -> "BandMatrices":
        """The run of only some of these bands."""
        return BandMatrices(numbers, self.spectra, self.rows[np.array(numbers) - self.numbers.start])

    def _symmetric_matrices(self, elements: Array) -> Array:
        x, y = self.cells
        matrices = np.zeros((len(self.numbers), len(self.axes), len(self.axes)))
        matrices[:, x, y] = matrices[:, y, x] = elements
        return matrices

    def matrices(self, vector: Array) -> Array:
        """The matrices (nbands, naxes, naxes) of a vector of the selection. A spectrum that is not selected is zero."""
        return self._symmetric_matrices(self._averaged(vector[self.inside_rows]))

    def matrices_backward(self, by_matrices: Array) -> Array:
        """The derivative by a vector's `inside_rows`, given that by its `matrices`."""
        x, y = self.cells
        return np.asarray((by_matrices[:, x, y] + by_matrices[:, y, x]) * (self._weight_in_each_cell / 2))

    def elements(self, matrices: Array, vector: Array) -> Array:
        """The inverse of `matrices`: new values for a vector's `inside_rows`.

        Spectra that share an element keep the difference that they have in `vector`.
        """
        x, y = self.cells
        values = vector[self.inside_rows]
        return np.asarray(matrices[:, x, y] + (values - self._averaged(values)))

    def elements_backward(self, by_elements: Array) -> tuple[Array, Array]:
        """From the derivative by `elements`: the symmetric one by its matrices, and that by its vector's rows."""
        by_means = self._averaged(by_elements)
        return self._symmetric_matrices(by_means / self._weight_in_each_cell), by_elements - by_means

    def full_sky_covariance(self, first: Array, second: Array) -> Array:
        """The covariance that two parts of the sky give the spectra xy and uv, up to the number of modes.

        It is A^xu B^yv + A^xv B^yu + (A <-> B), where A and B are the matrices of two vectors of the selection. The
        shape is (nbands, ninside, ninside).
        """
        x, y = self.cells
        a = self.matrices(first)
        b = self.matrices(second)
        covariance = wick(a, b, x, y) + wick(b, a, x, y)
        # A cross pair's TE and ET share an element, so their difference needs a variance of its own.
        differencing = np.eye(len(x)) - self.averaging
        return np.asarray(covariance + differencing * covariance.diagonal(0, 1, 2)[:, None])

    def full_sky_backward(self, by_covariance: Array, second: Array) -> Array:
        """The derivative by the `inside_rows` of the vector `first`, given that by `full_sky_covariance`."""
        x, y = self.cells
        identity = np.eye(len(x))
        by_variances = np.sum(by_covariance * (identity - self.averaging), axis=1, keepdims=True)
        by_wick_sum = by_covariance + identity * by_variances

        b = self.matrices(second)
        to_axes = np.eye(len(self.axes))
        by_a = np.zeros(b.shape)
        # In each of the four products, A takes one end of each spectrum and B takes the other two ends.
        for (a_rows, b_rows), (a_columns, b_columns) in product([(x, y), (y, x)], repeat=2):
            by_elements = by_wick_sum * b[:, b_rows[:, None], b_columns]
            by_a += to_axes[a_rows].T @ by_elements @ to_axes[a_columns]
        return self.matrices_backward(by_a)


def _letters(axes: Sequence[Axis]) -> frozenset[str]:
    return frozenset(letter for _, letter in axes)


def _is_complete(axes: Sequence[Axis], ends: Sequence[tuple[Axis, Axis]]) -> bool:
    """Whether spectra with these `ends` fill the matrix over `axes`, but for whole blocks between two letters.

    Channels are almost perfectly correlated, so a zero in any other place would give a matrix that no sky has.
    """
    selected_elements = {frozenset(pair) for pair in ends}
    selected_blocks = {_letters(pair) for pair in ends}
    diagonal = {frozenset([axis]) for axis in axes}
    off_diagonal = {frozenset(pair) for pair in combinations(axes, 2) if _letters(pair) in selected_blocks}
    return selected_elements == diagonal | off_diagonal


def band_matrices(selection: Selection) -> list[BandMatrices]:
    """The selection as runs of bands, cut wherever a spectrum's range starts or ends."""
    row_table = selection.layout.table  # -1 where a spectrum lacks a band
    selected_spectra = [selection.estimate.spectra[name] for name in selection.spectra]
    cuts = {end for span in selection.layout.spans.values() for end in (span.start, span.stop)}
    runs = []
    for start, stop in pairwise(sorted(cuts)):
        numbers = np.flatnonzero(row_table[start] >= 0)
        if numbers.size:
            spectra = tuple(selected_spectra[number] for number in numbers)
            runs.append(BandMatrices(range(start, stop), spectra, row_table[start:stop, numbers]))
    return runs
