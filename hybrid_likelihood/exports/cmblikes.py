"""The default likelihood as a .dataset for the CMBlikes class of Cobaya and CosmoMC."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np
import yaml

from ..arrays import Array, resized
from ..errors import InputError
from ..io import outputs
from ..io.printable import printable
from ..likelihood.effects.nuisance import CALIBRATION
from ..likelihood.forms.matrices import BandMatrices, band_matrices
from ..likelihood.forms.shifted import shifted_bands
from ..likelihood.same_data import export_comments
from ..likelihood.selection import Selection
from ..likelihood.theory_range import requested_lmax
from ..parallel.runtime import track
from ..spectra.theory import dl_factor
from ..version import __version__
from .dataset_files import COBAYA_BLOCK, COBAYA_BLOCK_START, tables_folder, write_dataset
from .notes import stored_warnings

_NEGLIGIBLE_TAIL = 1e-4  # in standard deviations
_DIGITS = "%.12g"
_ALL_DIGITS = "%.17g"  # for several channels, whose matrices are nearly singular
# CMBlikes has no Gaussian part beside its transformation. So differences between pairs are written as changes of this
# size to a unit matrix, on which the transformation is linear.
_LINEAR = 1e-5
_SKY = ""  # in place of a channel's name, for the common sky


def _letters(kinds: Iterable[str]) -> list[str]:
    used = "".join(kinds)
    return [letter for letter in "teb" if letter in used]


def _plain_names(run: BandMatrices, sources: Sequence[str]) -> tuple[list[str], list[str], dict[str, object]]:
    """For one sky: the names of the spectra, those of the theory's spectra, and the settings that declare them."""
    kinds = [spectrum.kind for spectrum in run.spectra]
    used, required = (" ".join(_letters(names)).upper() for names in (kinds, sources))
    return [*map(str.upper, kinds)], [*map(str.upper, sources)], {"fields_use": used, "fields_required": required}


def _map_names(
    run: BandMatrices, sources: Sequence[str], common: Collection[int]
) -> tuple[list[str], list[str], dict[str, object]]:
    """The same for several channels, whose maps are such as T_143. Channels are numbered if a name will not do.

    `common` numbers the spectra whose rows hold the common sky. That has maps of its own, such as T.
    """
    channels = list(dict.fromkeys(channel for spectrum in run.spectra for channel in spectrum.pair))
    usable = all(re.fullmatch(r"[A-Za-wyz0-9_.-]+", channel) for channel in channels)  # an x joins two maps
    tags = {_SKY: ""} | {channel: f"_{channel if usable else k + 1}" for k, channel in enumerate(channels)}
    ends = [tuple((_SKY, x) for x in one.kind) if s in common else one.ends for s, one in enumerate(run.spectra)]
    used = {end for pair in ends for end in pair}
    required = [(_SKY if common else channels[0], letter) for letter in _letters(sources)]
    maps = {(c, x): x.upper() + tag for c, tag in tags.items() for x in "teb" if (c, x) in {*used, *required}}
    settings: dict[str, object] = {
        "# channels": " ".join(channels),
        "map_names": " ".join(maps.values()),
        "map_fields": " ".join(letter.upper() for _, letter in maps),
        "maps_use": " ".join(name for end, name in maps.items() if end in used),
        "maps_required": " ".join(maps[end] for end in required),
    }
    spectra = ["x".join(maps[end] for end in pair) for pair in ends]
    return spectra, ["x".join(maps[required[0][0], letter] for letter in kind) for kind in sources], settings


def _common_windows(selection: Selection, sources: Sequence[str], lmax: int) -> Array:
    """W from the spectra that all pairs share, (rows, len(sources), lmax + 1)."""
    out = np.zeros((len(selection.rows), len(sources), lmax + 1))
    for pair in selection.pairs:
        for source, kind in enumerate(one.common_kind for one in pair.spectra.values()):
            if kind in sources:
                out[pair.rows, sources.index(kind)] += pair.window(source)[:, : lmax + 1]
    return out


