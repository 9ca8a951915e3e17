"""Writing and reading stored files. Each holds one tree, and a header that says what the tree is."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import h5py

from ..errors import InputError
from ..io import outputs
from ..io.interrupts import signals_held
from ..version import __version__
from .groups import read_tree, write_tree
from .heap_check import HeapCheckedFile
from .migrations import FORMAT_VERSION, in_present_format
from .seal import is_intact, sealed_header, write_seal
from .tree import Json, Tree, by_name, listed, named

__all__ = [
    "FORMAT_VERSION",
    "Json",
    "PathLike",
    "Tree",
    "by_name",
    "file_kind",
    "header_of",
    "kind_of",
    "listed",
    "named",
    "read",
    "write",
]

PathLike: TypeAlias = str | os.PathLike[str]

_FORMAT = "hybrid-likelihood"
_FIRST_SEALED_VERSION = 3
_HEADER_KEYS = ("kind", "format_version", "package_version")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# What h5py raises for a damaged structure, and what a reader raises for a tree with a missing or misshapen part.
_SIGNS_OF_DAMAGE = (OSError, LookupError, RuntimeError, ValueError, TypeError, AttributeError, ArithmeticError)


def write(path: PathLike, kind: str, tree: Mapping[str, Any]) -> None:
    """Store a tree. The file appears only once it is whole, and replaces only a file of the same kind."""
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "kind": kind, "package_version": __version__}
    with (
        signals_held() as deliver_signals,
        outputs.writing(path, file_kind(kind)) as partial_path,
        partial_path.open("w+b") as file,
    ):
        write_tree(file, {**tree, **header}, deliver_signals)
        write_seal(file, header, deliver_signals)


@contextmanager
def read(path: PathLike, kind: str) -> Iterator[Tree]:
    """Give the stored tree in the present format, whichever format the file has.

    Build the object within the `with` block: a part that is missing or misshapen there is reported as damage to
    the file.
    """
    path = Path(path).expanduser()
    with _reporting_damage(path):
        with signals_held() as deliver_signals, _open(path) as file:
            header = _read_header(file, path)
            if header["kind"] != kind:
                raise InputError(
                    f"{path} is a file of the kind {header['kind']!r}. Give one of the kind '{kind}' here."
                )
            has_checksum = header["format_version"] >= _FIRST_SEALED_VERSION or sealed_header(file) is not None
            if has_checksum and not is_intact(file, deliver_signals):
                raise ValueError("its checksum does not match, so it has changed since it was written")
            tree = read_tree(file)
        yield in_present_format(tree, kind, header["format_version"])


def header_of(path: PathLike) -> dict[str, Any]:
    """A stored file's kind, format_version and package_version. The rest of the file is not read."""
    path = Path(path).expanduser()
    with signals_held(), _reporting_damage(path), _open(path) as file:
        return _read_header(file, path)


def kind_of(path: PathLike) -> str:
    """What a stored file holds: "estimate", "operators" or "band_powers"."""
    return str(header_of(path)["kind"])


def file_kind(kind: str) -> outputs.FileKind:
    """How to recognise a stored file of this kind, so that an output replaces no other file."""
    return outputs.FileKind(f"a file of the kind '{kind}'", lambda path: kind_of(path) == kind)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied. Change its permissions.") from None
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again, or make it anew.") from None


def _open(path: Path) -> BinaryIO:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path; the current folder is {Path.cwd()}.")
    return HeapCheckedFile(path.open("rb", buffering=0))


def _read_header(file: BinaryIO, path: Path) -> dict[str, Any]:
    """The file's header. A file that is not ours, or is of a later format, is refused."""
    header = sealed_header(file) or _unsealed_header(file)
    if header is None:
        raise InputError(
            f"{path} was not written by hybrid-likelihood, or its start is damaged. Give a file made by its "
            "'precompute' or 'estimate'."
        )
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {header['format_version']}, and hybrid-likelihood {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade the package."
        )
    return {key: header[key] for key in _HEADER_KEYS}


def _unsealed_header(file: BinaryIO) -> dict[str, Any] | None:
    """The header of a file with no seal, from HDF5's root attributes. It is None for a file that is not ours."""
    file.seek(0)
    if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        return None
    with h5py.File(file, "r") as root:
        if str(root.attrs.get("format")) != json.dumps(_FORMAT):
            return None
        return {key: json.loads(root.attrs[key]) for key in _HEADER_KEYS}
