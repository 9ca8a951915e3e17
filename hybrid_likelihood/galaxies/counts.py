"""Counts of objects in pixels, N = lambda (1 + delta) + shot noise, and their overdensity delta."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError

# A map with more negative pixels than this share is not one of counts. A simulation whose noise is scaled up has a few.
_MAX_NEGATIVE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Counts:
    """How a map of counts relates to the overdensity.

    Attributes
    ----------
    expected : (npix,) array
        lambda, the mean count times the selection in each pixel.
    mask : (npix,) array
        The weight under which the mean count is measured.
    dispersion : (npix,) array or float
        A count's variance over its mean. For objects with weights w, that is <w^2> / <w>.
    """

    expected: Array
    mask: Array
    dispersion: Array | float = 1.0

    @cached_property
    def _inverse_expected(self) -> Array:
        """1 / lambda where the mask is above 0, and zero elsewhere."""
        return safe_ratio(np.where(self.mask > 0, 1.0, 0.0), self.expected)

    @cached_property
    def mean_weights(self) -> Array:
        """The weight, (npix,) with a sum of 1, with which each pixel's overdensity enters the measured mean."""
        weights = np.multiply(self.mask, self.expected, dtype=float)
        return np.asarray(weights / weights.sum())

    def of(self, overdensity: Array) -> Array:
        """Return lambda (1 + delta), the counts without shot noise, for an overdensity (..., npix)."""
        return np.asarray(self.expected * (1 + overdensity))

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        """Draw scaled Poisson counts with these means, (..., npix), and the `dispersion`. A negative mean gives 0."""
        return np.asarray(self.dispersion * rng.poisson(means.clip(min=0) / self.dispersion))

    def overdensity(self, values: Array, name: str) -> tuple[Array, float]:
        """Turn counts into an overdensity about their measured mean, or refuse a map that cannot be of counts.

        Parameters
        ----------
        values : (1, npix) array
            The counts N.
        name : str
            What an error message calls the map.

        Returns
        -------
        overdensity : (1, npix) array
            N / (a lambda) - 1 where the mask is above 0, and zero elsewhere.
        mean_ratio : float
            a, the measured mean count over the expected one.
        """
        is_kept = self.mask > 0
        ratios = values * self._inverse_expected
        mean_ratio = float(ratios[0] @ self.mean_weights)
        is_often_negative = np.count_nonzero(ratios < 0) > _MAX_NEGATIVE_SHARE * np.count_nonzero(is_kept)
        if not mean_ratio > 0 or is_often_negative:
            contents = "many negative values" if values[0, is_kept].any() else "no objects"
            raise InputError(
                f"{name} has the tracer counts, but {contents} "
                "outside the mask. Give the counts themselves, or 'tracer: density' for an overdensity."
            )
        overdensity = ratios / mean_ratio
        overdensity[:, is_kept] -= 1
        return overdensity, mean_ratio
