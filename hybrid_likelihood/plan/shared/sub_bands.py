"""Bands that are narrow enough for the channels' beams to be divided out band by band.

A sky that two channels have in common cancels in their difference only if each a_lm is first divided by its beam. One
number for a whole band leaves some of it, since the ratio of two beams changes across the band. So a wide band is
solved in narrower sub-bands, which are summed once their beams have been divided out.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, safe_ratio
from ...spectra.bands import Bands
from .footprint import SharedFootprint


def largest_share(part: Array, whole: Array) -> Array:
    """The largest share that `part` has of `whole` in any combination of channels, for matrices (..., n, n)."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(whole))
    return np.asarray(np.linalg.eigvalsh(inverse_root @ part @ inverse_root.swapaxes(-1, -2))[..., -1])


def _share_left(footprint: SharedFootprint, multipoles: slice) -> float:
    """The sky's power that one number for each beam leaves in a band, over the power of any combination of channels."""
    beams = footprint.beams[multipoles]
    relative_beams = safe_ratio(beams, footprint.narrowest_beam[multipoles, :, None])
    deviations = beams - relative_beams.mean(axis=0) * footprint.narrowest_beam[multipoles, :, None]
    left = np.mean(deviations[..., :, None] * footprint.sky[multipoles] * deviations[..., None, :], axis=0)
    return float(largest_share(left, footprint.power[multipoles]).mean(axis=0).max())


def sub_bands(footprints: Sequence[SharedFootprint], bands: Bands, min_band_width: int, tolerance: float) -> Bands:
    """Divide each band evenly, until what the beams leave is within the tolerance.

    A mask mixes multipoles over `min_band_width`, so narrower sub-bands would gain nothing.
    """
    edges = [int(bands.edges[0])]
    for start, stop in zip(bands.first, bands.last + 1, strict=True):
        shares = [_share_left(footprint, slice(start, stop)) for footprint in footprints if stop <= footprint.lmax + 1]
        wanted_count = np.ceil(np.sqrt(max(shares, default=0) / tolerance))  # the share goes as the width squared
        count = int(max(min(wanted_count, (stop - start) // min_band_width), 1))
        edges += np.linspace(start, stop, count + 1)[1:].round().astype(int).tolist()
    return Bands(np.array(edges))
