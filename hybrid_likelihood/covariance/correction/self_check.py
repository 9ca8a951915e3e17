"""The true errors over the claimed ones, as probes measure them in the directions that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.stats

from ...arrays import Array
from ...bandpowers.directions import Direction, rows_of_kinds, span_of, split_in_ranges
from ..whitening import Whitening
from .constants import FALSE_ALARMS, MARGIN
from .samples import Samples

_SUBJECTS = {
    "amplitude": "the amplitude of",
    "range": "the amplitude of",
    "tilt": "the tilt of",
    "bands": "single bands of",
    "band": "the worst band of",
    "differences": "differences between pairs in",
}


@dataclass(frozen=True)
class ErrorRatio:
    """A true error over the claimed one, or the mean chi^2 per degree of freedom, with its Monte Carlo error."""

    name: str  # "chi2", "calibration", or a key of `_SUBJECTS`
    kind: str
    lmin: int
    lmax: int
    ratio: float
    error: float

    def __str__(self) -> str:
        value = f"{self.ratio:.3f} +- {self.error:.3f}"
        if self.name == "chi2":
            return f"The mean chi^2 per degree of freedom is {value}"
        subject = "a channel's calibration"
        if self.name != "calibration":
            subject = f"{_SUBJECTS[self.name]} {self.kind.upper()} at l = {self.lmin}-{self.lmax}"
        return f"The true error of {subject} is {value} times the claimed one"


@dataclass(frozen=True)
class SelfCheck:
    """Some figures, from so many probes. A noisy figure may be neither within a tolerance nor beyond it."""

    figures: Sequence[ErrorRatio]
    probes: int

    def is_within(self, tolerance: float) -> bool:
        return all(abs(figure.ratio - 1) + MARGIN * figure.error < tolerance for figure in self.figures)

    def suggests(self, error: float) -> bool:
        """Whether some figure is probably off by more than this."""
        return any(abs(figure.ratio - 1) - figure.error > error for figure in self.figures)

    def beyond(self, tolerance: float) -> list[ErrorRatio]:
        """The figures that are outside a tolerance beyond doubt, the worst first."""
        quantile = _quantile(self.probes, len(self.figures))
        missed = [figure for figure in self.figures if abs(figure.ratio - 1) > tolerance + quantile * figure.error]
        return sorted(missed, key=lambda figure: -abs(figure.ratio - 1))


def _quantile(nprobes: int, ntests: int) -> float:
    """The number of standard errors that the worst of some tests seldom reaches by chance."""
    return float(scipy.stats.t.isf(FALSE_ALARMS / 2 / max(ntests, 1), nprobes - 1))


def _mean(excess: Array) -> tuple[float, float]:
    return 1 + float(excess.mean()), float(excess.std(ddof=1) / np.sqrt(len(excess)))


def _error_ratio(excess: Array) -> tuple[float, float]:
    """The ratio of two errors and its own error, from each probe's value of the ratio of their variances less 1."""
    variance_ratio, error = _mean(excess)
    ratio = float(np.sqrt(max(variance_ratio, error)))  # noise can make a variance negative
    return ratio, error / (2 * ratio)


def self_check(samples: Samples, whitening: Whitening, fits: Sequence[Direction], tolerance: float) -> SelfCheck:
    """Measure u^T Delta u, for the whitened unit vectors u of some fits, single bands and differences of pairs."""
    layout = whitening.layout
    residuals = samples.residuals * samples.sides
    # A band's own direction is its row of L, so its products with the samples are their values before whitening.
    band_residuals = whitening.colour(residuals)
    band_duals = whitening.colour(samples.duals)
    variances = whitening.variances()

    def of_single_bands(kind: str, rows: Array) -> Iterator[ErrorRatio]:
        excess = band_residuals[:, rows] * band_duals[:, rows] / variances[rows]
        yield ErrorRatio("bands", kind, *span_of(layout, rows), *_error_ratio(excess.mean(axis=1)))

        # A mean over bands would hide one that is far off. A few probes can agree in one band by chance.
        errors = scipy.stats.sem(excess)
        errors = np.maximum(errors, np.median(errors))
        certain_excess = np.abs(excess.mean(axis=0)) - _quantile(len(samples), len(layout)) * errors
        worst = certain_excess.argmax()
        if certain_excess[worst] > 2 * tolerance:
            span = span_of(layout, np.flatnonzero(rows)[[worst]])
            yield ErrorRatio("band", kind, *span, *_error_ratio(excess[:, worst]))

    def of_differences(kind: str, rows: Array) -> Iterator[ErrorRatio]:
        table = np.where(rows[layout.table], layout.table, -1)[:, np.unique(layout.spectrum[rows])]
        has_both = (table[:, :-1] >= 0) & (table[:, 1:] >= 0)  # one pair of channels, and the next
        if has_both.any():
            a, b = table[:, :-1][has_both], table[:, 1:][has_both]
            excess = (band_residuals[:, a] - band_residuals[:, b]) * (band_duals[:, a] - band_duals[:, b])
            excess /= whitening.difference_variances(a, b)
            yield ErrorRatio("differences", kind, *span_of(layout, a), *_error_ratio(excess.mean(axis=1)))

    figures = []
    for fit in fits:
        (direction,) = whitening.whiten(fit.template[None])
        excess = (residuals @ direction) * (samples.duals @ direction) / (direction @ direction)
        figures.append(ErrorRatio(fit.name, fit.kind, fit.lmin, fit.lmax, *_error_ratio(excess)))
    for kind, rows in rows_of_kinds(layout).items():
        probed_rows = rows & samples.is_probed
        if probed_rows.any():
            for in_range in split_in_ranges(layout, probed_rows):
                figures += of_single_bands(kind, in_range)
            figures += of_differences(kind, probed_rows)
    chi2 = _mean(np.mean(residuals * samples.duals, axis=1))
    figures.append(ErrorRatio("chi2", "all", int(layout.bands.first[0]), layout.bands.lmax, *chi2))
    return SelfCheck(figures, len(samples))
