"""Trees written to HDF5's groups, datasets and attributes, and read back.

Reading refuses whatever would make HDF5 load code, open another file, or run without end.
"""

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..arrays import Array
from .seal import SEAL_BYTES
from .tree import Json, Tree

# Larger arrays are mapped from disk, so that the processes on one machine share them.
_MAPPED_BYTES = 2**22
_MAPPED_ALIGNMENT_BYTES = 16  # suits every type of number

# An array is compressed if it has more bytes than this, and if this share of a sample of its values equal the next.
_COMPRESSED_BYTES = 2**16
_REPEATED_SHARE = 0.9
_SAMPLE_SIZE = 1009

_LARGEST_GZIP_RATIO = 1032
# HDF5 would look for a plugin, which is code, to undo any filter that is not built in.
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def _is_worth_compressing(values: Array) -> bool:
    """True of masks and of matrices that are mostly zeros. Other arrays would gain little, and could not be mapped."""
    if values.nbytes <= _COMPRESSED_BYTES:
        return False
    sample = np.linspace(0, values.size - 2, _SAMPLE_SIZE).astype(int)
    equals_next = values.flat[sample] == values.flat[sample + 1]
    return bool(equals_next.mean() > _REPEATED_SHARE)


def write_tree(file: BinaryIO, tree: Mapping[str, Any], between_arrays: Callable[[], None]) -> None:
    """Write a tree as HDF5, with room for the seal at the start. `between_arrays` is called after each array.

    An array that occurs several times in the tree, as the same object, is stored once and linked.
    """
    # Each entry holds its array, so that no later array can have the same id.
    written: dict[int, tuple[Array, h5py.Dataset]] = {}

    def write_array(group: h5py.Group, key: str, values: Array) -> None:
        if id(values) in written:
            _, dataset = written[id(values)]
            group[key] = dataset
            return
        compression = {"compression": "gzip", "compression_opts": 1} if _is_worth_compressing(values) else {}
        dataset = group.create_dataset(key, data=values, **compression)
        written[id(values)] = values, dataset
        between_arrays()

    def write_group(group: h5py.Group, members: Mapping[str, Any]) -> None:
        for key, member in members.items():
            if isinstance(member, Mapping):
                write_group(group.create_group(key, track_order=True), member)
            elif isinstance(member, np.ndarray):
                write_array(group, key, member)
            elif isinstance(member, Json):
                group.attrs[key] = json.dumps(member.value)
            else:
                group.attrs[key] = json.dumps(member)

    # Through a Python file, a full disk is an ordinary OSError. HDF5's own driver can crash on one, and so can its
    # cache of compressed chunks, which rdcc_nbytes=0 turns off.
    with h5py.File(
        file,
        "w",
        track_order=True,
        rdcc_nbytes=0,
        userblock_size=SEAL_BYTES,
        alignment_threshold=_MAPPED_BYTES,
        alignment_interval=_MAPPED_ALIGNMENT_BYTES,
    ) as root:
        write_group(root, tree)
    written.clear()  # h5py's finalisers must run now, while the caller still holds signals back


def _require_plain_array(dataset: h5py.Dataset, file_bytes: int) -> None:
    """Refuse a dataset that is not numbers held within the file itself."""
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} is kept in another file")

    properties = dataset.id.get_create_plist()
    filters = {properties.get_filter(index)[0] for index in range(properties.get_nfilters())}
    if dataset.dtype.kind not in "biufc" or not filters <= _BUILT_IN_FILTERS:
        raise ValueError(f"{dataset.name} is not a plain array of numbers")

    stored_bytes = min(dataset.id.get_storage_size(), file_bytes)
    largest_ratio = _LARGEST_GZIP_RATIO if filters else 1
    if dataset.nbytes > stored_bytes * largest_ratio:
        raise ValueError(f"{dataset.name} has fewer values than its shape needs")


def _read_array(dataset: h5py.Dataset, file: BinaryIO) -> Array:
    _require_plain_array(dataset, os.fstat(file.fileno()).st_size)
    if dataset.nbytes > _MAPPED_BYTES:
        offset = dataset.id.get_offset()  # None if the array is compressed
        if offset is not None and offset % dataset.dtype.alignment == 0:
            return np.asarray(np.memmap(file, dataset.dtype, "r", offset, dataset.shape))
    return np.asarray(dataset[...])


def read_tree(file: BinaryIO) -> Tree:
    """The tree that `write_tree` wrote. An array that was stored once is again one object."""
    visited_groups: set[h5py.h5g.GroupID] = set()
    arrays: dict[h5py.h5d.DatasetID, Array] = {}

    def read_group(group: h5py.Group) -> Tree:
        if group.id in visited_groups:
            raise ValueError(f"the group {group.name} occurs twice")
        visited_groups.add(group.id)

        tree = {key: json.loads(text) for key, text in group.attrs.items()}
        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise ValueError(f"{key!r} is a link to another place")
            member = group[key]
            if isinstance(member, h5py.Group):
                tree[key] = read_group(member)
                continue
            if member.id not in arrays:
                arrays[member.id] = _read_array(member, file)
            tree[key] = arrays[member.id]
        return tree

    # Through a Python file, HDF5 takes no lock, and does not mind how else this process has the file open.
    with h5py.File(file, "r") as root:
        tree = read_group(root)
    # The recursive function keeps these alive, and h5py's finalisers must run while the caller holds signals back.
    visited_groups.clear()
    arrays.clear()
    return tree
