"""The forms of noise that the estimators know, for one field.

Every noise term reduces to these, to a dense matrix (`MapNoise.dense`) or to simulations alone
(`ObservedMap.noise_simulations`). So a new term changes nothing in the estimators.

Variances are in the square of the map's unit, which is uK for the CMB. Where pixels differ in size, a variance is that
of a pixel of the grid's nominal area at the same depth.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, resized
from ..content import value_key


@dataclass(frozen=True, eq=False)
class ColouredNoise:
    """n(i) = sqrt(pattern_i) sum_lm n_lm Y_lm(i), where the n_lm are isotropic with the spectrum N_l.

    Attributes
    ----------
    spectrum : (1 or 2, lmax + 1) array
        N_l from l = 0, with no beam and in uK^2 sr for the CMB, as C_l is and D_l is not. There is one row for spin 0,
        and those of E and B for spin 2.
    pattern : (npix,) array, optional
        The factor on the noise's variance in each pixel. None is 1 everywhere.
    """

    spectrum: Array
    pattern: Array | None = None

    @cached_property
    def envelope(self) -> Array | None:
        """The factor on the noise's amplitude in each pixel."""
        return None if self.pattern is None else np.sqrt(self.pattern)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one field, as a sum of independent parts. `a + b` is the noise of the sum of two.

    Attributes
    ----------
    variance : float or (npix,) array
        The variance of the white noise in each pixel. For spin 2 it is (QQ + UU) / 2.
    anisotropy : (2, npix) array, optional
        (QQ - UU) / 2 and QU of the white noise in each pixel, for spin 2.
    coloured
        The parts that are correlated between pixels.
    """

    variance: Array | float = 0.0
    anisotropy: Array | None = None
    coloured: tuple[ColouredNoise, ...] = ()

    def __add__(self, other: "Noise") -> "Noise":
        anisotropy = self.anisotropy if other.anisotropy is None else other.anisotropy
        if self.anisotropy is not None and other.anisotropy is not None:
            anisotropy = self.anisotropy + other.anisotropy
        variance = self.variance + other.variance if other.has_white else self.variance
        return Noise(variance, anisotropy, _merged([*self.coloured, *other.coloured]))

    def scaled(self, factor: float) -> "Noise":
        """The noise with its covariance multiplied by a number."""
        anisotropy = None if self.anisotropy is None else factor * self.anisotropy
        coloured = tuple(replace(part, spectrum=factor * part.spectrum) for part in self.coloured)
        return Noise(factor * self.variance, anisotropy, coloured)

    def up_to(self, lmax: int) -> "Noise":
        """The noise with its spectra cut at `lmax`, or filled with zeros up to there."""
        coloured = tuple(replace(part, spectrum=resized(part.spectrum, lmax + 1)) for part in self.coloured)
        return replace(self, coloured=coloured)

    @property
    def white(self) -> "Noise":
        """The part that is independent between pixels."""
        return Noise(self.variance, self.anisotropy)

    @cached_property
    def has_white(self) -> bool:
        return bool(np.any(self.variance))

    @property
    def is_zero(self) -> bool:
        return not self.has_white and self.anisotropy is None and not self.coloured

    @cached_property
    def white_root(self) -> tuple[Array | float, Array | None]:
        """The symmetric square root of each pixel's white covariance, in the form of a variance and an anisotropy."""
        if self.anisotropy is None:
            return np.sqrt(self.variance), None
        size = np.hypot(*self.anisotropy)
        major_rms = np.sqrt(self.variance + size)
        minor_rms = np.sqrt(np.maximum(self.variance - size, 0))
        mean_rms = (major_rms + minor_rms) / 2
        return mean_rms, self.anisotropy / (2 * np.where(mean_rms > 0, mean_rms, 1))

    @property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for two noises with the same parts."""
        coloured = tuple((value_key(part.spectrum), value_key(part.pattern)) for part in self.coloured)
        return value_key(self.variance), value_key(self.anisotropy), coloured


def _merged(parts: list[ColouredNoise]) -> tuple[ColouredNoise, ...]:
    """One part for each pattern, since each part costs its own transforms. Parts with no power are left out."""
    by_pattern: dict[object, ColouredNoise] = {}
    for part in parts:
        key = value_key(part.pattern)
        if key in by_pattern:
            by_pattern[key] = replace(part, spectrum=by_pattern[key].spectrum + part.spectrum)
        elif part.spectrum.any():
            by_pattern[key] = part
    return tuple(by_pattern.values())


def variance_by_hits(level: float, hits: Array | None) -> Array | float:
    """level / hits in each pixel, for hits with a mean of 1. Unobserved pixels, which are masked, get `level`."""
    if hits is None:
        return level
    if not hits.all():
        hits = np.where(hits > 0, hits, np.float32(1))
    return np.asarray(np.float32(level) / hits)
