"""Counts of objects, N = lambda (1 + delta) + shot noise, and their overdensity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError

_MOST_NEGATIVE = 0.1  # of the pixels. A simulation whose noise is scaled up may have a few.


@dataclass(frozen=True, eq=False)
class Counts:
    expected: Array  # lambda: the mean count times the selection, in each pixel
    mask: Array  # under which the mean is measured
    dispersion: Array | float = 1.0  # a count's variance over its mean: <w^2> / <w> for weighted objects

    @cached_property
    def _inverse(self) -> Array:
        return safe_ratio(1.0 * (self.mask > 0), self.expected)

    @cached_property
    def averaging(self) -> Array:
        """The weights, with a sum of 1, with which the overdensity enters the measured mean."""
        weights = np.multiply(self.mask, self.expected, dtype=float)
        return np.asarray(weights / weights.sum())

    def of(self, overdensity: Array) -> Array:
        """The counts with no shot noise."""
        return np.asarray(self.expected * (1 + overdensity))

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        """Poisson counts. A mean below zero is taken as zero."""
        return np.asarray(self.dispersion * rng.poisson(means.clip(0) / self.dispersion))

    def overdensity(self, values: Array, name: str) -> tuple[Array, float]:
        """N / (a lambda) - 1 under the mask; and a, the measured mean over the expected one."""
        kept, ratios = self.mask > 0, values * self._inverse
        mean = float(ratios[0] @ self.averaging)
        if not mean > 0 or np.count_nonzero(ratios < 0) > _MOST_NEGATIVE * np.count_nonzero(kept):
            held = "many negative values" if values[0, kept].any() else "no objects"
            raise InputError(
                f"{name} has the tracer counts, but {held} "
                "outside the mask. Give the counts themselves, or 'tracer: density' for an overdensity."
            )
        return ratios / mean - kept, mean
