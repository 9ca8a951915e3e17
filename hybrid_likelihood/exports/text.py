"""An estimate as a table."""

from pathlib import Path

import numpy as np

from ..bandpowers.estimate import is_of_cmb
from ..io import outputs
from ..io.printable import printable
from ..likelihood.selection import Selection
from ..version import __version__
from .notes import stored_warnings

TEXT_TABLE = outputs.FileKind("an exported table", outputs.starts_with(r"# hybrid-likelihood \S+: [CD]_l"))


def _heading(selection: Selection, name: str) -> str:
    """One word: "TE", or "100x143_TE" among several pairs."""
    spectrum = selection.estimate.spectra[name]
    pair = f"{spectrum.first}x{spectrum.second}_" if selection.estimate.is_joint else ""
    return printable(pair + spectrum.kind.upper())


def write_text(selection: Selection, path: Path) -> None:
    """The layout of Planck's published spectra: l, then D_l and its two errors for each spectrum.

    With other tracers than the CMB it holds C_l, as their users expect.
    """
    factor, held = selection.to_dl, "D_l = l (l + 1) C_l / 2 pi in uK^2"
    if not is_of_cmb(selection.estimate):
        factor, held = (
            np.ones(len(factor)),
            "C_l" + " with the CMB in uK" * ("cmb" in selection.estimate.tracers.values()),
        )
    values, errors = (selection.layout.split(v * factor) for v in (selection.data, selection.errors))
    columns = [part[name][selection.numbers] for name in selection.spectra for part in (values, errors, errors)]
    names = [_heading(selection, name) for name in selection.spectra]
    lines = [
        f"hybrid-likelihood {__version__}: {held}, at the centre of each band.",
        "The errors are standard deviations at the fiducial spectrum, and are correlated between bands.",
        *(["A band outside its spectrum's range is nan."] if np.isnan(columns).any() else []),
        *(f"Warning: {note}" for note in stored_warnings(selection.estimate)),
        "l " + " ".join(f"{name} -d{name} +d{name}" for name in names),
    ]
    table, formats = np.column_stack([selection.bands.centres, *columns]), ["%7g", *["%17.9e"] * len(columns)]
    with outputs.writing(path, TEXT_TABLE) as partial:
        np.savetxt(partial, table, fmt=formats, header="\n".join(lines), encoding="utf-8")
