"""Simulated skies as FITS files."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import outputs
from ..io.fits_file import open_fits
from ..io.maps.image_file import write_image
from ..io.maps.map_file import simulation_cards
from ..io.maps.simulated_runs import require_one_run, run_cards, sky_file_name
from ..io.units import IN_UK
from ..model.field import ObservedMap
from ..parallel.ranks import Ranks
from ..remarks import warn
from ..sphere.frames import LETTERS
from ..sphere.pixels.car import Car
from .journal import JOURNAL, Task, run_tasks
from .skies import Simulator, require_count


def _pixel_checksum(values: Array) -> str:
    return f"{zlib.crc32(np.ascontiguousarray(values, '>f8').data):08x}"


def _is_unchanged_simulation(path: Path) -> bool:
    """A map that someone made from a simulation keeps its header, but not its values. Early files have no checksum."""
    cards = simulation_cards(path)
    if "PIXELCRC" not in cards:
        return bool(cards)
    with open_fits(path) as units:
        data = units[-1].data
        values = data if units[-1].is_image else np.array([data[name].ravel() for name in data.names])
        return bool(_pixel_checksum(values) == cards["PIXELCRC"])


SKY = outputs.FileKind("a simulation", _is_unchanged_simulation)


def _write(path: Path, values: Array, one: ObservedMap, frame: str, unit: str, cards: list[tuple[str, Any]]) -> None:
    import healpy

    cards, names = [*cards, ("POLCCONV", "COSMO")], [one.tracer.kind.upper()]
    cards.append(("AVERAGED", one.fine_nside is not None))  # whether its pixels are averages of finer ones
    if one.tracer.is_cmb:
        values, unit = values / IN_UK[unit], f"{unit}_CMB"
        names = [f"{letter}_STOKES" for letter in one.stokes.name.replace("T", "I")]
    else:
        unit, names = "", names if len(one.stokes) == 1 else ["GAMMA1", "GAMMA2"]
    cards.append(("PIXELCRC", _pixel_checksum(values)))
    with outputs.writing(path, SKY) as partial:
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


def _warn_of_earlier_run(folders: Sequence[Path]) -> None:
    """A run replaces only as many skies as it makes."""
    try:
        require_one_run([sorted(folder.glob("sky_*.fits")) for folder in folders])
    except InputError as error:
        warn(str(error))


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
    require_count(count)
    single = output.suffix.lower() == ".fits"
    if single and count > 1:
        raise InputError(f"{output} can hold one sky, and the count is {count}. Give a folder.")
    if len(units) == 1:
        places = [output]
    else:
        places = [output.with_stem(f"{output.stem}_{i}") if single else output / f"map{i}" for i in range(len(units))]

    options = {**fingerprints, **simulator.settings}

    def paths_of(index: int) -> list[Path]:
        return places if single else [place / sky_file_name(index) for place in places]

    def work(index: int) -> Array:
        sky = simulator(index)
        maps = sky if isinstance(sky, list) else [sky]
        for path, unit, observed, values in zip(paths_of(index), units, simulator.analysis.maps, maps, strict=True):
            change = observed.grid.frame_change
            _write(path, values, observed, change.source if change else frame, unit, run_cards(options, index))
        return np.zeros(0)

    journal = None if single else output / "skies.resume"
    files = {path: SKY for index in range(count) for path in paths_of(index)}
    if journal is not None:
        files[journal] = JOURNAL
    ranks.once(lambda: outputs.check_outputs(files))
    tasks = [Task(f"sky {k}") for k in range(count)]
    run_tasks(work, tasks, width=0, label="Skies", ranks=ranks, journal=journal, inputs=options)
    if journal is not None:
        ranks.once(lambda: outputs.remove(journal, JOURNAL))
        ranks.once(lambda: _warn_of_earlier_run(places))
    return places
