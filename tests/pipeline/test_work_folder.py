"""A precompute that keeps its stages: killed, run again, changed, damaged, and short of space."""

import errno
import multiprocessing
import signal
import warnings
from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.precompute import build_operators
from hybrid_likelihood.pipeline import work_folder
from hybrid_likelihood.pipeline.flattening import flatten
from tests.pins import cases as pinned
from tests.pipeline.cases import (
    CASES,
    STAGES,
    TINY,
    TT,
    assert_same_operators,
    experiment,
    precompute_until_killed,
    watch_stages,
)

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")


@pytest.fixture
def stages_run(monkeypatch):
    """The names of the stages that are run, and not read from a work folder."""
    names = []
    watch_stages(monkeypatch.setattr, names.append)
    return names


def file_of(stage, folder):
    (path,) = folder.glob(f"*.{stage}.checkpoint")
    return path


@pytest.mark.parametrize("case", CASES)
def test_a_precompute_that_is_killed_in_each_stage_in_turn_gives_the_same_operators(case, tmp_path, stages_run):
    folder = tmp_path / "work"
    log = tmp_path / "stages.txt"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.pipeline.cases", "hybrid_likelihood.pipeline.precompute"])
    for number, stage in enumerate(STAGES):
        log.write_text("")
        process = context.Process(target=precompute_until_killed, args=(case, folder, stage, log))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        # Each process finishes the stage in which the last one died, and repeats no other.
        assert log.read_text().split() == STAGES[max(number - 1, 0) : number + 1]

    resumed = hl.precompute(experiment(CASES[case]), work_folder=folder)
    assert stages_run == STAGES[-1:]
    uninterrupted = hl.precompute(experiment(CASES[case]))
    assert ("sampling" in uninterrupted.metadata) == (case == "sampled")
    assert_same_operators(resumed, uninterrupted, hl.simulate(experiment(CASES[case]), seed=1))


@pytest.mark.parametrize(
    "case",
    [
        "low resolution",
        "averaged map",
        "counts and shear",
        "CAR",
        pytest.param("channels in TQU", marks=pytest.mark.long),
        pytest.param("CAR patch in TQU", marks=pytest.mark.long),
        pytest.param("patch with pure B", marks=pytest.mark.long),
        pytest.param("uneven 1/f noise with a Q-U correlation", marks=pytest.mark.long),
    ],
)
def test_every_kind_of_experiment_is_kept_and_read_back(case, tmp_path, stages_run):
    first = hl.precompute(experiment(pinned.settings_of(case)), work_folder=tmp_path)
    file_of("combination", tmp_path).unlink()
    stages_run.clear()
    same_experiment = experiment(pinned.settings_of(case))
    sky = hl.simulate(same_experiment, seed=1)
    assert_same_operators(hl.precompute(same_experiment, work_folder=tmp_path), first, sky, atol=1e-6)
    is_factored = "footprints" in first.metadata
    assert stages_run == (["combination", "terms", "check"] if is_factored else ["combination", "check", "galaxies"])

    stages_run.clear()
    assert_same_operators(hl.precompute(same_experiment, work_folder=tmp_path), first, sky, atol=1e-6)
    assert stages_run == []


@pytest.mark.parametrize("case", CASES)
def test_no_stage_changes_its_arguments(case):
    def contents(arguments):
        # The cache of transforms, and the channels' noise, are not records.
        nodes, arrays = flatten(arguments, stand_in=lambda part: None if type(part).__name__ in opaque else part)
        return nodes, [array.tobytes() for array in arrays]

    opaque = ("PixelProducts", "ChannelNoise", "function")
    checked = []

    def run_and_compare(name, stage, *arguments):
        before = contents(arguments)
        result = stage(*arguments)
        assert contents(arguments) == before, name
        checked.append(name)
        return result

    build_operators(experiment(CASES[case]).analysis, {}, run_and_compare)
    assert checked == STAGES


def test_a_run_that_is_read_back_gives_the_same_warnings_notes_and_file(tmp_path, stages_run):
    """The noise of the low-resolution map is found to be too low within a stage."""
    entry = {"noise": {"rms": 40}, "low_resolution": {"nside": 4, "noise": {"rms": 5}}}
    settings = CASES["closed form"] | {"maps": [entry]}

    def warnings_of(name):
        with warnings.catch_warnings(record=True, action="always") as caught:
            operators = hl.precompute(experiment(settings), work_folder=tmp_path)
        operators.save(tmp_path / name)
        return [str(warning.message) for warning in caught], operators.metadata

    first_warnings, first_metadata = warnings_of("first.h5")
    assert warnings_of("second.h5") == (first_warnings, first_metadata)
    assert stages_run == STAGES
    assert any("low-resolution noise" in message for message in first_warnings)
    # Arrays that several filters share are still stored once.
    assert (tmp_path / "second.h5").stat().st_size == (tmp_path / "first.h5").stat().st_size


