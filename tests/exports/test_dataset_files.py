"""The files of a CMBlikes export: it harms no other file, and is whole wherever it is stopped."""

import os
import shutil
import signal
from pathlib import Path

import pytest

import hybrid_likelihood as hl
from tests.exports.readers import read_dataset
from tests.oracles.closed_form import Channels


def tables_of(path):
    """All that CMBlikes reads through a .dataset."""
    likelihood = read_dataset(path)
    return [table.tolist() for table in (likelihood.bandpowers, likelihood.cov, likelihood.bins.binning_matrix)]


def test_no_export_changes_the_tables_of_another_or_a_user_s_folder(tmp_path):
    estimate = Channels().estimate(1)
    (tmp_path / "mine_tables").mkdir()
    (tmp_path / "mine_tables/cl_hat.dat").write_text("the user's")
    first = hl.export(estimate, tmp_path / "a b.dataset", lmax=4)
    copy = shutil.copy(first, tmp_path / "copy.dataset")
    before = tables_of(first)
    second = hl.export(estimate, tmp_path / "a+b.dataset", lmax=5)
    assert tables_of(first) == before != tables_of(second)
    hl.export(estimate, first, lmax=6)
    assert tables_of(copy) == before != tables_of(first)
    assert tables_of(hl.export(estimate, tmp_path / "mine.dataset", lmax=4)) == before
    assert (tmp_path / "mine_tables/cl_hat.dat").read_text() == "the user's"


@pytest.fixture
def ctrl_c_interrupts():
    """A shell starts its background jobs with Ctrl-C ignored, and the tests may be run as one."""
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous_handler)


@pytest.mark.usefixtures("ctrl_c_interrupts")
def test_at_every_step_of_an_export_the_data_set_is_the_old_one_or_the_new_one(tmp_path, monkeypatch):
    """Ctrl-C comes at each step, and each is looked at as a kill would leave it."""
    channels = Channels()
    path = tmp_path / "ours.dataset"
    new = tables_of(hl.export(channels.estimate(2), tmp_path / "other/ours.dataset", lmin=3, lmax=5))
    old = tables_of(hl.export(channels.estimate(1), path, lmax=6))
    (tmp_path / "ours_tables/notes.txt").write_text("the user's")
    states = []
    rename = Path.replace

    def watched_rename(source, target):
        os.kill(os.getpid(), signal.SIGINT)
        states.append(tables_of(path))
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", watched_rename)
    with pytest.raises(KeyboardInterrupt):
        hl.export(channels.estimate(2), path, lmin=3, lmax=5)
    assert len(states) > 5
    assert [*states, tables_of(path)] == [old] + [new] * len(states)
    final_names = {table.name for table in tmp_path.glob("ours_tables/*")}
    fresh_names = {table.name for table in tmp_path.glob("other/ours_tables/*")}
    assert final_names == fresh_names | {"notes.txt"}
