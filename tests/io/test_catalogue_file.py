"""Cells and cards of catalogues that are easily misread."""

import numpy as np
import pytest
from astropy.table import Table

import hybrid_likelihood as hl
from tests.experiments import galaxies


def count_objects(path, **keys):
    entry = {"tracer": "counts", "catalogue": {"file": path, **keys}, "pixel_window": False}
    return galaxies.experiment(entry, mask="none").read_maps().sum()


def catalogue_of(labels):
    return Table({"ra": np.linspace(30, 300, len(labels)), "label": labels, "dec": np.linspace(-50, 50, len(labels))})


def test_a_mark_within_a_cell_starts_no_comment(tmp_path):
    catalogue_of(["Field 1 #a", "Field 1", "50 % sure", "3 ! check"]).write(tmp_path / "c.csv")
    assert count_objects(tmp_path / "c.csv") == 4
    assert count_objects(tmp_path / "c.csv", select={"label": "Field 1"}) == 1


def test_words_that_spell_numbers_stay_words(tmp_path):
    catalogue_of(["01", "1", "1", "2", "3", "3", "3", "3"]).write(tmp_path / "c.fits")
    assert count_objects(tmp_path / "c.fits", select={"label": "01"}) == 1
    assert count_objects(tmp_path / "c.fits", select={"label": ["1", "3"]}) == 6


def test_positions_of_another_equinox_are_refcount_objects(tmp_path):
    catalogue = catalogue_of(["a", "b"])
    catalogue.meta["EQUINOX"] = 1950.0
    catalogue.write(tmp_path / "c.fits")
    with pytest.raises(hl.InputError, match="equinox 1950"):
        count_objects(tmp_path / "c.fits")


def test_a_fits_catalogue_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "c.fits"
    catalogue_of(["a"] * 1000).write(path)
    assert count_objects(path) == 1000
    path.write_bytes(path.read_bytes()[: -2 * 2880])
    with pytest.raises(hl.InputError, match=r"c\.fits is truncated.*before row 1000"):
        count_objects(path)
