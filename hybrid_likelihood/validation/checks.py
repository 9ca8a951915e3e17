"""Tests of simulated band powers against what the operators claim for them.

Every figure is a mean over independent skies of one number a sky. Its Monte Carlo error comes
from the spread of that number, so correlations between bands and long tails are in it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.stats

from ..arrays import Array, correlation
from ..hybrid.estimate import Estimate
from ..model.bands import Bands
from ..model.survey import Theory

FALSE_ALARMS = 0.01  # the most often that a right model may fail, over all the checks together
_FIRST_RANGES = (2, 3, 6, 11, 21, 41, 61, 81, 101, 151, 201, 251)
_SUM_WIDTH, _SUM_TOLERANCE = 50, 0.05
_SCATTER_TOLERANCE = {"tt": 0.03, "te": 0.03, "ee": 0.03, "bb": 0.05, "tb": 0.05, "eb": 0.05}
_CHI2_TOLERANCE = {"T": 0.01, "QU": 0.02, "TQU": 0.02}
_COMPONENT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Row:
    """One figure, with its Monte Carlo error. It passes from `low` to `high`; with neither it is not judged."""

    check: str
    spectrum: str
    lmin: int
    lmax: int
    value: float
    error: float
    low: float | None = None
    high: float | None = None
    detail: str = ""

    @property
    def passed(self) -> bool | None:
        if self.high is None:
            return None
        return bool(self.value <= self.high and (self.low is None or self.value >= self.low))


@dataclass(frozen=True)
class _Figure:
    """A row before its limits, which depend on how many rows there are."""

    row: Row
    tolerance: float | None  # None is not judged
    skewness: float = 0.0  # of one sky's number
    trials: int = 1  # how many figures this one is the worst of

    def judged(self, quantile: float, count: int) -> Row:
        """Limits at the tolerance plus `quantile` errors, and further for a skewed mean (Cornish-Fisher)."""
        row = self.row
        if self.tolerance is None:
            return row
        margin = row.error * (quantile + abs(self.skewness) * (2 * quantile**2 + 1) / (6 * np.sqrt(count)))
        if row.check in ("bias", "worst_bias"):
            return replace(row, low=-float(margin), high=float(margin))
        spread = float(np.exp(margin / row.value)) if row.value > 0 else 1.0  # a ratio's error is relative
        low = None if row.check == "best_component" else (1 - self.tolerance) / spread
        return replace(row, low=low, high=(1 + self.tolerance) * spread)


def _groups(bands: Bands, starts: list[int]) -> list[Array]:
    """The numbers of the bands whose centres lie in each range."""
    groups = (np.flatnonzero((bands.centres >= a) & (bands.centres < b)) for a, b in pairwise([*starts, np.inf]))
    return [group for group in groups if group.size]


def ranges(bands: Bands) -> list[Array]:
    """l = 2, 3-5, 6-10, 11-20, 21-40, and ranges above that widen with l."""
    starts = list(_FIRST_RANGES)
    while starts[-1] < bands.lmax:
        starts.append(starts[-1] + 50 * (1 + starts[-1] // 400))
    return _groups(bands, [s for s in starts if s <= 41 or s + 10 <= bands.lmax])


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """One spectrum's residuals over their claimed errors, (nskies, nbands), and their claimed correlation."""

    name: str
    bands: Bands
    z: Array
    correlation: Array
    modes: Array  # each band's degrees of freedom, which set its skewness and kurtosis

    def row(self, check: str, group: Array, value: float, error: float, detail: str = "") -> Row:
        first, last = int(self.bands.first[group[0]]), int(self.bands.last[group[-1]])
        return Row(check, self.name, first, last, float(value), float(error), detail=detail)

    def total(self, group: Array) -> Array:
        """Each sky's sum of z over some bands, scaled to a claimed variance of 1."""
        return np.asarray(self.z[:, group].sum(axis=1) / np.sqrt(self.correlation[np.ix_(group, group)].sum()))

    def bias(self, group: Array) -> _Figure:
        total = self.total(group)
        row = self.row("bias", group, total.mean(), float(_mean_error(total)))
        return _Figure(row, 0.0, np.sqrt(8 / self.modes[group].sum()))

    def worst_bias(self) -> _Figure:
        """The single band that is most significantly biased, which a sum over a range could hide."""
        skewness = np.sqrt(8 / self.modes / len(self.z))
        worst = np.argmax(np.abs(self.z.mean(axis=0)) / _mean_error(self.z) / (1 + 1.5 * skewness))
        figure = self.bias(np.array([worst]))
        return replace(figure, row=replace(figure.row, check="worst_bias"), trials=len(self.bands))

    def scatter(self, check: str, group: Array) -> _Figure:
        """The rms of z over skies and bands."""
        squares = _squares(self.z[:, group]).mean(axis=1)
        least = (2 * (self.correlation[np.ix_(group, group)] ** 2).sum() + (12 / self.modes[group]).sum()) / len(
            group
        ) ** 2
        return _Figure(self.row(check, group, *_root_mean(squares, least)), _SCATTER_TOLERANCE[self.name])

    def sum_scatter(self, group: Array) -> _Figure:
        """The scatter of a sum over bands, which depends on the off-diagonal terms."""
        value, error = _root_mean(_squares(self.total(group)), 2 + 12 / self.modes[group].sum())
        return _Figure(self.row("sum", group, value, error), _SUM_TOLERANCE)

    def knox(self, group: Array, variance: Array) -> _Figure:
        """The true error of a range's sum, over that from Knox's variances (in units of the claimed ones)."""
        squares = _squares(self.z[:, group].sum(axis=1)) / variance[group].sum()
        return _Figure(self.row("knox", group, *_root_mean(squares, 2.0)), None)

    def best_component(self, group: Array, components: Mapping[str, Array]) -> Iterator[_Figure]:
        """The hybrid's rms error over each component's, on the same skies and bands; the largest such ratio."""
        figures = []
        for name, z in components.items():
            if not (shared := group[np.isfinite(z[0, group])]).size:
                continue
            ours, theirs = (_squares(values[:, shared]).mean(axis=1) for values in (self.z, z))
            change = ours / ours.mean() - theirs / theirs.mean()
            ratio = np.sqrt(ours.mean() / theirs.mean())
            row = self.row("best_component", shared, ratio, ratio * _mean_error(change) / 2, name)
            figures.append(_Figure(row, _COMPONENT_TOLERANCE, 1.0, len(components)))
        if figures:
            yield max(figures, key=lambda figure: figure.row.value)


