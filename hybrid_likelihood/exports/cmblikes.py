"""The default likelihood as a .dataset for the CMBlikes class of Cobaya and CosmoMC."""

import re
from collections.abc import Mapping
from pathlib import Path

import yaml

from ..errors import InputError
from ..io import outputs
from ..io.printable import printable
from ..likelihood.effects.nuisance import CALIBRATION
from ..likelihood.forms.matrices import BandMatrices, band_matrices
from ..likelihood.same_data import export_comments
from ..likelihood.selection import Selection
from ..version import __version__
from .cmblikes_tables import write_tables
from .dataset_files import COBAYA_BLOCK, COBAYA_BLOCK_START, tables_folder, write_dataset
from .notes import stored_warnings

_PLANCK_CALIBRATION = {
    "prior": {"dist": "norm", "loc": 1, "scale": 0.0025},
    "proposal": 0.0005,
    "latex": r"y_\mathrm{cal}",
}


def _unequal_ranges(selection: Selection) -> InputError:
    bands = {name: selection.layout.bands_of(name) for name in selection.spectra}
    last_to_start = max(bands, key=lambda name: bands[name].first[0])
    first_to_end = min(bands, key=lambda name: bands[name].lmax)
    return InputError(
        f"CMBlikes needs the same bands in every spectrum. These span l = {selection.lmin}-{selection.lmax}, but "
        f"{last_to_start} starts at {bands[last_to_start].first[0]} and {first_to_end} ends at "
        f"{bands[first_to_end].lmax}. Set lmin, lmax or spectra so that all have one range, or export to SACC."
    )


def _single_run(selection: Selection) -> BandMatrices:
    """The selection as one run of bands that all have the same spectra. What CMBlikes cannot hold is refused."""
    runs = band_matrices(selection)
    if len(runs) > 1:
        raise _unequal_ranges(selection)
    (matrices,) = runs
    if matrices.axes and len(matrices.inside) < len(matrices.spectra):
        raise InputError(
            f"spectra is {list(selection.spectra)}. CMBlikes cannot take a cross-spectrum beside only some of its "
            "auto-spectra. Add them, or export the cross-spectra alone."
        )
    spectra_share_an_element = (matrices.averaging.diagonal() < 1).any()
    if spectra_share_an_element:
        pair = " x ".join(matrices.spectra[0].pair)
        raise InputError(
            f"CMBlikes cannot take both TE and ET of {pair} without the two channels' own spectra. Add those, or "
            f"keep one of the two with ranges: {{{pair} et: none}}."
        )
    if len(matrices.numbers) < 2:
        raise InputError("CMBlikes cannot read a single band. Widen the range from lmin to lmax.")
    return matrices


def cobaya_block_path(path: Path) -> Path:
    """Where a .dataset's input for Cobaya goes. It is among the tables, so that it can replace no user's file."""
    return tables_folder(outputs.resolved(path)) / COBAYA_BLOCK


def _cobaya_block(path: Path, folder: Path) -> str:
    """The input for Cobaya. It is needed because CMBlikes applies a calibration only if a run hands it one."""
    name = "hybrid_" + re.sub(r"\W", "_", folder.name.removesuffix("_tables"))
    likelihood = {
        "class": "cobaya.likelihoods.base_classes.CMBlikes",
        "dataset_file": str(path.absolute()),
        "input_params": [CALIBRATION],
    }
    block = {"likelihood": {name: likelihood}, "params": {CALIBRATION: _PLANCK_CALIBRATION}}
    advice = "# The prior is Planck's: leave it out if the run has one, or write 'A_planck: 1' to fix it."
    return f"{COBAYA_BLOCK_START}\n{advice}\n{yaml.safe_dump(block, sort_keys=False)}"


def _dataset_text(selection: Selection, matrices: BandMatrices, folder: Path, settings: Mapping[str, object]) -> str:
    """The comments and the settings of the .dataset, but for the paths of its tables."""
    lines = [
        f"# hybrid-likelihood {__version__}: l = {selection.lmin}-{selection.lmax}, as D_l in uK^2.",
        f"# In Cobaya, use it through {folder.name}/{COBAYA_BLOCK}, or {CALIBRATION} has no effect on it.",
        "# Neighbouring bands are mixed, as their windows show.",
    ]
    if not matrices.has_one_pair:
        lines.append("# So are the pairs of channels: add no foreground to a single pair.")
    lines.append(
        "# cl_lmax lies past the windows, since the theory's lensing is right only if it is computed that far."
    )
    lines += [f"# Warning: {note}" for note in stored_warnings(selection.estimate)]
    lines += export_comments(selection)
    lines += [printable(f"{key} = {value}") for key, value in settings.items()]
    return "\n".join(lines) + "\n"


def write_cmblikes(selection: Selection, path: Path) -> None:
    """Write the .dataset, and its tables in a folder beside it."""
    matrices = _single_run(selection)
    if "%" in str(path.parent):
        raise InputError(f"CMBlikes cannot read from {path.parent}, because of its '%'. Choose another folder.")
    folder = tables_folder(path)

    def write_contents(staging: Path) -> str:
        settings = write_tables(selection, matrices, staging)
        (staging / COBAYA_BLOCK).write_text(_cobaya_block(path, folder), encoding="utf-8")
        return _dataset_text(selection, matrices, folder, settings)

    write_dataset(path, folder, write_contents)
