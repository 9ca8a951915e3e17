"""The fiducial of tracers whose settings give none: a smooth fit to their own maps."""

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...hybrid.galaxies.first_look import smooth_fiducial
from ...hybrid.galaxies.power_fit import is_fitted
from ...model.analysis import Analysis
from ...model.sky import SkyModel
from ...model.survey import Survey
from ...remarks import record_reading
from ..fingerprints import Record
from ..grids.sky_grid import Entries
from ..maps.sky_maps import read_sky


def read_fields_to_fit(survey: Survey, entries: Entries, record: Record) -> list[Array]:
    """Each map's field, (nrows, npix), with counts as overdensities. The CMB's maps are not read, and are zero.

    The fiducial's fingerprint is that of these maps, which no rounding in the fit can change.
    """
    fields = []
    for observed, (key, entry) in zip(survey, entries.items(), strict=True):
        if observed.tracer.is_cmb:
            fields.append(observed.blank())
            continue
        if entry.header is None:
            raise InputError(f"'fiducial' is missing, and {key} has no file yet to fit one to. Add either.")
        with under(key):
            values, origin = read_sky(entry, observed.stokes, observed.masks)
            is_kept = observed.masks[0] > 0
            record.add("fiducial", values * is_kept)
            if not np.ptp(values[:, is_kept]):
                raise InputError(f"{origin} is the same in every pixel, so no fiducial can be fitted to it. Check it.")
            fields.append(observed.counts.overdensity(values, origin)[0] if observed.counts else values)
    return fields


def fit_fiducial(analysis: Analysis, fields: list[Array]) -> SkyModel:
    """The analysis's fiducial, with its blank spectra fitted to the fields that `read_fields_to_fit` gives."""
    sky = smooth_fiducial(analysis, fields)
    lmax = analysis.options.lmax
    with under("fiducial"):
        for name, spectrum in sky.spectra.items():
            if spectrum.is_auto and is_fitted(sky, name):
                values = [f"{sky.theory[name][ell]:.3g} at l = {ell}" for ell in (min(10, lmax // 2 + 1), lmax)]
                record_reading(f"fitted to the maps: C_l of {name} is {', '.join(values)}")
    return sky
