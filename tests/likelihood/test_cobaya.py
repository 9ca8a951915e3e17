"""The likelihood inside Cobaya, with CAMB."""

import logging
import subprocess
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_dump_file, yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.config.inputs.fiducial import default_fiducial
from tests import small
from validation.plik_lite import use_local_plik

NAME = "hybrid_likelihood.HybridLikelihood"
ROOT = Path(__file__).parents[2]
CHAINS = sorted((ROOT / "example_yaml").glob("*_chain.yaml"))


@pytest.fixture
def info(tmp_path):
    small.operators().expected.save(tmp_path / "estimate.h5")
    loaded = yaml_load_file(str(ROOT / "example_yaml/smica_chain.yaml"))
    loaded["params"]["ns"] = 0.96605
    return {**loaded, "likelihood": {NAME: {"data_file": str(tmp_path / "estimate.h5")}}, "output": None}


def test_it_gives_the_standalone_value_and_shares_the_calibration(info):
    info["params"]["A_planck"] = {"prior": {"dist": "norm", "loc": 1, "scale": 0.0025}}
    model = cobaya.get_model(info)
    value = model.loglike({"logA": 3.2, "A_planck": 1.01}, return_derived=False)
    theory = {"tt": model.provider.get_Cl(units="FIRASmuK2")["tt"] / 1.01**2}
    assert value == pytest.approx(hl.SpectrumLikelihood(small.operators().expected)(theory))


def test_the_theory_code_is_asked_for_enough_multipoles_to_be_accurate(info):
    model = cobaya.get_model(info)
    model.loglike({"logA": 3.0448})
    np.testing.assert_allclose(
        model.provider.get_Cl(units="FIRASmuK2")["tt"][:300], default_fiducial(299)["tt"], rtol=2e-3
    )


def test_the_minimiser_finds_the_fiducial(info):
    sampler = cobaya.run(info | {"sampler": {"minimize": {"best_of": 1, "seed": 1}}})[1]
    assert sampler.products()["minimum"]["logA"] == pytest.approx(3.0448, abs=0.01)


def test_beam_modes_are_sampled_with_unit_priors(info, tmp_path):
    np.savetxt(tmp_path / "modes.txt", np.c_[np.arange(50), np.full((50, 2), 0.01)])
    info["likelihood"][NAME]["beam_modes"] = str(tmp_path / "modes.txt")
    model = cobaya.get_model(info)
    centre, moved = (model.logposterior({"logA": 3.0448, "beam_mode_1": a, "beam_mode_2": 0}) for a in (0, 2))
    assert centre.logprior - moved.logprior == pytest.approx(2)
    assert moved.loglike < centre.loglike


def test_a_chain_resumes_only_on_the_same_data(info, tmp_path):
    info |= {"output": str(tmp_path / "chain"), "sampler": {"mcmc": {"max_samples": 10, "seed": 1}}}
    cobaya.run(info)
    cobaya.run(info, resume=True)
    small.estimate().save(tmp_path / "estimate.h5")
    with pytest.raises(LoggedError, match="not compatible"):
        cobaya.run(info, resume=True)


@pytest.mark.parametrize(("lmin", "warned"), [(11, False), (8, True)])
def test_overlapping_multipoles_are_warned_of(info, caplog, lmin, warned):
    common = {"class": NAME, **info["likelihood"][NAME]}
    with caplog.at_level(logging.WARNING):
        cobaya.get_model(info | {"likelihood": {"low": {**common, "lmax": 10}, "high": {**common, "lmin": lmin}}})
    assert ("also covers TT at l = 8-10" in caplog.text) == warned


def test_an_overlap_with_plik_is_warned_of(info, data, tmp_path, caplog):
    info["likelihood"]["planck_2018_highl_plik.TT_lite_native"] = None
    with caplog.at_level(logging.WARNING):
        cobaya.get_model(use_local_plik(info, data, tmp_path))
    assert "also covers TT at l = 30-32" in caplog.text


def test_a_missing_file_is_named(info):
    with pytest.raises(LoggedError, match=r"absent\.h5 is not a file"):
        cobaya.get_model(info | {"likelihood": {NAME: {"data_file": "absent.h5"}}})


@pytest.mark.parametrize(("command", "text"), [("cobaya-doc", "data_file"), ("cobaya-bib", "Efstathiou")])
def test_cobaya_s_tools_know_it(command, text):
    assert text in subprocess.run([command, NAME], capture_output=True, text=True, check=True).stdout


def test_a_chain_runs_on_two_ranks(info, tmp_path):
    yaml_dump_file(
        str(tmp_path / "run.yaml"),
        info | {"output": "chain", "sampler": {"mcmc": {"Rminus1_stop": 0.2, "Rminus1_cl_stop": 1, "seed": 1}}},
    )
    subprocess.run(
        ["mpiexec", "-n", "2", "cobaya-run", "run.yaml"], cwd=tmp_path, check=True, timeout=200, capture_output=True
    )
    for rank in (1, 2):
        chain = np.loadtxt(tmp_path / f"chain.{rank}.txt")
        assert abs(np.average(chain[:, 2], weights=chain[:, 0]) - 3.0448) < 0.1


@pytest.mark.parametrize("path", CHAINS, ids=lambda path: path.stem)
def test_every_example_chain_evaluates_to_a_good_fit(path, request, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    loaded = yaml_load_file(str(path))
    if "swap" in path.name:
        loaded = use_local_plik(loaded, request.getfixturevalue("data"), tmp_path)
    sample = cobaya.run(loaded | {"output": None, "sampler": {"evaluate": {"seed": 1}}})[1].products()["sample"]
    assert 0 <= sample["chi2"].iloc[0] < (3000 if "swap" in path.name else 400)
