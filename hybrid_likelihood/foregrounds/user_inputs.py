"""Loading the files and classes that a foreground component's settings name.

Only the settings that the user gave in this run pass through here. The rest of this package builds components from
arrays and objects alone, so a stored model can make it neither open a file nor import code.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.sources import path_of
from ..io.tables.bandpass import frequency_curve
from ..io.tables.table import read_table
from ..io.user_code import imported
from .custom import LoadedClass
from .settings import Options, spectral_shape
from .tables import foreground_table

_CLASS_MEMBERS = ("parameters", "sed", "dl")


def _load_class(setting: Any, folder: Path) -> LoadedClass:
    """An instance of a user's class, from the class's name, the class itself or an instance."""
    target = imported("class", setting, folder) if isinstance(setting, str) else setting
    instance = target() if isinstance(target, type) else target
    class_name = type(instance).__name__
    missing = [name for name in _CLASS_MEMBERS if not hasattr(instance, name)]
    if missing:
        raise InputError(f"{class_name} has no '{missing[0]}'. Give it each of: {', '.join(_CLASS_MEMBERS)}.")
    return LoadedClass(instance, setting if isinstance(setting, str) else class_name)


def _read_spectral_shape(path: Path) -> Array:
    """The SED in a file. The column of frequencies is found by its name, and the header gives its unit."""
    table = read_table(path)
    if len(table.without_errors(table.columns_beside(None))) > 2:
        columns = table.listing(range(len(table.names)))
        raise InputError(f"sed: {table.name} has the columns {columns}. Keep the frequency and one temperature.")
    return spectral_shape(np.column_stack(frequency_curve(table)), table.name)


def with_inputs_loaded(options: Options, folder: Path, lmax: int) -> Options:
    """A component's settings with arrays in place of files' names, and an object in place of a class."""
    loaded_options = dict(options)
    for key, value in options.items():
        if key.lower() == "class":
            loaded_options[key] = _load_class(value, folder)
        elif isinstance(value, str | os.PathLike):
            path = path_of(value, folder) if isinstance(value, str) else Path(value)
            if key.lower() in ("table", "template"):
                loaded_options[key] = foreground_table(key.lower(), path, lmax)
            elif key.lower() == "sed":
                loaded_options[key] = _read_spectral_shape(path)
    return loaded_options
