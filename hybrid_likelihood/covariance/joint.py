"""The covariance between any two statistics in closed form: exact at low multipoles, and analytic above.

In a block over multipoles (l, l'), the exact covariance fills the *corner* where both are low. The analytic model fills
the rest, and is scaled in the two *strips* where only one of them is low, so that it suits the corner.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..parallel.tiles import in_strips
from ..quadratic.component import Component, Mean, StatisticName
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from ..subnormals import zeroed_below
from .analytic import AnalyticCovariance, ModelledStatistic
from .anisotropy import NoiseAnisotropy
from .edge_scatter import EdgeScatter
from .sources import Sources
from .xi_matrices import XiMatrices

#: The exact covariance (part, spectrum, l, spectrum', l') between two statistics, in at least one of their two orders.
Corners = dict[tuple[StatisticName, StatisticName], Array]

_STRIP_LENGTH = 4  # in exact ranges: higher multipoles are not correlated with the exact range
_STRIP_MARGIN = 0.9  # a strip that must shrink keeps this share of what would just be positive definite
_ROUNDING = 1e-4  # of an exact correlation matrix in single precision


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """All that the blocks of a `JointCovariance` are made from.

    A component with no sources must end within the exact range. One with no corner is analytic throughout.
    """

    corners: Corners
    sources: dict[str, list[Sources]]  # the white fields of each component's analytic model


class _Strip(NamedTuple):
    """How one statistic's analytic covariance is scaled, between its exact range and the multipoles above."""

    factors: Array  # (nspectra, l in the exact range)
    share: float  # below 1 if the factors had to fall to keep the covariance positive definite


def _in_bands(values: Array, left: Statistic, s: int, right: Statistic, t: int) -> Array:
    """Sum a block (part, l, l') between the spectra s and t of two statistics into (part, band, band')."""
    return right.bin(t, left.bin(s, values, axis=1), axis=2)


def _copy(values: Array, out: Array) -> None:
    """Copy a block (part, rows, rows'). What would be subnormal in a lower precision becomes zero."""

    def copy(rows: slice) -> None:
        out[:, rows] = values[:, rows] if out.dtype == values.dtype else zeroed_below(values[:, rows], 0, out.dtype)

    in_strips(copy, out.shape[1:])


def _largest_share(without_strips: Array, with_strips: Array) -> float:
    """The share of the strips with which a covariance is safely positive definite."""
    inverse_sigma = safe_ratio(np.ones(1), np.sqrt(without_strips.diagonal()))
    scale = np.outer(inverse_sigma, inverse_sigma)
    ridge = _ROUNDING * np.eye(len(scale))
    _, failed_order = scipy.linalg.lapack.dpotrf(with_strips * scale + ridge)
    if not failed_order:
        return 1.0
    strips = (with_strips - without_strips) * scale
    least_eigenvalue = scipy.linalg.eigh(strips, without_strips * scale + ridge, eigvals_only=True)[0]
    return float(-_STRIP_MARGIN / least_eigenvalue)


def _fit_strip(statistic: Statistic, model: AnalyticCovariance, corner: Array) -> _Strip:
    """The scaling of a statistic's strips, given its exact corner (spectrum, l, spectrum', l').

    The factors are the exact standard deviations over the analytic ones, where that is below 1. A very uneven weight
    correlates distant multipoles, and the whole may still not be positive definite. All factors then fall until it is.
    """
    spectra = range(len(statistic.kinds))
    nexact = corner.shape[1]
    length = min(_STRIP_LENGTH * nexact, statistic.bands.lmax + 1)
    analytic = np.array([[model.block(s, t, 1, length)[0] for t in spectra] for s in spectra]).swapaxes(1, 2)
    exact_variances = np.einsum("slsl->sl", corner).clip(0)
    analytic_variances = np.einsum("slsl->sl", analytic)[:, :nexact]
    factors = np.sqrt(safe_ratio(exact_variances, analytic_variances)).clip(0, 1)

    def band_covariance(share: float) -> Array:
        padded = np.pad(share * factors, ((0, 0), (0, length - nexact)), constant_values=1)
        covariance = analytic * padded[:, :, None, None] * padded
        covariance[:, :nexact, :, :nexact] = corner
        return statistic.bin_both(covariance)

    share = _largest_share(band_covariance(0), band_covariance(1))
    return _Strip(share * factors, share)


