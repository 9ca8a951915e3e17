"""Runs on two real MPI ranks, and runs that are killed."""

import json
import subprocess
import time

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.parallel.ranks import thread_share
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.skies import simulator_of
from tests.experiments import small


def on_two_ranks(line):
    return subprocess.run(
        ["mpiexec", "-n", "2", "hybrid-likelihood", *line.split()], capture_output=True, text=True, timeout=120
    )


def alone(count):
    return estimate_simulations(simulator_of(small.experiment(), 0), small.operators(), count).vectors


@pytest.mark.usefixtures("folder")
def test_validate_does_not_depend_on_the_number_of_ranks():
    result = on_two_ranks("validate e.yaml -n 41 -o v --operators operators.h5")
    assert (result.returncode, result.stdout.count("Passed all")) == (0, 1)
    np.testing.assert_array_equal(hl.BandPowers.load("v/band_powers.h5").vectors, alone(41))


def test_a_bad_map_ends_every_rank_with_its_cause_and_the_run_resumes(folder):
    assert on_two_ranks("simulate e.yaml -n 7 -o sims").returncode == 0
    victim = folder / "sims/sky_00003.fits"
    good = victim.read_bytes()
    victim.write_bytes(good[:7000])
    failed = on_two_ranks("estimate e.yaml --maps sims -o many.h5")
    assert failed.returncode != 0
    assert "sky_00003.fits is truncated" in failed.stderr
    assert "Traceback" not in failed.stderr
    victim.write_bytes(good)
    assert "Resuming with" in on_two_ranks("estimate e.yaml --maps sims -o many.h5").stderr
    np.testing.assert_allclose(hl.BandPowers.load("many.h5").vectors, alone(7), rtol=1e-6)
    assert not list(folder.glob("*resume*"))


@pytest.mark.long
def test_channels_resume_on_two_ranks(channels):
    assert on_two_ranks("simulate c.yaml -n 5 -o sims").returncode == 0
    victim, line = channels / "sims/map1/sky_00003.fits", "estimate c.yaml --maps sims/map0 --maps sims/map1 -o many.h5"
    good = victim.read_bytes()
    victim.write_bytes(good[:7000])
    assert "sky_00003.fits is truncated" in on_two_ranks(line).stderr
    victim.write_bytes(good)
    assert "Resuming with" in on_two_ranks(line).stderr
    made = hl.Experiment.from_yaml("c.yaml")
    operators = hl.precompute(made)
    direct = estimate_simulations(simulator_of(made, 0), operators, 5)
    change = (hl.BandPowers.load("many.h5").vectors - direct.vectors) / operators.expected.covariance.diagonal() ** 0.5
    assert np.abs(change).max() < 1e-4


def test_a_precompute_is_the_same_on_any_number_of_ranks(tmp_path, monkeypatch):
    """Four ranks divide neither the 6 pairs nor their 15 covariances evenly, and outnumber the 3 probes that check."""
    monkeypatch.chdir(tmp_path)
    maps = [
        {
            "channel": f"c{k}",
            "mask": {"galactic_cut_deg": 10 + 3 * k},
            "beam": {"fwhm_arcmin": 200},
            "noise": {"rms": 60},
        }
        for k in range(3)
    ]
    settings = {"nside": 16, "lmax": 40, "mask": "none", "maps": maps, "qml": {"lmax": 6}, "probes": 4, "bins": 3}
    (tmp_path / "e.yaml").write_text(json.dumps(settings | {"weights": ["equal"], "signal_lmax": 47}))
    command = ["mpiexec", "-n", "4", "hybrid-likelihood", "precompute", "e.yaml"]
    assert subprocess.run(command, capture_output=True, text=True, timeout=300).stdout == "Wrote operators.h5\n"
    made = hl.Experiment.from_yaml("e.yaml")
    sky = hl.simulate(made, seed=1)
    ours, theirs = (one.estimate(sky) for one in (hl.precompute(made), hl.Operators.load("operators.h5")))
    assert ours.metadata["probes"] == theirs.metadata["probes"] == 4
    own = [[pair.components["equal"] for pair in one.pairs.values()] for one in (ours, theirs)]
    for a, b in [(ours, theirs), *zip(*own, strict=True)]:
        sigma = np.sqrt(a.covariance.diagonal())
        assert np.abs((a.vector - b.vector) / sigma).max() < 1e-6
        assert np.abs((a.covariance - b.covariance) / np.outer(sigma, sigma)).max() < 1e-6


@pytest.mark.long
def test_a_killed_run_resumes_with_nothing_lost_or_counted_twice(folder):
    line, journal = "simulate e.yaml -n 1500 -o powers.h5 --operators operators.h5", folder / "powers.h5.resume"
    with subprocess.Popen(["hybrid-likelihood", *line.split()], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 5000):
            time.sleep(0.01)
        process.kill()
    journal.write_bytes(journal.read_bytes()[:-10])  # as if killed within a write
    assert "differs from it in: seed" in on_two_ranks(f"{line} --seed 5").stderr
    assert "Resuming with" in on_two_ranks(line).stderr
    np.testing.assert_array_equal(hl.BandPowers.load("powers.h5").vectors, alone(1500))


def test_ranks_share_only_the_cores_that_they_have_in_common():
    free, pinned, far = ("a", set(range(8))), ("a", {8, 9}), ("b", set(range(8)))
    everyone = [free, free, free, pinned, far]
    assert [thread_share(rank, everyone) for rank in (free, pinned, far)] == [2, 2, 8]
