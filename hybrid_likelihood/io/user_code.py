"""A class or a function that an experiment or a likelihood names. No stored file is ever asked for one."""

import importlib
import importlib.util
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from .sources import path_of


def _run_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def imported(key: str, text: str, folder: Path) -> Any:
    """The object that "package.module.name" or "file.py:name" names. A file's path is relative to `folder`.

    `key` is the setting that gave the text: "class" or "function".
    """
    separator = ":" if ":" in text else "."
    source, _, name = text.rpartition(separator)
    try:
        is_file = source.endswith(".py")
        module = _run_file(path_of(source, folder)) if is_file else importlib.import_module(source)
        return getattr(module, name)
    except (ImportError, OSError, AttributeError, ValueError, SyntaxError) as error:
        example = "Class" if key == "class" else key
        raise InputError(
            f"{key} is '{text}', which cannot be loaded: {error}. "
            f"Write 'package.module.{example}' or 'file.py:{example}'."
        ) from None
