"""Writing an estimate in the formats that other codes read."""

from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, suggestion
from ..hybrid.estimate import Estimate, require_cmb
from ..io import store
from ..likelihood.selection import RangesOption, Selection, SpectraOption, select
from .cmblikes import write_cmblikes
from .mflike import write_mflike
from .sacc import write_sacc
from .text import write_text

_SUFFIXES = {".txt": "text", ".dat": "text", ".dataset": "cmblikes", ".fits": "sacc", ".sacc": "sacc"}
FORMATS: dict[str, Callable[[Selection, Path], None]] = {
    "text": write_text,
    "cmblikes": write_cmblikes,
    "sacc": write_sacc,
    "mflike": write_mflike,
}


def export(
    estimate: Estimate,
    path: store.PathLike,
    format: str | None = None,
    *,
    lmin: int | None = None,
    lmax: int | None = None,
    spectra: SpectraOption = None,
    ranges: RangesOption = None,
) -> Path:
    """Write "text", "cmblikes", "sacc" or "mflike", by default as the suffix says, and return the file's path.

    The options are the likelihood's, but text and SACC hold TB and EB without their being named.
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
    target = store.check_writable(path)
    FORMATS[name](selection, target)
    return target
