"""The quadratic statistic of a pair of channels. The pseudo-C_l and the QML's y_l are two cases of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, block_rows, resized
from ..spectra.bands import Bands
from ..sphere import alm as harmonic
from ..sphere.stokes import StokesPair

_ROUNDING = 1e-14  # band weights that are this close to 1 are not multiplied by, which saves a copy of a large matrix


class Term(NamedTuple):
    """One product of two filtered maps in a statistic: c(l) sum_m u_i^X(lm) u_j^Y(lm)*.

    Attributes
    ----------
    spectrum
        The position in `Statistic.kinds` of the spectrum that the product adds to.
    i, x
        The number of the first map, and the row X of its a_lm.
    j, y
        The number of the second map, and the row Y of its a_lm.
    coefficient : (lmax + 1,) array
        c(l).
    """

    spectrum: int
    i: int
    x: int
    j: int
    y: int
    coefficient: Array

    @property
    def is_within_one_map(self) -> bool:
        """Whether both factors come from the same map, so that the product has a noise bias."""
        return self.i == self.j

    @property
    def is_square(self) -> bool:
        """Whether the two factors are the same row of the same map."""
        return (self.i, self.x) == (self.j, self.y)


@dataclass(frozen=True, eq=False)
class Statistic:
    """The spectra between the filtered maps of two channels, summed over their splits and over bands.

        q_b^XY = sum_(l in b) p_l sum_ij c_ij(l) sum_m u_i^X(lm) u_j^Y(lm)*

    u_i is a filtered map of the first channel, and u_j is a filtered map of the second. This is equation 7 of
    Efstathiou (2004) for a PCL weight, and equation 24a for the QML. The *rows* of the statistic run over its spectra
    XY, and within each spectrum over the bands b.

    Attributes
    ----------
    stokes
        The fields of the two channels.
    kinds
        The spectra, such as "te", in the order of the rows.
    first, second
        The numbers i and the numbers j, which are positions in the component's filters.
    coefficients : (nspectra, bands.lmax + 1, len(first), len(second)) array
        c_ij(l).
    bands
    band_weights : (nspectra, bands.lmax + 1) array
        p_l.
    """

    stokes: StokesPair
    kinds: tuple[str, ...]
    first: tuple[int, ...]
    second: tuple[int, ...]
    coefficients: Array
    bands: Bands
    band_weights: Array

    def serves_for_reverse(self, kind: str) -> bool:
        """Tell whether a spectrum such as TE is the sky's ET too, as it is within one channel."""
        return self.first == self.second and kind[::-1] not in self.kinds

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.kinds) * len(self.bands)

    @cached_property
    def terms(self) -> list[Term]:
        """Every product of two maps whose coefficient is not zero throughout."""
        terms = []
        for spectrum, kind in enumerate(self.kinds):
            x, y = self.stokes.rows_of(kind)
            coefficients = self.coefficients[spectrum]
            for a, b in np.argwhere(coefficients.any(axis=0)):
                terms.append(Term(spectrum, self.first[a], x, self.second[b], y, coefficients[:, a, b]))
        return terms

    def split_shares(self) -> tuple[Array, Array]:
        """Find the share that each map has in the first channel, and in the second. Each set sums to 1.

        The shares are those at the last multipole of the first spectrum.
        """
        sizes = np.abs(self.coefficients[0, -1])
        return sizes.sum(axis=1) / sizes.sum(), sizes.sum(axis=0) / sizes.sum()

    def rows(self, numbers: Array) -> Array:
        """Return the rows that hold the bands with these numbers, in every spectrum."""
        return block_rows(len(self.bands), numbers, len(self.kinds))

    def block(self, spectrum: int) -> slice:
        """Return the rows of one spectrum."""
        return slice(spectrum * len(self.bands), (spectrum + 1) * len(self.bands))

    def bin(self, spectrum: int, values: Array, axis: int = 0) -> Array:
        """Sum p_l v_l over each band, with the weights p_l of one spectrum.

        Parameters
        ----------
        spectrum : int
            A position in `kinds`.
        values : array
            v_l, with l from 0 along `axis`. It may end before the last band does.
        axis : int

        Returns
        -------
        array
            Along `axis`, one entry for each band that the values enter. The result may be a view of `values`.
        """
        length = min(values.shape[axis], self.bands.lmax + 1)
        edges = self.bands.edges
        bands = Bands(np.append(edges[edges < length], length))
        weights = self.band_weights[spectrum, :length]
        if np.abs(weights[2:] - 1).max() <= _ROUNDING:
            return bands.total(values, axis)

        index = [slice(None)] * values.ndim
        index[axis] = slice(length)
        shape = [1] * values.ndim
        shape[axis] = length
        return bands.total(values[tuple(index)] * weights.reshape(shape), axis)

    def bin_all(self, values: Array) -> Array:
        """Sum every spectrum over bands, from (nspectra, l, ...) to (rows, ...)."""
        return np.concatenate([self.bin(spectrum, by_multipole) for spectrum, by_multipole in enumerate(values)])

    def bin_both(self, values: Array) -> Array:
        """Sum a symmetric matrix over bands on both sides, from (nspectra, l, nspectra, l') to (rows, rows)."""
        binned_on_left = self.bin_all(values)
        return self.bin_all(binned_on_left.transpose(1, 2, 0))

    def evaluate(self, u: Sequence[Array], other: Sequence[Array] | None = None) -> Array:
        """Measure the statistic in filtered maps.

        Parameters
        ----------
        u : sequence of (nrows, nalm) arrays
            The filtered a_lm of each of the component's maps.
        other : sequence of (nrows, nalm) arrays, optional
            The filtered a_lm v of a second sky. With q = u^T Q u for a symmetric Q, the result is then u^T Q v.

        Returns
        -------
        (rows,) array
        """
        v = u if other is None else other
        spectra = np.zeros(self.band_weights.shape)
        for term in self.terms:
            sums = harmonic.cross_power_sum(u[term.i][term.x], v[term.j][term.y])
            if other is not None and not term.is_square:
                exchanged_sums = harmonic.cross_power_sum(v[term.i][term.x], u[term.j][term.y])
                sums = (sums + exchanged_sums) / 2
            spectra[term.spectrum] += term.coefficient * sums[: self.bands.lmax + 1]
        return self.bands.total(spectra * self.band_weights, axis=1).ravel()

    def add_gradient(self, out: Sequence[Array], amplitudes: Array, u: Sequence[Array]) -> None:
        """Add to `out` the gradient of sum_b A_b q_b with respect to the filtered a_lm.

        Parameters
        ----------
        out : sequence of (nrows, nalm) arrays
            One for each of the component's maps.
        amplitudes : (rows,) array
            A_b.
        u : sequence of (nrows, nalm) arrays
            The filtered a_lm at which the gradient is taken.
        """
        by_spectrum = amplitudes.reshape(len(self.kinds), -1)
        weights = self.band_weights * np.array([self.bands.spread(by_band) for by_band in by_spectrum])
        lmax = harmonic.lmax_of(u[self.first[0]])
        for term in self.terms:
            factor = resized(weights[term.spectrum] * term.coefficient, lmax + 1)
            if term.is_square:
                out[term.i][term.x] += harmonic.scale(u[term.i][term.x], 2 * factor)
            else:
                out[term.i][term.x] += harmonic.scale(u[term.j][term.y], factor)
                out[term.j][term.y] += harmonic.scale(u[term.i][term.x], factor)
