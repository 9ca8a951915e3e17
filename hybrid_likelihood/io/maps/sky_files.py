"""Finding the files of many simulations, and pairing the maps of each."""

import glob
import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

from ...errors import InputError
from .. import outputs
from .simulated_runs import require_one_run

_MAP_SUFFIXES = (".fits", ".fit", ".fits.gz", ".fit.gz")


def _natural_order(path: Path) -> list[tuple[str, int]]:
    """A key that sorts sim_2 before sim_10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(path))]


def _is_named_as_map(path: Path) -> bool:
    return path.name.lower().endswith(_MAP_SUFFIXES) and not path.name.startswith(".")


def _matching_files(pattern: outputs.PathLike) -> list[Path]:
    """The maps in a folder, or the one file that is named, or the files that a pattern matches."""
    path = Path(pattern).expanduser()
    if path.is_dir():
        matches = [member for member in path.iterdir() if _is_named_as_map(member)]
    elif path.is_file():
        matches = [path]
    else:
        matches = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = [match for match in matches if not match.is_dir()]
    if not files:
        raise InputError(
            f"No map matches '{pattern}'. Give a folder of FITS files, or a pattern such as 'sims/*.fits'."
        )
    return sorted(files, key=_natural_order)


def _realisation_numbers(files: list[Path]) -> list[frozenset[int]]:
    """For each path, the numbers in it that are not the same in all: the realisation's, but not the frequency.

    The sets are empty if the paths are too unlike to tell.
    """
    numbers_by_file = [[int(digits) for digits in re.findall(r"\d+", str(path))] for path in files]
    if len({len(numbers) for numbers in numbers_by_file}) > 1:
        return [frozenset()] * len(files)
    varies = [len(set(numbers)) > 1 for numbers in zip(*numbers_by_file, strict=True)]
    return [frozenset(compress(numbers, varies)) for numbers in numbers_by_file]


def _protect(pattern: Path, files: list[Path]) -> None:
    """Keep the running command from replacing these maps, and from adding to them."""
    outputs.protect(files)
    if not pattern.is_dir():
        outputs.protect_pattern(pattern)
        return
    folder = Path(glob.escape(str(pattern.resolve())))
    for suffix in _MAP_SUFFIXES:
        outputs.protect_pattern(folder / f"*{suffix}")


def _require_proper_pairing(files_by_map: list[list[Path]]) -> None:
    """Refuse a simulation whose maps are numbered differently, and a file that is used twice."""
    numbers_by_map = [_realisation_numbers(files) for files in files_by_map]
    used_files = set()
    for index, files in enumerate(zip(*files_by_map, strict=True)):
        realisations = {numbers[index] for numbers in numbers_by_map if numbers[index]}
        if len(realisations) > 1:
            raise InputError(
                f"{' and '.join(map(str, files))} would be taken as one sky, but their numbers differ. Add the missing "
                "files, or number the maps of a sky alike."
            )
        for path in files:
            if path.resolve() in used_files:
                raise InputError(f"{path} is matched twice, so its noise would count twice. Narrow the patterns.")
            used_files.add(path.resolve())


def find_simulations(patterns: Sequence[outputs.PathLike], nmaps: int) -> list[tuple[Path, ...]]:
    """The files of each simulation, which from then on count as inputs of the running command.

    `patterns` has a folder or a pattern for each of a simulation's `nmaps` maps. Their matches are paired in the order
    of their names.
    """
    if len(patterns) != nmaps:
        raise InputError(
            f"The experiment has {nmaps} map(s) a sky, but {len(patterns)} folder(s) or pattern(s) were given. Give "
            "one for each map, with any low-resolution maps last, and quote a pattern so that the shell leaves it "
            "whole."
        )
    files_by_map = [_matching_files(pattern) for pattern in patterns]
    if len({len(files) for files in files_by_map}) > 1:
        counts = [f"{len(files)} for '{pattern}'" for files, pattern in zip(files_by_map, patterns, strict=True)]
        raise InputError(f"The maps do not pair up into skies: there are {', '.join(counts)}. Add the missing files.")

    require_one_run(files_by_map)
    for pattern, files in zip(patterns, files_by_map, strict=True):
        _protect(Path(pattern).expanduser(), files)
    _require_proper_pairing(files_by_map)
    return list(zip(*files_by_map, strict=True))
