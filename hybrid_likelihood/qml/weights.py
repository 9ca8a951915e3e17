"""The weights with which the QML compresses a map into its data, the pseudo-a_lm at low multipoles."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..sphere.pixels.values import is_uneven, sample

# As a share of the mean noise variance. It bounds the weight of a pixel that has almost no noise.
_LEAST_FLOOR = 1e-3


def _field_weight(mask: Array, variance: Array | float, unresolved_variance: float) -> Array:
    """Compute one field's weight, which is 1 in a pixel with the mean noise. Under even noise it is the mask itself."""
    if isinstance(variance, float):
        return mask
    kept_variances = sample(variance, mask)
    mean_variance = float(kept_variances.mean())
    floor = max(unresolved_variance, _LEAST_FLOOR * mean_variance)
    if floor == 0 or not is_uneven(1 / (kept_variances + floor)):
        return mask
    return (mask * ((mean_variance + floor) / (variance + floor))).astype(np.float32)


def qml_weights(observed: ObservedMap, masks: Sequence[Array], fiducial: SkyModel, lmax: int) -> tuple[Array, ...]:
    """Find the weights with which the pseudo-a_lm up to `lmax` lose the least of a map's information.

        w_i = mask_i / (sigma_i^2 + P / Omega),  up to a factor

    A band-limited sky loses nothing under inverse-variance weights. What the pseudo-a_lm cannot resolve counts as more
    white noise, at the level P that the signal and the coloured noise have at `lmax`. Omega is a pixel's area.

    Parameters
    ----------
    observed : ObservedMap
    masks : sequence of (npix,) arrays
        One for each of the map's fields.
    fiducial : SkyModel
    lmax : int

    Returns
    -------
    tuple of (npix,) arrays
        One for each of the map's fields.
    """
    signal_power = fiducial.signal_level(observed, lmax)[-1]
    noise_power = observed.noise.spectrum(min(lmax, observed.signal_lmax))[-1]
    unresolved_variances = (signal_power + noise_power) / observed.grid.area
    weights = []
    for field, (mask, (_, rows)) in enumerate(zip(masks, observed.stokes.spins, strict=True)):
        variance = observed.noise.pixel_variance(field)
        weights.append(_field_weight(mask, variance, float(unresolved_variances[rows].min())))
    return tuple(weights)
