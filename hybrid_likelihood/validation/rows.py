"""One figure of a validation, and the limits within which it passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.stats

FALSE_ALARMS = 0.01  # the most often that a right model may fail, over all the checks together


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
    def is_bias(self) -> bool:
        """Whether it should be 0. Every other figure is a ratio."""
        return self.check.endswith("bias")

    @property
    def passed(self) -> bool | None:
        if self.high is None:
            return None
        return bool(self.value <= self.high and (self.low is None or self.value >= self.low))


@dataclass(frozen=True)
class Measurement:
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
        if row.is_bias:
            return replace(row, low=-float(margin), high=float(margin))
        spread = float(np.exp(margin / row.value)) if row.value > 0 else 1.0  # a ratio's error is relative
        low = None if row.check == "best_component" else (1 - self.tolerance) / spread
        return replace(row, low=low, high=(1 + self.tolerance) * spread)


def judged(measurements: Sequence[Measurement], count: int) -> list[Row]:
    """The rows of `count` skies, with limits that share the chance of a false alarm equally."""
    chance = FALSE_ALARMS / sum(one.tolerance is not None for one in measurements)
    quantiles = scipy.stats.t.isf([chance / one.trials / 2 for one in measurements], count - 1)
    return [one.judged(quantile, count) for one, quantile in zip(measurements, quantiles, strict=True)]