def _write_windows(windows: Array, folder: Path, digits: str) -> None:
    """A file for each band of windows (nbands, columns, l), without the rows of zeros."""
    for b in track(range(len(windows)), "Windows"):
        # Two rows at the least, or the reader would get a one-dimensional array.
        ell = np.union1d([2, 3], np.flatnonzero(windows[b].any(axis=0)))
        rows = np.column_stack([ell, windows[b][:, ell].T])
        np.savetxt(folder / f"window_{b + 1}.dat", rows, fmt=digits)


def _write_tables(selection: Selection, run: BandMatrices, folder: Path) -> dict[str, object]:
    """Write the mixed bands as D_l, and return the settings that describe them."""
    estimate, bands, count = selection.estimate, shifted_bands(selection, mixed=True), len(run.numbers)
    tops = selection.theory_lmax(_NEGLIGIBLE_TAIL if run.has_one_pair else 0) or {"ee": selection.lmax}
    sources, lmax, digits = list(tops), max(tops.values()), _DIGITS if run.has_one_pair else _ALL_DIGITS
    is_one_sky = run.has_one_pair and (run.axes or len(set(run.spectra[0].pair)) == 1)
    transformed = bands.runs[0].rows if bands.runs else run.rows
    common = np.flatnonzero(np.isin(run.rows[0], transformed[0])).tolist() if transformed.size < run.rows.size else []
    spectra, inputs, names = _plain_names(run, sources) if is_one_sky else _map_names(run, sources, common)

    windows = bands.mixing.apply(_common_windows(selection, sources, lmax))
    theory = np.array([resized(estimate.fiducial.get(kind, np.zeros(1)), lmax + 1) for kind in sources])
    # The pairs' fixed tables, and the fiducial above cl_lmax, are one more part of the offset.
    noise, to_dl = bands.fiducial - np.tensordot(windows, theory, 2), np.full(len(windows), _LINEAR)
    to_dl[transformed] = selection.to_dl[transformed]
    tables = {"cl_hat": bands.data - noise, "cl_fiducial": bands.fiducial - noise, "cl_noise": noise}
    units = [f"{name}x{name}" for name in str(names.get("maps_use")).split() if common and "_" in name]
    for name, vector in tables.items():
        columns = dict(zip(spectra, (vector * to_dl)[run.rows].T, strict=True))
        columns |= {unit: columns.get(unit, 0) + np.full(count, name == "cl_noise") for unit in units}
        rows = np.column_stack([np.arange(1, count + 1), *columns.values()])
        np.savetxt(folder / f"{name}.dat", rows, fmt=digits, header=f"bin {' '.join(columns)}")

    covariance = bands.mixing.propagate(selection.block(estimate.covariance)) * np.outer(to_dl, to_dl)
    np.savetxt(folder / "covariance.dat", covariance[np.ix_(run.rows.ravel(), run.rows.ravel())], fmt=digits)

    windows[..., 2:] *= to_dl[:, None, None] / dl_factor(np.arange(2, lmax + 1))
    windows[..., :2] = 0
    _write_windows(windows[run.rows].reshape(count, -1, lmax + 1), folder, digits)
    (folder / "calibration.paramnames").write_text(CALIBRATION + "\ty_{\\rm cal}\n")
    return {
        "like_approx": "HL" if run.axes else "gaussian",
        **names,
        "binned": "T",
        "nbins": count,
        "cl_lmin": 2,
        "cl_lmax": requested_lmax(selection.lmax, tops.values(), selection.cmb_coverage),
        "covmat_cl": " ".join(spectra),
        "bin_window_in_order": " ".join(inputs * len(spectra)),
        "bin_window_out_order": " ".join(name for name in spectra for _ in inputs),
    }


