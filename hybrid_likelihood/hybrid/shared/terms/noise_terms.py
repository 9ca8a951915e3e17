"""The noise of many maps as a few terms, of which each map has a multiple."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import Array
from ....model.field import ObservedMap
from ....noise.forms import Noise
from ....sphere.pixels.values import are_equal

_ROUNDING = 1e-5  # noises that agree to this share in every pixel and at every multipole are one term


@dataclass(frozen=True, eq=False)
class NoiseTerm:
    """A noise that several maps have in some amounts, each in its own realisation.

    Attributes
    ----------
    model
        A map with that noise.
    levels : (nmaps,) array
        The factor on the noise's covariance in each map.
    """

    model: ObservedMap
    levels: Array


def _factor_between(first: Array | float | None, second: Array | float | None) -> float | None:
    """The number by which `second` gives `first`, or None if there is none. Two zeros give NaN, as any number would."""
    first = np.atleast_1d(0.0 if first is None else first)
    second = np.atleast_1d(0.0 if second is None else second)
    if not first.any() and not second.any():
        return np.nan
    if first.shape != second.shape or not second.any():
        return None
    factor = float(np.abs(first).sum(dtype=float) / np.abs(second).sum(dtype=float))
    return factor if are_equal(first, factor * second, _ROUNDING) else None


def _level(observed: ObservedMap, model: ObservedMap) -> float | None:
    """The number by which the model's noise covariance gives a map's, or None if there is none."""
    factors = [_factor_between(observed.noise_covariance, model.noise_covariance)]
    for noise, model_noise in zip(observed.noise.fields, model.noise.fields, strict=True):
        if len(noise.coloured) != len(model_noise.coloured):
            return None
        factors.append(_factor_between(noise.variance, model_noise.variance))
        factors.append(_factor_between(noise.anisotropy, model_noise.anisotropy))
        for part, model_part in zip(noise.coloured, model_noise.coloured, strict=True):
            of_spectrum = _factor_between(part.spectrum, model_part.spectrum)
            of_pattern = _factor_between(*(1.0 if p is None else p for p in (part.pattern, model_part.pattern)))
            factors.append(None if of_spectrum is None or of_pattern is None else of_spectrum * of_pattern)

    numbers = np.array([factor for factor in factors if factor is not None])
    if len(numbers) < len(factors):
        return None
    numbers = numbers[np.isfinite(numbers)]
    return float(numbers[0]) if np.ptp(numbers) <= _ROUNDING * numbers[0] else None


def _whole(observed: ObservedMap) -> list[ObservedMap]:
    return [observed]


def _white_and_coloured(observed: ObservedMap) -> list[ObservedMap]:
    noise = observed.noise
    return [
        observed.with_noise(noise.white.fields),
        observed.with_noise(noise.correlated.fields, observed.noise_covariance),
    ]


def _white_and_coloured_of_each_field(observed: ObservedMap) -> list[ObservedMap]:
    parts = [observed.with_noise([Noise()] * len(observed.fields), observed.noise_covariance)]
    for part in _white_and_coloured(observed):
        for field, noise in enumerate(part.noise.fields):
            noises = [Noise()] * len(observed.fields)
            noises[field] = noise
            parts.append(observed.with_noise(noises))
    return parts


def _terms(maps: Sequence[ObservedMap], divide: Callable[[ObservedMap], list[ObservedMap]]) -> list[NoiseTerm]:
    """Divide each map's noise into parts, and gather the parts that are multiples of each other."""
    terms: list[NoiseTerm] = []
    for number, observed in enumerate(maps):
        for part in divide(observed):
            if not part.has_noise:
                continue
            for term in terms:
                level = _level(part, term.model)
                if level is not None:
                    term.levels[number] += level
                    break
            else:
                terms.append(NoiseTerm(part, np.eye(len(maps))[number]))
    return terms


def noise_terms(maps: Sequence[ObservedMap]) -> list[NoiseTerm]:
    """Write the noise of some maps on one grid exactly, in as few terms as can be found."""
    ways = _whole, _white_and_coloured, _white_and_coloured_of_each_field
    return min((_terms(maps, divide) for divide in ways), key=len)
