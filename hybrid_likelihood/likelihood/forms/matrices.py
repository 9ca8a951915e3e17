"""How the selected spectra of a band form a matrix over channels and T, E and B."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import TypeAlias

import numpy as np

from ...arrays import Array
from ...bandpowers.knox import wick
from ...spectra.channels import Spectrum
from ..selection import Selection

Axis: TypeAlias = tuple[str, str]  # a row of a matrix: a channel, and one of t, e and b


@dataclass(frozen=True, eq=False)
class BandMatrices:
    """A run of bands in which the same spectra are selected, and the symmetric matrix that they fill in each.

    The two channels of a pair of the CMB that is alone count as one, as splits do, so its TE and ET share an element.
    """

    numbers: range  # of the bands, among the estimate's
    spectra: tuple[Spectrum, ...]
    rows: Array  # (nbands, nspectra), in the selection's vector

    @cached_property
    def has_one_pair(self) -> bool:
        first = self.spectra[0]
        is_one_sky = first.is_cmb or first.first == first.second
        return is_one_sky and len({spectrum.pair for spectrum in self.spectra}) == 1

    @property
    def is_cmb(self) -> bool:
        return all(spectrum.is_cmb for spectrum in self.spectra)

    @cached_property
    def _ends(self) -> list[tuple[Axis, Axis]]:
        if self.has_one_pair:
            return [(s.ends[0], (s.first, s.ends[1][1])) for s in self.spectra]
        return [spectrum.ends for spectrum in self.spectra]

    @cached_property
    def axes(self) -> list[Axis]:
        """The rows of the matrix: those with an auto-spectrum, or none if several pairs leave a gap in it."""
        axes = [first for first, second in self._ends if first == second]
        return axes if self.has_one_pair or _is_complete(axes, self._ends) else []

    @cached_property
    def inside(self) -> list[int]:
        """The numbers of the spectra that belong to the matrix."""
        return [s for s, ends in enumerate(self._ends) if set(ends) <= set(self.axes)]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The row and the column of each of those."""
        x, y = np.array([[self.axes.index(end) for end in self._ends[s]] for s in self.inside], int).reshape(-1, 2).T
        return x, y

    @cached_property
    def inside_rows(self) -> Array:
        """Their rows in the selection's vector, (nbands, len(inside))."""
        return self.rows[:, self.inside]

    @cached_property
    def averaging(self) -> Array:
        """The matrix that replaces each of those by the mean of all that share its element."""
        cell = np.minimum(*self.cells) * len(self.axes) + np.maximum(*self.cells)
        same = cell[:, None] == cell
        return np.asarray(same / same.sum(axis=1))

    def matrices(self, vector: Array) -> Array:
        """(nbands, naxes, naxes) from a vector of the selection. A spectrum that is not selected is zero."""
        (x, y), out = self.cells, np.zeros((len(self.numbers), len(self.axes), len(self.axes)))
        out[:, x, y] = out[:, y, x] = vector[self.inside_rows] @ self.averaging
        return out

    def add_transposed(self, vector: Array, matrices: Array) -> None:
        """Add the transpose of `matrices`, in place."""
        x, y = self.cells
        vector[self.inside_rows] += (matrices[:, x, y] + matrices[:, y, x]) * (
            self.averaging.diagonal() / (1 + (x == y))
        )

    def part(self, numbers: range) -> "BandMatrices":
        """Some of its bands."""
        return BandMatrices(numbers, self.spectra, self.rows[np.array(numbers) - self.numbers.start])

    def full_sky_covariance(self, first: Array, second: Array) -> Array:
        """A^xu B^yv + A^xv B^yu + (A <-> B) between the spectra xy and uv of each band, for two vectors."""
        a, b, (x, y) = self.matrices(first), self.matrices(second), self.cells
        term = wick(a, b, x, y) + wick(b, a, x, y)
        # A cross pair's TE and ET share an element, so their difference needs a variance of its own.
        return np.asarray(term + (np.eye(len(x)) - self.averaging) * term.diagonal(0, 1, 2)[:, None])

    def full_sky_backward(self, gradient: Array, second: Array) -> Array:
        """From a derivative by `full_sky_covariance` to that by the matrices of its `first` vector."""
        b, (x, y), identity = self.matrices(second), self.cells, np.eye(len(self.inside))
        gradient = gradient + identity * np.sum(gradient * (identity - self.averaging), axis=1, keepdims=True)
        ends = [(own, other, np.eye(len(self.axes))[own]) for own, other in ((x, y), (y, x))]
        return np.asarray(
            sum(
                left.T @ (gradient * b[:, down[:, None], across]) @ right
                for _, down, left in ends
                for _, across, right in ends
            )
        )

    def fill(self, vector: Array, matrices: Array) -> None:
        """The inverse of `matrices`, in place. Spectra that share an element keep their difference."""
        values = vector[self.inside_rows]
        vector[self.inside_rows] = matrices[:, self.cells[0], self.cells[1]] + (values - values @ self.averaging)

    def fill_backward(self, gradient: Array) -> Array:
        """Take a derivative by the filled vector back, in place. Returns the symmetric one by the matrices."""
        values, (x, y) = gradient[self.inside_rows], self.cells
        gradient[self.inside_rows] = values - (means := values @ self.averaging)
        out = np.zeros((len(values), len(self.axes), len(self.axes)))
        out[:, x, y] = out[:, y, x] = means / (self.averaging.diagonal() * (1 + (x != y)))
        return out


def _is_complete(axes: Sequence[Axis], ends: Sequence[tuple[Axis, Axis]]) -> bool:
    """Whether spectra fill the matrix over `axes`, but for whole blocks between two different letters.

    Channels are almost perfectly correlated, so a zero in any other place would give a matrix that no sky has.
    """
    held = {frozenset(pair) for pair in ends}
    blocks = {frozenset(letter for _, letter in pair) for pair in ends}
    wanted = {frozenset((a, b)) for a, b in combinations(axes, 2) if frozenset((a[1], b[1])) in blocks}
    return held == wanted | {frozenset([axis]) for axis in axes}


def band_matrices(selection: Selection) -> list[BandMatrices]:
    """The selection, cut wherever a spectrum's range starts or ends."""
    spans, table, out = selection.layout.spans, selection.layout.table, []
    for start, stop in pairwise(sorted({end for span in spans.values() for end in (span.start, span.stop)})):
        if (held := np.flatnonzero(table[start] >= 0)).size:
            spectra = tuple(selection.estimate.spectra[selection.spectra[s]] for s in held)
            out.append(BandMatrices(range(start, stop), spectra, table[start:stop, held]))
    return out