def _mean_error(values: Array) -> Array:
    return np.asarray(np.maximum(values.std(axis=0, ddof=1) / np.sqrt(len(values)), 1e-9))


def _squares(values: Array) -> Array:
    """Each sky's share of the unbiased variance."""
    return np.asarray((values - values.mean(axis=0)) ** 2 * len(values) / (len(values) - 1))


def _mean(values: Array, least: float) -> tuple[float, float]:
    """The mean of positive numbers, and its error.

    A sample that happens to lack the long tail has both a low mean and a small spread. So the
    relative variance is taken as at least `least`, which chi^2-distributed bands would give.
    """
    mean = values.mean()
    return float(mean), float(np.sqrt(max(values.var(ddof=1), least * mean**2) / len(values)))


def _root_mean(squares: Array, least: float) -> tuple[float, float]:
    mean, error = _mean(squares, least)
    return mean**0.5, error / (2 * mean**0.5) if mean else 0.0


def _chi2(name: str, bands: Bands, z: Array, matrix: Array, modes: Array, tolerance: float) -> _Figure:
    """The mean of r^T V^-1 r per degree of freedom. A covariance that is not positive definite fails."""
    row = Row("chi2", name, int(bands.edges[0]), bands.lmax, np.inf, 0.0)
    try:
        root = scipy.linalg.cholesky(matrix, lower=True)
    except np.linalg.LinAlgError:
        return _Figure(replace(row, detail="the covariance is not positive definite"), tolerance)
    per_sky = (scipy.linalg.solve_triangular(root, z.T, lower=True) ** 2).mean(axis=0)
    value, error = _mean(per_sky, (2 + 12 / modes).sum() / len(modes) ** 2)
    return _Figure(replace(row, value=value, error=error, detail=f"{len(modes)} bands"), tolerance)


