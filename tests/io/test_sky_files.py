"""Pairing the files of many simulations by their names."""

import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.io.maps.sky_files import find_simulations


def folder_of(path, numbers):
    path.mkdir()
    for number in numbers:
        (path / f"sim_{number}.fits").touch()
    return path


def test_maps_are_paired_in_the_order_of_their_numbers(tmp_path):
    first = folder_of(tmp_path / "f100", [10, 2])
    second = folder_of(tmp_path / "f143", [2, 10])
    (first / "notes.txt").touch()
    expected = [(first / name, second / name) for name in ("sim_2.fits", "sim_10.fits")]
    assert find_simulations([first, second / "*.fits"], 2) == expected


@pytest.mark.parametrize(
    ("numbers", "message"), [([1, 2, 4], "their numbers differ"), ([1, 2], "do not pair up"), ([], "No map matches")]
)
def test_a_missing_map_does_not_shift_the_pairing(tmp_path, numbers, message):
    folders = [folder_of(tmp_path / "f100", [1, 2, 3]), folder_of(tmp_path / "f143", numbers)]
    with pytest.raises(hl.InputError, match=message):
        find_simulations(folders, 2)


def test_each_map_needs_its_own_files(tmp_path):
    folder = folder_of(tmp_path / "f100", [1, 2])
    with pytest.raises(hl.InputError, match="matched twice"):
        find_simulations([folder, folder], 2)
    with pytest.raises(hl.InputError, match=r"2 map\(s\) a sky, but 1 folder"):
        find_simulations([folder], 2)
