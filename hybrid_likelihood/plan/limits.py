"""How far in multipole the beams and the signal let each step go."""

import numpy as np

from ..model.sky import SkyModel
from ..model.survey import Survey
from ..processing.filtering import MIN_TRANSFER

_FAINT_BEAM = 1e-2  # a beam that has fallen to this share of its value at lmax leaves too little to solve for
# A mask with many holes moves about this share of the power over this many multipoles.
_EDGE_SHARE = 0.03
_EDGE_REACH = 100


def resolved_lmax(survey: Survey) -> int:
    """The last multipole of the signal that the pixels of every map resolve."""
    return min(survey.signal_lmax, 3 * survey.min_nside - 1)


def usable_lmax(survey: Survey, lmax: int) -> int:
    """The last multipole above `lmax` at which the beams and filters still pass enough signal to solve for."""
    last_resolved = resolved_lmax(survey)
    beams = np.abs(np.hstack([observed.transfer(last_resolved)[lmax:] for observed in survey]))
    filter_transfers = np.hstack([observed.filter_transfer_function(last_resolved)[lmax:] for observed in survey])
    is_faint = (beams < _FAINT_BEAM * beams[:1]) | (filter_transfers < MIN_TRANSFER)
    faint_steps = np.flatnonzero(is_faint.any(axis=1))
    if faint_steps.size:
        return lmax + max(int(faint_steps[0]) - 1, 0)
    return max(last_resolved, lmax)


def signal_lmax(splits: Survey, fiducial: SkyModel, lmax: int, allowed_share: float) -> int:
    """Where a channel's signal may be cut off, for band powers that are solved up to `lmax`.

    The signal above the cut leaks down through the masks' edges. At worst, under a weight that varies from pixel to
    pixel, it spreads evenly over all multipoles. The cut is where that is under `allowed_share` of any band's power.
    """
    end = splits.signal_lmax
    if any(observed.noise.coloured or observed.filtering or observed.is_stand_in for observed in splits):
        return end

    modes = 2 * np.arange(end + 1) + 1
    cut = lmax + _EDGE_REACH
    for observed in splits:
        for _, rows in observed.stokes.spins:
            signal = fiducial.signal_level(observed, end)[:, rows].max(axis=1)
            variance_above = np.cumsum((signal * modes)[::-1])[::-1] / (4 * np.pi)
            leaked_power = _EDGE_SHARE * signal + variance_above * observed.grid.area
            least_power = fiducial.total_level(observed, lmax)[2:, rows].min()
            cut = np.flatnonzero(leaked_power > allowed_share * least_power).max(initial=cut)
    return min(end, int(cut))
