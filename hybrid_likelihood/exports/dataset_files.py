"""The files of a CMBlikes data set: a .dataset, and a folder of tables that belongs to it alone."""

import itertools
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from ..io import outputs
from ..io.interrupts import signals_held

COBAYA_BLOCK = "cobaya.yaml"
COBAYA_BLOCK_START = "# Merge this into a Cobaya input. Without input_params, CMBlikes ignores the calibration."
# The file of each table, by its key in the .dataset.
TABLE_NAMES = {
    "bin_window_files": "window_%u.dat",
    "cl_hat_file": "cl_hat.dat",
    "cl_fiducial_file": "cl_fiducial.dat",
    "cl_noise_file": "cl_noise.dat",
    "covmat_fiducial": "covariance.dat",
    "calibration_param": "calibration.paramnames",
}
_STAGING_PREFIX = ".new-tables-"
# The FOLDER in a line "key = FOLDER/file" or "key = ./FOLDER/file".
_FOLDER_IN_SETTING = re.compile(r"^[^#=\n]+=[ \t]*(?:\./)?([\w.-]+)/", re.MULTILINE | re.ASCII)

DATASET = outputs.FileKind("a CMBlikes export", outputs.starts_with(r"# hybrid-likelihood \S+: l = "))
_BLOCK = outputs.FileKind("an export's input for Cobaya", outputs.starts_with(re.escape(COBAYA_BLOCK_START)))


def _is_table(path: Path) -> bool:
    """Whether a file is one of an export's tables, and so may be replaced.

    Tables carry no mark, so they are known by their names and by the input for Cobaya that is among them.
    """
    is_window = re.fullmatch(r"window_\d+\.dat", path.name) is not None
    has_our_name = is_window or path.name in (COBAYA_BLOCK, *TABLE_NAMES.values())
    return has_our_name and outputs.is_of_kind(path.with_name(COBAYA_BLOCK), _BLOCK)


_TABLE = outputs.FileKind("a table of a CMBlikes export", _is_table)


def _folders_read_by(dataset: Path) -> set[Path]:
    """The folders beside a .dataset, ours or not, in which it names files."""
    try:
        text = dataset.read_text(encoding="utf-8", errors="replace") if dataset.is_file() else ""
    except OSError:
        return set()
    return {dataset.parent / name for name in _FOLDER_IN_SETTING.findall(text)}


def _may_hold_tables(folder: Path) -> bool:
    """Whether a folder is new, empty, or the folder of an export."""
    if not folder.is_dir():
        return not folder.exists() and not folder.is_symlink()
    contents = [path for path in folder.iterdir() if not path.name.startswith(_STAGING_PREFIX)]
    return not contents or outputs.is_of_kind(folder / COBAYA_BLOCK, _BLOCK)


def _folder_names(dataset: Path) -> Iterator[str]:
    """NAME_tables, NAME_tables_2, ..., in letters that a .dataset can hold. Any that it already uses come first."""
    first_name = re.sub(r"[^\w.-]", "_", dataset.stem, flags=re.ASCII) + "_tables"
    yield from sorted(folder.name for folder in _folders_read_by(dataset) if folder.name.startswith(first_name))
    yield first_name
    yield from (f"{first_name}_{number}" for number in itertools.count(2))


def tables_folder(dataset: Path) -> Path:
    """The folder for the tables of a .dataset. It is not the user's, and no .dataset beside this one reads from it."""
    other_datasets = [path for path in dataset.parent.glob("*.dataset") if outputs.resolved(path) != dataset]
    names_in_use = {folder.name.lower() for other in other_datasets for folder in _folders_read_by(other)}
    folders = (dataset.parent / name for name in _folder_names(dataset) if name.lower() not in names_in_use)
    return next(folder for folder in folders if _may_hold_tables(folder))


def _copy_tables(staging: Path, folder: Path) -> None:
    """Put the staged tables in the place of the folder's own."""
    # The input for Cobaya goes first, since it is what marks the folder as an export's.
    for table in sorted(staging.iterdir(), key=lambda path: path.name != COBAYA_BLOCK):
        with outputs.writing(folder / table.name, _TABLE) as partial_path:
            shutil.copyfile(table, partial_path)
    for earlier_table in list(folder.iterdir()):
        if not (staging / earlier_table.name).exists():
            outputs.remove(earlier_table, _TABLE)


def _write_pointing_to(dataset: Path, text: str, folder: Path) -> None:
    """Write the .dataset: its text, and then the paths of the tables in a folder."""
    relative_folder = folder.relative_to(dataset.parent).as_posix()
    lines = [f"{key} = {relative_folder}/{name}\n" for key, name in TABLE_NAMES.items()]
    outputs.write_text(dataset, DATASET, text + "".join(lines))


def write_dataset(dataset: Path, folder: Path, write_tables: Callable[[Path], str]) -> None:
    """Write a data set so that, wherever this is stopped, the .dataset reads only old tables or only new ones.

    `write_tables` fills the empty folder that it is given, and returns the .dataset's text but for its tables' paths.
    The .dataset points to that folder while the tables are copied from there into `folder`.
    """
    earlier_tables = [path for path in folder.glob("*") if outputs.is_of_kind(path, _TABLE)]
    table_files = dict.fromkeys([folder / COBAYA_BLOCK, *earlier_tables], _TABLE)
    outputs.check_outputs({dataset: DATASET} | table_files)
    with outputs.reporting_faults(dataset):
        staging = Path(tempfile.mkdtemp(dir=folder, prefix=_STAGING_PREFIX))
        is_staging_in_use = False
        try:
            text = write_tables(staging)
            with signals_held():
                _write_pointing_to(dataset, text, staging)
                is_staging_in_use = True
                _copy_tables(staging, folder)
                _write_pointing_to(dataset, text, folder)
                for leftover in folder.glob(f"{_STAGING_PREFIX}*"):  # with those of any export that was killed
                    shutil.rmtree(leftover)
        finally:
            if not is_staging_in_use:
                shutil.rmtree(staging, ignore_errors=True)
