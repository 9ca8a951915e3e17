import os
import signal
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.windows import Windows
from hybrid_likelihood.io import store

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
    with pytest.raises(KeyboardInterrupt), store.atomic(path) as partial:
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


def test_a_newer_file_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = str(store.FORMAT_VERSION + 1)
    with pytest.raises(hl.InputError, match="Upgrade"):
        load(path)


def test_a_missing_file_another_kind_and_a_missing_part_are_refused(path):
    with pytest.raises(hl.InputError, match="is not a file"):
        hl.Estimate.load(path.with_name("absent.h5"))
    with pytest.raises(hl.InputError, match="of the kind 'test'"):
        hl.Estimate.load(path)
    small_estimate().save(path)
    with h5py.File(path, "r+") as file:
        del file["covariance"]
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