def _only_run(selection: Selection) -> BandMatrices:
    """The selection as the one table of bands and spectra that CMBlikes can hold."""
    run, *others = band_matrices(selection)
    if others:
        ends = {name: selection.layout.bands_of(name) for name in selection.spectra}
        start, stop = max(ends, key=lambda n: ends[n].first[0]), min(ends, key=lambda n: ends[n].lmax)
        raise InputError(
            f"CMBlikes needs the same bands in every spectrum. These span l = {selection.lmin}-{selection.lmax}, but "
            f"{start} starts at {ends[start].first[0]} and {stop} ends at {ends[stop].lmax}. Set lmin, lmax or spectra "
            "so that all have one range, or export to SACC."
        )
    if run.axes and len(run.inside) < len(run.spectra):
        raise InputError(
            f"spectra is {list(selection.spectra)}. CMBlikes cannot take a cross-spectrum beside only some of its "
            "auto-spectra. Add them, or export the cross-spectra alone."
        )
    if (run.averaging.diagonal() < 1).any():
        pair = " x ".join(run.spectra[0].pair)
        raise InputError(
            f"CMBlikes cannot take both TE and ET of {pair} without the two channels' own spectra. Add those, or "
            f"keep one of the two with ranges: {{{pair} et: none}}."
        )
    if len(run.numbers) < 2:
        raise InputError("CMBlikes cannot read a single band. Widen the range from lmin to lmax.")
    return run


def cobaya_block_path(path: Path) -> Path:
    """Where the input for Cobaya goes. It is among the tables, so that it can replace no file of the user's."""
    return tables_folder(outputs.resolved(path)) / COBAYA_BLOCK


def _cobaya_block(path: Path, folder: Path) -> str:
    """CMBlikes applies a calibration only if the run hands it that parameter."""
    likelihood = {
        "class": "cobaya.likelihoods.base_classes.CMBlikes",
        "dataset_file": str(path.absolute()),
        "input_params": [CALIBRATION],
    }
    calibration = {"prior": {"dist": "norm", "loc": 1, "scale": 0.0025}, "proposal": 0.0005, "latex": r"y_\mathrm{cal}"}
    name = "hybrid_" + re.sub(r"\W", "_", folder.name.removesuffix("_tables"))
    return (
        f"{COBAYA_BLOCK_START}\n"
        "# The prior is Planck's: leave it out if the run has one, or write 'A_planck: 1' to fix it.\n"
    ) + yaml.safe_dump({"likelihood": {name: likelihood}, "params": {CALIBRATION: calibration}}, sort_keys=False)


def write_cmblikes(selection: Selection, path: Path) -> None:
    """Write the .dataset, and its tables in a folder beside it."""
    run = _only_run(selection)
    if "%" in str(path.parent):
        raise InputError(f"CMBlikes cannot read from {path.parent}, because of its '%'. Choose another folder.")
    folder = tables_folder(path)

    def write_tables(staging: Path) -> str:
        settings = _write_tables(selection, run, staging)
        (staging / COBAYA_BLOCK).write_text(_cobaya_block(path, folder), encoding="utf-8")
        lines = [
            f"# hybrid-likelihood {__version__}: l = {selection.lmin}-{selection.lmax}, as D_l in uK^2.",
            f"# In Cobaya, use it through {folder.name}/{COBAYA_BLOCK}, or {CALIBRATION} has no effect on it.",
            "# Neighbouring bands are mixed, as their windows show.",
            *([] if run.has_one_pair else ["# So are the pairs of channels: add no foreground to a single pair."]),
            "# cl_lmax lies past the windows, since the theory's lensing is right only if it is computed that far.",
            *(f"# Warning: {note}" for note in stored_warnings(selection.estimate)),
            *export_comments(selection),
            *(printable(f"{key} = {value}") for key, value in settings.items()),
        ]
        return "\n".join(lines) + "\n"

    write_dataset(path, folder, write_tables)