def test_another_fiducial_is_run_afresh_and_replaces_the_old_stages(tmp_path, stages_run):
    users_files = [tmp_path / name for name in ("notes.txt", "plan.checkpoint", "my.plan.checkpoint")]
    for path in users_files:
        path.write_text("mine")
    hl.precompute(experiment(TINY), work_folder=tmp_path)
    changed = experiment(TINY | {"fiducial": TINY["fiducial"] | {"tt": 1.1 * TT}})
    stages_run.clear()
    operators = hl.precompute(changed, work_folder=tmp_path)

    assert stages_run == STAGES
    assert_same_operators(operators, hl.precompute(changed), hl.simulate(changed, seed=1))
    assert len(list(tmp_path.iterdir())) == len(STAGES) + len(users_files)
    assert [path.read_text() for path in users_files] == ["mine"] * 3


def flip_one_bit(path):
    contents = bytearray(path.read_bytes())
    contents[contents.rindex(b"\x93NUMPY") + 130] ^= 1
    path.write_bytes(contents)


def shorten_an_array(path):
    """An array's header that gives a smaller type is still valid, but leaves a part of the array unread."""
    path.write_bytes(path.read_bytes().replace(b"'<f8'", b"'<f4'", 1))


def cut_in_half(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def leave_half_written(path):
    cut_in_half(path)
    path.rename(f"{path}.0123abcd.partial")


def put_another_stage(path):
    path.write_bytes(file_of("filters", path.parent).read_bytes())


@pytest.mark.parametrize("damage", [flip_one_bit, shorten_an_array, cut_in_half, leave_half_written, put_another_stage])
def test_a_damaged_stage_is_made_again_with_all_that_follows_it(damage, tmp_path, stages_run):
    tiny = experiment(TINY)
    first = hl.precompute(tiny, work_folder=tmp_path)
    damage(file_of("means", tmp_path))
    stages_run.clear()
    assert_same_operators(hl.precompute(tiny, work_folder=tmp_path), first, hl.simulate(tiny, seed=1))
    assert stages_run == STAGES[2:]
    assert len(list(tmp_path.iterdir())) == len(STAGES)


def test_a_full_disk_gives_one_warning_and_loses_neither_the_run_nor_the_saved_stages(tmp_path, monkeypatch):
    write_array = np.lib.format.write_array

    def write_until_full(*arguments, **keywords):
        if list(tmp_path.glob("*.means.checkpoint*")):
            raise OSError(errno.ENOSPC, "full")
        write_array(*arguments, **keywords)

    tiny = experiment(TINY)
    monkeypatch.setattr(np.lib.format, "write_array", write_until_full)
    with pytest.warns(hl.AnalysisWarning) as caught:
        operators = hl.precompute(tiny, work_folder=tmp_path)
    assert sum("No space left" in str(warning.message) for warning in caught) == 1
    assert_same_operators(operators, hl.precompute(tiny), hl.simulate(tiny, seed=1))
    assert sorted(path.name.split(".", 1)[1] for path in tmp_path.iterdir()) == [
        "filters.checkpoint",
        "plan.checkpoint",
    ]


def test_a_file_in_the_place_of_the_folder_is_left_alone(tmp_path):
    path = tmp_path / "work"
    path.write_text("mine")
    with pytest.warns(hl.AnalysisWarning, match="cannot keep its work"):
        hl.precompute(experiment(TINY), work_folder=path)
    assert path.read_text() == "mine"


def test_without_a_folder_no_file_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hl.precompute(experiment(TINY))
    assert list(tmp_path.iterdir()) == []


def test_an_analysis_that_cannot_be_told_by_its_content_is_not_kept(tmp_path, stages_run):
    analysis = experiment(TINY).analysis
    with_a_function = replace(analysis, options=replace(analysis.options, probes=lambda: 4))
    with (
        pytest.warns(hl.AnalysisWarning, match="type function"),
        work_folder.working_in(tmp_path, with_a_function) as run,
    ):
        assert run("plan", abs, -1) == 1
    assert list(tmp_path.iterdir()) == []
