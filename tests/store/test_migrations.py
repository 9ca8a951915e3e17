"""The files of earlier releases are read as trees of the present format. tests/released checks their numbers."""

import copy
from pathlib import Path

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.store import hdf5 as store
from hybrid_likelihood.store.groups import read_tree
from hybrid_likelihood.store.migrations import format_1_to_2, format_2_to_3, in_present_format

RELEASED = Path(__file__).parents[1] / "released"
OLD_FILES = sorted(str(path.relative_to(RELEASED)) for path in RELEASED.glob("format_*/*.h5"))
CLASSES = {"estimate": hl.Estimate, "operators": hl.Operators, "band_powers": hl.BandPowers}
HEADER_KEYS = {"format", "format_version", "kind", "package_version"}


def tree_as_stored(name):
    with (RELEASED / name).open("rb") as file:
        return read_tree(file)


def places_in(tree):
    """The path of every member of a tree."""
    places = set()
    for key, member in tree.items():
        places.add(key)
        if isinstance(member, dict):
            places |= {f"{key}/{place}" for place in places_in(member)}
    return places


@pytest.mark.parametrize("name", OLD_FILES)
def test_a_migrated_tree_has_all_that_the_present_release_writes(name, tmp_path):
    kind = store.kind_of(RELEASED / name)
    CLASSES[kind].load(RELEASED / name).save(tmp_path / "present.h5")
    with store.read(RELEASED / name, kind) as migrated, store.read(tmp_path / "present.h5", kind) as present:
        assert migrated["format_version"] == store.FORMAT_VERSION
        missing = places_in(present) - places_in(migrated) - HEADER_KEYS
    optional = ("is_double",)  # says that a matrix was narrowed to single precision for the file
    assert {place for place in missing if not place.endswith(optional)} == set()


@pytest.mark.parametrize("name", OLD_FILES)
def test_a_migration_leaves_the_old_tree_as_it_was(name):
    tree = tree_as_stored(name)
    before = copy.deepcopy(tree)
    in_present_format(tree, tree["kind"], tree["format_version"])
    np.testing.assert_equal(tree, before)


def test_a_tree_of_the_present_format_is_not_migrated():
    tree = {"format_version": store.FORMAT_VERSION, "metadata": {"tracers": {"red": {"keeps_edges": True}}}}
    assert in_present_format(tree, "estimate", store.FORMAT_VERSION) == tree


def test_format_1_gets_one_channel_and_its_shares_by_name():
    old = tree_as_stored("format_1/estimate.h5")
    new = format_1_to_2.estimate(old)
    assert list(new["channels"]) == ["cmb"]
    shares = store.by_name(new["shares"])
    assert list(shares) == ["qml", "equal"]
    assert shares["equal"] is old["components"]["1"]["share"]


def test_format_1_s_low_resolution_maps_follow_the_others():
    new = format_1_to_2.operators(tree_as_stored("format_1/untidy_operators.h5"))
    maps = {component["name"]: component["maps"] for component in new["components"].values()}
    assert maps == {"equal": [0, 1], "wmap": [0, 1], "qml": [2, 3]}


def test_only_redshifts_that_format_2_read_from_a_file_may_have_lost_their_edges():
    maps = [
        {"channel": "red", "redshifts": {"file": "nz.txt"}},
        {"channel": "blue", "redshifts": {"file": "array (5, 2)"}},
        {"tracer": "counts", "redshifts": {"mean": 0.5, "sigma": 0.1}},
    ]
    old = {"metadata": {"settings": {"maps": maps}, "tracers": {"red": {}, "blue": {}, "counts": {}}}}
    tracers = format_2_to_3.BY_KIND["estimate"](old)["metadata"]["tracers"]
    assert [tracer["keeps_edges"] for tracer in tracers.values()] == [False, True, True]


@pytest.mark.parametrize(("folder", "prefix"), [("format_1", ""), ("format_2", "channels_")])
def test_the_files_of_one_old_analysis_still_have_the_same_fingerprints(folder, prefix):
    operators = hl.Operators.load(RELEASED / folder / f"{prefix}operators.h5")
    estimate = hl.Estimate.load(RELEASED / folder / f"{prefix}estimate.h5")
    band_powers = hl.BandPowers.load(RELEASED / folder / "band_powers.h5")
    assert estimate.metadata["fingerprints"] == operators.metadata["fingerprints"]
    assert band_powers.metadata["fingerprints"] == operators.metadata["fingerprints"]
