"""What is stored comes back as it was, in few bytes."""

from dataclasses import replace

import h5py
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.store import hdf5 as store
from tests.store.trees import load, small_estimate


def test_a_tree_comes_back_with_its_types_and_order(tmp_path):
    arrays = {
        "z": np.arange(3, dtype=np.float32),
        "complex": np.array([1 + 2j]),
        "flags": np.array([True, False]),
        "empty": np.zeros((0, 3), int),
        "a": np.arange(12.0).reshape(3, 4).T,
    }
    plain_values = {"none": None, "text": "µK", "number": 0.1, "list": [1, "two"]}
    path = tmp_path / "new/folder/f.h5"
    store.write(path, "test", {"arrays": arrays, **plain_values, "json": store.Json({"a/b": {}})})

    tree = load(path)
    assert list(tree["arrays"]) == list(arrays)
    for name, values in arrays.items():
        np.testing.assert_array_equal(tree["arrays"][name], values, strict=True)
    assert {key: tree[key] for key in plain_values} == plain_values
    assert tree["json"] == {"a/b": {}}
    assert tree["package_version"] == hl.__version__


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
    path = tmp_path_factory.getbasetemp() / "an estimate [é] 100%.h5"
    plain = small_estimate()
    components = {name: plain.with_vector(plain.vector + index) for index, name in enumerate(names)}
    replace(plain, components=components, shares={names[0]: np.ones(6)}, metadata={note: [note]}).save(path)

    loaded = hl.Estimate.load(path)
    assert list(loaded.components) == names
    assert list(loaded.shares) == names[:1]
    assert loaded.metadata == {note: [note]}
    assert loaded.fingerprint() == plain.fingerprint()
    assert list(loaded.cl) == list(plain.cl)
    assert loaded.signal_covariance is None
    np.testing.assert_array_equal(loaded.noise_covariance, plain.noise_covariance)
    np.testing.assert_array_equal(loaded.windows.matrix(), plain.windows.matrix())
    np.testing.assert_array_equal(loaded.components[names[-1]].vector, components[names[-1]].vector)


def test_operators_hold_a_mask_its_lowest_modes_and_the_qml_in_few_bytes(tmp_path):
    experiment = hl.Experiment.from_dict(
        {
            "nside": 64,
            "lmax": 10,
            "signal_lmax": 20,
            "fields": "TQU",
            "mask": {"galactic_cut_deg": 10},
            "maps": [{"beam": {"fwhm_arcmin": 600}, "noise": {"rms": 1}}],
            "weights": ["equal"],
        }
    )
    operators = hl.precompute(experiment)
    path = tmp_path / "operators.h5"
    operators.save(path)

    with h5py.File(path) as file:
        pcl_filter = file["components/0/filters/0"]
        qml_filter = file["components/1/filters/0"]
        assert pcl_filter["weights/0"].id.get_storage_size() < pcl_filter["weights/0"].nbytes / 20
        assert pcl_filter["modes"].size == 0
        assert qml_filter["matrix"].dtype == np.float32
    sky = hl.simulate(experiment, seed=1)
    np.testing.assert_array_equal(hl.Operators.load(path).estimate(sky).vector, operators.estimate(sky).vector)


def test_a_file_loads_while_h5py_has_it_open(path):
    for mode in ("r", "r+"):
        with h5py.File(path, mode) as file:
            np.testing.assert_array_equal(load(path)["values"], file["values"])
        np.testing.assert_array_equal(load(path)["values"], np.arange(500))
