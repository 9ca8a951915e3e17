import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.io import outputs
from hybrid_likelihood.store import hdf5 as store
from hybrid_likelihood.store.stored_estimate import to_tree

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
PREAMBLE = """
import os, resource, signal, sys
import numpy as np
from hybrid_likelihood import InputError
from hybrid_likelihood.io import store
"""


def load(path, kind="test"):
    with store.read(path, kind) as tree:
        return tree


def run(script, path):
    return subprocess.run([sys.executable, "-c", PREAMBLE + script, path], capture_output=True, text=True, check=False)


@pytest.fixture
def path(tmp_path):
    store.write(tmp_path / "file.h5", "test", {"values": np.arange(500.0), "group": {"more": np.ones(3)}})
    return tmp_path / "file.h5"


def small_estimate():
    rng = np.random.default_rng(1)
    return hl.Estimate(
        fields="QU",
        edges=np.array([2, 3, 6]),
        cl={name: rng.random(2) for name in ("ee", "bb", "eb")},
        covariance=np.diag(rng.random(6)),
        signal_covariance=None,
        noise_covariance=rng.random((6, 6)),
        windows=Windows.from_matrix(rng.random((6, 3, 8))),
        fiducial={"ee": rng.random(8), "bb": rng.random(8)},
        offset={"ee": rng.random(2), "bb": rng.random(2)},
    )


def test_a_tree_comes_back_with_its_types_and_order(tmp_path):
    arrays = {
        "z": np.arange(3, dtype=np.float32),
        "complex": np.array([1 + 2j]),
        "flags": np.array([True, False]),
        "empty": np.zeros((0, 3), int),
        "a": np.arange(12.0).reshape(3, 4).T,
    }
    plain = {"none": None, "text": "µK", "number": 0.1, "list": [1, "two"]}
    store.write(tmp_path / "new/folder/f.h5", "test", {"arrays": arrays, **plain, "json": store.Json({"a/b": {}})})
    tree = load(tmp_path / "new/folder/f.h5")
    assert list(tree["arrays"]) == list(arrays)
    for name, values in arrays.items():
        np.testing.assert_array_equal(tree["arrays"][name], values, strict=True)
    assert {key: tree[key] for key in plain} == plain
    assert (tree["json"], tree["package_version"]) == ({"a/b": {}}, hl.__version__)


def test_shared_arrays_are_stored_once_and_large_ones_outlive_an_overwrite(path):
    large = np.arange(2**21 + 1.0)
    store.write(path, "test", {"odd": np.ones(3, np.uint8), "first": large, "group": {"second": large}})
    assert path.stat().st_size < 1.1 * large.nbytes
    tree = load(path)
    store.write(path, "test", {"first": -large})
    assert tree["first"] is tree["group"]["second"]
    np.testing.assert_array_equal(tree["first"], large)


@given(st.lists(st.text(), min_size=1, max_size=3, unique=True), st.text())
@example(["a/b", ".", "", "\0", "name"], "line\nbreak $x$ " * 10_000)
def test_an_estimate_comes_back_whatever_its_user_s_text(tmp_path_factory, names, note):
    one, path = small_estimate(), tmp_path_factory.getbasetemp() / "an estimate [é] 100%.h5"
    components = {name: one.with_vector(one.vector + k) for k, name in enumerate(names)}
    estimate = replace(one, components=components, shares={names[0]: np.ones(6)}, metadata={note: [note]})
    estimate.save(path)
    loaded = hl.Estimate.load(path)
    assert (list(loaded.components), list(loaded.shares), loaded.metadata) == (names, names[:1], {note: [note]})
    assert (loaded.fingerprint(), list(loaded.cl), loaded.signal_covariance) == (one.fingerprint(), list(one.cl), None)
    np.testing.assert_array_equal(loaded.noise_covariance, one.noise_covariance)
    np.testing.assert_array_equal(loaded.windows.matrix(), one.windows.matrix())
    np.testing.assert_array_equal(loaded.components[names[-1]].vector, components[names[-1]].vector)


