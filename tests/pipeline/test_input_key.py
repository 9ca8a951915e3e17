"""The key of a precompute's inputs changes with each of them, and with nothing else."""

import shutil
from pathlib import Path

import healpy as hp
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.pipeline.input_key import code_key, input_key
from tests.pipeline.cases import ENTRY, TINY, TT, X, Y, damp_the_north, experiment

SLIGHTLY = 1 + 1e-12  # too little for single precision to show


def key_of(changes):
    return input_key(experiment(TINY | changes).analysis)


def with_entry(**changes):
    return {"maps": [ENTRY | changes]}


def with_second_split_in(frame):
    """The maps have no pixel values that would turn with their frame."""
    maps = [{"noise": {"rms": 20}, "coordinates": coordinates} for coordinates in ("galactic", frame)]
    return {"nside": 4, "mask": "none", "maps": maps}


def with_one_value_changed(values, factor):
    changed = np.array(values, float)
    changed[5] *= factor
    return changed


CHANGES = {
    "nothing": {},
    "one multipole of the fiducial": {"fiducial": TINY["fiducial"] | {"tt": with_one_value_changed(TT, SLIGHTLY)}},
    "one pixel of the mask": {"mask": with_one_value_changed(TINY["mask"], 0)},
    "one pixel of the noise": with_entry(
        noise={"variance": with_one_value_changed(ENTRY["noise"]["variance"], 1.0001)}
    ),
    "the beam": with_entry(beam={"fwhm_arcmin": 900 * SLIGHTLY}),
    "the pixel window": with_entry(pixel_window=False),
    "a template": {"templates": [X * Y]},
    "another template": {"templates": [with_one_value_changed(X * Y, 1.0001)]},
    "a filter": with_entry(filter=damp_the_north),
    "the filter's code": with_entry(filter=lambda values: damp_the_north(values) * SLIGHTLY),
    "a second split": {"maps": [ENTRY, ENTRY]},
    "a split in Galactic coordinates": with_second_split_in("galactic"),
    "a split in equatorial coordinates": with_second_split_in("equatorial"),
    "auto-spectra": {"maps": [ENTRY, ENTRY], "auto_spectra": True},
    "lmax": {"lmax": 7},
    "lmin": {"lmin": 3},
    "bins": {"bins": 2},
    "ranges": {"ranges": {"tt": {"lmax": 6}}},
    "the QML's range": {"qml": {"lmax": 5}},
    "weights": {"weights": ["equal"]},
    "a weight's map": {"weights": [{"file": 2 + X}]},
    "another weight's map": {"weights": [{"file": with_one_value_changed(2 + X, 1.0001)}]},
    "probes": {"probes": 8},
    "the tolerance": {"tolerance": 0.2 * SLIGHTLY},
}


def test_every_change_gives_another_key_and_the_same_inputs_give_the_same():
    keys = {name: key_of(changes) for name, changes in CHANGES.items()}
    assert len(set(keys.values())) == len(CHANGES)
    assert {name: key_of(changes) for name, changes in CHANGES.items()} == keys


def test_an_array_that_the_user_changes_in_place_is_noticed():
    mask = TINY["mask"].astype(np.float32)
    before = key_of({"mask": mask})
    mask[5] = 0
    assert key_of({"mask": mask}) != before


def test_a_change_to_the_last_of_the_user_s_noise_simulations_is_noticed(tmp_path):
    simulations = np.random.default_rng(0).normal(0, 20, (12, 192))

    def key_with(maps):
        for index, values in enumerate(maps):
            hp.write_map(tmp_path / f"noise_{index:02}.fits", values, column_units="uK", dtype=float, overwrite=True)
        return key_of(with_entry(noise={"simulations": str(tmp_path)}))

    before = key_with(simulations)
    assert key_with(simulations) == before
    simulations[-1, 5] += 1e-3
    assert key_with(simulations) != before


def test_a_change_to_the_source_is_noticed(tmp_path):
    package = shutil.copytree(Path(hl.__file__).parent / "plan", tmp_path / "plan")
    before = code_key(package)
    assert before == code_key(Path(hl.__file__).parent / "plan")
    with (package / "limits.py").open("a") as file:
        file.write("_EDGE_REACH = 99\n")
    assert code_key(package) != before
