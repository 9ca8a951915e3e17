"""A class or a function that an experiment or a likelihood names. No stored file is ever asked for one."""

import importlib
import importlib.util
from pathlib import Path
from typing import Any

from ..errors import InputError
from .sources import path_of


def imported(key: str, text: str, folder: Path) -> Any:
    """What "package.module.name" or "file.py:name" names. `key` is "class" or "function"."""
    place, _, name = text.rpartition(":" if ":" in text else ".")
    try:
        if not place.endswith(".py"):
            return getattr(importlib.import_module(place), name)
        spec = importlib.util.spec_from_file_location(Path(place).stem, path_of(place, folder))
        assert spec is not None and spec.loader is not None
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return getattr(module, name)
    except (ImportError, OSError, AttributeError, ValueError, SyntaxError) as error:
        word = key.title() if key == "class" else key
        raise InputError(
            f"{key} is '{text}', which cannot be loaded: {error}. Write 'package.module.{word}' or 'file.py:{word}'."
        ) from None
