"""Maps that were given as a_lm, in which both the signal and the noise end at some multipole."""

import numpy as np

from ...errors import InputError
from ...io.maps.map_file import Header
from ...model.field import Noise, ObservedMap
from .sky_grid import MapEntry

_ROUNDING = 1e-5  # of maps in single precision


def _as_spectrum(noise: Noise, rows: int, lmax: int, area: float) -> Noise | None:
    """A field's noise with its white part as a flat spectrum, which can end. None if no envelope describes it."""
    if not noise.has_white:
        return noise
    spectrum, pattern = noise.spectrum, noise.pattern
    level = float(np.mean(noise.variance, dtype=float))
    if spectrum is None:
        spectrum = np.zeros((rows, lmax + 1))
        pattern = noise.variance / level if isinstance(noise.variance, np.ndarray) else None
    shape = 1.0 if pattern is None else pattern
    level /= float(np.mean(shape, dtype=float))
    if noise.anisotropy is not None or not np.allclose(noise.variance, level * shape, _ROUNDING, 0):
        return None
    return Noise(spectrum=spectrum + level * area, pattern=pattern)


def band_limited(observed: ObservedMap, entry: MapEntry, lmax: int) -> ObservedMap:
    """The model of a map, cut where its a_lm end. A mask would mix any power past there into the last bands."""
    if entry.header is None or entry.band_limit is None:
        return observed
    name, limit = entry.header.name, entry.band_limit
    if lmax > limit:
        raise InputError(
            f"lmax is {lmax}, and the a_lm of {name} end at l = {limit}. Lower lmax (for one channel, under 'ranges')."
        )
    observed = observed.up_to(min(limit, observed.signal_lmax))
    noises = []
    for field, (spin, _) in zip(observed.fields, observed.stokes.spins, strict=True):
        noise = _as_spectrum(field.noise, 2 if spin else 1, observed.signal_lmax, observed.grid.area)
        if noise is None or observed.noise_covariance is not None:
            raise InputError(
                f"noise: {name} holds a_lm, whose noise must be one spectrum times one pattern on the sky, the same "
                "for Q and U. Give a level or a 'spectrum', with any 'hits'; or give the map in pixels."
            )
        noises.append(noise)
    return observed.with_noise(noises)


def require_same_multipoles(header: Header, entry: MapEntry) -> None:
    """Refuse a_lm that stand in for the map of an experiment that was set up for pixels, or for other a_lm."""
    if header.band_limit not in (None, entry.band_limit):
        raise InputError(
            f"{header.name} holds a_lm to l = {header.alm_lmax}, and the experiment was not set up for those. Name "
            "such a file as its 'file', and precompute with that."
        )
