"""The covariance between any two statistics: exact at low multipoles, and analytic above."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..parallel.tiles import in_strips
from ..quadratic.component import Component, Mean, Name
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from ..subnormals import zeroed_below
from .analytic import AnalyticCovariance, ModelledStatistic, XiMatrices
from .anisotropy import NoiseAnisotropy
from .exact import ExactBlock
from .sources import Sources

_STRIP_LENGTH = 4  # in exact ranges: higher multipoles are not correlated with the exact range
_STRIP_MARGIN = 0.9
_ROUNDING = 1e-4  # of an exact correlation matrix in single precision


def _binned(values: Array, left: Statistic, s: int, right: Statistic, t: int) -> Array:
    """(part, l, l') as (part, band, band')."""
    return right.bin(t, left.bin(s, values, axis=1), axis=2)


def _scaled(values: Array, scales: tuple[Array, Array]) -> Array:
    """(part, l, l') with its first rows and columns multiplied, in place."""
    values[:, : len(scales[0])] *= scales[0][:, None]
    values[:, :, : len(scales[1])] *= scales[1]
    return values


def _copy(values: Array, out: Array) -> None:
    """Between arrays (part, rows, rows'). What would be subnormal in a lower precision becomes zero."""

    def copy(rows: slice) -> None:
        out[:, rows] = values[:, rows] if out.dtype == values.dtype else zeroed_below(values[:, rows], 0, out.dtype)

    in_strips(copy, out.shape[1:])


def _largest_share(without: Array, whole: Array) -> float:
    """1 if the whole matrix is positive definite; else `_STRIP_MARGIN` of the largest share of the rest that is."""
    scale = np.outer(*[safe_ratio(np.ones(1), np.sqrt(without.diagonal()))] * 2)
    ridge = _ROUNDING * np.eye(len(scale))
    if not scipy.linalg.lapack.dpotrf(whole * scale + ridge)[1]:
        return 1.0
    least = scipy.linalg.eigh((whole - without) * scale, without * scale + ridge, eigvals_only=True)[0]
    return float(-_STRIP_MARGIN / least)


def strip_scale(statistic: Statistic, model: AnalyticCovariance, corner: Array) -> tuple[Array, float]:
    """The factors, (nspectra, l), on the analytic covariance between the exact range and the multipoles above it.

    They are the exact standard deviations over the analytic ones, where that is below 1. A very uneven weight
    correlates distant multipoles, and the whole may still not be positive definite. All factors then fall until it
    is, to the share that is returned with them.
    """
    spectra, exact = range(len(statistic.kinds)), corner.shape[1]
    length = min(_STRIP_LENGTH * exact, statistic.bands.lmax + 1)
    analytic = np.array([[model.block(s, t, 1, length)[0] for t in spectra] for s in spectra]).swapaxes(1, 2)
    variances = np.einsum("slsl->sl", corner).clip(0), np.einsum("slsl->sl", analytic)[:, :exact]
    scale = np.sqrt(safe_ratio(*variances)).clip(0, 1)

    def binned(share: float) -> Array:
        factors = np.pad(share * scale, ((0, 0), (0, length - exact)), constant_values=1)
        values = analytic * factors[:, :, None, None] * factors
        values[:, :exact, :, :exact] = corner
        return statistic.bin_both(values)

    share = _largest_share(binned(0), binned(1))
    return share * scale, share


class JointCovariance:
    """Makes blocks on request, so that the matrix over all components, pairs and multipoles is never held.

    A component with no `sources` must end within the exact range. One that is not in `exact` is analytic throughout.
    """

    def __init__(
        self,
        components: Sequence[Component],
        sources: Mapping[str, Sequence[Sources]],
        exact: Mapping[tuple[str, str], ExactBlock],
        xi: XiMatrices,
        anisotropy: NoiseAnisotropy,
        means: Mapping[str, Mapping[Pair, Mean]],
    ) -> None:
        self._statistics = {(c.name, pair): s for c in components for pair, s in c.statistics.items()}
        self._models = {
            (c.name, pair): ModelledStatistic(statistic, c.filters, sources[c.name])
            for c in components
            if c.name in sources
            for pair, statistic in c.statistics.items()
        }
        self._exact, self._xi, self._anisotropy, self._means = exact, xi, anisotropy, means
        self._strips: dict[Name, tuple[Array, float]] = {}

    def _analytic(self, left: Name, right: Name) -> AnalyticCovariance:
        return AnalyticCovariance(self._models[left], self._models[right], self._xi, self._anisotropy)

    def _corner(self, left: Name, right: Name, nparts: int) -> Array | None:
        """The exact block, (part, spectrum, l, spectrum', l'). One part is the sum of all."""
        if (left[0], right[0]) in self._exact:
            values = self._exact[left[0], right[0]].between(left[1], right[1])
        elif (right[0], left[0]) in self._exact:
            values = self._exact[right[0], left[0]].between(right[1], left[1]).transpose(0, 3, 4, 1, 2)
        else:
            return None
        values = values[:, :, : self._statistics[left].bands.lmax + 1, :, : self._statistics[right].bands.lmax + 1]
        return values.sum(axis=0, keepdims=True) if nparts == 1 else values

    def _strip(self, name: Name, model: AnalyticCovariance | None = None) -> tuple[Array, float]:
        """`strip_scale` of a statistic."""
        if name not in self._strips:
            statistic, corner = self._statistics[name], self._corner(name, name, 1)
            if corner is None:
                self._strips[name] = np.ones((len(statistic.kinds), 0)), 1.0
            else:
                self._strips[name] = strip_scale(statistic, model or self._analytic(name, name), corner[0])
        return self._strips[name]

    def strip_share(self, pair: Pair) -> float:
        """The least share that `strip_scale` keeps in any component of a pair."""
        return min((self._strip(name)[1] for name in self._models if name[1] == pair), default=1.0)

    def _patched(self, left: Name, right: Name, corner: Array | None, out: Array) -> None:
        """The analytic block with the exact one in its corner. The strips beside that are scaled to its diagonal."""
        first, second = self._statistics[left], self._statistics[right]
        model = self._analytic(left, right)
        down, across = (self._strip(name, model if left == right else None)[0] for name in (left, right))
        for s, t in product(range(len(first.kinds)), range(len(second.kinds))):
            if left == right and s > t:
                _copy(out[:, first.block(t), first.block(s)].swapaxes(1, 2), out[:, first.block(s), first.block(t)])
                continue
            target, scales = out[:, first.block(s), second.block(t)], (down[s], across[t])
            own = None if corner is None else corner[:, s, :, t]
            if not model.is_quicker_in_bands(s, t):
                values = _scaled(model.block(s, t, len(out)), scales)
                if own is not None:
                    values[:, : own.shape[1], : own.shape[2]] = own
                _copy(_binned(values, first, s, second, t), target)
                continue
            _copy(model.in_bands(s, t, len(out), scales), target)
            if own is not None:
                replaced = _scaled(model.block(s, t, len(out), max(own.shape[1:])), scales)
                change = _binned(own - replaced[:, : own.shape[1], : own.shape[2]], first, s, second, t)
                target[:, : change.shape[1], : change.shape[2]] += change

    def expect(self, blocks: Iterable[tuple[Name, Name]]) -> None:
        """Say which blocks are wanted next, in their order. It saves time, and changes no result."""
        models = (self._analytic(a, b) for a, b in blocks if a in self._models and b in self._models)
        self._xi.expect(coupling for model in models for coupling in model.couplings())

    def block(self, left: Name, right: Name, nparts: int = 1, dtype: Any = float) -> Array:
        """(part, rows, rows'). Without an analytic model, the correlation with rows above the corner is left out."""
        first, second, corner = self._statistics[left], self._statistics[right], self._corner(left, right, nparts)
        out = np.zeros((nparts, first.size, second.size), dtype)
        if left in self._models and right in self._models:
            self._patched(left, right, corner, out)
        elif corner is not None:
            for s, t in product(range(len(first.kinds)), range(len(second.kinds))):
                values = _binned(corner[:, s, :, t], first, s, second, t)
                out[:, first.block(s), second.block(t)][:, : values.shape[1], : values.shape[2]] = values
        down, across = (self._means[name][pair].uncertainty for name, pair in (left, right))
        for draws in down.keys() & across.keys():
            out[0] += down[draws].T @ across[draws]
        return out

    def of_pair(
        self, names: Sequence[str], pair: Pair, nparts: int, dtype: Any = float
    ) -> dict[tuple[str, str], Array]:
        """The blocks between components for one pair, each in the order of `names`. Those of two are in `dtype`."""
        wanted = [(a, a) for a in names] + [(a, b) for k, a in enumerate(names) for b in names[k + 1 :]]
        self.expect(((a, pair), (b, pair)) for a, b in wanted)
        return {(a, b): self.block((a, pair), (b, pair), nparts, float if a == b else dtype) for a, b in wanted}