@posix
def test_a_kill_during_a_write_leaves_the_earlier_file(path):
    script = """
class Fatal(dict):
    def items(self):
        os.kill(os.getpid(), signal.SIGKILL)
store.write(sys.argv[1], "test", {"values": np.arange(1e5), "later": Fatal()})
"""
    before = path.read_bytes()
    assert run(script, path).returncode == -signal.SIGKILL
    assert max(other.stat().st_size for other in path.parent.iterdir()) > 5 * 10**5, "the write had not begun"
    assert path.read_bytes() == before


@posix
@pytest.mark.parametrize("limit", [0, 3000, 3 * 10**4, 10**5, 8 * 10**5 + 5000])
def test_a_full_disk_is_reported_and_leaves_only_the_earlier_file(path, limit):
    script = f"""
arrays = {{"compressed": np.zeros(10**6), "values": np.arange(1e5)}}
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
try:
    store.write(sys.argv[1], "test", {{**arrays, **{{str(k): {{"a": k}} for k in range(99)}}}})
except InputError as error:
    print(error)
"""
    before, result = path.read_bytes(), run(script, path)
    assert (result.returncode, result.stderr) == (0, "")
    assert f"Cannot write {path.resolve()}: File too large" in result.stdout
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_an_interrupted_write_leaves_nothing_behind(path):
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), outputs.writing(path, store.file_kind("test")) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_the_longest_name_that_the_folder_allows_can_be_written(tmp_path):
    store.write(tmp_path / ("x" * 250 + ".h5"), "test", {"a": 1})
    assert load(tmp_path / ("x" * 250 + ".h5"))["a"] == 1


@pytest.mark.parametrize(
    ("name", "message"), [(".", "is a folder"), ("file.h5/below.h5", "Cannot make the folder"), ("x" * 300, "Cannot")]
)
def test_paths_that_cannot_be_written_are_named(path, name, message):
    with pytest.raises(hl.InputError, match=message):
        store.write(path.parent / name, "test", {})


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9, 0.9999])
def test_a_truncated_file_is_refused(path, share):
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(hl.InputError, match=r"file\.h5 is truncated"):
        load(path)


@pytest.mark.parametrize("content", [b"", b"SIMPLE  = T" * 400, {}, {"format": np.arange(3)}])
def test_a_foreign_file_is_refused(path, content):
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        with h5py.File(path, "w") as file:
            file.attrs.update(content)
    with pytest.raises(hl.InputError, match="not written by hybrid-likelihood"):
        store.kind_of(path)


