"""The channels' bandpasses, and the fiducial foregrounds that they see."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, under
from ...foregrounds.component import Receivers
from ...foregrounds.model import KEY, ForegroundModel, Seen
from ...foregrounds.settings import is_off
from ...model.sky import SkyModel
from ...remarks import understood
from ...spectra.bandpass import Bandpass
from ...spectra.channels import pairs_of
from ...spectra.theory import dl_factor, stacked
from .. import schema
from ..fingerprints import Record
from ..maps.frequencies import load_bandpass


def channel_bandpasses(maps: Sequence[schema.Map], channels: Sequence[str], folder: Path) -> dict[str, Bandpass]:
    """Of each channel whose maps give a frequency, and all the same one."""
    out = {}
    for name in channels:
        bands = []
        for i, entry in enumerate(maps):
            if (entry.channel or name) == name and entry.frequency:
                with under(f"maps[{i}].frequency"):
                    bands.append(load_bandpass(entry.frequency, folder).thinned())
        if bands and all(band.as_json() == bands[0].as_json() for band in bands):
            out[name] = bands[0]
    return out


def with_foregrounds(
    sky: SkyModel, settings: schema.Settings, folder: Path, record: Record
) -> tuple[SkyModel, dict[str, Any]]:
    """The sky in which each pair has the model's spectra too; and what a likelihood needs to know of it, as JSON."""
    bands = channel_bandpasses(settings.maps, sky.channels, folder)
    described: dict[str, Any] = {"bandpasses": {name: band.as_json() for name, band in bands.items()}} if bands else {}
    if not settings.foreground_model or is_off(settings.foreground_model):
        return sky, described
    if settings.pair_fiducials:
        raise InputError(f"{KEY} and pair_fiducials exclude each other. A component may be a table for one 'pair'.")
    model = ForegroundModel.read(settings.foreground_model, sky.channels, folder, settings.lmax)
    spectra = [one for pair in pairs_of(len(sky.channels)) for one in sky.spectra_of(pair).values()]
    length = len(next(iter(sky.theory.values())))
    added = Seen(model, Receivers(sky.channels, bands), spectra, np.arange(length)).fiducial()
    kinds = {one.common_kind for one, own in zip(spectra, added, strict=True) if own.any()}
    totals = zip(spectra, stacked(sky.theory, spectra, length) + added, strict=True)
    sky = replace(sky, theory={**sky.theory, **{one.label: cl for one, cl in totals if one.common_kind in kinds}})
    if clash := sky.impossibility(length - 1):
        raise InputError(
            f"{KEY}: no sky has these spectra. At l = {clash[0]}, those of {', '.join(clash[1])} are not positive "
            "semi-definite. Lower the correlations, and check the tables."
        )
    record.add(KEY, np.frexp(added)[0].round(5) * 2.0 ** np.frexp(added)[1])
    for one, own in zip(spectra, added * dl_factor(np.arange(length)), strict=True):
        if one.is_auto and own.any():
            ends = ", ".join(f"{own[ell]:.4g} at l = {ell}" for ell in (min(80, settings.lmax // 2 + 1), settings.lmax))
            understood(f"the foregrounds' D_l of {one.label}, in uK^2: {ends}")
    return sky, described | {KEY: model.settings, "channels": list(sky.channels)}
