"""Telling which run of `simulate` wrote a map, so that the skies of two runs are not taken for one set."""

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
class _SimulatedSky:
    path: Path
    seed: str
    index: int
    recipe: str | None  # a digest of the experiment and of every option but the seed; early files have none
    has_signal: bool | None  # which early files do not say


def sky_file_name(index: int) -> str:
    """The name of a sky in the folder of a run."""
    return f"sky_{index:05d}.fits"


def run_cards(options: Mapping[str, Any], index: int) -> list[tuple[str, Any]]:
    """The FITS cards that identify a sky. `options` are all that fixes a run's skies, as JSON, with the "seed"."""
    recipe = {key: value for key, value in options.items() if key != "seed"}
    digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()[:16]
    cards = [("ORIGIN", SIMULATED), ("SEED", str(options["seed"])), ("SKY", index)]
    return [*cards, ("RECIPE", digest), ("SIGNAL", options["signal"])]


def _simulated_sky(path: Path) -> _SimulatedSky | None:
    """None for any other file. The reader of maps reports one that is damaged."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
            header = units[0].header if units[0].header["NAXIS"] else units[1].header
            if header.get("ORIGIN") != SIMULATED:
                return None
            return _SimulatedSky(
                path, str(header["SEED"]), int(header["SKY"]), header.get("RECIPE"), header.get("SIGNAL")
            )
    except Exception:  # astropy fails in many ways on a file that is not FITS
        return None


def _run_folder(path: Path) -> Path:
    """The folder that `simulate` was given, which has a subfolder for each map if there are several."""
    return path.parent.parent if re.fullmatch(r"map\d+", path.parent.name) else path.parent


def _require_alike(skies: Sequence[_SimulatedSky], *, in_seed: bool) -> None:
    unlike = [sky for sky in skies if sky.recipe != skies[0].recipe or (in_seed and sky.seed != skies[0].seed)]
    if not unlike:
        return
    first, other = skies[0], unlike[0]
    difference = "different seeds" if first.recipe == other.recipe else "different experiments or options"
    raise InputError(
        f"{first.path} and {other.path} are from two runs of 'simulate', with {difference}, so they are not one "
        "set of skies. Delete the files of the earlier run, or give a pattern that matches one run."
    )


def _require_one_sky(maps: Sequence[_SimulatedSky]) -> None:
    """The maps of one sky must hold the same signal. Maps of noise alone may come from any runs."""
    signals = {(sky.seed, sky.index) if sky.has_signal else None for sky in maps if sky.has_signal is not None}
    if len(signals) > 1:
        raise InputError(
            f"{' and '.join(str(sky.path) for sky in maps)} would be taken as one sky, but are from runs of 'simulate' "
            "with different signals. Give the maps of one run."
        )


def require_one_run(columns: Iterable[Sequence[Path]]) -> None:
    """Refuse simulated skies that are not one set. `columns` has the files of each map of a sky.

    The files of a map must all be made alike, though each may be from a command with its own seed. Files that were
    written as a folder of skies must have one seed too, since any others were left there by an earlier run.
    """
    skies_by_folder: dict[Path, list[_SimulatedSky]] = {}
    by_map = [list(map(_simulated_sky, files)) for files in columns]
    for column in by_map:
        skies = list(filter(None, column))
        _require_alike(skies, in_seed=False)
        for sky in skies:
            if sky.path.name.removesuffix(".gz") == sky_file_name(sky.index):
                skies_by_folder.setdefault(_run_folder(sky.path.absolute()), []).append(sky)
    for skies in skies_by_folder.values():
        _require_alike(skies, in_seed=True)
    for maps in zip(*by_map, strict=False):
        _require_one_sky(list(filter(None, maps)))
