"""Versioned HDF5 files that hold a tree of arrays, written atomically."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..version import __version__

FORMAT_VERSION = 2
_FORMAT = "hybrid-likelihood"
_MAPPED_BYTES = 2**22  # larger arrays are read from disk only when they are used
_PACKED_BYTES, _REPEATED = (
    2**16,
    0.9,
)  # a larger array is compressed if this share of its values repeat their neighbours

PathLike: TypeAlias = str | os.PathLike[str]
Tree: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Json:
    """Marks a mapping that is stored as one JSON attribute, and not as a group."""

    value: Mapping[str, Any]


def listed(items: Sequence[Any]) -> Tree:
    """A list as a group. Its `values()` give the list back."""
    return {str(k): item for k, item in enumerate(items)}


def named(arrays: Mapping[str, Any]) -> Tree:
    """Arrays under a user's names, which may not suit an HDF5 group."""
    return listed([{"name": name, "values": values} for name, values in arrays.items()])


def by_name(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `named`."""
    return {entry["name"]: entry["values"] for entry in tree.values()}


def check_writable(path: PathLike) -> Path:
    """The path, with its folder made. Call it before a long job, so that a bad path fails at once."""
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise InputError(f"{target} is a folder. Give the name of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder, or a file in it, for {target}: {error.strerror}. Choose another path."
        ) from None
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: its folder is read-only. Choose another path.")
    return target.resolve()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only once it is whole and on disk."""
    target = check_writable(path)
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(
            f"Cannot write {target}: {cause}. Any earlier file is unchanged. Free some space or choose another path."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def _compression(values: Array) -> dict[str, Any]:
    """For masks, and for matrices that are mostly zeros. Other arrays would gain little, and could not be mapped."""
    if values.nbytes <= _PACKED_BYTES:
        return {}
    places = np.linspace(0, values.size - 2, 1009).astype(int)
    is_plain = np.mean(values.flat[places] == values.flat[places + 1]) > _REPEATED
    return {"compression": "gzip", "compression_opts": 1} if is_plain else {}


def _write_tree(group: h5py.Group, tree: Mapping[str, Any], written: dict[int, tuple[Any, h5py.Dataset]]) -> None:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            _write_tree(group.create_group(key, track_order=True), value, written)
        elif not isinstance(value, np.ndarray):
            group.attrs[key] = json.dumps(value.value if isinstance(value, Json) else value)
        elif id(value) in written:
            group[key] = written[id(value)][1]
        else:
            written[id(value)] = value, group.create_dataset(key, data=value, **_compression(value))


def write(path: PathLike, kind: str, tree: Mapping[str, Any]) -> None:
    """Store mappings as groups, arrays as datasets (each only once) and other values as JSON attributes."""
    # Through a Python file, a full disk is an ordinary OSError. HDF5's own driver can crash on one, and so
    # can its cache of compressed chunks.
    with (
        atomic(path) as partial,
        partial.open("w+b") as raw,
        h5py.File(raw, "w", track_order=True, rdcc_nbytes=0) as file,
    ):
        header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "kind": kind, "package_version": __version__}
        _write_tree(file, {**tree, **header}, {})


def _read_tree(group: h5py.Group, path: Path, seen: dict[Any, Any]) -> Tree:
    tree = {key: json.loads(value) for key, value in group.attrs.items()}
    for key, item in group.items():
        if isinstance(item, h5py.Group):
            tree[key] = _read_tree(item, path, seen)
            continue
        if item.id not in seen:
            offset = item.id.get_offset() if item.nbytes > _MAPPED_BYTES else None
            if offset is None or offset % item.dtype.alignment:
                seen[item.id] = item[...]
            else:
                seen[item.id] = np.asarray(np.memmap(path, item.dtype, "r", offset, item.shape))
        tree[key] = seen[item.id]
    return tree


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """The file, once its header shows that this version can read it."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path; the current folder is {Path.cwd()}.")
    foreign = f"{path} was not written by hybrid-likelihood. Give a file made by its 'precompute' or 'estimate'."
    try:
        if not h5py.is_hdf5(path):
            raise InputError(foreign)
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != json.dumps(_FORMAT):
                raise InputError(foreign)
            version = json.loads(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and hybrid-likelihood {__version__} reads up to "
                    f"{FORMAT_VERSION}. Upgrade the package."
                )
            yield file
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied. Change its permissions.") from None
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again, or make it anew.") from None


def header_of(path: PathLike) -> dict[str, Any]:
    """A stored file's kind, format_version and package_version."""
    with _opened(Path(path).expanduser()) as file:
        return {key: json.loads(file.attrs[key]) for key in ("kind", "format_version", "package_version")}


def kind_of(path: PathLike) -> str:
    """What a stored file holds, such as "estimate" or "operators"."""
    return str(header_of(path)["kind"])


@contextmanager
def read(path: PathLike, kind: str) -> Iterator[Tree]:
    """The stored tree. A key that the caller finds missing is reported as damage to the file."""
    source = Path(path).expanduser()
    with _opened(source) as file:
        found = json.loads(file.attrs["kind"])
        if found != kind:
            raise InputError(f"{source} is a file of the kind '{found}'. Give one of the kind '{kind}' here.")
        yield _read_tree(file, source, {})
