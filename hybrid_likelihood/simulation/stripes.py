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


def draw_stripes(observed: ObservedMap, knee: float, rng: np.random.Generator) -> Array:
    """Draw one map's stripes, independently for each Stokes parameter.

    Parameters
    ----------
    observed : ObservedMap
        A HEALPix map. Its white noise sets the stripes' level.
    knee : float
        The knee frequency over the spin frequency.
    rng : numpy.random.Generator

    Returns
    -------
    (nrows, npix) array
        The stripes in uK.
    """
    nside = min(observed.nside, _FINEST_NSIDE)
    sample_pixels, inverse_root_hits = pointing(nside)
    npix = len(inverse_root_hits)
    amplitudes = np.sqrt(ring_spectrum(knee, sample_pixels.shape[1])).astype(np.float32)
    stripes = np.empty((len(observed.stokes), npix))
    for row in range(len(stripes)):
        samples = rng.standard_normal(sample_pixels.shape, np.float32)
        samples = scipy.fft.irfft(scipy.fft.rfft(samples) * amplitudes)
        stripes[row] = np.bincount(sample_pixels.ravel(), samples.ravel(), npix) * inverse_root_hits
    if nside < observed.nside:
        stripes = upgrade(stripes, observed.nside) * (nside / observed.nside)  # relative to a finer pixel's noise
    return observed.noise.times_white_rms(stripes)
