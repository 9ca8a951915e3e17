"""The true errors over the claimed ones, measured by probes in the directions that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.special

from ...arrays import Array
from ...bandpowers.directions import Direction, rows_of_kinds, span_of, split_in_ranges
from .probes import Probes

_FALSE_ALARMS = 0.01  # the most often that a covariance within the tolerance is said to miss it
_SIGNIFICANT = 2.5  # standard errors
_PRECISION = 0.75  # the error, over the tolerance, that a figure needs in order to pass
_SLIGHT = 0.2  # a larger error of a fit is a sign that other smooth directions are off too
_SPIKE = 0.15  # the error of one band's variance, beyond doubt, that is reported by itself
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

    name: str  # a direction's, "bands", "band", "differences" or "chi2"
    kind: str
    lmin: int
    lmax: int
    ratio: float
    error: float

    @property
    def is_of_fit(self) -> bool:
        return self.name in ("amplitude", "tilt", "range", "calibration")

    def is_within(self, tolerance: float) -> bool:
        """Whether it is inside the tolerance by its error, or is 1 as far as a smaller error can tell."""
        allowed = max(tolerance - self.error, 2 * self.error)
        return self.error < _PRECISION * tolerance and abs(self.ratio - 1) < allowed

    def __str__(self) -> str:
        value, where = f"{self.ratio:.3f} +- {self.error:.3f}", f"{self.kind.upper()} at l = {self.lmin}-{self.lmax}"
        if self.name == "chi2":
            return f"The mean chi^2 per degree of freedom is {value}"
        if self.name == "calibration":
            return f"The true error of a channel's calibration is {value} times the claimed one"
        return f"The true error of {_SUBJECTS[self.name]} {where} is {value} times the claimed one"


@dataclass(frozen=True)
class SelfCheck:
    figures: Sequence[ErrorRatio]
    probes: int

    def is_within(self, tolerance: float) -> bool:
        return all(one.is_within(tolerance) for one in self.figures)

    def is_precise(self, tolerance: float, count: int = 1) -> bool:
        """Whether what is off is known to half the tolerance; or would be, from 1 / `count` of these probes."""
        return all(one.error * count**0.5 < tolerance / 2 for one in self.off(tolerance))

    def is_plainly_off(self, tolerance: float) -> bool:
        """Whether what is off is well measured, and some of it is outside the tolerance."""
        is_outside = any(abs(one.ratio - 1) > tolerance + _SIGNIFICANT * one.error for one in self.figures)
        return is_outside and self.is_precise(tolerance)

    def kinds_with_only_fits_off(self, tolerance: float) -> set[str]:
        """The spectra whose fits are outside the tolerance, if all else is within it and they are not far outside."""
        missed = [one for one in self.figures if not one.is_within(tolerance)]
        if all(one.is_of_fit and abs(one.ratio - 1) < _SLIGHT + one.error for one in missed):
            return {one.kind for one in self.off(2 * tolerance)}
        return set()

    def off(self, tolerance: float) -> list[ErrorRatio]:
        """The figures that are significantly far from 1, and by enough to be worth correcting."""
        return [one for one in self.figures if abs(one.ratio - 1) > max(_SIGNIFICANT * one.error, tolerance / 2)]

    def beyond(self, tolerance: float) -> list[ErrorRatio]:
        """The figures that are significantly outside a tolerance, the worst first."""
        quantile = -scipy.special.stdtrit(self.probes - 1, _FALSE_ALARMS / 2 / len(self.figures))
        missed = [one for one in self.figures if abs(one.ratio - 1) > tolerance + quantile * one.error]
        return sorted(missed, key=lambda one: -abs(one.ratio - 1))


def _mean(excess: Array, weights: Array | float = 1.0) -> tuple[float, float]:
    """1 + <excess> / <weights> and its error, from a value for each probe. The weights have a true mean of 1."""
    mean = excess.mean() / np.mean(weights)
    return 1 + float(mean), float((excess - mean * weights).std(ddof=1) / np.mean(weights) / np.sqrt(len(excess)))


def _root(variance: float, error: float) -> tuple[float, float]:
    ratio = float(np.sqrt(max(variance, 0.01)))
    return ratio, error / (2 * ratio)


def _of_fits(probes: Probes, residuals: Array, directions: Sequence[Direction]) -> Iterator[ErrorRatio]:
    """u^T Delta u, for the whitened unit vector u of each least-squares fit of one parameter."""
    for direction, u in zip(
        directions, probes.whitening.whiten(np.array([d.template for d in directions])), strict=True
    ):
        u /= np.linalg.norm(u)
        r, s, z = (np.tensordot(values, u, 2) for values in (residuals, probes.inputs, probes.duals))
        if (share := np.sum(u[probes.is_probed] ** 2)) > 1e-6:
            yield ErrorRatio(*direction[:4], *_root(*_mean(r * z, s * z / share)))


def _spike(excess: Array) -> Iterator[tuple[int, tuple[float, float]]]:
    """Of (probes, bands), the band that is surest to be far off, if one is. A mean over bands would hide it."""
    count, size = excess.shape
    quantile = -scipy.special.stdtrit(count - 1, _FALSE_ALARMS / 2 / size)
    sure = np.abs(excess.mean(axis=0)) - quantile * excess.std(axis=0, ddof=1) / np.sqrt(count)
    if sure[worst := int(sure.argmax())] > _SPIKE:
        yield worst, _root(*_mean(excess[:, worst]))


def _of_bands(probes: Probes, residuals: Array) -> Iterator[ErrorRatio]:
    """The mean over single bands of each kind, and over the differences between one pair and the next."""
    whitening, layout = probes.whitening, probes.whitening.layout
    r, z, place = whitening.colour(residuals), whitening.colour(probes.duals), np.argsort(whitening.order)
    variance = np.einsum("ij,ij->i", whitening.root, whitening.root)[place]
    for kind, rows in rows_of_kinds(layout).items():
        if not (rows := rows & probes.is_probed[layout.band, layout.spectrum]).any():
            continue
        for own in split_in_ranges(layout, rows):
            excess = r[:, own] * z[:, own] / variance[own]
            yield ErrorRatio("bands", kind, *span_of(layout, own), *_root(*_mean(excess.mean(axis=1))))
            for worst, values in _spike(excess):
                yield ErrorRatio("band", kind, *span_of(layout, np.flatnonzero(own)[[worst]]), *values)
        tables = [
            layout.table[np.max(probes.first) :, list(both)] for both in pairwise(np.unique(layout.spectrum[rows]))
        ]
        if tables and len(both := (table := np.concatenate(tables))[(table >= 0).all(axis=1)]):
            a, b = both.T
            claimed = np.array([np.sum((whitening.root[i] - whitening.root[j]) ** 2) for i, j in place[both]])
            excess = ((r[:, a] - r[:, b]) * (z[:, a] - z[:, b]) / claimed).mean(axis=1)
            yield ErrorRatio("differences", kind, *span_of(layout, a), *_root(*_mean(excess)))


def self_check(probes: Probes, directions: Sequence[Direction]) -> SelfCheck:
    """What these probes say of the covariance that they were made with."""
    layout, residuals = probes.whitening.layout, probes.doubled_residuals
    chi2 = _mean((residuals * probes.duals).sum(axis=(1, 2)) / len(layout))
    figures = [*(_of_fits(probes, residuals, directions) if directions else ()), *_of_bands(probes, residuals)]
    return SelfCheck(
        [*figures, ErrorRatio("chi2", "all", int(layout.bands.first[0]), layout.bands.lmax, *chi2)], len(probes)
    )