def _scaled_block(
    model: AnalyticCovariance, s: int, t: int, nparts: int, factors: tuple[Array, Array], length: int | None = None
) -> Array:
    """The analytic block (part, l, l') between the spectra s and t, with `factors` on its first rows and columns."""
    row_factors, column_factors = factors
    block = model.block(s, t, nparts, length)
    block[:, : len(row_factors)] *= row_factors[:, None]
    block[:, :, : len(column_factors)] *= column_factors
    return block


class JointCovariance:
    """Makes blocks on request, so that the matrix over all components, pairs and multipoles is never held."""

    def __init__(
        self,
        components: Iterable[Component],
        means: Mapping[str, Mapping[Pair, Mean]],
        model: CovarianceModel,
        xi: XiMatrices,
        anisotropy: NoiseAnisotropy,
        edge_scatter: EdgeScatter | None = None,
    ) -> None:
        self._edge_scatter = edge_scatter
        self._means = means
        self._corners = model.corners
        self._xi = xi
        self._anisotropy = anisotropy
        self._statistics: dict[StatisticName, Statistic] = {}
        self._modelled: dict[StatisticName, ModelledStatistic] = {}
        self._strips: dict[StatisticName, _Strip] = {}
        for component in components:
            sources = model.sources.get(component.name)
            for pair, statistic in component.statistics.items():
                self._statistics[component.name, pair] = statistic
                if sources is not None:
                    self._modelled[component.name, pair] = ModelledStatistic(statistic, component.filters, sources)

    def analytic(self, left: StatisticName, right: StatisticName) -> AnalyticCovariance:
        """The analytic model of the covariance between two statistics, at all multipoles."""
        return AnalyticCovariance(self._modelled[left], self._modelled[right], self._xi, self._anisotropy)

    def corner(self, left: StatisticName, right: StatisticName, nparts: int) -> Array | None:
        """The exact covariance (part, spectrum, l, spectrum', l') between two statistics, if they have one."""
        if (left, right) in self._corners:
            corner = self._corners[left, right]
        elif (right, left) in self._corners:
            corner = self._corners[right, left].transpose(0, 3, 4, 1, 2)
        else:
            return None
        corner = corner[:, :, : self._statistics[left].bands.lmax + 1, :, : self._statistics[right].bands.lmax + 1]
        return corner.sum(axis=0, keepdims=True) if nparts == 1 else corner

    def _strip(self, name: StatisticName, model: AnalyticCovariance | None = None) -> _Strip:
        """The scaling of a statistic's strips. `model` is its analytic covariance, if the caller has that already."""
        if name not in self._strips:
            statistic = self._statistics[name]
            corner = self.corner(name, name, 1)
            if corner is None:
                self._strips[name] = _Strip(np.ones((len(statistic.kinds), 0)), 1.0)
            else:
                self._strips[name] = _fit_strip(statistic, model or self.analytic(name, name), corner[0])
        return self._strips[name]

    def strip_share(self, pair: Pair) -> float:
        """The least share of its strips that any component of a pair keeps. Under 1, the two parts disagree."""
        return min((self._strip(name).share for name in self._modelled if name[1] == pair), default=1.0)

    def _fill_with_model(self, left: StatisticName, right: StatisticName, corner: Array | None, out: Array) -> None:
        """Fill a block with the analytic covariance, its scaled strips and its exact corner."""
        first = self._statistics[left]
        second = self._statistics[right]
        nparts = len(out)
        model = self.analytic(left, right)
        row_factors = self._strip(left, model if left == right else None).factors
        column_factors = self._strip(right).factors
        for s, t in product(range(len(first.kinds)), range(len(second.kinds))):
            target = out[:, first.block(s), second.block(t)]
            if left == right and s > t:
                _copy(out[:, first.block(t), first.block(s)].swapaxes(1, 2), target)
                continue

            factors = row_factors[s], column_factors[t]
            exact = None if corner is None else corner[:, s, :, t]
            if model.is_quicker_in_bands(s, t):
                _copy(model.in_bands(s, t, nparts, factors), target)
                if exact is not None:
                    analytic = _scaled_block(model, s, t, nparts, factors, max(exact.shape[1:]))
                    change = _in_bands(exact - analytic[:, : exact.shape[1], : exact.shape[2]], first, s, second, t)
                    target[:, : change.shape[1], : change.shape[2]] += change
            else:
                block = _scaled_block(model, s, t, nparts, factors)
                if exact is not None:
                    block[:, : exact.shape[1], : exact.shape[2]] = exact
                _copy(_in_bands(block, first, s, second, t), target)

    def _fill_with_corner(self, left: StatisticName, right: StatisticName, corner: Array, out: Array) -> None:
        """Fill a block's lowest bands with the exact covariance. The correlation with higher bands is left out."""
        first = self._statistics[left]
        second = self._statistics[right]
        for s, t in product(range(len(first.kinds)), range(len(second.kinds))):
            block = _in_bands(corner[:, s, :, t], first, s, second, t)
            target = out[:, first.block(s), second.block(t)]
            target[:, : block.shape[1], : block.shape[2]] = block

    def expect(self, blocks: Iterable[tuple[StatisticName, StatisticName]]) -> None:
        """Say which blocks are wanted next, in their order. It saves time, and changes no result."""
        modelled = [(left, right) for left, right in blocks if left in self._modelled and right in self._modelled]
        self._xi.expect(coupling for left, right in modelled for coupling in self.analytic(left, right).couplings())

    def block(self, left: StatisticName, right: StatisticName, nparts: int = 1, dtype: Any = float) -> Array:
        """The covariance (part, rows, rows') between two statistics. With one part, that is the sum of all three."""
        corner = self.corner(left, right, nparts)
        block = np.zeros((nparts, self._statistics[left].size, self._statistics[right].size), dtype)
        if left in self._modelled and right in self._modelled:
            self._fill_with_model(left, right, corner, out=block)
            if self._edge_scatter is not None:
                self._edge_scatter.add_covariance(left, right, out=block[0])
        elif corner is not None:
            self._fill_with_corner(left, right, corner, out=block)

        # Where a part of both means came from the same random draws, its Monte Carlo error counts as signal.
        left_errors = self._means[left[0]][left[1]].uncertainty
        right_errors = self._means[right[0]][right[1]].uncertainty
        for draws in sorted(left_errors.keys() & right_errors.keys()):
            block[0] += left_errors[draws].T @ right_errors[draws]
        return block

    def of_pair(
        self, names: Sequence[str], pair: Pair, nparts: int, dtype: Any = float
    ) -> dict[tuple[str, str], Array]:
        """The covariance of all the estimates of one pair of channels (Efstathiou 2004, equation 43).

        The matrix of equation 43 is the inverse of the one that these blocks make up. They are the covariances of the
        statistics as they are measured, before deconvolution.

        Parameters
        ----------
        names : sequence of str
            The components.
        pair : (int, int)
            The two channels.
        nparts : int
            3 for the signal, signal-noise and noise terms apart, or 1 for their sum.
        dtype : type
            The precision of the blocks between two different components. The others are in double precision.

        Returns
        -------
        dict of (nparts, n_rows_a, n_rows_b) arrays
            V_ab under the key (a, b), where a does not come after b in `names`. A statistic has a row for each of its
            spectra and bands.
        """
        wanted = [*((name, name) for name in names), *combinations(names, 2)]
        self.expect(((a, pair), (b, pair)) for a, b in wanted)
        return {(a, b): self.block((a, pair), (b, pair), nparts, float if a == b else dtype) for a, b in wanted}
