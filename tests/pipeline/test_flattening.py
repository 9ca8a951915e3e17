"""Results as JSON and arrays."""

import json
import zipfile

import numpy as np
import pytest

from hybrid_likelihood.parallel.ranks import Ranks
from hybrid_likelihood.pipeline.checkpoint_file import read_checkpoint, write_checkpoint
from hybrid_likelihood.pipeline.flattening import Flattened, UnknownObjectError, flatten, rebuild
from hybrid_likelihood.spectra.bands import Bands


def through_json(value, arguments=(), new_arguments=()):
    nodes, arrays = flatten(value, arguments)
    return rebuild(Flattened(json.loads(json.dumps(nodes)), [array.copy() for array in arrays]), new_arguments)


def test_plain_values_come_back_with_their_types():
    values = [
        None,
        True,
        3,
        0.1 + 0.2,
        np.inf,
        "te",
        (0, 1),
        {(0, 1): [range(2, 9)]},
        slice(4),
        np.float32,
        np.int64(7),
    ]
    rebuilt = through_json(values)
    assert rebuilt == values
    assert list(map(type, rebuilt)) == list(map(type, values))


def test_what_was_one_object_is_one_again_and_what_was_only_equal_is_not():
    edges = np.array([2, 5, 9])
    bands = Bands(edges)
    first, same, sharing_edges, equal = through_json([bands, bands, Bands(edges), Bands(edges.copy())])
    assert same is first
    assert sharing_edges is not first
    assert sharing_edges.edges is first.edges
    assert equal.edges is not first.edges
    np.testing.assert_array_equal(equal.edges, edges)


def test_what_the_arguments_hold_is_taken_from_the_new_arguments():
    old = [{"bands": Bands(np.array([2, 5]))}, object()]
    new = [{"bands": Bands(np.array([2, 5]))}, object()]
    result = old[0]["bands"].edges, old[1]
    edges, opaque = through_json(result, old, new)
    assert edges is new[0]["bands"].edges
    assert opaque is new[1]
    assert flatten(result, old).arrays == []


@pytest.mark.parametrize("value", [print, lambda: 0, object(), np.array([None]), Ranks()])
def test_other_objects_are_not_flattened(value):
    with pytest.raises(UnknownObjectError):
        flatten([value])


@pytest.mark.parametrize(
    "kind",
    [
        "builtins:dict",
        "this:s",  # a module that is not loaded
        "hybrid_likelihood.parallel.ranks:Ranks",  # a record of another layer
        "hybrid_likelihood.spectra.bands:even_edges",  # a function
        "hybrid_likelihood.spectra.bands:np",
    ],
)
def test_only_the_estimators_records_are_rebuilt(kind):
    with pytest.raises(UnknownObjectError):
        rebuild(Flattened([(kind, [])], []))


def test_a_checkpoint_with_a_pickled_array_is_not_read(tmp_path):
    write_checkpoint(tmp_path / "plain", {"key": "k"}, [np.arange(3)])
    np.testing.assert_array_equal(read_checkpoint(tmp_path / "plain", "k")[1], [[0, 1, 2]])
    with zipfile.ZipFile(tmp_path / "pickled", "w") as archive:
        archive.writestr("header.json", json.dumps({"key": "k", "array_count": 1}))
        with archive.open("0.npy", "w") as member:
            np.save(member, np.array([None]), allow_pickle=True)
    assert read_checkpoint(tmp_path / "pickled", "k") is None
