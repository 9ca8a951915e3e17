"""`export`: write an estimate in a format that another code reads. A new format is one line in `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..bandpowers.estimate import Estimate, require_cmb
from ..errors import InputError, suggestion
from ..io import outputs
from ..likelihood.selection import RangesOption, Selection, SpectraOption, select
from ..remarks import warn
from .cmblikes import write_cmblikes
from .dataset_files import DATASET
from .mflike import write_mflike
from .notes import stored_warnings
from .sacc import SACC_FILE, write_sacc
from .text import TEXT_TABLE, write_text


@dataclass(frozen=True)
class ExportFormat:
    """What `export` needs to know of a format.

    Attributes
    ----------
    write
        The function that writes the selected band powers to a path.
    file_kind
        How an earlier export is recognised. No other file is replaced.
    is_for_cmb_only
        Whether it cannot hold other tracers.
    holds_null_spectra
        Whether TB, EB and the shear's B modes are written even if `spectra` does not name them.
    """

    write: Callable[[Selection, Path], None]
    file_kind: outputs.FileKind
    is_for_cmb_only: bool = False
    holds_null_spectra: bool = True


FORMATS = {
    "text": ExportFormat(write_text, TEXT_TABLE),
    "cmblikes": ExportFormat(write_cmblikes, DATASET, is_for_cmb_only=True, holds_null_spectra=False),
    "sacc": ExportFormat(write_sacc, SACC_FILE),
    "mflike": ExportFormat(write_mflike, SACC_FILE, is_for_cmb_only=True),
}
_FORMATS_BY_SUFFIX = {".txt": "text", ".dat": "text", ".dataset": "cmblikes", ".fits": "sacc", ".sacc": "sacc"}


def _format_name(path: outputs.PathLike, requested_format: str | None) -> str:
    """The key in `FORMATS` of the format that the user asks for, or else of the one that the path's suffix implies."""
    suffix = Path(path).suffix
    if requested_format is not None:
        name = requested_format.lower()
    elif suffix.lower() in _FORMATS_BY_SUFFIX:
        name = _FORMATS_BY_SUFFIX[suffix.lower()]
    else:
        suffixes = ", ".join(_FORMATS_BY_SUFFIX)
        raise InputError(f"{path}: its suffix names no format. Use {suffixes}, or give the format.")
    if name not in FORMATS:
        raise InputError(f"format is '{requested_format}'. {suggestion(name, FORMATS)}")
    if name == "cmblikes" and suffix != ".dataset":
        raise InputError(f"{path}: CMBlikes opens only files that end in .dataset. Use that suffix.")
    return name


def export(
    estimate: Estimate,
    path: outputs.PathLike,
    format: str | None = None,
    *,
    lmin: int | None = None,
    lmax: int | None = None,
    spectra: SpectraOption = None,
    ranges: RangesOption = None,
) -> Path:
    """Write an estimate for another code to read.

    The estimate's stored warnings are written into the file, and are issued again.

    Parameters
    ----------
    estimate
        The estimate to write.
    path
        The file to write. An existing file is replaced only if it is an earlier export.
    format
        "text", "cmblikes", "sacc" or "mflike". By default the suffix decides: .txt or .dat for text, .dataset for
        CMBlikes, and .fits or .sacc for SACC.
    lmin, lmax, spectra, ranges
        The band powers to write, as in `SpectrumLikelihood`. Every format but CMBlikes holds TB and EB without their
        being named.

    Returns
    -------
    Path
        The file that was written.
    """
    name = _format_name(path, format)
    export_format = FORMATS[name]
    selection = select(
        estimate, lmin=lmin, lmax=lmax, spectra=spectra, ranges=ranges, with_null=export_format.holds_null_spectra
    )
    if export_format.is_for_cmb_only:
        require_cmb(estimate, f"The format {name}")
    with outputs.guarding_inputs():
        # An earlier export can be an input of the experiment, as its fiducial. The estimate does not know the
        # experiment's folder, so the two likely ones are tried.
        for folder in (Path(), outputs.resolved(path).parent):
            outputs.protect_named(estimate.metadata.get("settings"), folder)
        target = outputs.check_output(path, export_format.file_kind)
        export_format.write(selection, target)
    for note in stored_warnings(estimate):
        warn(note)
    return target
