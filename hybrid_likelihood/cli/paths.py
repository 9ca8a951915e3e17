"""What a command reads and where it writes, made known to the guard of outputs before any long work."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..io import outputs

if TYPE_CHECKING:
    from ..config.experiment import Experiment


def protect_arguments(arguments: dict[str, Any]) -> None:
    """Protect every path on the command line but the output from being overwritten."""
    for name, value in arguments.items():
        if name != "output":
            values = value if isinstance(value, list) else [value]
            outputs.protect(path for path in values if isinstance(path, Path))


def _without_map_files(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, less the `file` of each map and of its low-resolution map."""
    maps = []
    for entry in settings["maps"]:
        low_resolution = entry.get("low_resolution", {}) | {"file": None}
        maps.append(entry | {"file": None, "low_resolution": low_resolution})
    return settings | {"maps": maps}


def read_experiment(path: Path, *, simulates_maps: bool = False) -> "Experiment":
    """The experiment, with every file that it names protected. Its own maps are not, if they are to be simulated."""
    from ..config.experiment import Experiment

    experiment = Experiment.from_yaml(path)
    settings = _without_map_files(experiment.settings) if simulates_maps else experiment.settings
    outputs.protect_named(settings, experiment.folder)
    return experiment


def stored_output(path: Path, kind: str) -> Path:
    """The path to write, once it is known that a stored file of this kind may go there."""
    from ..store import hdf5 as store

    return outputs.check_output(path, store.file_kind(kind))


def output_folder(path: Path) -> Path:
    """The folder to write in, which may be new."""
    target = outputs.resolved(path)
    with outputs.reporting_faults(target):
        if target.exists() and not target.is_dir():
            raise InputError(f"{path} is a file. Give a folder to write in.")
    return path.expanduser()
