"""Which steps may work in single precision, which is about twice as fast: judged by the range of the maps' power."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..model.field import ObservedMap
from ..model.sky import SkyModel

_CHEAP_LMAX, _CHEAP_PIXELS = 24, 2**19  # up to these, there is no time to be saved
_MATRIX_RANGE = 5e4  # the covariance of the pseudo-a_lm is inverted, which magnifies its rounding
_MAP_RANGE = 1e9  # a transform's rounding is white noise with 1e-13 of the largest power, and so 1e-4 of the least
# Of a field's largest power. Covariances go as its square, and must stay well inside single precision's 1e-38 to 1e38.
_LEAST_POWER, _MOST_POWER = 1e-12, 1e12


def _powers(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> list[Array]:
    """The signal plus the noise of each field of each map, (l from 2, rows of a_lm)."""
    return [fiducial.total_level(observed, lmax)[2:, rows] for observed in maps for _, rows in observed.stokes.spins]


def has_moderate_power(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> bool:
    """Whether the maps' unit lets single precision hold their covariance."""
    return all(_LEAST_POWER < power.max() < _MOST_POWER for power in _powers(maps, fiducial, lmax))


def _power_range(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> float:
    """The largest power of a field over its least, for the field in which that is greatest."""
    return max(float(power.max() / max(power.min(), 1e-300)) for power in _powers(maps, fiducial, lmax))


def low_precision(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int) -> type[np.floating]:
    """Of the matrices between multipoles up to `lmax`."""
    band_limited = maps[-1].signal_lmax <= lmax  # then even the faint modes inside the cut are of use
    is_enough = _power_range(maps, fiducial, lmax) < _MATRIX_RANGE and not band_limited
    return np.float32 if lmax > _CHEAP_LMAX and is_enough else np.float64


def map_precision(maps: Sequence[ObservedMap], fiducial: SkyModel, lmax: int, exact_lmax: int) -> type[np.floating]:
    """Of the transforms of weights and of random skies. Those of the user's maps are always in double precision."""
    is_enough = _power_range(maps, fiducial, lmax) < _MAP_RANGE and maps[-1].signal_lmax > exact_lmax
    return np.float32 if maps[0].grid.npix > _CHEAP_PIXELS and is_enough else np.float64
