"""An estimate as a text table, in the layout of Planck's published spectra."""

from pathlib import Path

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, is_of_cmb
from ..io import outputs
from ..io.printable import printable
from ..likelihood.selection import Selection
from ..spectra.tracers import CMB
from ..version import __version__
from .notes import stored_warnings

TEXT_TABLE = outputs.FileKind("an exported table", outputs.starts_with(r"# hybrid-likelihood \S+: [CD]_l"))


def _column_name(estimate: Estimate, name: str) -> str:
    """A spectrum's name as one word: "TE", or "100x143_TE" among several pairs of channels."""
    spectrum = estimate.spectra[name]
    prefix = f"{spectrum.first}x{spectrum.second}_" if estimate.is_joint else ""
    return printable(prefix + spectrum.kind.upper())


def _quantity(selection: Selection) -> tuple[str, Array | float]:
    """What the table holds, and its ratio to C_l: D_l for the CMB, and C_l for other tracers, as their users expect."""
    estimate = selection.estimate
    if is_of_cmb(estimate):
        return "D_l = l (l + 1) C_l / 2 pi in uK^2", selection.to_dl
    if CMB in estimate.tracers.values():
        return "C_l with the CMB in uK", 1.0
    return "C_l", 1.0


def write_text(selection: Selection, path: Path) -> None:
    """Write a column of multipoles, and for each spectrum its band powers with their lower and upper errors."""
    quantity, factor = _quantity(selection)
    band_powers = selection.layout.split(selection.data * factor)
    errors = selection.layout.split(selection.errors * factor)
    headings = ["l"]
    columns = [selection.bands.centres]
    for name in selection.spectra:
        heading = _column_name(selection.estimate, name)
        headings += [heading, f"-d{heading}", f"+d{heading}"]
        error_column = errors[name][selection.numbers]
        columns += [band_powers[name][selection.numbers], error_column, error_column]
    table = np.column_stack(columns)

    comments = [
        f"hybrid-likelihood {__version__}: {quantity}, at the centre of each band.",
        "The errors are standard deviations at the fiducial spectrum, and are correlated between bands.",
    ]
    if np.isnan(table).any():
        comments.append("A band outside its spectrum's range is nan.")
    comments += [f"Warning: {note}" for note in stored_warnings(selection.estimate)]
    comments.append(" ".join(headings))

    number_formats = ["%7g"] + ["%17.9e"] * (len(columns) - 1)
    with outputs.writing(path, TEXT_TABLE) as partial_path:
        np.savetxt(partial_path, table, fmt=number_formats, header="\n".join(comments), encoding="utf-8")
