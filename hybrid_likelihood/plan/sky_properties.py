"""The properties of a sky that the estimators depend on, and that follow from what its channels trace."""

from ..model.sky import SkyModel
from ..spectra.channels import Pair


def _is_all_cmb(fiducial: SkyModel) -> bool:
    return all(fiducial.tracer(channel).is_cmb for channel in range(len(fiducial.channels)))


def has_steep_spectra(fiducial: SkyModel) -> bool:
    """Whether the spectra fall steeply or have a faint B, so that the QML gains much at every multipole of a patch."""
    return _is_all_cmb(fiducial)


def is_seen_through_beams(fiducial: SkyModel) -> bool:
    """Whether every map samples a sky that a beam has smoothed. The others may be objects binned into pixels."""
    return _is_all_cmb(fiducial)


def sees_one_sky(fiducial: SkyModel, pair: Pair) -> bool:
    """Whether two channels see the same signal, so that their cross-spectrum scatters as an auto-spectrum does."""
    first, second = pair
    return first == second or (fiducial.tracer(first).is_cmb and fiducial.tracer(second).is_cmb)
