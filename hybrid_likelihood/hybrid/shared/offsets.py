"""The offsets of channels that share a footprint.

A likelihood adds each channel's offset to the diagonal of a band's matrix. The cleaned map's combination of that matrix
must then have the cleaned map's own offset, which holds the E that leaks into B as well as the noise. So each channel's
offset is its noise, times the one factor that brings this about. That factor is at least 1, since the differences
between channels hold nothing but the noise.
"""

import numpy as np

from ...arrays import Array, safe_ratio
from ..solution.pair_offsets import PairOffsets
from .design import CONVOLVED, Design, SharedEstimator


def channel_offsets(design: Design, group: int, estimator: SharedEstimator) -> dict[str, Array]:
    """The offsets, (nchannels, nbands), in each of TT, EE and BB of the channels of one footprint."""
    footprint = design.sharing.footprints[group]
    rebinning = estimator.rebinning
    sub_bands = rebinning.sub_bands
    names = [] if estimator.role == CONVOLVED else list(estimator.shares)
    pair_offsets = PairOffsets((group, group), design.sharing.reduced.fiducial, design.moments, design.plan)
    stand_in_offsets = pair_offsets.of(estimator.solution, names)

    def in_bands(kind: str, values: Array) -> Array:
        """From C_b in the sub-bands of one kind, (n_sub_bands, ...), to C_b in the bands."""
        rows = rebinning.layout.rows[kind]
        return np.asarray(rebinning.matrix[rows][:, estimator.solution.layout.rows[kind]] @ values)

    ell = np.round(sub_bands.centres).astype(int)
    offsets = {}
    for kind, stand_in_offset in stand_in_offsets.items():
        row = design.beams[group].letters.index(kind[0])
        beams = footprint.beams[ell, row]
        has_noise = footprint.noise[:, row].any()
        noise = footprint.noise[ell, row] if has_noise else np.ones(beams.shape)
        weights = design.sharing.weights[group].take(ell, axis=0, mode="clip")[:, row]
        factors = safe_ratio(stand_in_offset, np.sum(weights**2 * noise, axis=1))
        if has_noise:
            factors = factors.clip(1)
        divided_beams = footprint.narrowest_beam[ell, row, None] if rebinning.keeps_beams else beams
        offsets[kind] = in_bands(kind, factors[:, None] * safe_ratio(noise, divided_beams**2)).T
    return offsets
