"""Text files as editors and spreadsheets save them, and YAML read from them."""

import codecs
import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from ..errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

LARGEST_TEXT = 2**26
_LARGEST_YAML = 2**20


def existing_file(path: PathLike, largest: int) -> Path:
    """The path, once it is known to name a readable file of at most `largest` bytes."""
    file = Path(path).expanduser()
    if not os.path.isfile(file):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        raise InputError(f"{file} is not a file. Check the path: in an experiment file, it is relative to that file.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read: permission denied. Change its permissions.")
    if (size := file.stat().st_size) > largest:
        raise InputError(
            f"{file} holds {size / 2**20:.0f} MiB, and the limit for such a file is {largest / 2**20:.0f} MiB. "
            "Check that it is the right file."
        )
    return file


def read_text(path: PathLike, largest: int = LARGEST_TEXT) -> str:
    """The text of a file in UTF-8 or UTF-16, or else in the Western Windows code page, with plain line ends."""
    data = existing_file(path, largest).read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", "replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path, and unpack the file if it is compressed.")
    return re.sub("\r\n?", "\n", text).replace("\u00a0", " ").replace("\ufeff", "").rstrip("\x1a")


class _Loader(yaml.SafeLoader):
    """YAML in which 1e-4 is a number, 010 is ten, 00 is the name of a spectrum, and a key cannot come twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' comes twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        return int(node.value) if re.fullmatch(r"(?!00$)[-+]?\d+(_\d+)*", node.value) else str(node.value)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def read_yaml(path: PathLike) -> dict[str, Any]:
    """The mapping that a YAML file holds."""
    try:
        content = yaml.load(read_text(path, _LARGEST_YAML), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or error
        line = "" if mark is None else f", line {mark.line + 1}"
        raise InputError(f"{path}{line}: not valid YAML: {problem}. Indent with spaces, and close brackets.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings. Give lines of 'key: value', such as 'lmax: 256'.")
    return content
