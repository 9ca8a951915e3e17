"""An estimate as a SACC file, and what that shares with the SACC file for MFLike.

SACC calls each field of a channel a tracer. It has no place for a window from one spectrum to another, such as from
EE to BB. So what the other spectra add at the fiducial is subtracted from each band power, and kept in that data
point's tag "leakage".
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import outputs
from ..likelihood.metadata import EstimateMetadata
from ..likelihood.selection import Selection
from ..spectra.channels import Spectrum, in_spin_letters
from ..spectra.tracers import Tracer
from ..version import __version__
from .notes import stored_warnings

CMB_QUANTITIES = {0: "cmb_temperature", 2: "cmb_polarization"}  # by spin
_OTHER_QUANTITIES = {
    "counts": "galaxy_density",
    "density": "galaxy_density",
    "convergence": "galaxy_convergence",
    "shear": "galaxy_shear",
}


def _is_our_sacc(path: Path) -> bool:
    """Whether a file is SACC in FITS and names us as its creator: in a header or in a table, by the version of sacc."""
    tests = (outputs.starts_with("SIMPLE"), outputs.contains("SACCTYPE"), outputs.contains(r"hybrid-likelihood \d"))
    return all(test(path) for test in tests)


SACC_FILE = outputs.FileKind("an exported SACC file", _is_our_sacc)


def import_sacc() -> Any:
    """The sacc package, which is an optional dependency."""
    try:
        import sacc
    except ImportError:
        raise InputError("The SACC format needs the sacc package. Run: pip install 'hybrid-likelihood[sacc]'") from None
    return sacc


@dataclass(frozen=True, eq=False)
class SaccSpectrum:
    """The selected bands of one spectrum, as SACC can hold them.

    Attributes
    ----------
    spectrum
        The channels and the kind.
    ell : (n_bands,) array
        The centre of each band.
    band_powers : (n_bands,) array
        The measured band powers, which include the leakage.
    window : (n_bands, n_ell) array
        The window on the same spectrum of the theory, from l = 0.
    leakage : (n_bands,) array
        What the rest of the theory adds to the band powers, at the fiducial.
    """

    spectrum: Spectrum
    ell: Array
    band_powers: Array
    window: Array
    leakage: Array


def sacc_spectra(selection: Selection) -> Iterator[SaccSpectrum]:
    """Each selected spectrum as C_l, in the order of the covariance."""
    layout = selection.layout
    for pair in selection.pairs:
        for source, (name, spectrum) in enumerate(pair.spectra.items()):
            if name not in layout.rows:
                continue
            rows = layout.rows[name]
            rows_in_pair = np.arange(rows.start, rows.stop) - pair.rows.start
            other_spectra = selection.fiducial_spectra[pair.sources].copy()
            other_spectra[source] = 0
            pair_leakage = pair.windows.apply(other_spectra)[pair.index]
            yield SaccSpectrum(
                spectrum,
                ell=layout.bands_of(name).centres,
                band_powers=selection.data[rows],
                window=pair.window(source)[rows_in_pair],
                leakage=pair_leakage[rows_in_pair],
            )


def spin_of(letter: str) -> int:
    """The spin of the field whose a_lm have the letter t, e or b."""
    return 0 if letter == "t" else 2


def cmb_tracer_name(channel: str, spin: int) -> str:
    """The SACC tracer of one field of a channel of the CMB, such as "143_s2"."""
    return f"{channel}_s{spin}"


def add_data_points(content: Any, bands: SaccSpectrum, kind: str, tracer_names: tuple[str, ...], lmin: int) -> None:
    """Add a spectrum's bands to a `sacc.Sacc`, with windows that start at `lmin`."""
    window_ell = np.arange(lmin, bands.window.shape[1])
    window = import_sacc().BandpowerWindow(window_ell, bands.window[:, lmin:].T)
    for number, (ell, band_power, leakage) in enumerate(zip(bands.ell, bands.band_powers, bands.leakage, strict=True)):
        content.add_data_point(
            f"cl_{in_spin_letters(kind)}",
            tracer_names,
            band_power - leakage,
            ell=float(ell),
            window=window,
            window_ind=number,
            leakage=float(leakage),
        )


