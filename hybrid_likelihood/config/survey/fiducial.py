"""The fiducial sky of all of an experiment's channels, as far as its settings give it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError, under
from ...model.sky import SkyModel
from .. import schema
from ..fiducial.fiducial import load_fiducial, with_pair_fiducials
from ..fiducial.tracer_fiducial import has_tracer_spectra, tracer_pairs, with_tracer_spectra, with_zero_tracer_spectra
from ..fingerprints import Record
from ..sections import as_json


def _with_cmb_spectra(sky: SkyModel, settings: schema.Settings, lmax: int, folder: Path, record: Record) -> SkyModel:
    cmb_channels = [channel for channel in range(len(sky.channels)) if sky.tracer(channel).is_cmb]
    if not cmb_channels:
        return sky
    spec, pairs = settings.fiducial, settings.pair_fiducials
    if sky.tracers:  # whose own spectra are among the same keys
        pairs = {key: pair for key, pair in pairs.items() if key not in tracer_pairs(settings, sky)}
        spec = spec if spec and spec.model_fields_set - {"others", "holds"} else None
    elif spec is not None:
        for key in spec.others:
            if " x " in key:
                raise InputError(f"fiducial: '{key}' belongs to one pair of channels. Give it under 'pair_fiducials'.")

    with under("fiducial"):
        common = load_fiducial(spec, sky.stokes, settings.lmax, lmax, folder)
    if spec is None or spec.camb is not None:
        record.add("fiducial", as_json(spec) or "Planck 2018")
    else:
        record.add("fiducial", np.array(list(common.values())))
    if sky.tracers and len(cmb_channels) == 1 and pairs:
        raise InputError(f"pair_fiducials: {min(pairs)} is the only pair of the CMB. Give it as 'fiducial'.")

    names = tuple(sky.channels[channel] for channel in cmb_channels)
    fields = tuple(sky.stokes_of(channel) for channel in cmb_channels)
    cmb_sky = SkyModel(sky.stokes, names, common, channel_fields=fields)
    return replace(sky, theory=with_pair_fiducials(cmb_sky, pairs, settings.lmax, folder, record).theory)


def is_left_to_fit(settings: schema.Settings, sky: SkyModel) -> bool:
    """Whether some channels are not the CMB, and the settings give no spectra for them."""
    return bool(sky.tracers) and not has_tracer_spectra(settings, sky)


def with_stated_spectra(sky: SkyModel, settings: schema.Settings, lmax: int, folder: Path, record: Record) -> SkyModel:
    """The channels' sky with its spectra up to `lmax`. Any that are left to a fit are zero."""
    sky = _with_cmb_spectra(sky, settings, lmax, folder, record)
    if is_left_to_fit(settings, sky):
        return with_zero_tracer_spectra(sky, lmax)
    return with_tracer_spectra(sky, settings, lmax, folder, record) if sky.tracers else sky
