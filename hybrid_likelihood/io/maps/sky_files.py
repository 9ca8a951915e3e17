"""Finding the files of many skies, and pairing the maps of each."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from .. import outputs
from .simulated_runs import require_one_run

_MAP_SUFFIXES = (".fits", ".fit", ".fits.gz", ".fit.gz")


def _natural_order(path: Path) -> list[tuple[str, int]]:
    """Sorts sim_2 before sim_10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(path))]


def _matches(pattern: outputs.PathLike) -> list[Path]:
    path = Path(pattern).expanduser()
    if path.is_dir():
        found = [p for p in path.iterdir() if p.name.lower().endswith(_MAP_SUFFIXES) and not p.name.startswith(".")]
    else:
        found = [path] if path.is_file() else [Path(p) for p in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not (found := [p for p in found if not p.is_dir()]):
        raise InputError(
            f"No map matches '{pattern}'. Give a folder of FITS files, or a pattern such as 'sims/*.fits'."
        )
    return sorted(found, key=_natural_order)


def _varying_numbers(files: list[Path]) -> list[tuple[int, ...]]:
    """The numbers in each path that are not the same in all: the realisation's, but not the frequency."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", str(path))] for path in files]
    if len({len(row) for row in numbers}) > 1:
        return [()] * len(files)
    varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    return [tuple(sorted({column[k] for column in varying})) for k in range(len(files))]


def _protect(pattern: Path, files: list[Path]) -> None:
    """Keep the running command from replacing these maps, and from adding to them."""
    outputs.protect(files)
    if not pattern.is_dir():
        outputs.protect_pattern(pattern)
        return
    for suffix in _MAP_SUFFIXES:
        outputs.protect_pattern(Path(glob.escape(str(pattern.resolve()))) / f"*{suffix}")


def find_skies(patterns: Sequence[outputs.PathLike], nmaps: int) -> list[tuple[Path, ...]]:
    """Each sky's files, which are then inputs. The matches of the patterns are paired in the order of their names."""
    if len(patterns) != nmaps:
        raise InputError(
            f"The experiment has {nmaps} map(s) a sky, but {len(patterns)} folder(s) or pattern(s) were given. "
            "Give one "
            "for each map, with any low-resolution maps last, and quote a pattern so that the shell leaves it whole."
        )
    columns = [_matches(pattern) for pattern in patterns]
    if len({len(files) for files in columns}) > 1:
        counts = ", ".join(f"{len(files)} for '{pattern}'" for files, pattern in zip(columns, patterns, strict=True))
        raise InputError(f"The maps do not pair up into skies: there are {counts}. Add the missing files.")
    require_one_run(columns)
    for pattern, files in zip(patterns, columns, strict=True):
        _protect(Path(pattern).expanduser(), files)
    skies, seen = list(zip(*columns, strict=True)), set()
    for sky, numbers in zip(skies, zip(*map(_varying_numbers, columns), strict=True), strict=True):
        if len(set(numbers) - {()}) > 1:
            raise InputError(
                f"{' and '.join(map(str, sky))} would be taken as one sky, but their numbers differ. Add the missing "
                "files, or number the maps of a sky alike."
            )
        for path in sky:
            if path.resolve() in seen:
                raise InputError(f"{path} is matched twice, so its noise would count twice. Narrow the patterns.")
            seen.add(path.resolve())
    return skies