def save_sacc(content: Any, covariance: Array, notes: list[str], path: Path) -> None:
    """Finish a `sacc.Sacc` and write it. The notes go into its metadata as warning_1, warning_2, and so on."""
    unwritable_names = [name for name in content.tracers if not name.isascii()]  # FITS holds only ASCII
    if unwritable_names:
        channel = unwritable_names[0].removesuffix("_s0").removesuffix("_s2")
        raise InputError(f"The channel '{channel}' cannot be written to SACC. Give it a name in ASCII.")
    content.add_covariance(np.array(covariance))
    content.metadata["creator"] = f"hybrid-likelihood {__version__}"
    for number, note in enumerate(notes, start=1):
        content.metadata[f"warning_{number}"] = note.encode("ascii", "backslashreplace").decode()
    with outputs.writing(path, SACC_FILE) as partial_path:
        content.save_fits(str(partial_path), overwrite=True)


def _tracer_name(channel: str, letter: str, tracers: Mapping[str, Tracer]) -> str:
    """The SACC tracer of a channel's t, e or b. Only the CMB has two fields, so other channels keep their names."""
    return cmb_tracer_name(channel, spin_of(letter)) if tracers[channel].is_cmb else channel


def _fields_by_tracer_name(selection: Selection, tracers: Mapping[str, Tracer]) -> dict[str, tuple[str, int]]:
    """The channel and the spin of each SACC tracer that the selected spectra need."""
    fields: dict[str, tuple[str, int]] = {}
    for key in selection.spectra:
        for channel, letter in selection.estimate.spectra[key].ends:
            name = _tracer_name(channel, letter, tracers)
            field = (channel, spin_of(letter))
            if name in fields and fields[name] != field:
                raise InputError(f"Two channels would both be the SACC tracer '{name}'. Rename one.")
            fields[name] = field
    return fields


def _add_tracer(content: Any, name: str, tracer: Tracer, spin: int, lmax: int) -> None:
    """Add one field to a `sacc.Sacc`. Its beam is 1, since the spectra have the beams divided out."""
    no_beam = {"ell": np.arange(lmax + 1), "beam": np.ones(lmax + 1)}
    if tracer.is_cmb:
        content.add_tracer("Map", name, quantity=CMB_QUANTITIES[spin], map_unit="uK_CMB", spin=spin, **no_beam)
    elif tracer.z:
        quantity = _OTHER_QUANTITIES[tracer.kind]
        content.add_tracer("NZ", name, quantity=quantity, z=np.array(tracer.z), nz=np.array(tracer.n))
    else:
        quantity = "cmb_convergence" if tracer.lenses_cmb else _OTHER_QUANTITIES[tracer.kind]
        content.add_tracer("Map", name, quantity=quantity, map_unit="none", spin=spin, **no_beam)


def has_spin_0_second(spectrum: Spectrum) -> bool:
    """Whether a spectrum is ET or BT, or the like for other tracers. SACC has no type for these."""
    first_spin, second_spin = (spin_of(letter) for _, letter in spectrum.ends)
    return first_spin > second_spin


def write_sacc(selection: Selection, path: Path) -> None:
    """Write the band powers as C_l with the CMB in uK, with their covariance and their windows."""
    estimate = selection.estimate
    content = import_sacc().Sacc()
    tracers = EstimateMetadata.of(estimate).tracers
    for name, (channel, spin) in sorted(_fields_by_tracer_name(selection, tracers).items()):
        _add_tracer(content, name, tracers[channel], spin, estimate.windows.lmax)
    for bands in sacc_spectra(selection):
        # SACC's readers look for ET as the TE of the exchanged tracers.
        spectrum = bands.spectrum.reversed if has_spin_0_second(bands.spectrum) else bands.spectrum
        tracer_names = tuple(_tracer_name(channel, letter, tracers) for channel, letter in spectrum.ends)
        add_data_points(content, bands, spectrum.kind, tracer_names, lmin=0)
    save_sacc(content, selection.covariance(), stored_warnings(estimate), path)