def _on_hybrid_bands(component: Estimate, vectors: Array, number: int, bands: Bands) -> Array:
    """One spectrum of a component, (nskies, nbands), with NaN in the hybrid's bands that it lacks."""
    out = np.full((len(vectors), len(bands)), np.nan)
    _, ours, theirs = np.intersect1d(bands.centres, component.ell, return_indices=True)
    out[:, ours] = np.split(vectors, len(component.cl), axis=1)[number][:, theirs]
    return out


def assess(
    expected: Estimate,
    vectors: Array,
    *,
    components: Mapping[str, Array] | None = None,
    theory: Theory | None = None,
    knox_variance: Mapping[str, Array] | None = None,
) -> list[Row]:
    """Every check on band powers (nskies, size). With a `theory` other than the fiducial, the bias alone is judged."""
    bands, count, errors = Bands(expected.edges), len(vectors), expected.errors
    truth = expected.predict(expected.fiducial if theory is None else theory)
    z = (vectors - np.concatenate(list(truth.values()))) / np.concatenate(list(errors.values()))
    matrix, modes = correlation(expected.covariance), np.maximum(bands.modes * expected.metadata.get("fsky", 1.0), 1)
    joins = {key: expected.metadata.get(f"{key}_lmax") for key in ("qml", "exact")}
    figures: list[_Figure] = []
    for s, name in enumerate(expected.cl):
        block = slice(s * len(bands), (s + 1) * len(bands))
        spectrum = _Spectrum(name, bands, z[:, block], matrix[block, block], modes)
        others = {
            key: _on_hybrid_bands(expected.components[key], values, s, bands) / errors[name]
            for key, values in (components or {}).items()
        }
        figures += [*map(spectrum.bias, ranges(bands)), spectrum.worst_bias()]
        figures += [spectrum.scatter("scatter", group) for group in ranges(bands)]
        for join in sorted({ell for ell in joins.values() if ell and 2 < ell < bands.lmax}):
            if (near := np.flatnonzero((bands.last > join - 4) & (bands.first <= join + 4))).size:
                figures.append(spectrum.scatter("join", near))
        sums = [0, *range(_SUM_WIDTH + 1, bands.lmax - _SUM_WIDTH // 2 + 2, _SUM_WIDTH)]
        figures += [spectrum.sum_scatter(group) for group in _groups(bands, sums)]
        for group in ranges(bands):
            figures += spectrum.best_component(group, others if len(others) > 1 else {})
            if knox_variance is not None:
                figures.append(spectrum.knox(group, knox_variance[name] / errors[name] ** 2))
        if len(expected.cl) > 1:
            figures.append(_chi2(name, bands, spectrum.z, spectrum.correlation, modes, 2 * _SCATTER_TOLERANCE[name]))
    everything = "all" if len(expected.cl) > 1 else next(iter(expected.cl))
    figures.append(
        _chi2(everything, bands, z, matrix, np.tile(modes, len(expected.cl)), _CHI2_TOLERANCE[expected.fields])
    )
    if theory is not None:
        figures = [f if "bias" in f.row.check else replace(f, tolerance=None) for f in figures]
    chance = FALSE_ALARMS / sum(f.tolerance is not None for f in figures)
    return [f.judged(scipy.stats.t.isf(chance / f.trials / 2, count - 1), count) for f in figures]
