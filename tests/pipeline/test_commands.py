"""The work folder of the commands, alone and on two MPI ranks."""

import errno
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main
from hybrid_likelihood.io import outputs

#: The stages of two channels that share a footprint.
STAGES = ["plan", "filters", "means", "covariance", "combination", "terms", "check"]
MAPS = [{"channel": name, "beam": {"fwhm_arcmin": 600}, "noise": {"rms": rms}} for name, rms in (("a", 20), ("b", 30))]
SETTINGS = {"nside": 8, "lmax": 16, "mask": {"galactic_cut_deg": 12}, "maps": MAPS, "qml": {"lmax": 4}, "probes": 4}
SETTINGS |= {"weights": ["equal"]}


@pytest.fixture(autouse=True)
def _experiment_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.yaml").write_text(yaml.safe_dump(SETTINGS))


@pytest.fixture
def run(capsys):
    """Runs a command that must succeed, and gives what it wrote to stderr."""

    def run_command(line):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        messages = capsys.readouterr().err
        assert stopped.value.code == 0, messages
        return messages

    return run_command


def stages_read(output):
    return [stage for stage in STAGES if f"Read from the work folder: {stage}" in output]


def test_the_work_folder_is_beside_the_output_unless_another_or_none_is_asked_for(run):
    assert stages_read(run("precompute e.yaml -o out/o.h5")) == []
    assert stages_read(run("precompute e.yaml -o out/o.h5")) == STAGES
    assert stages_read(run("precompute e.yaml -o other.h5 --work-folder out/o.h5.work")) == STAGES
    assert stages_read(run("precompute e.yaml -o third.h5 --work-folder none")) == []
    assert [str(path) for path in Path().rglob("*") if path.is_dir()] == ["out", "out/o.h5.work"]


def test_an_estimate_keeps_the_stages_of_its_precompute(run):
    maps = [entry | {"file": f"{entry['channel']}.fits"} for entry in MAPS]
    Path("e.yaml").write_text(yaml.safe_dump(SETTINGS | {"maps": maps}))
    for entry, values in zip(maps, hl.simulate(hl.Experiment.from_dict(SETTINGS), seed=1), strict=True):
        hp.write_map(entry["file"], values, column_units="uK", dtype=float)
    assert stages_read(run("estimate e.yaml")) == []
    first = hl.Estimate.load("estimate.h5").vector.copy()
    assert stages_read(run("estimate e.yaml")) == STAGES
    np.testing.assert_allclose(hl.Estimate.load("estimate.h5").vector, first, rtol=1e-9)


def test_the_work_folder_gives_way_to_the_output_on_a_full_disk(run, monkeypatch):
    save = hl.Operators.save

    def save_if_there_is_room(operators, path):
        if list(Path("operators.h5.work").iterdir()):
            with outputs.reporting_faults(path):
                raise OSError(errno.ENOSPC, "full")
        save(operators, path)

    monkeypatch.setattr(hl.Operators, "save", save_if_there_is_room)
    assert "deleted to make room" in run("precompute e.yaml")
    hl.Operators.load("operators.h5").check(hl.Experiment.from_yaml("e.yaml"))


def test_two_ranks_go_on_from_the_stages_of_one_and_keep_their_own(run):
    run("precompute e.yaml")
    serial = hl.Operators.load("operators.h5").expected
    (combination,) = Path("operators.h5.work").glob("*.combination.checkpoint")
    combination.unlink()

    command = ["mpiexec", "-n", "2", sys.executable, "-m", "hybrid_likelihood", "precompute", "e.yaml"]
    parallel = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert stages_read(parallel.stderr) == STAGES[:4]
    assert stages_read(run("precompute e.yaml")) == STAGES
    sigma = np.sqrt(serial.covariance.diagonal())
    change = hl.Operators.load("operators.h5").expected.covariance - serial.covariance
    np.testing.assert_allclose(change / np.outer(sigma, sigma), 0, atol=1e-6)
