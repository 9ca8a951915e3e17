"""Each command, as typed."""

import json
import os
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
    pictures = [matplotlib.image.imread(path) for path in (folder / "plots").iterdir()]
    assert len(pictures) == 3
    assert all(picture.std() > 0.05 for picture in pictures)
    run("export estimate.h5 --lmax 10")
    assert np.loadtxt("estimate.txt").shape == (9, 4)


def rms_error_ratio(corrected, expected_errors):
    """The rms fractional difference between an estimate's errors and some expected ones."""
    return np.sqrt(np.mean((np.sqrt(corrected.covariance.diagonal()) / expected_errors - 1) ** 2))


@pytest.mark.long
@pytest.mark.usefixtures("blank_plots")
def test_every_command_takes_channels_with_ragged_ranges(run, channels):
    run("simulate c.yaml -o sky.fits --seed 1")
    run("precompute c.yaml -o c.h5")
    run("estimate c.yaml -o estimate.h5 --operators c.h5 --iterate 1")
    run("estimate c.yaml -o estimate.h5 --operators c.h5")
    description = run("info estimate.h5")
    assert "100, f/2" in description
    assert "TT, TE, BB (l = 4-7); EE (l = 4-6)" in description
    assert "Passed all" in run("validate c.yaml -n 60 -o v --operators c.h5")
    assert "Pair 100 x f/2" in run("info v/band_powers.h5")

    count = 60
    run(f"simulate c.yaml -n {count} -o noise.h5 --no-signal --operators c.h5")
    run(f"simulate c.yaml -n {count} -o signal.h5 --noise-scale 0 --operators c.h5")
    run("correct estimate.h5 --skies v/band_powers.h5 --noise noise.h5 --signal signal.h5")
    estimate = hl.Estimate.load("estimate.h5")
    corrected = hl.Estimate.load("corrected.h5")
    files = {"skies": "v/band_powers.h5", "noise": "noise.h5", "signal": "signal.h5"}
    sets = {role: hl.BandPowers.load(file) for role, file in files.items()}
    np.testing.assert_array_equal(corrected.vector, hl.correct(estimate, **sets).vector)
    np.testing.assert_array_equal(corrected.covariance, hl.correct(estimate, **sets).covariance)
    # The model is right, so the errors change only as far as the simulations' mean power scatters. That is by
    # sqrt(2 / (modes * count)) at most, and the lowest band has about 6 modes.
    errors = np.sqrt(estimate.covariance.diagonal())
    tolerance = np.sqrt(2 / (6 * count))
    assert rms_error_ratio(corrected, errors) < tolerance
    np.testing.assert_allclose(np.sqrt(corrected.covariance.diagonal()), errors, rtol=3 * tolerance)

    run("plot corrected.h5 -o plots")
    names = ["100x100_spectrum", "100xf_2_spectrum", "correlation", "f_2xf_2_spectrum"]
    assert sorted(path.stem.removeprefix("corrected_") for path in (channels / "plots").iterdir()) == names
    assert "Knox" in run("forecast c.yaml --operators c.h5 --parameters A_planck")
    run("export estimate.h5 --spectra tt --range f/2=none --range tt=4-6 -o flags.txt")
    hl.export(estimate, "keys.txt", spectra="tt", ranges={"f/2": "none", "tt": {"lmin": 4, "lmax": 6}})
    assert (channels / "flags.txt").read_text() == (channels / "keys.txt").read_text()


def test_noise_simulations_correct_each_band_and_its_error(run, folder):
    """On the full sky an error is proportional to C_l + N_l, and twice the stated rms is four times its N_l."""
    entry = {"file": "sky.fits", "beam": "none", "pixel_window": False, "noise": {"rms": 100}}
    settings = {"nside": 8, "lmax": 10, "signal_lmax": 10, "mask": "none", "qml": False, "maps": [entry]}
    (folder / "full.yaml").write_text(json.dumps(settings))
    count = 200
    run("precompute full.yaml -o full.h5")
    run("simulate full.yaml -o sky.fits --noise-scale 2")
    run("estimate full.yaml --operators full.h5")
    run(f"simulate full.yaml -n {count} -o noise.h5 --seed 1 --no-signal --noise-scale 2 --operators full.h5")
    run("correct estimate.h5 --noise noise.h5")
    estimate = hl.Estimate.load("estimate.h5")
    corrected = hl.Estimate.load("corrected.h5")

    signal_power = estimate.fiducial["tt"][2:11]
    noise_power = 100**2 * 4 * np.pi / 768
    mean_noise_error = 4 * noise_power * np.sqrt(2 / (2 * estimate.ell + 1) / count)
    bias_pulls = (estimate.vector - corrected.vector - 3 * noise_power) / mean_noise_error
    assert np.abs(bias_pulls).max() < 4
    implied_power = (signal_power + noise_power) * corrected.errors["tt"] / estimate.errors["tt"]
    error_pulls = (implied_power - signal_power - 4 * noise_power) / mean_noise_error
    assert np.abs(error_pulls).max() < 4
    assert (3 * noise_power / mean_noise_error > 10).all()  # the pulls if nothing were corrected


def test_iterating_mends_a_fiducial_that_is_far_off(run):
    hp.write_map("sky.fits", 2 * hl.simulate(small.experiment(), seed=1), column_units="uK")
    assert "far from the fiducial" in run("estimate e.yaml --operators operators.h5")
    assert "far from the fiducial" not in run("estimate e.yaml --operators operators.h5 --iterate 1")


@pytest.mark.usefixtures("blank_plots")
def test_validate_passes_a_right_model_and_fails_a_wrong_one(run, folder):
    assert "Passed all" in run("validate e.yaml --operators operators.h5 -n 200 -o v")
    assert json.loads((folder / "v/validation.json").read_text())["passed"]
    assert (folder / "v/validation_tt.png").exists()
    assert "FAILED" in run("validate e.yaml --operators operators.h5 -n 200 -o v --noise-scale 1.5", status=1)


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


@pytest.mark.long
@pytest.mark.usefixtures("blank_plots")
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
    assert message in run(line, status=1)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "hybrid_likelihood", "--help"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "precompute" in result.stdout
    assert "numpy" not in result.stderr


def test_one_setting_governs_every_thread_pool():
    script = """
import ducc0, threadpoolctl, hybrid_likelihood
hybrid_likelihood.set_threads(1)
blas_threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
print({ducc0.misc.thread_pool_size(), *blas_threads})
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "{1}\n"
