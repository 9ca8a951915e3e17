"""Files of every format version must keep opening, with the same numbers. Never remake those in format_*."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.forecasting.files import forecast_files
from hybrid_likelihood.io import outputs
from tests.released.untidy import UNTIDY

FOLDER = Path(__file__).with_name("format_1")
FORMAT_2 = Path(__file__).with_name("format_2")
NUMBERS = json.loads((FORMAT_2 / "numbers.json").read_text())


def test_format_1_operators_still_give_the_stored_estimate():
    operators, stored = hl.Operators.load(FOLDER / "operators.h5"), hl.Estimate.load(FOLDER / "estimate.h5")
    operators.check(hl.Experiment.from_yaml(FOLDER / "experiment.yaml"))
    fresh = operators.estimate(np.load(FOLDER / "sky.npy"), check=False)
    assert list(stored.components) == ["qml", "equal"]
    for ours, theirs in zip((fresh, *fresh.components.values()), (stored, *stored.components.values()), strict=True):
        np.testing.assert_allclose(ours.vector, theirs.vector, rtol=1e-8)
        np.testing.assert_array_equal(ours.covariance, theirs.covariance)
    assert hl.SpectrumLikelihood(operators.expected)(stored.fiducial) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(hl.BandPowers.load(FOLDER / "band_powers.h5").vectors[0], stored.vector, rtol=1e-8)


def test_format_1_operators_of_two_maps_with_a_template_and_low_resolution_maps_open_whole(tmp_path):
    experiment, stored = hl.Experiment.from_dict(UNTIDY), hl.Estimate.load(FOLDER / "untidy_estimate.h5")
    old, sky = hl.Operators.load(FOLDER / "untidy_operators.h5"), hl.simulate(experiment, seed=1)
    old.save(tmp_path / "again.h5")
    new = hl.precompute(experiment)
    for operators in (old, hl.Operators.load(tmp_path / "again.h5")):
        operators.check(experiment)
        fresh = operators.estimate(sky, check=False)
        assert list(fresh.components) == list(fresh.shares) == ["qml", "equal", "wmap"]
        for name in stored.components:
            np.testing.assert_allclose(fresh.components[name].vector, stored.components[name].vector, rtol=1e-8)
            np.testing.assert_array_equal(fresh.shares[name], stored.shares[name])
            np.testing.assert_allclose(operators.convolved(sky)[name].vector, new.convolved(sky)[name].vector, 1e-4)
            np.testing.assert_allclose(operators.weight_maps[name], new.weight_maps[name], rtol=1e-5)
        np.testing.assert_allclose(fresh.vector, stored.vector, rtol=1e-8)
        np.testing.assert_array_equal(fresh.noise_covariance, stored.noise_covariance)
        np.testing.assert_array_equal(fresh.windows.matrix(), stored.windows.matrix())
        np.testing.assert_allclose(operators.fisher_matrix, new.fisher_matrix, rtol=1e-4)
        matrix = new.e_matrix(2)
        np.testing.assert_allclose(operators.e_matrix(2), matrix, atol=1e-4 * np.abs(matrix).max())


@pytest.mark.parametrize("name", ["channels", "counts"])
def test_format_2_operators_still_give_the_stored_estimate(name, tmp_path):
    operators = hl.Operators.load(FORMAT_2 / f"{name}_operators.h5")
    operators.check(hl.Experiment.from_yaml(FORMAT_2 / f"{name}.yaml"))
    operators.save(tmp_path / "again.h5")
    stored = hl.Estimate.load(FORMAT_2 / f"{name}_estimate.h5")
    assert stored.vector.tolist() == NUMBERS[name]["vector"]
    assert stored.fingerprint() == NUMBERS[name]["fingerprint"]
    sky = np.load(FORMAT_2 / f"{name}_sky.npy")
    for loaded in (operators, hl.Operators.load(tmp_path / "again.h5")):
        fresh = loaded.estimate(list(sky) if name == "channels" else sky, check=False)
        np.testing.assert_allclose(fresh.vector, stored.vector, rtol=1e-6)
        np.testing.assert_allclose(fresh.covariance, stored.covariance, rtol=1e-6)
        assert list(map(str, fresh.dipoles.values())) == list(map(str, stored.dipoles.values()))
    assert len(stored.dipoles) == (name == "counts")


def test_format_2_band_powers_open():
    powers = hl.BandPowers.load(FORMAT_2 / "band_powers.h5")
    assert (len(powers), powers.channels) == (2, ("100", "217"))
    np.testing.assert_allclose(powers.vectors[0], NUMBERS["channels"]["vector"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_a_format_2_model_with_a_user_s_class_works_once_the_class_is_named_again(monkeypatch):
    monkeypatch.chdir(FORMAT_2)
    estimate = hl.Estimate.load("channels_estimate.h5")
    with pytest.raises(hl.InputError, match="a data file may not load"):
        hl.SpectrumLikelihood(estimate)
    model = {"dust": None, "co": {"table": "co.txt", "channels": {"100": 1, "217": 0.3}}}
    likelihood = hl.SpectrumLikelihood(estimate, foreground_model=model | {"line": {"class": "line.py:Line"}})
    value = likelihood({"tt": estimate.fiducial["tt"]}, A_line=30, A_co=2)
    assert value == pytest.approx(NUMBERS["log_likelihood"], abs=1e-6)


def test_damage_to_a_file_with_no_checksum_gives_no_traceback_and_no_endless_loop(tmp_path):
    """In another process, since nothing else could end a loop within HDF5."""
    script = """
import pathlib, sys
import hybrid_likelihood as hl
whole, path = pathlib.Path(sys.argv[1]).read_bytes(), pathlib.Path(sys.argv[2])
for start in range(0, len(whole), 512):
    path.write_bytes((whole[:start] + bytes(512) + whole[start + 512 :])[: len(whole)])
    try:
        hl.Estimate.load(path)
    except hl.InputError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, FORMAT_2 / "counts_estimate.h5", tmp_path / "damaged.h5"]
    assert "the text of its attributes is broken" in subprocess.check_output(command, text=True, timeout=120)


@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_the_exports_and_forecasts_of_format_2_s_release_are_known_as_ours(tmp_path):
    shutil.copytree(FORMAT_2 / "outputs", tmp_path, dirs_exist_ok=True)
    estimate = hl.Estimate.load(FORMAT_2 / "channels_estimate.h5")
    assert np.loadtxt(hl.export(estimate, tmp_path / "table.txt")).shape == (6, 10)
    hl.export(estimate, tmp_path / "bands.dataset")
    assert len(np.loadtxt(tmp_path / "bands_tables/cl_hat.dat")) == 6
    outputs.check_outputs(forecast_files(tmp_path, "channels"))
    proposal = tmp_path / "channels.covmat"
    np.savetxt(proposal, 1.01 * np.loadtxt(proposal), header="as a chain would write it")
    with pytest.raises(hl.InputError, match="is not a forecast's proposal"):
        outputs.check_outputs(forecast_files(tmp_path, "channels"))
