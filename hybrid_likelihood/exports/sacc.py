"""An estimate as a SACC file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import store
from ..likelihood.selection import Selection
from ..model.channels import Spectrum
from ..version import __version__


def import_sacc() -> Any:
    try:
        import sacc
    except ImportError:
        raise InputError("The SACC format needs the sacc package. Run: pip install 'hybrid-likelihood[sacc]'") from None
    return sacc


def tracers_of(spectrum: Spectrum) -> tuple[str, ...]:
    return tuple(f"{channel}_s{0 if letter == 't' else 2}" for channel, letter in spectrum.ends)


def _temperature_first(spectrum: Spectrum) -> Spectrum:
    """SACC's readers look for ET as the TE of the exchanged tracers."""
    return spectrum.reversed if spectrum.kind in ("et", "bt") else spectrum


def own_windows(selection: Selection) -> Iterator[tuple[str, Array, Array]]:
    """Each spectrum's key, its window on the same spectrum of the theory, and what the others add at the fiducial."""
    for pair in selection.pairs:
        fiducial = selection.fiducial_spectra[pair.sources]
        for source, name in enumerate(pair.spectra):
            if (rows := selection.layout.rows.get(name)) is not None:
                own = slice(rows.start - pair.rows.start, rows.stop - pair.rows.start)
                others = fiducial * (np.arange(len(fiducial)) != source)[:, None]
                yield name, pair.window(source)[own].copy(), pair.windows.apply(others)[pair.index][own]


def write_sacc(selection: Selection, path: Path) -> None:
    """C_l in uK^2, with the covariance, and each spectrum's window on the same spectrum of the theory.

    SACC has no place for a window from one spectrum to another. What the others add under the
    fiducial is subtracted from the band powers, and kept in each point's tag "leakage".
    """
    sacc, estimate, layout = import_sacc(), selection.estimate, selection.layout
    ell, out = np.arange(estimate.windows.lmax + 1), sacc.Sacc()
    for name in sorted({tracer for key in selection.spectra for tracer in tracers_of(estimate.spectra[key])}):
        spin = int(name[-1])
        quantity = "cmb_polarization" if spin else "cmb_temperature"
        out.add_tracer("Map", name, quantity=quantity, spin=spin, ell=ell, beam=np.ones(len(ell)), map_unit="uK_CMB")
    for name, weights, leakage in own_windows(selection):
        spectrum, window = _temperature_first(estimate.spectra[name]), sacc.BandpowerWindow(ell, weights.T)
        values = selection.data[layout.rows[name]] - leakage
        for b, centre in enumerate(layout.bands_of(name).centres):
            tags = {"ell": float(centre), "window": window, "window_ind": b, "leakage": float(leakage[b])}
            out.add_data_point("cl_" + spectrum.kind.replace("t", "0"), tracers_of(spectrum), values[b], **tags)
    save_sacc(out, selection.block(estimate.covariance), path)


def save_sacc(out: Any, covariance: Array, path: Path) -> None:
    for name in (name for name in out.tracers if not name.isascii()):
        raise InputError(f"The channel '{name[:-3]}' cannot be written to SACC. Give it a name in ASCII.")
    out.add_covariance(np.array(covariance))
    out.metadata["creator"] = f"hybrid-likelihood {__version__}"
    with store.atomic(path) as partial:
        out.save_fits(str(partial), overwrite=True)
