"""Telling which run of `simulate` wrote a map, so that the simulations of two runs are not taken for one set."""

import hashlib
import json
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from .map_file import SIMULATED


@dataclass(frozen=True)
class _SimulatedMap:
    """What the header of a simulated map says. The maps of early releases have no `recipe` and no `has_signal`."""

    path: Path
    seed: str
    index: int  # of the simulation within its run
    recipe: str | None  # a digest of the experiment, and of every option but the seed
    has_signal: bool | None


def sky_file_name(index: int) -> str:
    """The name of a simulation's file in the folder of a run."""
    return f"sky_{index:05d}.fits"


def run_cards(options: Mapping[str, Any], index: int) -> list[tuple[str, Any]]:
    """The FITS cards that identify a simulation. `options` are all that fixes a run, as JSON, with the "seed"."""
    recipe = {key: value for key, value in options.items() if key != "seed"}
    digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()[:16]
    return [
        ("ORIGIN", SIMULATED),
        ("SEED", str(options["seed"])),
        ("SKY", index),
        ("RECIPE", digest),
        ("SIGNAL", options["signal"]),
    ]


def _simulated_map(path: Path) -> _SimulatedMap | None:
    """The cards of `run_cards` in a file, or None for any other file. The reader of maps reports a damaged one."""
    from astropy.io import fits

    try:
        # Not by open_fits, which would unpack the whole of a gzipped file.
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            is_image = hdus[0].header["NAXIS"] > 0
            header = hdus[0 if is_image else 1].header
            if header.get("ORIGIN") != SIMULATED:
                return None
            return _SimulatedMap(
                path, str(header["SEED"]), int(header["SKY"]), header.get("RECIPE"), header.get("SIGNAL")
            )
    except Exception:  # astropy fails in many ways on a file that is not FITS
        return None


def _run_folder(path: Path) -> Path:
    """The folder that `simulate` was given, which has a subfolder for each map if there are several."""
    return path.parent.parent if re.fullmatch(r"map\d+", path.parent.name) else path.parent


def _require_alike(maps: Sequence[_SimulatedMap], *, in_seed: bool) -> None:
    """Refuse maps that differ in their recipe, or with `in_seed` in their seed."""
    for other in maps[1:]:
        first = maps[0]
        has_same_recipe = other.recipe == first.recipe
        if not has_same_recipe or (in_seed and other.seed != first.seed):
            difference = "different seeds" if has_same_recipe else "different experiments or options"
            raise InputError(
                f"{first.path} and {other.path} are from two runs of 'simulate', with {difference}, so they are not "
                "one set of skies. Delete the files of the earlier run, or give a pattern that matches one run."
            )


def _require_one_signal(maps: Sequence[_SimulatedMap]) -> None:
    """The maps of one simulation must all hold the same signal, or else all hold noise alone, from any runs."""
    signals = {(simulated.seed, simulated.index) for simulated in maps if simulated.has_signal}
    has_noise_alone = any(simulated.has_signal is False for simulated in maps)
    if len(signals) > 1 or (signals and has_noise_alone):
        paths = " and ".join(str(simulated.path) for simulated in maps)
        raise InputError(
            f"{paths} would be taken as one sky, but are from runs of 'simulate' with different signals. Give the "
            "maps of one run."
        )


def require_one_run(columns: Iterable[Sequence[Path]]) -> None:
    """Refuse simulations that are not one set. `columns` has, for each map, its file in every simulation.

    The files of a map must all be made alike, though each may be from a command with its own seed. Files that were
    written as a folder of simulations must have one seed too, since any others were left there by an earlier run.
    Files that `simulate` did not write are passed over.
    """
    headers_by_map = [[_simulated_map(path) for path in files] for files in columns]
    maps_by_folder: dict[Path, list[_SimulatedMap]] = {}
    for headers in headers_by_map:
        maps = [simulated for simulated in headers if simulated is not None]
        _require_alike(maps, in_seed=False)
        for simulated in maps:
            if simulated.path.name.removesuffix(".gz") == sky_file_name(simulated.index):
                folder = _run_folder(simulated.path.absolute())
                maps_by_folder.setdefault(folder, []).append(simulated)

    for maps in maps_by_folder.values():
        _require_alike(maps, in_seed=True)
    for headers_of_simulation in zip(*headers_by_map, strict=False):
        _require_one_signal([simulated for simulated in headers_of_simulation if simulated is not None])
