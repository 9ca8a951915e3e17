"""The rows of a validation's report, and the limits within which each row passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.stats

# The largest probability that a right model fails, over all the checks of one validation together.
FALSE_ALARM_RATE = 0.01


@dataclass(frozen=True)
class Row:
    """One statistic of the simulations, in one range of multipoles.

    Attributes
    ----------
    check
        Which statistic it is, such as "bias" or "scatter".
    spectrum
        The key of a spectrum, two keys joined by " - " for their difference, or "all".
    lmin, lmax
        The range of multipoles.
    value, error
        The statistic and its Monte Carlo error. A bias should be 0, and every other statistic should be 1.
    low, high
        The limits between which the row passes. A row with neither is reported but not judged.
    detail
        A remark for the report's table.
    """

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
        """Whether the value should be 0. Every other value is a ratio, which should be 1."""
        return self.check.endswith("bias")

    @property
    def passed(self) -> bool | None:
        """Whether the value is within its limits, or None if the row is not judged."""
        if self.high is None:
            return None
        is_above_low = self.low is None or self.value >= self.low
        return bool(is_above_low and self.value <= self.high)


@dataclass(frozen=True)
class Measurement:
    """A row that has no limits yet, because they depend on how many rows the validation has.

    Attributes
    ----------
    row
        The statistic and its error.
    tolerance
        How far a ratio may truly be from 1. With None, the row is not judged.
    skewness
        The skewness of what one simulation contributes to the statistic.
    trials
        The number of statistics of which this one is the worst.
    has_lower_limit
        Whether a ratio that is too small fails too.
    """

    row: Row
    tolerance: float | None
    skewness: float = 0.0
    trials: int = 1
    has_lower_limit: bool = True

    def with_limits(self, quantile: float, simulation_count: int) -> Row:
        """The row, with limits at the tolerance plus `quantile` Monte Carlo errors.

        The mean of a few skewed numbers has a long tail, so the Cornish-Fisher expansion widens the limits.
        """
        row = self.row
        if self.tolerance is None:
            return row
        skewness_term = abs(self.skewness) * (2 * quantile**2 + 1) / (6 * np.sqrt(simulation_count))
        margin = float(row.error * (quantile + skewness_term))
        if row.is_bias:
            return replace(row, low=-margin, high=margin)
        # A ratio's error is relative, so its margin is a factor.
        factor = float(np.exp(margin / row.value)) if row.value > 0 else 1.0
        low = (1 - self.tolerance) / factor if self.has_lower_limit else None
        return replace(row, low=low, high=(1 + self.tolerance) * factor)


def set_limits(measurements: Sequence[Measurement], simulation_count: int) -> list[Row]:
    """The measurements' rows, with limits that share the rate of false alarms equally (Bonferroni's rule)."""
    judged_count = sum(measurement.tolerance is not None for measurement in measurements)
    trials = np.array([measurement.trials for measurement in measurements])
    probability_in_each_tail = FALSE_ALARM_RATE / judged_count / trials / 2
    quantiles = scipy.stats.t.isf(probability_in_each_tail, simulation_count - 1)
    return [
        measurement.with_limits(quantile, simulation_count)
        for measurement, quantile in zip(measurements, quantiles, strict=True)
    ]
