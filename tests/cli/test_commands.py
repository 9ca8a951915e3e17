"""Each command, as typed."""

import json
import subprocess
import sys

import healpy as hp
import matplotlib.image
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import small


def test_from_a_simulated_map_to_plots_and_exports(run, folder):
    run("simulate e.yaml -o sky.fits --seed 1")
    assert "Exact covariance" in run("precompute e.yaml -o new.h5")
    run("estimate e.yaml -o estimate.h5 --operators new.h5")
    np.testing.assert_allclose(hl.Estimate.load("estimate.h5").vector, small.estimate().vector, rtol=1e-6)
    assert "31 over l = 2-32" in run("info estimate.h5")
    assert "operators" in run("info new.h5")
    run("plot estimate.h5 -o plots")
    assert [matplotlib.image.imread(path).std() > 0.05 for path in (folder / "plots").iterdir()] == [True] * 3
    run("export estimate.h5 --lmax 10")
    assert np.loadtxt("estimate.txt").shape == (9, 4)


def test_every_command_takes_channels_with_ragged_ranges(run, channels):
    run("simulate c.yaml -o sky.fits --seed 1")
    run("precompute c.yaml -o c.h5")
    run("estimate c.yaml -o estimate.h5 --operators c.h5 --iterate 1")
    run("estimate c.yaml -o estimate.h5 --operators c.h5")
    described = run("info estimate.h5")
    assert "100, f/2" in described
    assert "TT, TE, BB (l = 4-7); EE (l = 4-6)" in described
    assert "Passed all" in run("validate c.yaml -n 60 -o v --operators c.h5")
    assert "Pair 100 x f/2" in run("info v/band_powers.h5")
    run("simulate c.yaml -n 20 -o noise.h5 --no-signal --operators c.h5")
    run("simulate c.yaml -n 60 -o signal.h5 --noise-scale 0 --operators c.h5")
    run("correct estimate.h5 --skies v/band_powers.h5 --noise noise.h5 --signal signal.h5")
    before, after = hl.Estimate.load("estimate.h5"), hl.Estimate.load("corrected.h5")
    np.testing.assert_allclose(after.covariance.diagonal() ** 0.5, before.covariance.diagonal() ** 0.5, rtol=0.5)
    run("plot corrected.h5 -o plots")
    names = ["100x100_spectrum", "100xf_2_spectrum", "correlation", "f_2xf_2_spectrum"]
    assert sorted(path.stem.removeprefix("corrected_") for path in (channels / "plots").iterdir()) == names
    assert "Knox" in run("forecast c.yaml --operators c.h5 --parameters A_planck")
    run("export estimate.h5 --spectra tt --range f/2=none --range tt=4-6 -o flags.txt")
    hl.export(before, "keys.txt", spectra="tt", ranges={"f/2": "none", "tt": {"lmin": 4, "lmax": 6}})
    assert (channels / "flags.txt").read_text() == (channels / "keys.txt").read_text()


def test_iterating_mends_a_fiducial_that_is_far_off(run):
    hp.write_map("sky.fits", 2 * hl.simulate(small.experiment(), seed=1), column_units="uK")
    assert "far from the fiducial" in run("estimate e.yaml --operators operators.h5")
    assert "far from the fiducial" not in run("estimate e.yaml --operators operators.h5 --iterate 1")


def test_validate_passes_a_right_model_and_fails_a_wrong_one(run, folder):
    assert "Passed all" in run("validate e.yaml --operators operators.h5 -n 200 -o v")
    assert json.loads((folder / "v/validation.json").read_text())["passed"]
    assert (folder / "v/validation_tt.png").exists()
    assert "FAILED" in run("validate e.yaml --operators operators.h5 -n 200 -o v --noise-scale 1.5", 1)


def test_many_maps_give_the_band_powers_of_their_simulation_and_a_correction(run):
    run("simulate e.yaml -o sims -n 20 --noise-scale 2")
    run("estimate e.yaml --maps sims --operators operators.h5 -o files.h5")
    run("simulate e.yaml -o direct.h5 -n 20 --noise-scale 2 --operators operators.h5")
    np.testing.assert_allclose(hl.BandPowers.load("files.h5").vectors, hl.BandPowers.load("direct.h5").vectors)
    assert "Skies:" in run("info files.h5")
    small.estimate().save("estimate.h5")
    run("correct estimate.h5 --skies files.h5")
    assert hl.Estimate.load("corrected.h5").cl["tt"][-1] < small.estimate().cl["tt"][-1]
    assert "20 skies simulations" in run("info corrected.h5")


def test_forecasts_overlay_and_give_cobaya_a_proposal(run, folder):
    (folder / "f.yaml").write_text((folder / "e.yaml").read_text().replace("rms: 40", "rms: 100"))
    assert "Knox" in run("forecast e.yaml f.yaml --parameters logA --prior A_planck=0.01")
    assert (folder / "forecast/e.covmat").read_text().startswith("# logA A_planck\n")
    assert np.loadtxt("forecast/f.covmat")[0, 0] > np.loadtxt("forecast/e.covmat")[0, 0]
    np.testing.assert_allclose(hl.Estimate.load("forecast/e_estimate.h5").vector, small.operators().expected.vector)
    assert (folder / "forecast/triangle.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate absent.yaml", "absent.yaml is not a file"),
        ("estimate e.yaml", "sky.fits is not a file"),
        ("estimate e.yaml -o operators.h5", "is not a file of the kind 'estimate'"),
        ("precompute e.yaml -o e.yaml", "also an input"),
        ("simulate e.yaml -o real.fits", "is not a simulation"),
        ("info real.fits", "not written by hybrid-likelihood"),
        ("export operators.h5 -o x.csv", "names no format"),
        ("export operators.h5 --range tt=3", "Write it as 'ee=30-500'"),
        ("export operators.h5 --range tt=3- --range tt=-9", "names 'tt' twice"),
        ("forecast e.yaml --prior tau", "such as tau=0.007"),
    ],
)
def test_a_mistake_gets_one_message_and_costs_no_file(run, folder, line, message):
    hp.write_map("real.fits", np.ones(12))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(line, 1)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_help_loads_no_numerical_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hybrid_likelihood", "--help"], capture_output=True, text=True
    )
    assert "precompute" in result.stdout
    assert "numpy" not in result.stderr


def test_one_setting_governs_every_thread_pool():
    script = (
        "import ducc0, threadpoolctl, hybrid_likelihood as hl; hl.set_threads(1);"
        "print({ducc0.misc.thread_pool_size(), *(p['num_threads'] for p in threadpoolctl.threadpool_info())})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], env={"OMP_NUM_THREADS": "2"}, text=True) == "{1}\n"
