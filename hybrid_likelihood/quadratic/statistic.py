"""The quadratic statistic of a pair of channels. PCL and QML are two cases of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, block_rows, resized
from ..spectra.bands import Bands
from ..sphere import alm as harmonic
from ..sphere.stokes import StokesPair


class Term(NamedTuple):
    """c(l) sum_m u_i^X(lm) u_j^Y(lm)*: one product in one spectrum."""

    spectrum: int
    i: int
    x: int
    j: int
    y: int
    coefficient: Array


@dataclass(frozen=True, eq=False)
class Statistic:
    """q_l^XY = sum_ij c_ij(l) sum_m u_i^X(lm) u_j^Y(lm)*, summed over each band with the weights p_l.

    u_i is a filtered map of the first channel, and u_j one of the second. This is equation 7 for a PCL weight and
    equation 24a for the QML. Its rows run over spectra, and within each over bands.
    """

    stokes: StokesPair
    first: tuple[int, ...]  # the numbers i
    second: tuple[int, ...]  # the numbers j
    coefficients: Array  # c, (nspectra, bands.lmax + 1, len(first), len(second))
    bands: Bands
    band_weights: Array  # p, (nspectra, bands.lmax + 1)

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.stokes.kinds(self.first == self.second)

    @property
    def size(self) -> int:
        return len(self.kinds) * len(self.bands)

    @cached_property
    def terms(self) -> list[Term]:
        """Every product that has a coefficient."""
        return [
            Term(s, self.first[a], x, self.second[b], y, self.coefficients[s, :, a, b])
            for s, (x, y) in enumerate(map(self.stokes.rows_of, self.kinds))
            for a, b in zip(*np.nonzero(self.coefficients[s].any(axis=0)), strict=True)
        ]

    def split_shares(self) -> tuple[Array, Array]:
        """Each map's part in its channel, at the last multipole of the first spectrum. They sum to 1."""
        size = np.abs(self.coefficients[0, -1])
        return size.sum(axis=1) / size.sum(), size.sum(axis=0) / size.sum()

    def rows(self, numbers: Array) -> Array:
        """The rows of some bands, for every spectrum."""
        return block_rows(len(self.bands), numbers, len(self.kinds))

    def block(self, spectrum: int) -> slice:
        """The rows of one spectrum."""
        return slice(spectrum * len(self.bands), (spectrum + 1) * len(self.bands))

    def bin(self, spectrum: int, values: Array, axis: int = 0) -> Array:
        """sum_l p_l v_l along an axis indexed by l, over each band that the axis enters. It may not be a copy."""
        length = min(values.shape[axis], self.bands.lmax + 1)
        bands = Bands(np.r_[self.bands.edges[self.bands.edges < length], length])
        weights = self.band_weights[spectrum, :length]
        if np.abs(weights[2:] - 1).max() > 1e-14:
            values = values[(slice(None),) * axis + (slice(length),)]
            values = values * weights.reshape(-1, *[1] * (values.ndim - axis - 1))
        return bands.total(values, axis)

    def bin_all(self, values: Array) -> Array:
        """`bin` for values (nspectra, l, ...), as (rows, ...)."""
        return np.concatenate([self.bin(s, own) for s, own in enumerate(values)])

    def bin_both(self, values: Array) -> Array:
        """`bin` for a symmetric matrix (nspectra, l, nspectra, l'), as (rows, rows)."""
        return self.bin_all(self.bin_all(values).transpose(1, 2, 0))

    def evaluate(self, u: Sequence[Array], other: Sequence[Array] | None = None) -> Array:
        """q of the filtered maps u, each (nrows, nalm); or its symmetric bilinear form with `other`."""
        values = np.zeros(self.band_weights.shape)
        for s, i, x, j, y, coefficient in self.terms:
            if other is None or (i, x) == (j, y):
                total = harmonic.dot_by_degree(u[i][x], (other or u)[j][y])
            else:
                total = (
                    harmonic.dot_by_degree(u[i][x], other[j][y]) + harmonic.dot_by_degree(other[i][x], u[j][y])
                ) / 2
            values[s] += coefficient * total[: len(coefficient)]
        return self.bands.total(values * self.band_weights, axis=1).ravel()

    def add_gradient(self, out: Sequence[Array], amplitudes: Array, u: Sequence[Array]) -> None:
        """Add to `out` the gradient in u of sum_b amplitudes_b q_b."""
        by_degree = self.band_weights * (np.arange(self.bands.lmax + 1) >= self.bands.edges[0])
        by_degree[:, self.bands.edges[0] :] *= np.repeat(
            amplitudes.reshape(len(by_degree), -1), np.diff(self.bands.edges), 1
        )
        lmax = harmonic.lmax_of(u[self.first[0]])
        for s, i, x, j, y, coefficient in self.terms:
            factor = resized(by_degree[s] * coefficient, lmax + 1)
            if (i, x) == (j, y):
                out[i][x] += harmonic.scale(u[i][x], 2 * factor)
            else:
                out[i][x] += harmonic.scale(u[j][y], factor)
                out[j][y] += harmonic.scale(u[i][x], factor)
