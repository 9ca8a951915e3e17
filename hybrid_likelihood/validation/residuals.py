"""Figures of simulated residuals over their claimed errors.

Every figure is a mean over independent skies of one number a sky. Its Monte Carlo error comes
from the spread of that number, so correlations between bands and long tails are in it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..spectra.bands import Bands
from .rows import Measurement, Row

_SUM_TOLERANCE = 0.05
_COMPONENT_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Residuals:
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

    def bias(self, group: Array, check: str = "bias") -> Measurement:
        total = self.total(group)
        row = self.row(check, group, total.mean(), float(_mean_error(total)))
        return Measurement(row, 0.0, np.sqrt(8 / self.modes[group].sum()))

    def worst_bias(self) -> Measurement:
        """The single band that is most significantly biased, which a sum over a range could hide."""
        skewness = np.sqrt(8 / self.modes / len(self.z))
        worst = np.argmax(np.abs(self.z.mean(axis=0)) / _mean_error(self.z) / (1 + 1.5 * skewness))
        return replace(self.bias(np.array([worst]), "worst_bias"), trials=len(self.bands))

    def scatter(self, check: str, group: Array, tolerance: float) -> Measurement:
        """The rms of z over skies and bands."""
        squares = _squares(self.z[:, group]).mean(axis=1)
        gaussian = 2 * (self.correlation[np.ix_(group, group)] ** 2).sum()
        least = (gaussian + (12 / self.modes[group]).sum()) / len(group) ** 2
        return Measurement(self.row(check, group, *_root_mean(squares, least)), tolerance)

    def sum_scatter(self, group: Array) -> Measurement:
        """The scatter of a sum over bands, which depends on the off-diagonal terms."""
        value, error = _root_mean(_squares(self.total(group)), 2 + 12 / self.modes[group].sum())
        return Measurement(self.row("sum", group, value, error), _SUM_TOLERANCE)

    def knox(self, group: Array, variance: Array) -> Measurement:
        """The true error of a range's sum, over that from Knox's variances (in units of the claimed ones)."""
        squares = _squares(self.z[:, group].sum(axis=1)) / variance[group].sum()
        return Measurement(self.row("knox", group, *_root_mean(squares, 2.0)), None)

    def best_component(self, group: Array, components: Mapping[str, Array]) -> Iterator[Measurement]:
        """The hybrid's rms error over each component's, on the same skies and bands; the largest such ratio."""
        figures = []
        for name, z in components.items():
            if not (shared := group[np.isfinite(z[0, group])]).size:
                continue
            ours, theirs = (_squares(values[:, shared]).mean(axis=1) for values in (self.z, z))
            change = ours / ours.mean() - theirs / theirs.mean()
            ratio = np.sqrt(ours.mean() / theirs.mean())
            row = self.row("best_component", shared, ratio, ratio * _mean_error(change) / 2, name)
            figures.append(Measurement(row, _COMPONENT_TOLERANCE, 1.0, len(components)))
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


def chi2(name: str, bands: Bands, z: Array, matrix: Array, modes: Array, tolerance: float) -> Measurement:
    """The mean of r^T V^-1 r per degree of freedom. A covariance that is not positive definite fails."""
    row = Row("chi2", name, int(bands.edges[0]), bands.lmax, np.inf, 0.0)
    try:
        root = scipy.linalg.cholesky(matrix, lower=True)
    except np.linalg.LinAlgError:
        return Measurement(replace(row, detail="the covariance is not positive definite"), tolerance)
    per_sky = (scipy.linalg.solve_triangular(root, z.T, lower=True) ** 2).mean(axis=0)
    value, error = _mean(per_sky, (2 + 12 / modes).sum() / len(modes) ** 2)
    return Measurement(replace(row, value=value, error=error, detail=f"{len(modes)} bands"), tolerance)
