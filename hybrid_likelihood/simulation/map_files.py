"""Simulated skies as FITS files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import store
from ..io.image_file import write_image
from ..io.map_file import SIMULATED, is_simulation
from ..io.units import IN_UK
from ..model.field import ObservedMap
from ..ranks import Ranks
from ..sphere.car import Car
from ..sphere.frames import LETTERS
from .journal import Task, run_tasks
from .skies import Simulator


def _require_replaceable(path: Path) -> None:
    if path.exists() and not is_simulation(path):
        raise InputError(f"{path} exists and is not a simulation. Delete it, or choose another name.")


def _write(path: Path, values: Array, one: ObservedMap, frame: str, unit: str, cards: list[tuple[str, Any]]) -> None:
    import healpy

    cards, names = [("ORIGIN", SIMULATED), *cards, ("POLCCONV", "COSMO")], [one.tracer.kind.upper()]
    if one.tracer.is_cmb:
        values, unit = values / IN_UK[unit], f"{unit}_CMB"
        names = [f"{letter}_STOKES" for letter in one.stokes.name.replace("T", "I")]
    else:
        unit, names = "", names if len(one.stokes) == 1 else ["GAMMA1", "GAMMA2"]
    with store.atomic(path) as partial:
        if isinstance(one.grid, Car):
            write_image(partial, values, one.grid.lattice, frame, dict(cards, BUNIT=unit))
            return
        healpy.write_map(
            partial,
            values,
            dtype=np.float64,
            coord=LETTERS[frame],
            column_names=names,
            column_units=unit,
            extra_header=cards,
        )


def map_units(entries: Sequence[Mapping[str, Any]]) -> list[str]:
    """The unit of each map of a sky, from the `maps` of an experiment's settings."""
    low = [entry["low_resolution"] for entry in entries if "low_resolution" in entry]
    return [entry["unit"] if entry.get("unit") in IN_UK else "uK" for entry in (*entries, *low)]


def write_skies(
    simulator: Simulator,
    output: Path,
    count: int,
    ranks: Ranks,
    *,
    units: Sequence[str],
    frame: str,
    fingerprints: Mapping[str, str],
) -> list[Path]:
    """Write skies into a folder, with one subfolder a map if there are several; or one sky as a .fits file.

    A run resumes only with the same `fingerprints`. Returns the folders or files.
    """
    single = output.suffix.lower() == ".fits"
    if single and count > 1:
        raise InputError(f"{output} can hold one sky, and the count is {count}. Give a folder.")
    if len(units) == 1:
        places = [output]
    else:
        places = [output.with_stem(f"{output.stem}_{i}") if single else output / f"map{i}" for i in range(len(units))]

    def work(index: int) -> Array:
        sky, cards = simulator(index), [("SEED", str(simulator.seed)), ("SKY", index)]
        maps = zip(places, units, simulator.analysis.maps, sky if isinstance(sky, list) else [sky], strict=True)
        for place, unit, one, values in maps:
            path = place if single else place / f"sky_{index:05d}.fits"
            _require_replaceable(path)
            _write(path, values, one, frame, unit, cards)
        return np.zeros(0)

    journal = store.check_writable(output.with_name(f"{output.name}.resume") if single else output / "skies.resume")
    inputs = {**fingerprints, **simulator.settings}
    tasks = [Task(f"sky {k}") for k in range(count)]
    run_tasks(work, tasks, width=0, label="Skies", ranks=ranks, journal=None if single else journal, inputs=inputs)
    ranks.once(lambda: journal.unlink(missing_ok=True))
    return places
