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
from .custom import UserClass
from .settings import Options, spectral_shape
from .tables import foreground_table


def _user_class(setting: Any, folder: Path) -> UserClass:
    """From a class, its name or an instance."""
    named = imported("class", setting, folder) if isinstance(setting, str) else setting
    instance = named() if isinstance(named, type) else named
    needed = ("parameters", "sed", "dl")
    lacking = [name for name in needed if not hasattr(instance, name)]
    if lacking:
        raise InputError(f"{type(instance).__name__} has no '{lacking[0]}'. Give it each of: {', '.join(needed)}.")
    return UserClass(instance, setting if isinstance(setting, str) else type(instance).__name__)


def _read_spectral_shape(path: Path) -> Array:
    """The frequency is found by its name, and is in the unit that the header gives."""
    table = read_table(path)
    if len(table.without_errors(table.columns_beside(None))) > 2:
        columns = table.listing(range(len(table.names)))
        raise InputError(f"sed: {table.name} has the columns {columns}. Keep the frequency and one temperature.")
    return spectral_shape(np.column_stack(frequency_curve(table)), table.name)


def with_inputs_loaded(options: Options, folder: Path, lmax: int) -> Options:
    """A component's settings with arrays in place of files' names, and an object in place of a class."""
    loaded = dict(options)
    for key, value in options.items():
        if key.lower() == "class":
            loaded[key] = _user_class(value, folder)
        elif isinstance(value, str | os.PathLike):
            path = path_of(value, folder) if isinstance(value, str) else Path(value)
            if key.lower() in ("table", "template"):
                loaded[key] = foreground_table(key.lower(), path, lmax)
            elif key.lower() == "sed":
                loaded[key] = _read_spectral_shape(path)
    return loaded
