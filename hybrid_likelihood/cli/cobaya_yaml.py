"""Reading a Cobaya input as plain YAML. Cobaya's own reader would run the Python that a tag names."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..io.text import LARGEST_YAML, SettingsLoader, read_text

# Far more than any real input has, and few enough to read in a second or two.
_MAX_FILES = 50
_MAX_VALUES = 10**5


@dataclass(frozen=True)
class _Tagged:
    """A placeholder for a value that has a YAML tag. The tag is not run."""

    tag: str


@dataclass(frozen=True)
class _Defaults:
    """Cobaya's `!defaults`, which stands for the merged contents of some other files."""

    names: tuple[str, ...]


class _CobayaLoader(SettingsLoader):
    """The package's safe YAML loader, which here gives a placeholder for a tag instead of refusing it."""

    def construct_defaults(self, node: yaml.Node) -> _Defaults:
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in items):
            raise InputError(f"line {node.start_mark.line + 1}: !defaults names no files. Give a name or a list.")
        return _Defaults(tuple(item.value for item in items))

    def construct_tuple(self, node: yaml.SequenceNode) -> list[Any]:
        """Read what PyYAML writes for a tuple, such as a prior's limits, as a list."""
        return self.construct_sequence(node, deep=True)

    def construct_tagged(self, node: yaml.Node) -> _Tagged:
        return _Tagged(node.tag.replace("tag:yaml.org,2002:", "!!"))


_CobayaLoader.add_constructor("!defaults", _CobayaLoader.construct_defaults)
_CobayaLoader.add_constructor("tag:yaml.org,2002:python/tuple", _CobayaLoader.construct_tuple)
_CobayaLoader.add_constructor(None, _CobayaLoader.construct_tagged)  # type: ignore[arg-type]


def _merge(first: Any, second: Any) -> Any:
    """Merge defaults as Cobaya does: the second wins unless it is empty, and mappings are merged key by key."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return {**first, **{key: _merge(first.get(key), value) for key, value in second.items()}}
    return first if second is None else second


def _defaults_file(name: str, folder: Path) -> Path:
    """The file that `!defaults` names, with or without its suffix."""
    candidates = [folder / f"{name}{suffix}" for suffix in ("", ".yaml", ".yml")]
    return next(filter(os.path.isfile, candidates), candidates[0])


def _expand_variable(text: str, path: Path) -> str:
    """Replace a leading ${NAME} by that environment variable, or ${YAML_ROOT} by the file's stem, as Cobaya does."""
    name, brace, rest = text.removeprefix("${").partition("}")
    if not text.startswith("${") or not brace:
        return text
    default = path.stem if name == "YAML_ROOT" else ""
    return (os.environ.get(name) or default) + rest


class _Reader:
    """Reads an input with the files that it includes, and counts them and their values."""

    def __init__(self) -> None:
        self._file_count = 0
        self._value_count = 0

    def read(self, path: Path) -> Any:
        self._file_count += 1
        if self._file_count > _MAX_FILES:
            raise InputError(f"its !defaults lead to over {_MAX_FILES} files. Check that none includes itself.")
        if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
            raise InputError(f"{path} is not a file, so it cannot be read as a Cobaya input. Check the path.")
        text = read_text(path, LARGEST_YAML)
        try:
            return self._expand(yaml.load(text, _CobayaLoader), path)
        except InputError:
            raise
        except (yaml.YAMLError, RecursionError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path.name} cannot be read as a Cobaya input: {error}. Check its YAML.") from None

    def _expand(self, value: Any, path: Path) -> Any:
        """A value of the file `path`, with its `!defaults` and its variables filled in."""
        self._value_count += 1
        if self._value_count > _MAX_VALUES:
            raise InputError(f"its aliases and !defaults expand to over {_MAX_VALUES} values. Use fewer of them.")
        if isinstance(value, _Defaults):
            merged: Any = {}
            for name in value.names:
                merged = _merge(merged, self.read(_defaults_file(name, path.parent)))
            return merged
        if isinstance(value, Mapping):
            return {key: self._expand(item, path) for key, item in value.items()}
        if isinstance(value, list):
            return [self._expand(item, path) for item in value]
        return _expand_variable(value, path) if isinstance(value, str) else value


def read_cobaya_input(path: Path) -> Mapping[str, Any]:
    """The input with its `!defaults` filled in. Pass any part that is to be used through `require_plain`."""
    content = _Reader().read(path.expanduser())
    if not isinstance(content, Mapping):
        raise InputError("it holds no settings. Give the input of a Cobaya run.")
    return content


def _tags(value: Any) -> Iterator[str]:
    """Every tag within a value, in its keys too."""
    if isinstance(value, _Tagged):
        yield value.tag
    elif isinstance(value, Mapping):
        yield from _tags([*value, *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _tags(item)


def require_plain(key: str, value: Any) -> None:
    """Refuse a setting that has a tag anywhere in it."""
    tag = next(_tags(value), None)
    if tag is not None:
        raise InputError(f"{key} has the tag {tag!r:.80}, and no tag is run here. Write its value as plain YAML.")
