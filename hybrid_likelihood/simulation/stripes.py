"""1/f noise along the rings of the Planck-like scan, as a destriper leaves it.

Each ring has its own noise. Its harmonic m, which is m times the spin frequency, has `knee` / m
times the power of the white noise. A destriper removes the slower drifts; the ring's offset
(m = 0) keeps the power of m = 1. The samples are binned into pixels:
n_p = sigma_p sum_{samples in p} s / sqrt(hits_p), where white s would give the map's own white noise.
"""

from functools import lru_cache

import ducc0
import numpy as np
import scipy.fft

from ..arrays import Array, safe_ratio
from ..model.field import ObservedMap
from ..noise.scan import scan_rings
from ..sphere.pixels.resample import upgrade

_FINEST_NSIDE = 512  # finer maps repeat these pixels, which holds the pointing to 17 million samples


@lru_cache(maxsize=2)
def pointing(nside: int) -> tuple[Array, Array]:
    """The RING pixel of each sample, (nrings, nsamples), and 1 / sqrt(hits) for each pixel."""
    pixels = ducc0.healpix.Healpix_Base(nside, "RING").vec2pix(scan_rings(8 * nside, 8 * nside))
    hits = np.bincount(pixels.ravel(), minlength=12 * nside**2)
    return pixels, safe_ratio(np.ones(len(hits)), np.sqrt(hits))


def ring_spectrum(knee: float, nsamples: int) -> Array:
    """The power of each harmonic of a ring, over that of the white noise."""
    return knee / np.maximum(np.arange(nsamples // 2 + 1), 1)


def draw_stripes(one: ObservedMap, knee: float, rng: np.random.Generator) -> Array:
    """One map's stripes, (nrows, npix), drawn independently for each Stokes parameter."""
    nside = min(one.nside, _FINEST_NSIDE)
    pixels, norm = pointing(nside)
    amplitude = np.sqrt(ring_spectrum(knee, pixels.shape[1])).astype(np.float32)
    maps = np.empty((len(one.stokes), len(norm)))
    for row in maps:
        samples = scipy.fft.irfft(scipy.fft.rfft(rng.standard_normal(pixels.shape, np.float32)) * amplitude)
        row[:] = np.bincount(pixels.ravel(), samples.ravel(), len(norm)) * norm
    if nside < one.nside:
        maps = upgrade(maps, one.nside) * (nside / one.nside)
    return one.times_white_rms(maps)
