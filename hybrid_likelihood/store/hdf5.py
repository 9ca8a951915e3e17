"""Versioned HDF5 files that hold a tree of arrays, with a checksum."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import outputs
from ..io.interrupts import signals_held
from ..version import __version__
from .heap_check import HeapCheckedFile
from .seal import SEAL_BYTES, is_intact, sealed_header, write_seal

FORMAT_VERSION = 3
_FIRST_SEALED_VERSION = 3
_FORMAT = "hybrid-likelihood"
_HEADER_KEYS = ("kind", "format_version", "package_version")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAPPED_BYTES = 2**22  # larger arrays are mapped from disk, so that processes share them
_MAPPED_ALIGNMENT = 16  # bytes, which suits every type of number
_PACKED_BYTES = 2**16  # only a larger array is compressed,
_REPEATED = 0.9  # and only if this share of its values repeat their neighbours
_MOST_COMPRESSION = 1032  # the largest ratio that gzip can reach
# HDF5 would look for a plugin, which is code, to undo any filter that is not built in.
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
# What h5py raises for a damaged structure, and what a reader raises for a tree with a missing or misshapen part.
_SIGNS_OF_DAMAGE = (OSError, LookupError, RuntimeError, ValueError, TypeError, AttributeError, ArithmeticError)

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


def _compression(values: Array) -> dict[str, Any]:
    """For masks, and for matrices that are mostly zeros. Other arrays would gain little, and could not be mapped."""
    if values.nbytes <= _PACKED_BYTES:
        return {}
    places = np.linspace(0, values.size - 2, 1009).astype(int)
    is_plain = np.mean(values.flat[places] == values.flat[places + 1]) > _REPEATED
    return {"compression": "gzip", "compression_opts": 1} if is_plain else {}


def file_kind(kind: str) -> outputs.FileKind:
    """Stored files that hold "estimate", "operators" or "band_powers", for the guard of outputs."""
    return outputs.FileKind(f"a file of the kind '{kind}'", lambda path: kind_of(path) == kind)


def _write_hdf5(raw: BinaryIO, tree: Mapping[str, Any], between_arrays: Callable[[], None]) -> None:
    written: dict[int, tuple[Array, h5py.Dataset]] = {}  # holding each array keeps its id from being used again

    def write_group(group: h5py.Group, members: Mapping[str, Any]) -> None:
        for key, value in members.items():
            if isinstance(value, Mapping):
                write_group(group.create_group(key, track_order=True), value)
            elif not isinstance(value, np.ndarray):
                group.attrs[key] = json.dumps(value.value if isinstance(value, Json) else value)
            elif id(value) in written:
                group[key] = written[id(value)][1]
            else:
                written[id(value)] = value, group.create_dataset(key, data=value, **_compression(value))
                between_arrays()

    # Through a Python file, a full disk is an ordinary OSError. HDF5's own driver can crash on one, and so
    # can its cache of compressed chunks.
    layout = dict(userblock_size=SEAL_BYTES, alignment_threshold=_MAPPED_BYTES, alignment_interval=_MAPPED_ALIGNMENT)
    with h5py.File(raw, "w", track_order=True, rdcc_nbytes=0, **layout) as file:
        write_group(file, tree)
    written.clear()  # h5py's finalisers must run while signals are held


def write(path: PathLike, kind: str, tree: Mapping[str, Any]) -> None:
    """Store mappings as groups, arrays as datasets (each only once) and other values as JSON attributes."""
    header = {"format": _FORMAT, "format_version": FORMAT_VERSION, "kind": kind, "package_version": __version__}
    with (
        signals_held() as deliver_signals,
        outputs.writing(path, file_kind(kind)) as partial,
        partial.open("w+b") as raw,
    ):
        _write_hdf5(raw, {**tree, **header}, deliver_signals)
        write_seal(raw, header, deliver_signals)


def _require_plain(dataset: h5py.Dataset, file_bytes: int) -> None:
    """Refuse an array that is not numbers held within the file itself."""
    creation = dataset.id.get_create_plist()
    filters = {creation.get_filter(k)[0] for k in range(creation.get_nfilters())}
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} is kept in another file")
    if dataset.dtype.kind not in "biufc" or not filters <= _BUILT_IN_FILTERS:
        raise ValueError(f"{dataset.name} is not a plain array of numbers")
    stored_bytes = min(dataset.id.get_storage_size(), file_bytes)
    if dataset.nbytes > stored_bytes * (_MOST_COMPRESSION if filters else 1):
        raise ValueError(f"{dataset.name} has fewer values than its shape needs")


def _read_array(dataset: h5py.Dataset, raw: BinaryIO) -> Array:
    _require_plain(dataset, os.fstat(raw.fileno()).st_size)
    offset = dataset.id.get_offset() if dataset.nbytes > _MAPPED_BYTES else None
    if offset is None or offset % dataset.dtype.alignment:
        return np.asarray(dataset[...])
    return np.asarray(np.memmap(raw, dataset.dtype, "r", offset, dataset.shape))


def _read_group(group: h5py.Group, raw: BinaryIO, seen: dict[Any, Any]) -> Tree:
    """`seen` holds the groups and arrays that have been read, by their HDF5 identity."""
    if group.id in seen:
        raise ValueError(f"the group {group.name} occurs twice")
    tree = {key: json.loads(value) for key, value in group.attrs.items()}
    seen[group.id] = tree
    for key in group:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise ValueError(f"{key!r} is a link to another place")
        member = group[key]
        if isinstance(member, h5py.Group):
            tree[key] = _read_group(member, raw, seen)
            continue
        if member.id not in seen:
            seen[member.id] = _read_array(member, raw)
        tree[key] = seen[member.id]
    return tree


def _read_hdf5(raw: BinaryIO) -> Tree:
    # Through a Python file, HDF5 takes no lock, and does not mind how else this process has the file open.
    with h5py.File(raw, "r") as file:
        return _read_group(file, raw, {})


def _unsealed_header(raw: BinaryIO) -> dict[str, Any] | None:
    """The header of a file of format 1 or 2, or None for a file that is not ours."""
    raw.seek(0)
    if raw.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        return None
    with h5py.File(raw, "r") as file:
        if str(file.attrs.get("format")) != json.dumps(_FORMAT):
            return None
        return {key: json.loads(file.attrs[key]) for key in _HEADER_KEYS}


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


def _header(raw: BinaryIO, path: Path) -> dict[str, Any]:
    """The file's header, once it shows that this version can read the file."""
    header = sealed_header(raw) or _unsealed_header(raw)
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


def header_of(path: PathLike) -> dict[str, Any]:
    """A stored file's kind, format_version and package_version. The rest of the file is not read."""
    source = Path(path).expanduser()
    with signals_held(), _reporting_damage(source), _open(source) as raw:
        return _header(raw, source)


def kind_of(path: PathLike) -> str:
    """What a stored file holds, such as "estimate" or "operators"."""
    return str(header_of(path)["kind"])


@contextmanager
def read(path: PathLike, kind: str) -> Iterator[Tree]:
    """The stored tree. A part that the caller finds missing or misshapen is reported as damage to the file."""
    source = Path(path).expanduser()
    with _reporting_damage(source):
        with signals_held() as deliver_signals, _open(source) as raw:
            header = _header(raw, source)
            if header["kind"] != kind:
                raise InputError(
                    f"{source} is a file of the kind {header['kind']!r}. Give one of the kind '{kind}' here."
                )
            has_checksum = header["format_version"] >= _FIRST_SEALED_VERSION or sealed_header(raw) is not None
            if has_checksum and not is_intact(raw, deliver_signals):
                raise ValueError("its checksum does not match, so it has changed since it was written")
            tree = _read_hdf5(raw)
        yield tree
