"""The true errors over the claimed ones, as probes measure them in the directions that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.stats

from ...arrays import Array
from ...bandpowers.directions import Direction, rows_of_kinds, span_of, split_in_ranges
from ..whitening import Whitening
from .constants import FALSE_ALARMS, RANGE_OF_DOUBT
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
    figures: Sequence[ErrorRatio]
    probes: int

    def is_within(self, tolerance: float) -> bool:
        return all(abs(figure.ratio - 1) + RANGE_OF_DOUBT * figure.error < tolerance for figure in self.figures)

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
    ratio = float(np.sqrt(max(variance_ratio, error)))
    return ratio, error / (2 * ratio)


def self_check(samples: Samples, whitening: Whitening, fits: Sequence[Direction], tolerance: float) -> SelfCheck:
    """Measure u^T Delta u, for the whitened unit vectors u of some fits, single bands and differences of pairs."""
    layout = whitening.layout
    residuals = samples.residuals * samples.sides
    single_rows = scipy.sparse.eye_array(len(layout), format="csr")

    def excess(directions: Array) -> Array:
        return np.asarray((residuals @ directions.T) * (samples.duals @ directions.T) / np.sum(directions**2, axis=1))

    def of_bands(kind: str, rows: Array) -> Iterator[ErrorRatio]:
        for in_range in split_in_ranges(layout, rows):
            by_band = excess(whitening.directions(single_rows[in_range]))
            yield ErrorRatio("bands", kind, *span_of(layout, in_range), *_error_ratio(by_band.mean(axis=1)))
            # A mean over bands would hide one that is far off.
            doubt = _quantile(len(samples), len(layout)) * scipy.stats.sem(by_band)
            certain_excess = np.abs(by_band.mean(axis=0)) - doubt
            if certain_excess.max() > 2 * tolerance:
                worst = certain_excess.argmax()
                row = np.flatnonzero(in_range)[[worst]]
                yield ErrorRatio("band", kind, *span_of(layout, row), *_error_ratio(by_band[:, worst]))

        table = np.where(rows[layout.table], layout.table, -1)
        table = table[:, np.unique(layout.spectrum[rows])]
        has_both = (table[:, :-1] >= 0) & (table[:, 1:] >= 0)  # one pair of channels, and the next
        if has_both.any():
            first, second = table[:, :-1][has_both], table[:, 1:][has_both]
            by_band = excess(whitening.directions(single_rows[first] - single_rows[second]))
            yield ErrorRatio("differences", kind, *span_of(layout, first), *_error_ratio(by_band.mean(axis=1)))

    figures = []
    for fit in fits:
        figures.append(ErrorRatio(*fit[:4], *_error_ratio(excess(whitening.whiten(fit.template[None]))[:, 0])))
    for kind, rows in rows_of_kinds(layout).items():
        if samples.is_probed[rows].any():
            figures += of_bands(kind, rows & samples.is_probed)
    chi2 = _mean(np.mean(residuals * samples.duals, axis=1))
    figures.append(ErrorRatio("chi2", "all", int(layout.bands.first[0]), layout.bands.lmax, *chi2))
    return SelfCheck(figures, len(samples))
