"""Runs on two real MPI ranks, and runs that are killed."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.parallel.ranks import thread_share
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.simulator import simulator_of
from tests.experiments import small

# Runs each of its arguments as a command line. Starting the ranks takes longer than the commands, so they share it.
RUN_IN_TURN = """
import sys
from hybrid_likelihood.cli import main
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as stop:
        if stop.code:
            raise
"""


def on_ranks(line, rank_count=2):
    command = ["mpiexec", "-n", str(rank_count), "hybrid-likelihood", *line.split()]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def band_powers_on_one_rank(count):
    return estimate_simulations(simulator_of(small.experiment(), 0), small.operators(), count).vectors


@contextmanager
def truncated(path):
    content = path.read_bytes()
    path.write_bytes(content[:7000])
    yield
    path.write_bytes(content)


@pytest.mark.long
@pytest.mark.usefixtures("folder")
def test_simulate_and_validate_do_not_depend_on_the_number_of_ranks():
    lines = ["simulate e.yaml -n 3 -o sims", "validate e.yaml -n 41 -o v --operators operators.h5"]
    command = ["mpiexec", "-n", "2", sys.executable, "-c", RUN_IN_TURN, *lines]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Passed all") == 1
    np.testing.assert_array_equal(hl.BandPowers.load("v/band_powers.h5").vectors, band_powers_on_one_rank(41))
    for index in range(3):
        simulation = hl.simulate(small.experiment(), seed=0, index=index)
        np.testing.assert_allclose(hp.read_map(f"sims/sky_{index:05d}.fits"), simulation)


@pytest.mark.long
def test_a_bad_map_ends_every_rank_with_its_cause_and_the_run_resumes(run, folder):
    settings = small.SETTINGS | {"nside": 8, "lmax": 8, "qml": {"lmax": 4}, "probes": "none"}
    (folder / "tiny.yaml").write_text(json.dumps(settings))
    run("simulate tiny.yaml -n 7 -o sims")
    line = "estimate tiny.yaml --maps sims -o many.h5"
    with truncated(folder / "sims/sky_00003.fits"):
        failed = on_ranks(line)
    assert failed.returncode != 0
    assert "sky_00003.fits is truncated" in failed.stderr
    assert "Traceback" not in failed.stderr

    assert "Resuming with" in on_ranks(line).stderr
    experiment = hl.Experiment.from_dict(settings)
    direct = estimate_simulations(simulator_of(experiment, 0), hl.precompute(experiment), 7)
    np.testing.assert_allclose(hl.BandPowers.load("many.h5").vectors, direct.vectors, rtol=1e-6)
    assert not list(folder.glob("*resume*"))


@pytest.mark.long
def test_channels_resume_on_two_ranks(run, channels):
    run("simulate c.yaml -n 5 -o sims")
    line = "estimate c.yaml --maps sims/map0 --maps sims/map1 -o many.h5"
    with truncated(channels / "sims/map1/sky_00003.fits"):
        assert "sky_00003.fits is truncated" in on_ranks(line).stderr
    assert "Resuming with" in on_ranks(line).stderr
    experiment = hl.Experiment.from_yaml("c.yaml")
    operators = hl.precompute(experiment)
    direct = estimate_simulations(simulator_of(experiment, 0), operators, 5)
    shifts = (hl.BandPowers.load("many.h5").vectors - direct.vectors) / operators.expected.covariance.diagonal() ** 0.5
    assert np.abs(shifts).max() < 1e-4


def assert_same_estimate(first, second):
    sigma = np.sqrt(first.covariance.diagonal())
    assert np.abs((first.vector - second.vector) / sigma).max() < 1e-6
    assert np.abs((first.covariance - second.covariance) / np.outer(sigma, sigma)).max() < 1e-6


@pytest.mark.long
def test_a_precompute_is_the_same_on_any_number_of_ranks(tmp_path, monkeypatch):
    """Four ranks divide neither the 6 pairs nor their 15 covariances evenly, and outnumber the 3 probes that check."""
    monkeypatch.chdir(tmp_path)
    entry = {"beam": {"fwhm_arcmin": 200}, "noise": {"rms": 60}}
    maps = [entry | {"channel": f"cut{cut}", "mask": {"galactic_cut_deg": cut}} for cut in (10, 13, 16)]
    settings = {"nside": 16, "lmax": 40, "mask": "none", "maps": maps, "qml": {"lmax": 6}, "probes": 6, "bins": 3}
    (tmp_path / "e.yaml").write_text(json.dumps(settings | {"weights": ["equal"], "signal_lmax": 47}))
    assert on_ranks("precompute e.yaml", rank_count=4).stdout == "Wrote operators.h5\n"

    experiment = hl.Experiment.from_yaml("e.yaml")
    sky = hl.simulate(experiment, seed=1)
    serial = hl.precompute(experiment).estimate(sky)
    parallel = hl.Operators.load("operators.h5").estimate(sky)
    assert serial.metadata["probes"] == parallel.metadata["probes"] == 6
    assert_same_estimate(serial, parallel)
    for serial_pair, parallel_pair in zip(serial.pairs.values(), parallel.pairs.values(), strict=True):
        assert_same_estimate(serial_pair.components["equal"], parallel_pair.components["equal"])


@pytest.mark.long
@pytest.mark.parametrize("channels", ["a", "ab"])
def test_a_sampled_covariance_is_the_same_on_any_number_of_ranks(channels, tmp_path, monkeypatch):
    """Three ranks do not divide the four blocks of simulations evenly. Two channels have their covariance by terms."""
    monkeypatch.chdir(tmp_path)
    entry = {"beam": {"fwhm_arcmin": 600}, "noise": {"polarisation": {"rms": 0.02}}}
    settings = {"fields": "QU", "nside": 8, "lmax": 16, "signal_lmax": 23, "bins": 5, "mask": {"galactic_cut_deg": 10}}
    settings |= {"maps": [entry | {"channel": name} for name in channels], "qml": {"lmax": 6}}
    (tmp_path / "e.yaml").write_text(json.dumps(settings | {"weights": [{"pure_b": [7, 16]}]}))
    assert on_ranks("precompute e.yaml", rank_count=3).stdout == "Wrote operators.h5\n"

    experiment = hl.Experiment.from_yaml("e.yaml")
    sky = hl.simulate(experiment, seed=1)
    serial = hl.precompute(experiment).estimate(sky)
    assert serial.metadata["sampling"]["skies"] >= 400
    assert_same_estimate(serial, hl.Operators.load("operators.h5").estimate(sky))


@pytest.mark.long
def test_a_killed_run_resumes_with_nothing_lost_or_counted_twice(folder):
    line = "simulate e.yaml -n 1500 -o powers.h5 --operators operators.h5"
    journal = folder / "powers.h5.resume"
    with subprocess.Popen(["hybrid-likelihood", *line.split()], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 5000):
            time.sleep(0.01)
        process.kill()
    journal.write_bytes(journal.read_bytes()[:-10])  # as if killed within a write
    assert "differs from it in: seed" in on_ranks(f"{line} --seed 5").stderr
    assert "Resuming with" in on_ranks(line).stderr
    np.testing.assert_array_equal(hl.BandPowers.load("powers.h5").vectors, band_powers_on_one_rank(1500))


def test_ranks_share_only_the_cores_that_they_have_in_common():
    free = ("node a", set(range(8)))
    pinned = ("node a", {8, 9})
    far = ("node b", set(range(8)))
    everyone = [free, free, free, pinned, far]
    assert [thread_share(rank, everyone) for rank in (free, pinned, far)] == [2, 2, 8]
