"""An estimate as the SACC file that MFLike reads: D_l, windows on D_l, and tracers with bandpasses."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..likelihood.effects.observation import bandpasses
from ..likelihood.selection import Selection
from ..spectra.channels import in_spin_letters
from ..spectra.theory import dl_factor
from .notes import stored_warnings
from .sacc import import_sacc, own_windows, save_sacc, tracers_of

_THEORY_LMAX = 9000  # as far as MFLike asks for spectra by default


def write_mflike(selection: Selection, path: Path) -> None:
    """What other spectra and higher multipoles add at the fiducial is subtracted, and kept in the tag "leakage"."""
    sacc, estimate, layout = import_sacc(), selection.estimate, selection.layout
    channels = list(dict.fromkeys(channel for name in selection.spectra for channel in estimate.spectra[name].pair))
    bands, ell, out = bandpasses(estimate), np.arange(2, min(estimate.windows.lmax, _THEORY_LMAX) + 1), sacc.Sacc()
    for name in (name for name in channels if name not in bands):
        raise InputError(f"MFLike needs a frequency for the channel '{name}'. Give its maps one, and estimate again.")
    if len({len(bands[name].ghz) == 1 for name in channels}) > 1:
        raise InputError("MFLike cannot mix bandpasses with single frequencies. Give every channel the same form.")
    for name in channels:
        ghz, weights = bands[name].ghz, bands[name].weights
        response = weights / np.convolve(np.diff(ghz), [0.5, 0.5]) if len(ghz) > 1 else weights
        for spin, quantity in ((0, "cmb_temperature"), (2, "cmb_polarization")):
            shape = {"nu": ghz, "bandpass": response, "ell": ell, "beam": np.ones(len(ell))}
            out.add_tracer("NuMap", f"{name}_s{spin}", quantity=quantity, spin=spin, map_unit="uK_CMB", **shape)
    fiducial = dict(zip(estimate.spectra, selection.fiducial_spectra, strict=True))
    for name, weights, leakage in own_windows(selection):
        spectrum, rows = estimate.spectra[name], layout.rows[name]
        to_dl, beyond = selection.to_dl[rows], slice(ell[-1] + 1, None)
        leakage = to_dl * (leakage + weights[:, beyond] @ fiducial[name][beyond])
        window = sacc.BandpowerWindow(ell, (to_dl[:, None] * weights[:, ell] / dl_factor(ell)).T)
        kind = in_spin_letters(spectrum.kind[::-1] if spectrum.kind[1] == "t" else spectrum.kind)
        for b, centre in enumerate(layout.bands_of(name).centres):
            tags = {"ell": float(centre), "window": window, "window_ind": b, "leakage": float(leakage[b])}
            out.add_data_point(
                f"cl_{kind}", tracers_of(spectrum), to_dl[b] * selection.data[rows][b] - leakage[b], **tags
            )
    covariance = selection.block(estimate.covariance) * np.outer(selection.to_dl, selection.to_dl)
    save_sacc(out, covariance, stored_warnings(estimate), path)