def test_a_newer_file_is_refused(path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(store, "FORMAT_VERSION", store.FORMAT_VERSION + 1)
        store.write(path, "test", {})
    with pytest.raises(hl.InputError, match="Upgrade"):
        load(path)


def test_a_missing_file_another_kind_and_a_missing_part_are_refused(path):
    with pytest.raises(hl.InputError, match="is not a file"):
        hl.Estimate.load(path.with_name("absent.h5"))
    with pytest.raises(hl.InputError, match="of the kind 'test'"):
        hl.Estimate.load(path)
    tree = to_tree(small_estimate()) | {"metadata": store.Json({})}
    del tree["covariance"]
    path = path.with_name("partial.h5")
    store.write(path, "estimate", tree)
    with pytest.raises(hl.InputError, match=r"damaged.*covariance"):
        hl.Estimate.load(path)


def test_operators_hold_a_mask_its_lowest_modes_and_the_qml_in_few_bytes(tmp_path):
    maps = [{"beam": {"fwhm_arcmin": 600}, "noise": {"rms": 1}}]
    settings = {"nside": 64, "lmax": 10, "signal_lmax": 20, "fields": "TQU", "mask": {"galactic_cut_deg": 10}}
    made = hl.Experiment.from_dict(settings | {"maps": maps, "weights": ["equal"]})
    (operators := hl.precompute(made)).save(path := tmp_path / "o.h5")
    with h5py.File(path) as file:
        weight, qml = (file[f"components/{k}/filters/0"] for k in range(2))
        assert weight["weights/0"].id.get_storage_size() < weight["weights/0"].nbytes / 20
        assert not weight["modes"].size and qml["matrix"].dtype == np.float32
    sky = hl.simulate(made, seed=1)
    np.testing.assert_array_equal(hl.Operators.load(path).estimate(sky).vector, operators.estimate(sky).vector)


@pytest.mark.parametrize("block_bytes", [64, 4096])
def test_any_zeroed_block_is_refused(tmp_path, block_bytes):
    path = tmp_path / "estimate.h5"
    small_estimate().save(path)
    whole = path.read_bytes()
    blocks = [slice(start, start + block_bytes) for start in range(0, len(whole), block_bytes)]
    blocks = [block for block in blocks if any(whole[block])]
    assert len(blocks) > 2
    for block in blocks:
        damaged = bytearray(whole)
        damaged[block] = bytes(len(whole[block]))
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


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_has_open_loads(path, mode):
    with h5py.File(path, mode) as file:
        np.testing.assert_array_equal(load(path)["values"], file["values"])
    np.testing.assert_array_equal(load(path)["values"], np.arange(500))


def add_virtual(file, other):
    layout = h5py.VirtualLayout((500,), float)
    layout[:] = h5py.VirtualSource(other, "values", (500,))
    file.create_virtual_dataset("part", layout)


def add_unknown_filter(file, other):
    file.create_dataset("part", (9,), float, chunks=(9,), compression=300, allow_unknown_filter=True)


@pytest.mark.parametrize(
    ("add_part", "message"),
    [
        (lambda file, other: file.update(part=h5py.ExternalLink(other, "values")), "a link to another place"),
        (lambda file, other: file.create_dataset("part", (9,), "u1", external=[(other, 0, 9)]), "in another file"),
        (add_virtual, "in another file"),
        (add_unknown_filter, "not a plain array"),
        (lambda file, other: file.create_dataset("part", (10**12,), float), "fewer values than its shape"),
        (lambda file, other: file.create_group("part").update(loop=file["part"]), "occurs twice"),
    ],
)
def test_a_file_cannot_lead_to_other_files_or_to_endless_reading(path, add_part, message):
    crafted = path.with_name("crafted.h5")
    header = {"format": '"hybrid-likelihood"', "format_version": "2", "kind": '"test"', "package_version": '"0"'}
    with h5py.File(crafted, "w") as file:
        file.attrs.update(header)
        add_part(file, str(path))
    with pytest.raises(hl.InputError, match=message):
        load(crafted)


@posix
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_moment_of_a_save_is_raised_and_leaves_a_whole_file(tmp_path):
    """A timer of processor time stands in for the key, with the handler that Python gives Ctrl-C."""
    estimate = small_estimate()
    path = tmp_path / "estimate.h5"
    estimate.save(path)
    interrupt_handler = signal.getsignal(signal.SIGINT)  # which is not Python's own in a background job
    earlier_handler = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        for delay in np.linspace(0.001, 0.02, 40):
            with pytest.raises(KeyboardInterrupt):
                deadline = time.process_time() + 1
                signal.setitimer(signal.ITIMER_PROF, delay)
                while time.process_time() < deadline:
                    estimate.save(path)
            assert list(tmp_path.iterdir()) == [path]
            assert hl.Estimate.load(path).fingerprint() == estimate.fingerprint()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier_handler)
    assert signal.getsignal(signal.SIGINT) is interrupt_handler


def test_saving_from_python_replaces_only_a_file_of_the_same_kind(path):
    notes = path.with_name("notes.h5")
    notes.write_text("the user's")
    for other in (path, notes):
        before = other.read_bytes()
        with pytest.raises(hl.InputError, match="is not a file of the kind 'estimate'"):
            small_estimate().save(other)
        assert other.read_bytes() == before
