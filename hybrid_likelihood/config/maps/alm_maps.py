"""Maps that were given as a_lm, in which both the signal and the noise end at some multipole."""

import numpy as np

from ...errors import InputError
from ...io.maps.map_file import Header
from ...model.field import ObservedMap
from ...noise.forms import ColouredNoise, Noise
from ..grids.sky_grid import MapEntry


def _as_coloured(noise: Noise, nrows: int, lmax: int, pixel_area: float) -> Noise:
    """A field's noise with its white part as a flat spectrum times a pattern, so that it can end at `lmax`."""
    if not noise.has_white:
        return noise
    mean_variance = float(np.mean(noise.variance, dtype=float))
    pattern = noise.variance / mean_variance if isinstance(noise.variance, np.ndarray) else None
    white = ColouredNoise(np.full((nrows, lmax + 1), mean_variance * pixel_area), pattern)
    return Noise(coloured=noise.coloured) + Noise(coloured=(white,))


def band_limited(observed: ObservedMap, entry: MapEntry, lmax: int) -> ObservedMap:
    """The model of a map, cut where its a_lm end. A mask would mix any power past there into the last bands."""
    if entry.header is None or entry.band_limit is None:
        return observed
    name, limit = entry.header.name, entry.band_limit
    if lmax > limit:
        raise InputError(
            f"lmax is {lmax}, and the a_lm of {name} end at l = {limit}. Lower lmax (for one channel, under 'ranges')."
        )
    if observed.noise.anisotropy is not None or observed.noise_covariance is not None:
        raise InputError(
            f"noise: {name} holds a_lm, whose noise must be spectra times patterns on the sky, the same for Q and U. "
            "Give a level or a 'spectrum', with any 'hits'; or give the map in pixels."
        )
    observed = observed.up_to(min(limit, observed.signal_lmax))
    noises = [
        _as_coloured(field.noise, 2 if spin else 1, observed.signal_lmax, observed.grid.area)
        for field, (spin, _) in zip(observed.fields, observed.stokes.spins, strict=True)
    ]
    return observed.with_noise(noises)


def require_same_multipoles(header: Header, entry: MapEntry) -> None:
    """Refuse a_lm that stand in for the map of an experiment that was set up for pixels, or for other a_lm."""
    if header.band_limit not in (None, entry.band_limit):
        raise InputError(
            f"{header.name} holds a_lm to l = {header.alm_lmax}, and the experiment was not set up for those. Name "
            "such a file as its 'file', and precompute with that."
        )
