"""Simulated maps as FITS files."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..config.experiment import Experiment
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
from .journal import JOURNAL, Task
from .simulator import Simulator, require_count
from .tasks import run_tasks


def _pixel_checksum(values: Array) -> str:
    return f"{zlib.crc32(np.ascontiguousarray(values, '>f8').data):08x}"


def _is_unchanged_simulation(path: Path) -> bool:
    """Whether a file is as `simulate` wrote it. A map that someone made from one keeps its header, but not its values.

    The files of earlier releases have no checksum, and are known by their header alone.
    """
    cards = simulation_cards(path)
    if "PIXELCRC" not in cards:
        return bool(cards)
    with open_fits(path) as hdus:
        data = hdus[-1].data
        values = data if hdus[-1].is_image else np.array([data[name].ravel() for name in data.names])
        return bool(_pixel_checksum(values) == cards["PIXELCRC"])


SIMULATED_MAP = outputs.FileKind("a simulation", _is_unchanged_simulation)


def _column_names(observed: ObservedMap) -> list[str]:
    if observed.tracer.is_cmb:
        return [f"{letter}_STOKES" for letter in observed.stokes.name.replace("T", "I")]
    return ["GAMMA1", "GAMMA2"] if observed.tracer.kind == "shear" else [observed.tracer.kind.upper()]


def _write_map(
    path: Path, values: Array, observed: ObservedMap, frame: str, cmb_unit: str, cards: Sequence[tuple[str, Any]]
) -> None:
    """Write one map as a HEALPix table or a CAR image. A map of the CMB is converted from uK to `cmb_unit`."""
    import healpy

    unit = ""
    if observed.tracer.is_cmb:
        values = values / IN_UK[cmb_unit]
        unit = f"{cmb_unit}_CMB"
    header = [
        *cards,
        ("POLCCONV", "COSMO"),
        ("AVERAGED", observed.fine_nside is not None),  # whether its pixels are averages of finer ones
        ("PIXELCRC", _pixel_checksum(values)),
    ]
    with outputs.writing(path, SIMULATED_MAP) as temporary_path:
        if isinstance(observed.grid, Car):
            write_image(temporary_path, values, observed.grid.lattice, frame, dict(header, BUNIT=unit))
        else:
            healpy.write_map(
                temporary_path,
                values,
                dtype=np.float64,
                coord=LETTERS[frame],
                column_names=_column_names(observed),
                column_units=unit,
                extra_header=header,
            )


def _cmb_units(map_settings: Sequence[Mapping[str, Any]]) -> list[str]:
    """The unit to write each map in, with any low-resolution maps last: its own if that is K, mK or uK, or else uK."""
    low_resolution = [entry["low_resolution"] for entry in map_settings if "low_resolution" in entry]
    units = [entry.get("unit", "uK") for entry in (*map_settings, *low_resolution)]
    return [unit if unit in IN_UK else "uK" for unit in units]


def _warn_of_earlier_run(folders: Sequence[Path]) -> None:
    """Warn if the folders now mix two runs, since a run replaces only as many simulations as it makes."""
    try:
        require_one_run([sorted(folder.glob("sky_*.fits")) for folder in folders])
    except InputError as error:
        warn(str(error))


def _frame_of(observed: ObservedMap, experiment: Experiment) -> str:
    """The coordinates of a map's own pixels."""
    frame_change = observed.grid.frame_change
    return experiment.coordinates if frame_change is None else frame_change.source


def _destinations(output: Path, n_maps: int, is_file: bool) -> list[Path]:
    """The file, or the folder, of each of the experiment's maps."""
    if n_maps == 1:
        return [output]
    if is_file:
        return [output.with_stem(f"{output.stem}_{number}") for number in range(n_maps)]
    return [output / f"map{number}" for number in range(n_maps)]


def write_simulations(
    experiment: Experiment, simulator: Simulator, output: Path, count: int, ranks: Ranks
) -> list[Path]:
    """Write the first `count` simulations of an experiment's simulator, and return the files or folders.

    An `output` that ends in .fits takes one simulation, with a numbered file for each map if there are several. Any
    other is a folder, with a subfolder for each map if there are several. A run into a folder can resume.
    """
    require_count(count)
    is_file = output.suffix.lower() == ".fits"
    if is_file and count > 1:
        raise InputError(f"{output} can hold one sky, and the count is {count}. Give a folder.")
    map_models = simulator.analysis.maps
    destinations = _destinations(output, len(map_models), is_file)
    units = _cmb_units(experiment.settings["maps"])
    inputs = {**experiment.fingerprints, **simulator.settings}

    def paths_of(index: int) -> list[Path]:
        return destinations if is_file else [folder / sky_file_name(index) for folder in destinations]

    def write_simulation(index: int) -> Array:
        simulation = simulator(index)
        maps = simulation if isinstance(simulation, list) else [simulation]
        for path, values, observed, unit in zip(paths_of(index), maps, map_models, units, strict=True):
            _write_map(path, values, observed, _frame_of(observed, experiment), unit, run_cards(inputs, index))
        return np.zeros(0)

    journal = None if is_file else output / "skies.resume"
    files = {path: SIMULATED_MAP for index in range(count) for path in paths_of(index)}
    if journal is not None:
        files[journal] = JOURNAL
    ranks.once(lambda: outputs.check_outputs(files))

    tasks = [Task(f"sky {index}") for index in range(count)]
    run_tasks(write_simulation, tasks, width=0, label="Skies", ranks=ranks, journal=journal, inputs=inputs)
    if journal is not None:
        ranks.once(lambda: outputs.remove(journal, JOURNAL))
        ranks.once(lambda: _warn_of_earlier_run(destinations))
    return destinations
