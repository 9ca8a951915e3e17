"""An estimate as a SACC file."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import outputs
from ..likelihood.effects.tracers import tracers_of as channel_tracers
from ..likelihood.selection import Selection
from ..spectra.channels import Spectrum, in_spin_letters
from ..spectra.tracers import Tracer
from ..version import __version__
from .notes import stored_warnings

_QUANTITIES = {
    "counts": "galaxy_density",
    "density": "galaxy_density",
    "convergence": "galaxy_convergence",
    "shear": "galaxy_shear",
}


def _is_our_sacc(path: Path) -> bool:
    """Our name as the `creator` is in a header or in a table, by the version of sacc."""
    tests = (outputs.starts_with("SIMPLE"), outputs.contains("SACCTYPE"), outputs.contains(r"hybrid-likelihood \d"))
    return all(test(path) for test in tests)


SACC_FILE = outputs.FileKind("an exported SACC file", _is_our_sacc)


def import_sacc() -> Any:
    try:
        import sacc
    except ImportError:
        raise InputError("The SACC format needs the sacc package. Run: pip install 'hybrid-likelihood[sacc]'") from None
    return sacc


def tracers_of(spectrum: Spectrum, others: Collection[str] = ()) -> tuple[str, ...]:
    """A channel of the CMB has a tracer for each spin. The `others` have their own names."""
    return tuple(name if name in others else f"{name}_s{0 if letter == 't' else 2}" for name, letter in spectrum.ends)


def _temperature_first(spectrum: Spectrum) -> Spectrum:
    """SACC's readers look for ET as the TE of the exchanged tracers."""
    return spectrum.reversed if spectrum.kind in ("et", "bt", "e0", "b0") else spectrum


def _add_tracer(out: Any, name: str, tracer: Tracer, spin: int, ell: Array) -> None:
    """The beams are 1, as the spectra have them divided out."""
    flat = {"spin": spin, "ell": ell, "beam": np.ones(len(ell))}
    if tracer.is_cmb:
        quantity = "cmb_polarization" if spin else "cmb_temperature"
        out.add_tracer("Map", name, quantity=quantity, map_unit="uK_CMB", **flat)
    elif tracer.z:
        out.add_tracer("NZ", name, quantity=_QUANTITIES[tracer.kind], z=np.array(tracer.z), nz=np.array(tracer.n))
    else:
        quantity = "cmb_convergence" if tracer.lenses_cmb else _QUANTITIES[tracer.kind]
        out.add_tracer("Map", name, quantity=quantity, map_unit="none", **flat)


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
    """C_l, with the CMB in uK; the covariance; and each spectrum's window on the same spectrum of the theory.

    SACC has no place for a window from one spectrum to another. What the others add under the
    fiducial is subtracted from the band powers, and kept in each point's tag "leakage".
    """
    sacc, estimate, layout = import_sacc(), selection.estimate, selection.layout
    ell, out = np.arange(estimate.windows.lmax + 1), sacc.Sacc()
    tracers, ends = channel_tracers(estimate), {}  # type: ignore[var-annotated]
    others = [name for name, one in tracers.items() if not one.is_cmb]
    for spectrum in (estimate.spectra[key] for key in selection.spectra):
        for name, (channel, letter) in zip(tracers_of(spectrum, others), spectrum.ends, strict=True):
            if ends.setdefault(name, own := (channel, 0 if letter == "t" else 2)) != own:
                raise InputError(f"Two channels would both be the SACC tracer '{name}'. Rename one.")
    for name, (channel, spin) in sorted(ends.items()):
        _add_tracer(out, name, tracers[channel], spin, ell)
    for name, weights, leakage in own_windows(selection):
        spectrum, window = _temperature_first(estimate.spectra[name]), sacc.BandpowerWindow(ell, weights.T)
        values = selection.data[layout.rows[name]] - leakage
        for b, centre in enumerate(layout.bands_of(name).centres):
            tags = {"ell": float(centre), "window": window, "window_ind": b, "leakage": float(leakage[b])}
            out.add_data_point("cl_" + in_spin_letters(spectrum.kind), tracers_of(spectrum, others), values[b], **tags)
    save_sacc(out, selection.block(estimate.covariance), stored_warnings(estimate), path)


def save_sacc(out: Any, covariance: Array, notes: list[str], path: Path) -> None:
    """The `notes` go into the metadata as warning_1, warning_2, ..., in the ASCII that FITS needs."""
    for name in (name for name in out.tracers if not name.isascii()):
        channel = name.removesuffix("_s0").removesuffix("_s2")
        raise InputError(f"The channel '{channel}' cannot be written to SACC. Give it a name in ASCII.")
    out.add_covariance(np.array(covariance))
    out.metadata["creator"] = f"hybrid-likelihood {__version__}"
    for number, note in enumerate(notes, start=1):
        out.metadata[f"warning_{number}"] = note.encode("ascii", "backslashreplace").decode()
    with outputs.writing(path, SACC_FILE) as partial:
        out.save_fits(str(partial), overwrite=True)
