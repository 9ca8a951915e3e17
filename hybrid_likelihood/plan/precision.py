"""Which steps may work in single precision, which is about twice as fast."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..sphere.pixels.pixel_map import common_grid
from ..sphere.pixels.values import sample_step

# Up to these sizes there is no time to be saved.
_CHEAP_LMAX = 24
_CHEAP_PIXELS = 2**19
# The largest ratios of a field's greatest power to its least that single precision can bear.
_MATRIX_RANGE = 5e4  # the covariance of the pseudo-a_lm is inverted, which magnifies its rounding
_MAP_RANGE = 1e9  # a transform's rounding is white noise with 1e-13 of the greatest power, and so 1e-4 of the least
# Limits on a field's greatest power. Covariances go as its square, and must stay well inside 1e-38 to 1e38.
_LEAST_POWER = 1e-12
_MOST_POWER = 1e12
_SINGLE_CONTRAST = 1e-4  # the least `channel_contrast` that is ten times the rounding of single precision
LEAST_CONTRAST = 1e-15  # below this, a dense covariance in double precision cannot tell the pairs apart


def indistinct_channels() -> InputError:
    return InputError(
        "The covariance between pairs is singular: two channels are the same but for too little noise. State "
        "the maps' noise, or make them splits of one channel."
    )


def _field_powers(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> list[Array]:
    """The signal plus the noise of each field of each map, each of shape (l from 2, rows of a_lm)."""
    powers = []
    for observed in maps:
        total = fiducial.total_level(observed, lmax)
        powers += [total[2:, rows] for _, rows in observed.stokes.spins]
    return powers


def _power_range(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> float:
    """The greatest power of a field over its least, for the field in which that ratio is largest."""
    return max(float(power.max() / max(power.min(), 1e-300)) for power in _field_powers(maps, fiducial, lmax))


def channel_contrast(survey: Survey, fiducial: SkyModel, lmax: int) -> float:
    """How well the channels can be told apart: 1 for one channel, and 0 if two are the same.

    The contrast is about the least eigenvalue of the correlation between a band's pairs of channels. That is the
    square of the least eigenvalue between the channels' masked a_lm, which noise, foregrounds and masks keep from 0.
    """
    grid = common_grid(survey.distinct_masks)
    step = sample_step(grid.npix)
    first_splits = [survey.splits(channel)[0] for channel in range(len(fiducial.channels))]
    least_eigenvalue = 1.0
    for letter in survey.stokes.harmonics:
        numbers = [i for i in first_splits if letter in survey[i].stokes.harmonics]
        rows = {i: survey[i].stokes.harmonics.index(letter) for i in numbers}
        power = np.zeros((lmax - 1, len(numbers), len(numbers)))
        for a, i in enumerate(numbers):
            for b, j in enumerate(numbers):
                power[:, a, b] = fiducial.seen(survey[i], survey[j], lmax)[2:, rows[i], rows[j]]
            power[:, a, a] += survey[i].noise.level(lmax)[2:, rows[i]] / len(survey.splits(survey[i].channel))

        masks = [survey[i].footprint[survey[i].stokes.field_of(rows[i])] for i in numbers]
        pixels = np.array([mask.on(grid, step) for mask in masks], float)
        masked_power = power * (pixels @ pixels.T)
        sigma = np.sqrt(masked_power.diagonal(0, 1, 2))
        correlations = safe_ratio(masked_power, sigma[:, :, None] * sigma[:, None, :], 1.0)
        # A channel counts only at the multipoles that its pixels hold.
        is_resolved = np.arange(2, lmax + 1)[:, None] < [3 * survey[i].nside for i in numbers]
        correlations = np.where(is_resolved[:, :, None] & is_resolved[:, None, :], correlations, np.eye(len(numbers)))
        least_eigenvalue = min(least_eigenvalue, np.linalg.eigvalsh(correlations).min())
    return float(least_eigenvalue**2)


def allows_single_precision(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int, contrast: float) -> bool:
    """Whether the channels differ enough, and the maps' unit suits, for any step to be in single precision."""
    is_moderate = all(_LEAST_POWER < power.max() < _MOST_POWER for power in _field_powers(maps, fiducial, lmax))
    return contrast > _SINGLE_CONTRAST and is_moderate


def low_precision(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> type[np.floating]:
    """The precision of the matrices between the multipoles up to `lmax`, in the QML and the exact covariance."""
    # In a band-limited map even the faint modes inside the cut are of use.
    is_band_limited = any(observed.signal_lmax <= lmax for observed in maps)
    is_single_enough = _power_range(maps, fiducial, lmax) < _MATRIX_RANGE and not is_band_limited
    return np.float32 if lmax > _CHEAP_LMAX and is_single_enough else np.float64


def map_precision(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int, exact_lmax: int) -> type[np.floating]:
    """The precision of the transforms of weights and of simulations. The user's maps are always in double."""
    is_band_limited = any(observed.signal_lmax <= exact_lmax for observed in maps)
    is_single_enough = _power_range(maps, fiducial, lmax) < _MAP_RANGE and not is_band_limited
    is_large = any(observed.grid.npix > _CHEAP_PIXELS for observed in maps)
    return np.float32 if is_large and is_single_enough else np.float64
