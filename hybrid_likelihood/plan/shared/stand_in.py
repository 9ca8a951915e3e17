"""The one map that stands in for all the channels of a footprint while their estimator is designed.

For the CMB it is the cleaned map: the combination of the channels in which the foregrounds and the noise are least.
The best estimator for that map is then used for every pair of the channels. Any combination of their band powers is
therefore that estimator's result for the same combination of their maps.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array, safe_ratio
from ...model.field import Field, ObservedMap
from ...noise.forms import ColouredNoise, Noise
from .footprint import SharedFootprint

# Noise above the white level is left out if it is under this share of it, which changes no weight noticeably.
_NEGLIGIBLE_EXCESS = 0.02


def held_above(values: Array, length: int) -> Array:
    """Continue an array (l, ...) to a length, with its values at the last multipole that it has."""
    return values.take(np.arange(length), axis=0, mode="clip")


def _white_noise(maps: list[ObservedMap], field: int, factors: Array) -> Noise:
    """The sum of the maps' white noise in one field, each with a factor on its variance."""
    total = Noise()
    for observed, factor in zip(maps, factors, strict=True):
        total += observed.fields[field].noise.white.scaled(float(factor))
    return total


def noise_pattern(maps: list[ObservedMap], field: int, factors: Array, ell: int) -> Array | None:
    """How the variance of that sum, with its coloured noise at `ell`, varies over the sky. Its mean is 1."""
    variance: Array | float = 0.0
    for observed, factor in zip(maps, factors, strict=True):
        variance = variance + float(factor) * observed.noise.uneven_variance(field, ell)
    if isinstance(variance, float):
        return None
    mask = maps[0].masks[field]
    mean_variance = maps[0].grid.mean(variance * (mask > 0)) / maps[0].grid.sky_fraction(mask)
    return np.asarray(variance / mean_variance, np.float32) if mean_variance else None


def _field_noise(footprint: SharedFootprint, field: int, map_factors: Array) -> Noise:
    """The noise of one field of a sum of the maps, whose a_lm get the `map_factors`, (l, nrows, nmaps).

    The factors change with l, so the sum's noise is not white. It becomes the white noise at the multipole where that
    is least, and a spectrum with the same pattern for the rest.
    """
    maps = footprint.maps
    _, rows = maps[0].stokes.spins[field]
    lmax = len(map_factors) - 1
    power_factors = map_factors[:, rows] ** 2
    levels = np.stack([observed.noise.level(lmax)[:, rows] for observed in maps], axis=-1)
    white_levels = np.stack([observed.noise.white.level(0)[0, rows] for observed in maps], axis=-1)
    total = np.sum(power_factors * levels, axis=-1)

    ell, row = np.unravel_index(np.argmin(total[2:]), total[2:].shape)
    least_factors = power_factors[2 + ell, row]
    white_level = white_levels[row] @ least_factors
    noise = _white_noise(maps, field, least_factors)

    excess = (total - white_level).clip(0)
    excess[:2] = 0
    if excess.max() <= _NEGLIGIBLE_EXCESS * white_level:
        return noise
    spectrum = held_above(excess, footprint.signal_lmax + 1).T
    return noise + Noise(coloured=(ColouredNoise(spectrum, noise_pattern(maps, field, least_factors, int(2 + ell))),))


def stand_in_map(footprint: SharedFootprint, weights: Array, channel: int) -> ObservedMap:
    """Make the map whose a_lm are a sum of the channels', seen through the narrowest of their beams.

    Parameters
    ----------
    footprint : SharedFootprint
    weights : (footprint.lmax + 1, nrows, nchannels) array
        The factors on the channels' a_lm that give the sum with no beam, such as `footprint.cleaning_weights`.
    channel : int
        The number that the map's channel is to have.
    """
    model = footprint.maps[0]
    beam = footprint.narrowest_beam
    map_factors = beam[: len(weights), :, None] * (weights @ footprint.coaddition)
    fields = []
    for field, (_, rows) in enumerate(model.stokes.spins):
        fields.append(Field(model.masks[field], beam[:, rows.start], _field_noise(footprint, field, map_factors)))

    dense_noise = None
    for observed, factors in zip(footprint.maps, map_factors[2:].mean(axis=0).T, strict=True):
        if observed.noise_covariance is not None:
            by_value = np.repeat(factors, model.grid.npix)
            term = observed.noise_covariance * np.outer(by_value, by_value)
            dense_noise = term if dense_noise is None else dense_noise + term
    return replace(
        model,
        channel=channel,
        fields=tuple(fields),
        noise_covariance=dense_noise,
        noise_simulations=None,
        counts=None,
        self_pairs=None,
        is_stand_in=True,
    )


def weights_of_one_channel(footprint: SharedFootprint, position: int) -> Array:
    """The `weights` of `stand_in_map` with which it is one of the channels."""
    beams = footprint.beams[: footprint.lmax + 1]
    is_chosen = np.arange(len(footprint.channels)) == position
    return is_chosen * safe_ratio(np.ones(1), beams)
