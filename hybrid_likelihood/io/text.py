"""Text files as editors and spreadsheets save them, gzipped or not, and YAML read from them."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import charset_normalizer
import yaml

from ..errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

LARGEST_TEXT = 2**26  # bytes
LARGEST_YAML = 2**20  # bytes
_LONGEST_LINE = 2**20  # characters
_BLOCK = 2**21  # characters that are read at a time
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# Measured numbers shrink by less than 20 times, and a repeated line by 300 to 1000.
_MOST_COMPRESSION = 200
_ALWAYS_UNPACKED = 2**22  # bytes, which take no time however well they were packed


def existing_file(path: PathLike, largest: int) -> Path:
    """The path, once it is known to name a readable file of at most `largest` bytes."""
    file = Path(path).expanduser()
    if not os.path.isfile(file):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        raise InputError(f"{file} is not a file. Check the path: in an experiment file, it is relative to that file.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read: permission denied. Change its permissions.")
    size = file.stat().st_size
    if size > largest:
        raise InputError(
            f"{file} holds {size / 2**20:.0f} MiB, and the limit for such a file is {largest / 2**20:.0f} MiB. "
            "Check that it is the right file."
        )
    return file


def damaged_file(path: Path, cause: Exception) -> InputError:
    """The error to raise when a library cannot read a file."""
    return InputError(f"{path} is truncated or damaged ({cause}). Copy it again.")


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


class _BoundedGzip(gzip.GzipFile):
    """A gzip stream that stops as soon as it unpacks to far more than a real table would."""

    def _check_growth(self, data: bytes) -> bytes:
        assert self.fileobj is not None
        packed_size = self.fileobj.tell()  # type: ignore[union-attr]
        if self.tell() > _ALWAYS_UNPACKED + _MOST_COMPRESSION * packed_size:
            raise InputError(
                f"{self.name} unpacks to over {_MOST_COMPRESSION} times its size. If it is the right file, unpack it."
            )
        return data

    def read(self, size: int | None = -1) -> bytes:
        return self._check_growth(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._check_growth(super().read1(size))


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    """A file's bytes as a stream. The checksum of a gzipped file is checked when the stream is read to its end."""
    try:
        with path.open("rb") as file:
            yield _BoundedGzip(fileobj=file) if is_gzipped(path) else file
    except (OSError, EOFError, zlib.error) as error:
        raise damaged_file(path, error) from None


def _encoding(path: Path) -> str:
    with _open_bytes(path) as stream:
        start = stream.read(_BLOCK)
    matches = charset_normalizer.from_bytes(start, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False)
    # The library ranks by how much a text looks like prose, so it can take a table's UTF-8 for the Windows code page.
    if b"\0" not in start and any("utf_8" in match.could_be_from_charset for match in matches):
        return "utf_8"
    match = matches.best()
    if match is None:
        raise InputError(f"{path} is not a text file. Check the path.")
    return match.encoding


def text_blocks(path: Path, largest: int) -> Generator[str, None, None]:
    """A file's text in runs of whole lines, with plain line ends and spaces. The limit is `largest` characters."""
    length = 0
    with _open_bytes(path) as stream, io.TextIOWrapper(stream, _encoding(path), errors="replace") as text:
        while True:
            block = text.read(_BLOCK)
            if not block:
                return
            rest_of_line = text.readline(_LONGEST_LINE)
            block += rest_of_line
            length += len(block)
            if "\0" in block:
                raise InputError(f"{path} is not a text file, or is damaged: it holds zero bytes. Check the path.")
            if len(rest_of_line) == _LONGEST_LINE:
                raise InputError(f"{path} has a line of over {_LONGEST_LINE} characters. Give one row on each line.")
            if length > largest:
                raise InputError(
                    f"{path} unpacks to over {largest / 2**20:.0f} MiB, which is the limit for such a file. "
                    "Check that it is the right file."
                )
            # Editors leave non-breaking spaces, byte-order marks and DOS's end-of-file character.
            yield block.replace("\u00a0", " ").replace("\ufeff", "").rstrip("\x1a")


def read_text(path: PathLike, largest: int = LARGEST_TEXT) -> str:
    """The text of a file in UTF-8, UTF-16 or the Western Windows code page."""
    return "".join(text_blocks(existing_file(path, largest), largest))


_INT = "tag:yaml.org,2002:int"
_FLOAT = "tag:yaml.org,2002:float"
_TEXT = "tag:yaml.org,2002:str"


class SettingsLoader(yaml.SafeLoader):
    """YAML in which 1e-4 is a number, 010 is ten, a date is text, and a key cannot come twice.

    Names keep their spelling: 00 for a spectrum, and 090 or 0.50 as a key or a `channel`. Aliases may not expand
    without limit.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._lengths: dict[yaml.Node, int] = {}  # in characters, with every alias written out

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        node = super().compose_node(parent, index)
        assert node is not None
        if node not in self._lengths:
            self._lengths[node] = self._written_length(node)
        if self._lengths[node] > 2 * LARGEST_YAML:
            raise InputError(f"line {node.start_mark.line + 1}: its aliases expand to over 2 MiB. Use fewer of them.")
        return node

    def _written_length(self, node: yaml.Node) -> int:
        if isinstance(node, yaml.ScalarNode):
            return 1 + len(node.value)
        if node.end_mark is None:
            raise InputError(f"line {node.start_mark.line + 1}: a value holds an alias of itself. Remove the alias.")
        if isinstance(node, yaml.SequenceNode):
            return 1 + sum(self._lengths[item] for item in node.value)
        return 1 + sum(self._lengths[key] + self._lengths[value] for key, value in node.value)

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        keys = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in keys:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' comes twice", problem_mark=key.start_mark)
            keys.add(key.value)
            self._keep_spelling(key)
            if key.value.lower() == "channel":
                self._keep_spelling(value)
        return node

    def _keep_spelling(self, node: yaml.Node) -> None:
        """Make text of a number that would print otherwise than it was written."""
        if node.tag in (_INT, _FLOAT):
            number = self.yaml_constructors[node.tag](self, node)
            if str(number) != node.value:
                node.tag = _TEXT

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        """A whole number in base ten. YAML's other forms, such as 0x1F and 1:30, stay text, as does the spectrum 00."""
        is_decimal = re.fullmatch(r"[-+]?\d+(_\d+)*", node.value) and node.value != "00"
        return int(node.value) if is_decimal else str(node.value)


SettingsLoader.add_implicit_resolver(_FLOAT, re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789."))
SettingsLoader.add_constructor(_INT, SettingsLoader.construct_decimal)
SettingsLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def read_yaml(path: PathLike) -> dict[str, Any]:
    """The mapping that a YAML file holds."""
    text = read_text(path, LARGEST_YAML)
    try:
        content = yaml.load(text, SettingsLoader)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    except (yaml.YAMLError, RecursionError, ValueError, LookupError, TypeError) as error:  # the last three from tags
        mark = getattr(error, "problem_mark", None)
        line = "" if mark is None else f", line {mark.line + 1}"
        problem = getattr(error, "problem", None) or error
        raise InputError(f"{path}{line}: not valid YAML: {problem}. Indent with spaces, and close brackets.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings. Give lines of 'key: value', such as 'lmax: 256'.")
    return content
