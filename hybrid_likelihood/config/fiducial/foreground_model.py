"""The channels' bandpasses, and the fiducial foregrounds that they see."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...foregrounds.model import KEY, ForegroundModel, ForegroundSpectra
from ...foregrounds.receivers import Receivers
from ...foregrounds.settings import is_off
from ...model.sky import SkyModel
from ...remarks import record_reading
from ...spectra.bandpass import Bandpass
from ...spectra.channels import Spectrum
from ...spectra.theory import dl_factor, stack_spectra
from .. import schema
from ..fingerprints import Record
from ..maps.frequencies import load_bandpass
from .fiducial_checks import refuse_impossible_sky

_FINGERPRINT_DIGITS = 5  # few enough that the rounding errors of another machine leave the fingerprint alone
_PIVOT_ELL = 80  # where Galactic foregrounds are usually quoted


def _channel_bandpass(maps: Sequence[schema.Map], channel: str, folder: Path) -> Bandpass | None:
    """A channel's bandpass, if some of its maps give a frequency and all give the same one."""
    bandpasses = []
    for index, spec in enumerate(maps):
        if spec.frequency and (not spec.channel or spec.channel == channel):
            with under(f"maps[{index}].frequency"):
                bandpasses.append(load_bandpass(spec.frequency, folder).thinned())
    if bandpasses and all(bandpass.as_json() == bandpasses[0].as_json() for bandpass in bandpasses):
        return bandpasses[0]
    return None


def channel_bandpasses(maps: Sequence[schema.Map], channels: Sequence[str], folder: Path) -> dict[str, Bandpass]:
    """The bandpass of each channel that has one, by the channel's name."""
    bandpasses = {channel: _channel_bandpass(maps, channel, folder) for channel in channels}
    return {channel: bandpass for channel, bandpass in bandpasses.items() if bandpass is not None}


def _with_added_spectra(sky: SkyModel, spectra: Sequence[Spectrum], foreground_cls: Array) -> SkyModel:
    """The sky with foregrounds (n_spectra, length) added. A kind of spectrum that has none stays common to all."""
    total_cls = stack_spectra(sky.theory, spectra, foreground_cls.shape[1]) + foreground_cls
    changed_kinds = {spectrum.common_kind for spectrum, cl in zip(spectra, foreground_cls, strict=True) if cl.any()}
    theory = dict(sky.theory)
    for spectrum, total_cl in zip(spectra, total_cls, strict=True):
        if spectrum.common_kind in changed_kinds:
            theory[spectrum.label] = total_cl
    return replace(sky, theory=theory)


def _round_mantissas(values: Array) -> Array:
    mantissas, exponents = np.frexp(values)
    return np.asarray(mantissas.round(_FINGERPRINT_DIGITS) * 2.0**exponents)


def _report_levels(spectra: Sequence[Spectrum], foreground_cls: Array, lmax: int) -> None:
    multipoles = (min(_PIVOT_ELL, lmax // 2 + 1), lmax)
    for spectrum, cl in zip(spectra, foreground_cls, strict=True):
        if spectrum.is_auto and cl[1:].any():
            levels = [f"{cl[ell] * dl_factor(ell):.4g} at l = {ell}" for ell in multipoles]
            record_reading(f"the foregrounds' D_l of {spectrum.label}, in uK^2: {', '.join(levels)}")


def with_foregrounds(
    sky: SkyModel, settings: schema.Settings, folder: Path, record: Record
) -> tuple[SkyModel, dict[str, Any]]:
    """Add the `foreground_model`, at its fiducial parameters, to the spectra of every pair of channels.

    Returns
    -------
    sky : SkyModel
        The sky with its foregrounds.
    metadata : dict
        The bandpasses and the model in the form of JSON, which the stored files pass on to a likelihood.
    """
    bandpasses = channel_bandpasses(settings.maps, sky.channels, folder)
    metadata: dict[str, Any] = {}
    if bandpasses:
        metadata["bandpasses"] = {channel: bandpass.as_json() for channel, bandpass in bandpasses.items()}
    if not settings.foreground_model or is_off(settings.foreground_model):
        return sky, metadata
    if settings.pair_fiducials:
        raise InputError(f"{KEY} and pair_fiducials exclude each other. A component may be a table for one 'pair'.")

    model = ForegroundModel.read(settings.foreground_model, sky.channels, folder, settings.lmax)
    spectra = list(sky.spectra.values())
    signal_lmax = len(next(iter(sky.theory.values()))) - 1
    receivers = Receivers(sky.channels, bandpasses)
    foreground_cls = ForegroundSpectra(model, receivers, spectra, np.arange(signal_lmax + 1)).fiducial()

    sky = _with_added_spectra(sky, spectra, foreground_cls)
    refuse_impossible_sky(sky, signal_lmax, KEY, "Lower the correlations, and check the tables.")
    record.add(KEY, _round_mantissas(foreground_cls))
    _report_levels(spectra, foreground_cls, settings.lmax)
    return sky, metadata | {KEY: model.settings, "channels": list(sky.channels)}
