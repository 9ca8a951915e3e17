"""The default likelihood as a .dataset for the CMBlikes class of Cobaya and CosmoMC."""

import re
import tempfile
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import store
from ..likelihood.mixing import decorrelating_mixing, shifted_bands
from ..likelihood.selection import Selection
from ..model.theory import NULL_SPECTRA
from ..runtime import track
from ..version import __version__

_NEGLIGIBLE_TAIL = 1e-4  # in standard deviations
_DIGITS = "%.12g"


def _upper(names: list[str] | tuple[str, ...] | str) -> str:
    return " ".join(names).upper()


def _write_windows(windows: Array, folder: Path) -> None:
    """A file for each band of windows (nbands, columns, l), without the rows of zeros."""
    for b in track(range(len(windows)), "Windows"):
        # Two rows at the least, or the reader would get a one-dimensional array.
        ell = np.union1d([2, 3], np.flatnonzero(windows[b].any(axis=0)))
        rows = np.column_stack([ell, windows[b][:, ell].T])
        np.savetxt(folder / f"window_{b + 1}.dat", rows, fmt=_DIGITS)


def _write_tables(selection: Selection, folder: Path) -> dict[str, object]:
    """Write the mixed bands as D_l, and return the settings that describe them."""
    spectra, count, mixing = selection.spectra, len(selection.numbers), decorrelating_mixing(selection)
    reach = {name: top for name, top in selection.reach(_NEGLIGIBLE_TAIL).items() if name not in NULL_SPECTRA} or {
        "ee": selection.bands.lmax
    }
    sources, lmax = [list(selection.estimate.cl).index(name) for name in reach], max(reach.values())
    windows = mixing.apply(selection.windows()[:, sources, : lmax + 1])
    # The windows above cl_lmax are taken at the fiducial, where they are one more part of the offset.
    tail = mixing.apply(selection.fiducial) - np.tensordot(windows, selection.fiducial_spectra[sources, : lmax + 1], 2)
    data, fiducial, offset = shifted_bands(selection, mixing.apply)
    noise, to_dl = offset + tail, np.tile(selection.bands_to_dl, len(spectra))
    for name, vector in {"cl_hat": data - noise, "cl_fiducial": fiducial - noise, "cl_noise": noise}.items():
        rows = np.column_stack([np.arange(1, count + 1), (vector * to_dl).reshape(-1, count).T])
        np.savetxt(folder / f"{name}.dat", rows, fmt=_DIGITS, header=f"bin {_upper(spectra)}")

    covariance = mixing.apply(mixing.apply(selection.block(selection.estimate.covariance)).T) * np.outer(to_dl, to_dl)
    by_band = np.arange(len(to_dl)).reshape(-1, count).T.ravel()
    np.savetxt(folder / "covariance.dat", covariance[np.ix_(by_band, by_band)], fmt=_DIGITS)

    ell = np.arange(2, lmax + 1)
    windows[..., 2:] *= to_dl[:, None, None] * 2 * np.pi / (ell * (ell + 1))
    windows[..., :2] = 0
    _write_windows(
        windows.reshape(len(spectra), count, -1, lmax + 1).swapaxes(0, 1).reshape(count, -1, lmax + 1), folder
    )
    (folder / "calibration.paramnames").write_text("A_planck\ty_{\\rm cal}\n")
    return {
        "like_approx": "HL" if selection.fields else "gaussian",
        "fields_use": _upper("".join(f for f in "teb" if f in "".join(spectra))),
        "fields_required": _upper("".join(f for f in "teb" if f in "".join(reach))),
        "binned": "T",
        "nbins": count,
        "cl_lmin": 2,
        "cl_lmax": lmax,
        "covmat_cl": _upper(spectra),
        "bin_window_in_order": _upper(list(reach) * len(spectra)),
        "bin_window_out_order": _upper([name for name in spectra for _ in reach]),
    }


def write_cmblikes(selection: Selection, path: Path) -> None:
    """Write the .dataset, and its tables in a folder beside it."""
    if selection.fields and not set("".join(selection.spectra)) <= set(selection.fields):
        raise InputError(
            f"spectra is {list(selection.spectra)}. CMBlikes cannot take a cross-spectrum beside only some of its "
            "auto-spectra. Add them, or export the cross-spectra alone."
        )
    if len(selection.numbers) < 2:
        raise InputError("CMBlikes cannot read a single band. Widen the range from lmin to lmax.")
    if "%" in str(path.parent):
        raise InputError(f"CMBlikes cannot read from {path.parent}, because of its '%'. Choose another folder.")
    folder = re.sub(r"[^\w.-]", "_", path.stem, flags=re.ASCII) + "_tables"
    files = {
        "bin_window_files": "window_%u.dat",
        "cl_hat_file": "cl_hat.dat",
        "cl_fiducial_file": "cl_fiducial.dat",
        "cl_noise_file": "cl_noise.dat",
        "covmat_fiducial": "covariance.dat",
        "calibration_param": "calibration.paramnames",
    }
    with store.atomic(path) as partial, tempfile.TemporaryDirectory(dir=path.parent, prefix=".tables.") as staging:
        settings = _write_tables(selection, Path(staging)) | {key: f"{folder}/{name}" for key, name in files.items()}
        lines = [
            f"# hybrid-likelihood {__version__}: l = {selection.bands.first[0]}-{selection.bands.lmax}, as D_l in "
            "uK^2.",
            "# Neighbouring bands are mixed, as their windows show.",
            *(f"{key} = {value}" for key, value in settings.items()),
        ]
        partial.write_text("\n".join(lines) + "\n")
        # The earlier tables are replaced only now, when all the new ones are on disk.
        (path.parent / folder).mkdir(exist_ok=True)
        for table in Path(staging).iterdir():
            table.replace(path.parent / folder / table.name)
