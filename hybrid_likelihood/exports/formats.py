"""Writing an estimate in the formats that other codes read."""

from collections.abc import Callable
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

_SUFFIXES = {".txt": "text", ".dat": "text", ".dataset": "cmblikes", ".fits": "sacc", ".sacc": "sacc"}
FORMATS: dict[str, Callable[[Selection, Path], None]] = {
    "text": write_text,
    "cmblikes": write_cmblikes,
    "sacc": write_sacc,
    "mflike": write_mflike,
}
_FILE_KINDS = {"text": TEXT_TABLE, "cmblikes": DATASET, "sacc": SACC_FILE, "mflike": SACC_FILE}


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
    """Write "text", "cmblikes", "sacc" or "mflike", by default as the suffix says, and return the file's path.

    The options are the likelihood's, but text and SACC hold TB and EB without their being named.
    The estimate's stored warnings are written into the file, and issued again.
    """
    suffix = Path(path).suffix.lower()
    if format is None and suffix not in _SUFFIXES:
        raise InputError(f"{path}: its suffix names no format. Use {', '.join(_SUFFIXES)}, or give the format.")
    name = _SUFFIXES[suffix] if format is None else format.lower()
    if name not in FORMATS:
        raise InputError(f"format is '{format}'. {suggestion(name, FORMATS)}")
    if name == "cmblikes" and Path(path).suffix != ".dataset":
        raise InputError(f"{path}: CMBlikes opens only files that end in .dataset. Use that suffix.")
    selection = select(estimate, lmin=lmin, lmax=lmax, spectra=spectra, ranges=ranges, with_null=name != "cmblikes")
    if name in ("cmblikes", "mflike"):
        require_cmb(estimate, f"The format {name}")
    with outputs.guarding_inputs():
        # An earlier export can be an input of the experiment, as its fiducial. The estimate does not know the
        # experiment's folder, so the two likely ones are tried.
        for folder in (Path(), outputs.resolved(path).parent):
            outputs.protect_named(estimate.metadata.get("settings"), folder)
        target = outputs.check_output(path, _FILE_KINDS[name])
        FORMATS[name](selection, target)
    for note in stored_warnings(estimate):
        warn(note)
    return target
