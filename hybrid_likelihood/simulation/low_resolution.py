"""The noise that a simulated low-resolution map shares with its parent."""

import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from ..arrays import Array, safe_ratio
from ..errors import AnalysisWarning
from ..model.survey import Noise, Survey
from ..sphere.grid import multiply
from ..sphere.resample import degrade

_LEAST_SHARE = 0.9  # of the parent's averaged noise variance, below which the two noise models disagree

# Kept while their survey lives, since a Noise caches its square roots.
_splits: WeakKeyDictionary[Survey, tuple[Survey, Survey]] = WeakKeyDictionary()
_shares: WeakKeyDictionary[Survey, tuple[list[Array], Survey]] = WeakKeyDictionary()


def _with_noise(survey: Survey, noises: list[Noise]) -> Survey:
    return replace(survey, channels=tuple(replace(c, noise=n) for c, n in zip(survey.channels, noises, strict=True)))


def split_noise(survey: Survey) -> tuple[Survey, Survey]:
    """The survey with its white noise alone, and with all its other noise."""
    if survey not in _splits:
        noises = [channel.noise for channel in survey.channels]
        _splits[survey] = (
            _with_noise(survey, [Noise(n.white, n.shear) for n in noises]),
            _with_noise(survey, [replace(n, white=(0.0,) * len(n.white), shear=None) for n in noises]),
        )
    return _splits[survey]


def _white_parts(noise: Noise, npix: int) -> tuple[Array, Array]:
    """The variance (ngroups, npix) and the shear (2, npix), written out for every pixel."""
    white = np.array([np.broadcast_to(v, npix) for v in noise.white], float)
    return white, np.zeros((2, npix)) if noise.shear is None else noise.shear


def _remainder(survey: Survey, low: Survey, channel: int) -> tuple[Array, Noise]:
    """The largest a^2 <= 1, as (ngroups, npix), for which N_low - a^2 N_averaged is a covariance; and that."""
    noise, fields, npix = low.channels[channel].noise, low.fields, low.grid.npix
    parts = _white_parts(survey.channels[channel].noise, survey.grid.npix)
    averaged, averaged_shear = (degrade(part, low.nside) * npix / survey.grid.npix for part in parts)
    white, shear = _white_parts(noise, npix)
    if noise.covariance is None:
        least, most = white.copy(), averaged.copy()
        least[-1] -= np.hypot(*shear)
        most[-1] += np.hypot(*averaged_shear)
        share = np.clip(safe_ratio(least, most, 1.0), 0, 1)
        fits = white[-1] - averaged[-1] >= np.hypot(*(shear - averaged_shear)) - 1e-5 * averaged[-1]
        share[-1, fits] = 1
        rest = np.maximum(white - share * averaged, 0)
        return share, Noise(tuple(rest), shear - share[-1] * averaged_shear, noise.spectrum)
    identity = np.eye(len(fields) * npix).reshape(-1, len(fields), npix)
    total = noise.covariance + multiply(identity, fields, list(white), shear).reshape(noise.covariance.shape)
    share = np.array(low.masks) > 0  # a matrix is often zero under the mask
    inner = multiply(identity, fields, list(share * averaged), share[-1] * averaged_shear).reshape(total.shape)
    padded = total + 1e-9 * total.diagonal().max() * identity.reshape(total.shape)
    excess = scipy.linalg.eigh(inner, padded, eigvals_only=True, subset_by_index=[len(total) - 1] * 2)[0]
    factor = 1 / max(excess, 1)
    return share * factor, Noise((0.0,) * len(white), None, noise.spectrum, total - factor * inner)


def shared_noise(survey: Survey, low: Survey) -> tuple[list[Array], Survey]:
    """For each map, a in n_low = a (the parent's white noise, averaged) + r; and a survey whose noise is r.

    The QML-PCL cross-covariance assumes a = 1. The low-resolution map always gets its stated
    covariance, so a is less where that is too small to hold the parent's noise.
    """
    if low not in _shares:
        shares, noises = zip(*(_remainder(survey, low, i) for i in range(len(low))), strict=True)
        for i, share in enumerate(shares):
            if (mean := np.mean(share, where=np.array(low.masks) > 0)) < _LEAST_SHARE:
                warnings.warn(
                    f"maps[{i}]: the low-resolution noise holds only {mean:.0%} of the variance of its parent's "
                    "averaged "
                    "white noise. The simulated maps share that much, while the hybrid's covariance assumes all of it.",
                    AnalysisWarning,
                    stacklevel=2,
                )
        groups = [low.fields.group(x) for x in range(len(low.fields))]
        _shares[low] = [np.sqrt(share[groups]) for share in shares], _with_noise(low, list(noises))
    return _shares[low]
