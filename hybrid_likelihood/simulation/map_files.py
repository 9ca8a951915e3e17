"""Simulated skies as HEALPix FITS files."""

from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import store
from ..io.fits_file import open_fits
from ..io.units import IN_UK
from ..sphere.frames import LETTERS
from .journal import Task, run_tasks
from .parallel import Ranks
from .skies import Simulator

_ORIGIN = "hybrid-likelihood simulate"


def _require_replaceable(path: Path) -> None:
    if path.exists():
        with open_fits(path) as units:
            if units[-1].header.get("ORIGIN") != _ORIGIN:
                raise InputError(f"{path} exists and is not a simulation. Delete it, or choose another name.")


def _write(path: Path, values: Array, simulator: Simulator, index: int, unit: str) -> None:
    import healpy

    experiment = simulator.experiment
    cards = [("ORIGIN", _ORIGIN), ("SEED", str(simulator.seed)), ("SKY", index), ("POLCCONV", "COSMO")]
    with store.atomic(path) as partial:
        healpy.write_map(
            partial,
            values / IN_UK[unit],
            dtype=np.float64,
            coord=LETTERS[experiment.coordinates],
            column_names=[f"{letter}_STOKES" for letter in experiment.fields.replace("T", "I")],
            column_units=f"{unit}_CMB",
            extra_header=cards,
        )


def write_skies(simulator: Simulator, output: Path, count: int, ranks: Ranks) -> list[Path]:
    """Write skies into a folder, with one subfolder a map if there are several; or one sky as a .fits file.

    Each map has the unit of its entry in the experiment. Returns the folders or files.
    """
    entries = simulator.experiment.settings["maps"]
    entries = entries + [entry["low_resolution"] for entry in entries if "low_resolution" in entry]
    single = output.suffix.lower() == ".fits"
    if single and count > 1:
        raise InputError(f"{output} can hold one sky, and the count is {count}. Give a folder.")
    if len(entries) == 1:
        places = [output]
    else:
        places = [output.with_stem(f"{output.stem}_{i}") if single else output / f"map{i}" for i in range(len(entries))]

    def work(index: int) -> Array:
        sky = simulator(index)
        for place, entry, values in zip(places, entries, sky if isinstance(sky, list) else [sky], strict=True):
            path = place if single else place / f"sky_{index:05d}.fits"
            _require_replaceable(path)
            _write(path, values, simulator, index, entry.get("unit", "uK"))
        return np.zeros(0)

    journal = store.check_writable(output.with_name(f"{output.name}.resume") if single else output / "skies.resume")
    inputs = simulator.experiment.fingerprints | simulator.settings
    tasks = [Task(f"sky {k}") for k in range(count)]
    run_tasks(work, tasks, width=0, label="Skies", ranks=ranks, journal=None if single else journal, inputs=inputs)
    ranks.once(lambda: journal.unlink(missing_ok=True))
    return places
