"""A file that is damaged, foreign, too new or unsafe is refused with its name and a remedy."""

import os

import h5py
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import to_tree
from hybrid_likelihood.store import hdf5 as store
from tests.store.trees import load, small_estimate


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9, 0.9999])
def test_a_truncated_file_is_refused(path, share):
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(hl.InputError, match=r"file\.h5 is truncated"):
        load(path)


@pytest.mark.parametrize("content", [b"", b"SIMPLE  = T" * 400], ids=["empty", "FITS"])
def test_a_file_that_is_not_hdf5_is_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(hl.InputError, match="not written by hybrid-likelihood"):
        store.kind_of(path)


@pytest.mark.parametrize("attributes", [{}, {"format": np.arange(3)}])
def test_another_program_s_hdf5_file_is_refused(path, attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
    with pytest.raises(hl.InputError, match="not written by hybrid-likelihood"):
        store.kind_of(path)


def test_a_newer_file_is_refused(path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(store, "FORMAT_VERSION", store.FORMAT_VERSION + 1)
        store.write(path, "test", {})
    with pytest.raises(hl.InputError, match="Upgrade"):
        load(path)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(hl.InputError, match="is not a file"):
        hl.Estimate.load(tmp_path / "absent.h5")


def test_a_file_of_another_kind_is_refused(path):
    with pytest.raises(hl.InputError, match="of the kind 'test'"):
        hl.Estimate.load(path)


def test_a_missing_part_is_reported_as_damage(tmp_path):
    tree = to_tree(small_estimate())
    del tree["covariance"]
    store.write(tmp_path / "partial.h5", "estimate", tree)
    with pytest.raises(hl.InputError, match=r"damaged.*covariance"):
        hl.Estimate.load(tmp_path / "partial.h5")


@pytest.mark.parametrize("block_bytes", [64, 4096])
def test_any_zeroed_block_is_refused(tmp_path, block_bytes):
    path = tmp_path / "estimate.h5"
    small_estimate().save(path)
    contents = path.read_bytes()
    blocks = [slice(start, start + block_bytes) for start in range(0, len(contents), block_bytes)]
    nonzero_blocks = [block for block in blocks if any(contents[block])]
    assert len(nonzero_blocks) > 2
    for block in nonzero_blocks:
        damaged = bytearray(contents)
        damaged[block] = bytes(len(contents[block]))
        path.write_bytes(damaged)
        with pytest.raises(hl.InputError, match="damaged"):
            hl.Estimate.load(path)


def test_one_bit_in_a_mapped_array_is_noticed(path):
    store.write(path, "test", {"large": np.arange(2.0**20)})
    assert isinstance(load(path)["large"].base, np.memmap)
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(hl.InputError, match="checksum does not match"):
        load(path)


def add_external_link(file, other_path):
    file["part"] = h5py.ExternalLink(other_path, "values")


def add_external_array(file, other_path):
    file.create_dataset("part", (9,), "u1", external=[(other_path, 0, 9)])


def add_virtual_array(file, other_path):
    layout = h5py.VirtualLayout((500,), float)
    layout[:] = h5py.VirtualSource(other_path, "values", (500,))
    file.create_virtual_dataset("part", layout)


def add_unknown_filter(file, other_path):
    file.create_dataset("part", (9,), float, chunks=(9,), compression=300, allow_unknown_filter=True)


def add_huge_empty_array(file, other_path):
    file.create_dataset("part", (10**12,), float)


def add_group_within_itself(file, other_path):
    group = file.create_group("part")
    group["loop"] = group


@pytest.mark.parametrize(
    ("add_part", "message"),
    [
        (add_external_link, "a link to another place"),
        (add_external_array, "in another file"),
        (add_virtual_array, "in another file"),
        (add_unknown_filter, "not a plain array"),
        (add_huge_empty_array, "fewer values than its shape"),
        (add_group_within_itself, "occurs twice"),
    ],
)
def test_a_file_cannot_lead_to_other_files_or_to_endless_reading(path, add_part, message):
    unsafe_path = path.with_name("unsafe.h5")
    header = {"format": '"hybrid-likelihood"', "format_version": "2", "kind": '"test"', "package_version": '"0"'}
    with h5py.File(unsafe_path, "w") as file:
        file.attrs.update(header)
        add_part(file, str(path))
    with pytest.raises(hl.InputError, match=message):
        load(unsafe_path)
