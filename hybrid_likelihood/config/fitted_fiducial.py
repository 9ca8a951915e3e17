"""The fiducial of tracers whose settings give none."""

import numpy as np

from ..errors import InputError, under
from ..hybrid.galaxies.first_look import smooth_fiducial
from ..hybrid.galaxies.power_fit import is_fitted
from ..model.analysis import Analysis
from ..model.sky import SkyModel
from ..remarks import understood
from .fingerprints import Record
from .maps.sky_grid import MapSet
from .maps.sky_maps import read_sky


def with_fitted_fiducial(analysis: Analysis, maps: MapSet, record: Record) -> SkyModel:
    """A smooth fit to the maps. Its fingerprint is that of the maps, which no rounding can change."""
    fields = []
    for one, (key, entry) in zip(analysis.survey, maps.entries.items(), strict=True):
        if one.tracer.is_cmb:
            fields.append(one.blank())
            continue
        if entry.header is None:
            raise InputError(f"'fiducial' is missing, and {key} has no file yet to fit one to. Add either.")
        with under(key):
            values, origin = read_sky(entry, one.stokes, one.masks)
            record.add("fiducial", values * (one.masks[0] > 0))
            if not np.ptp(values[:, one.masks[0] > 0]):
                raise InputError(f"{origin} is the same in every pixel, so no fiducial can be fitted to it. Check it.")
            fields.append(one.counts.overdensity(values, origin)[0] if one.counts else values)
    sky, lmax = smooth_fiducial(analysis, fields), analysis.options.lmax
    with under("fiducial"):
        for name in (name for name, one in sky.spectra.items() if one.is_auto and is_fitted(sky, name)):
            ends = ", ".join(f"{sky.theory[name][ell]:.3g} at l = {ell}" for ell in (min(10, lmax // 2 + 1), lmax))
            understood(f"fitted to the maps: C_l of {name} is {ends}")
    return sky
