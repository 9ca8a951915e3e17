"""The guard through which every file is written or deleted.

A file is replaced only if it is of the kind that is being written, and is no input of the running command.
"""

import mmap
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import InputError
from .interrupts import signals_held

PathLike: TypeAlias = str | os.PathLike[str]

_HEAD_BYTES = 4096  # more than the first line of any text file that we write
_MOST_REFUSALS_SHOWN = 20


@dataclass(frozen=True)
class FileKind:
    """A kind of file that this package writes."""

    description: str  # completes "... exists and is not"
    recognises: Callable[[Path], bool]  # whether an existing file is one that we wrote, of this kind


@dataclass
class _Inputs:
    """What the running command reads."""

    files: set[tuple[int, int]] = field(default_factory=set)  # the device and inode, which links to a file share
    patterns: set[str] = field(default_factory=set)


_inputs: ContextVar[_Inputs | None] = ContextVar("inputs", default=None)


def starts_with(pattern: str) -> Callable[[Path], bool]:
    """A test of whether the start of a file matches a regular expression."""

    def matches(path: Path) -> bool:
        with path.open("rb") as file:
            return re.match(pattern.encode(), file.read(_HEAD_BYTES)) is not None

    return matches


def contains(pattern: str) -> Callable[[Path], bool]:
    """A test of whether any part of a file matches a regular expression."""

    def matches(path: Path) -> bool:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
            return re.search(pattern.encode(), contents) is not None

    return matches


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Until the block ends, nothing that is given to `protect` or `protect_pattern` can be written or deleted."""
    token = _inputs.set(_inputs.get() or _Inputs())
    try:
        yield
    finally:
        _inputs.reset(token)


def _identity(path: PathLike) -> tuple[int, int] | None:
    """The device and inode of a file, or None if there is no such file."""
    try:
        status = Path(path).expanduser().stat()
    except (OSError, ValueError, RuntimeError):
        return None
    return status.st_dev, status.st_ino


def protect(paths: Iterable[PathLike]) -> None:
    """Count some files among the inputs. A path that names no file is passed over."""
    inputs = _inputs.get()
    if inputs is None:
        return
    for path in paths:
        identity = _identity(path)
        if identity is not None:
            inputs.files.add(identity)


def protect_pattern(pattern: Path) -> None:
    """Count among the inputs any file that a pattern would match, so that no output can join them."""
    inputs = _inputs.get()
    if inputs is not None:
        inputs.patterns.add(os.path.realpath(pattern))


def protect_named(settings: Any, folder: Path) -> None:
    """Count among the inputs every file that a text in some nested settings names, relative to a folder."""
    if isinstance(settings, str):
        protect([settings if settings.startswith("~") else folder / settings])
    elif isinstance(settings, Mapping):
        protect_named(list(settings.values()), folder)
    elif isinstance(settings, list):
        for item in settings:
            protect_named(item, folder)


def _is_input(target: Path) -> bool:
    inputs = _inputs.get()
    if inputs is None:
        return False
    return _identity(target) in inputs.files or any(target.match(pattern) for pattern in inputs.patterns)


def is_of_kind(path: Path, kind: FileKind) -> bool:
    """Whether the path names a file of this kind. A file that cannot be read is of no kind."""
    try:
        return path.is_file() and kind.recognises(path)
    except (OSError, ValueError):
        return False


def _refusal(target: Path, kind: FileKind) -> str | None:
    """Why a file may not be written here, or None if it may."""
    if target.is_dir():
        return f"{target} is a folder. Give the name of a file to write."
    if _is_input(target):
        return f"The output {target} is also an input. Choose another name."
    if not target.exists() or is_of_kind(target, kind):
        return None
    if target.is_file() and target.stat().st_size == 0:
        return None
    return f"The output {target} exists and is not {kind.description}. Delete it, or choose another name."


def resolved(path: PathLike) -> Path:
    """The absolute path of the file that would be written, beyond any symbolic link."""
    try:
        return Path(path).expanduser().resolve()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another path.") from None


def _make_folder(target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: its folder is read-only. Choose another path.")


def _summary(refusals: list[str]) -> str:
    lines = refusals[:_MOST_REFUSALS_SHOWN]
    if len(refusals) > len(lines):
        lines.append(f"So it is with {len(refusals) - len(lines)} more.")
    return "\n".join(lines)


def check_outputs(outputs: Mapping[Path, FileKind]) -> None:
    """Refuse unless all these files may be written, and make their folders. Call it before any long work."""
    targets = {resolved(path): kind for path, kind in outputs.items()}
    try:
        verdicts = [_refusal(target, kind) for target, kind in targets.items()]
        refusals = [verdict for verdict in verdicts if verdict is not None]
        if refusals:
            raise InputError(_summary(refusals))
        for target in targets:
            _make_folder(target)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder, or a file in it, at {error.filename}: {error.strerror}. Choose another path."
        ) from None


def check_output(path: PathLike, kind: FileKind) -> Path:
    """Refuse unless this file may be written, make its folder, and return its absolute path."""
    check_outputs({Path(path): kind})
    return resolved(path)


@contextmanager
def reporting_faults(target: Path) -> Iterator[None]:
    """Turn a fault of the disk into a message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(
            f"Cannot write {target}: {cause}. Any earlier file is whole. Free some space or choose another path."
        ) from None


@contextmanager
def writing(path: PathLike, kind: FileKind) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of `path` only once it is whole and on disk."""
    with signals_held() as deliver_signals:
        target = check_output(path, kind)
        partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
        with reporting_faults(target):
            try:
                yield partial
                with partial.open("rb") as written:
                    os.fsync(written.fileno())
                deliver_signals()
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)


def write_text(path: PathLike, kind: FileKind, text: str) -> None:
    """Write a text file in UTF-8."""
    with writing(path, kind) as partial:
        partial.write_text(text, encoding="utf-8")


def remove(path: Path, kind: FileKind) -> None:
    """Delete a file if it is of this kind and is no input. Any other is left as it is."""
    if is_of_kind(path, kind) and not _is_input(resolved(path)):
        path.unlink(missing_ok=True)
