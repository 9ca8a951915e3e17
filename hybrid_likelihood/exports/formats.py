"""Writing an estimate in the formats that other codes read."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, suggestion
from ..hybrid.estimate import Estimate
from ..io import store
from ..likelihood.selection import Selection, select
from ..version import __version__
from .cmblikes import write_cmblikes

_SUFFIXES = {".txt": "text", ".dat": "text", ".dataset": "cmblikes", ".fits": "sacc", ".sacc": "sacc"}
_SACC_TRACERS = {"t": "cmb_s0", "e": "cmb_s2", "b": "cmb_s2"}


def write_text(selection: Selection, path: Path) -> None:
    """The layout of Planck's published spectra: l, then D_l and its two errors for each spectrum."""
    ell = selection.bands.centres
    values, errors = (v.reshape(-1, len(ell)) * selection.bands_to_dl for v in (selection.data, selection.errors))
    columns = [column for value, error in zip(values, errors, strict=True) for column in (value, error, error)]
    names = [name.upper() for name in selection.spectra]
    header = (
        f"hybrid-likelihood {__version__}: D_l = l (l + 1) C_l / 2 pi in uK^2, at the centre of each band.\n"
        "The errors are standard deviations at the fiducial spectrum, and are correlated between bands.\n"
        "l " + " ".join(f"{name} -d{name} +d{name}" for name in names)
    )
    with store.atomic(path) as partial:
        np.savetxt(partial, np.column_stack([ell, *columns]), fmt=["%7g", *["%17.9e"] * len(columns)], header=header)


def write_sacc(selection: Selection, path: Path) -> None:
    """C_l in uK^2, with the covariance, and each spectrum's window on the same spectrum of the theory.

    SACC has no place for a window from one spectrum to another. What the others add under the
    fiducial is subtracted from the band powers, and kept in each point's tag "leakage".
    """
    try:
        import sacc
    except ImportError:
        raise InputError("The SACC format needs the sacc package. Run: pip install 'hybrid-likelihood[sacc]'") from None
    estimate, centres = selection.estimate, selection.bands.centres
    ell, out = np.arange(estimate.windows.lmax + 1), sacc.Sacc()
    for name in sorted({_SACC_TRACERS[field] for field in "".join(selection.spectra)}):
        spin = int(name[-1])
        quantity = "cmb_polarization" if spin else "cmb_temperature"
        out.add_tracer("Map", name, quantity=quantity, spin=spin, ell=ell, beam=np.ones(len(ell)), map_unit="uK_CMB")
    shape = (len(selection.spectra), len(centres))
    windows = selection.windows().reshape(*shape, len(estimate.cl), len(ell))
    for name, values, rows in zip(selection.spectra, selection.data.reshape(shape), windows, strict=True):
        own = list(estimate.cl).index(name)
        leakage = np.delete(np.einsum("bsl,sl->sb", rows, selection.fiducial_spectra), own, axis=0).sum(axis=0)
        window = sacc.BandpowerWindow(ell, rows[:, own].T)
        kind, tracers = "cl_" + name.replace("t", "0"), tuple(_SACC_TRACERS[field] for field in name)
        for b, centre in enumerate(centres):
            tags = {"ell": float(centre), "window": window, "window_ind": b, "leakage": float(leakage[b])}
            out.add_data_point(kind, tracers, values[b] - leakage[b], **tags)
    out.add_covariance(np.array(selection.block(estimate.covariance)))
    out.metadata["creator"] = f"hybrid-likelihood {__version__}"
    with store.atomic(path) as partial:
        out.save_fits(str(partial), overwrite=True)


FORMATS: dict[str, Callable[[Selection, Path], None]] = {
    "text": write_text,
    "cmblikes": write_cmblikes,
    "sacc": write_sacc,
}


def export(
    estimate: Estimate,
    path: store.PathLike,
    format: str | None = None,
    *,
    lmin: int | None = None,
    lmax: int | None = None,
    spectra: str | Sequence[str] | None = None,
) -> Path:
    """Write "text", "cmblikes" or "sacc", by default as the suffix says, and return the file's path.

    Text and SACC hold every spectrum by default. CMBlikes holds those of the default likelihood.
    """
    suffix = Path(path).suffix.lower()
    if format is None and suffix not in _SUFFIXES:
        raise InputError(f"{path}: its suffix names no format. Use {', '.join(_SUFFIXES)}, or give the format.")
    name = _SUFFIXES[suffix] if format is None else format.lower()
    if name not in FORMATS:
        raise InputError(f"format is '{format}'. {suggestion(name, FORMATS)}")
    if name == "cmblikes" and Path(path).suffix != ".dataset":
        raise InputError(f"{path}: CMBlikes opens only files that end in .dataset. Use that suffix.")
    if spectra is None and name != "cmblikes":
        spectra = list(estimate.cl)
    selection, target = select(estimate, lmin=lmin, lmax=lmax, spectra=spectra), store.check_writable(path)
    FORMATS[name](selection, target)
    return target
