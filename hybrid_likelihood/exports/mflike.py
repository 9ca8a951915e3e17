"""An estimate as the SACC file that MFLike reads: D_l, windows on D_l, and tracers with bandpasses."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..likelihood.metadata import EstimateMetadata
from ..likelihood.selection import Selection
from ..spectra.bandpass import Bandpass
from ..spectra.theory import dl_factor, stack_spectra
from .notes import stored_warnings
from .sacc import (
    CMB_QUANTITIES,
    SaccSpectrum,
    add_data_points,
    cmb_tracer_name,
    has_spin_0_second,
    import_sacc,
    sacc_spectra,
    save_sacc,
    spin_of,
)

_THEORY_LMIN = 2
_THEORY_LMAX = 9000  # as far as MFLike asks for spectra by default


def _selected_bandpasses(selection: Selection) -> dict[str, Bandpass]:
    """The bandpass of each channel in the selected spectra."""
    estimate = selection.estimate
    channels = dict.fromkeys(channel for name in selection.spectra for channel in estimate.spectra[name].pair)
    stored_bandpasses = EstimateMetadata.of(estimate).bandpasses
    missing = [channel for channel in channels if channel not in stored_bandpasses]
    if missing:
        raise InputError(
            f"MFLike needs a frequency for the channel '{missing[0]}'. Give its maps one, and estimate again."
        )
    is_single_frequency = [len(stored_bandpasses[channel].ghz) == 1 for channel in channels]
    if any(is_single_frequency) and not all(is_single_frequency):
        raise InputError("MFLike cannot mix bandpasses with single frequencies. Give every channel the same form.")
    return {channel: stored_bandpasses[channel] for channel in channels}


def _transmission(bandpass: Bandpass) -> Array:
    """A bandpass's weights without the widths of the trapezium rule, which MFLike applies itself."""
    if len(bandpass.ghz) == 1:
        return bandpass.weights
    widths = np.convolve(np.diff(bandpass.ghz), [0.5, 0.5])
    return np.asarray(bandpass.weights / widths)


def _add_tracers(content: Any, channel: str, bandpass: Bandpass, lmax: int) -> None:
    """Add a channel's two tracers to a `sacc.Sacc`. MFLike reads the bandpass from that of spin 0, even without T."""
    ell = np.arange(_THEORY_LMIN, lmax + 1)
    for spin, quantity in CMB_QUANTITIES.items():
        content.add_tracer(
            "NuMap",
            cmb_tracer_name(channel, spin),
            quantity=quantity,
            spin=spin,
            map_unit="uK_CMB",
            nu=bandpass.ghz,
            bandpass=_transmission(bandpass),
            ell=ell,
            beam=np.ones(len(ell)),
        )


def _as_dl(bands: SaccSpectrum, fiducial_cl: Array, lmax: int) -> SaccSpectrum:
    """A spectrum as D_l, with windows on D_l that end at `lmax`. The fiducial above that joins the leakage."""
    to_dl = dl_factor(bands.ell)
    leakage = bands.leakage + bands.window[:, lmax + 1 :] @ fiducial_cl[lmax + 1 :]
    theory_to_dl = dl_factor(np.arange(lmax + 1).clip(_THEORY_LMIN))
    return replace(
        bands,
        band_powers=to_dl * bands.band_powers,
        window=to_dl[:, None] * bands.window[:, : lmax + 1] / theory_to_dl,
        leakage=to_dl * leakage,
    )


def write_mflike(selection: Selection, path: Path) -> None:
    """Write the band powers as D_l in uK^2, with their covariance, their windows and the channels' bandpasses."""
    estimate = selection.estimate
    content = import_sacc().Sacc()
    lmax = min(estimate.windows.lmax, _THEORY_LMAX)
    for channel, bandpass in _selected_bandpasses(selection).items():
        _add_tracers(content, channel, bandpass, lmax)
    for bands in sacc_spectra(selection):
        spectrum = bands.spectrum
        (fiducial_cl,) = stack_spectra(estimate.fiducial, [spectrum], estimate.windows.lmax + 1)
        # MFLike looks for ET under the type of TE, but with the tracers in their own order.
        kind = spectrum.reversed.kind if has_spin_0_second(spectrum) else spectrum.kind
        tracer_names = tuple(cmb_tracer_name(channel, spin_of(letter)) for channel, letter in spectrum.ends)
        add_data_points(content, _as_dl(bands, fiducial_cl, lmax), kind, tracer_names, _THEORY_LMIN)
    covariance = selection.covariance() * np.outer(selection.to_dl, selection.to_dl)
    save_sacc(content, covariance, stored_warnings(estimate), path)
