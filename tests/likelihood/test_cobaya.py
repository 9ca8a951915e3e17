"""The likelihood inside Cobaya, with CAMB."""

import logging
import subprocess
from collections import Counter
from pathlib import Path

import cobaya
import numpy as np
import pytest
import scipy.stats
from cobaya.input import is_equal_info, update_info
from cobaya.log import LoggedError
from cobaya.yaml import yaml_dump_file, yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.camb_theory import PLANCK_2018
from hybrid_likelihood.io.tables.planck_2018 import default_fiducial
from hybrid_likelihood.likelihood.effects.observation import Observation
from hybrid_likelihood.likelihood.quadratic import QuadraticForm
from tests.experiments import small
from tests.likelihood.oracles import gaussian_log_likelihood
from tests.likelihood.toy_theories import SKY, Even
from validation.likelihood.plik_lite import use_local_plik

NAME = "hybrid_likelihood.HybridLikelihood"
ROOT = Path(__file__).parents[2]
CHAINS = sorted((ROOT / "example_yaml").glob("*_chain.yaml"))


@pytest.fixture
def info(tmp_path):
    small.operators().expected.save(tmp_path / "estimate.h5")
    example = yaml_load_file(str(ROOT / "example_yaml/smica_chain.yaml"))
    example["params"]["ns"] = 0.96605
    return {**example, "likelihood": {NAME: {"data_file": str(tmp_path / "estimate.h5")}}, "output": None}


def test_it_gives_the_standalone_value_and_shares_the_calibration(info):
    info["params"]["A_planck"] = {"prior": {"dist": "norm", "loc": 1, "scale": 0.0025}}
    model = cobaya.get_model(info)
    value = model.loglike({"logA": 3.2, "A_planck": 1.01}, return_derived=False)
    theory = {"tt": model.provider.get_Cl(units="FIRASmuK2")["tt"] / 1.01**2}
    assert value == pytest.approx(hl.SpectrumLikelihood(small.operators().expected)(theory))


def test_the_theory_code_is_asked_for_enough_multipoles_to_be_accurate(info):
    model = cobaya.get_model(info)
    model.loglike({"logA": 3.0448})
    cl = model.provider.get_Cl(units="FIRASmuK2")["tt"]
    np.testing.assert_allclose(cl[:300], default_fiducial(299)["tt"], rtol=2e-3)


def test_the_minimiser_finds_the_fiducial(info):
    _, sampler = cobaya.run(info | {"sampler": {"minimize": {"best_of": 1, "seed": 1}}})
    assert sampler.products()["minimum"]["logA"] == pytest.approx(3.0448, abs=0.01)


def test_beam_modes_are_sampled_with_unit_priors(info, tmp_path):
    np.savetxt(tmp_path / "modes.txt", np.c_[np.arange(50), np.full((50, 2), 0.01)])
    info["likelihood"][NAME]["beam_modes"] = str(tmp_path / "modes.txt")
    model = cobaya.get_model(info)
    centre = model.logposterior({"logA": 3.0448, "beam_mode_1": 0, "beam_mode_2": 0})
    moved = model.logposterior({"logA": 3.0448, "beam_mode_1": 2, "beam_mode_2": 0})
    assert centre.logprior - moved.logprior == pytest.approx(2)
    assert moved.loglike < centre.loglike


@pytest.mark.long
def test_a_chain_resumes_only_on_the_same_data(info, tmp_path):
    info |= {"output": str(tmp_path / "chain"), "sampler": {"mcmc": {"max_samples": 10, "seed": 1}}}
    cobaya.run(info)
    cobaya.run(info, resume=True)
    small.estimate().save(tmp_path / "estimate.h5")
    with pytest.raises(LoggedError, match="not compatible"):
        cobaya.run(info, resume=True)


def with_toy_theory(info):
    return {"likelihood": info["likelihood"], "theory": {"sky": Even}, "params": {"angle": 0}}


def test_a_run_loads_the_estimate_and_builds_the_likelihood_once(info, monkeypatch):
    calls = Counter()

    def count_calls(owner, method):
        original = getattr(owner, method)

        def counting(*arguments, **keywords):
            calls[owner.__name__] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, method, counting)

    count_calls(hl.Estimate, "load")
    count_calls(Observation, "__init__")
    count_calls(QuadraticForm, "__init__")
    info["likelihood"][NAME] |= {"instrument": {"calibration": "all"}, "ranges": {"tt": {"lmax": 20}}}
    cobaya.run(with_toy_theory(info) | {"sampler": {"evaluate": None}})
    assert calls == {"Estimate": 1, "Observation": 1, "QuadraticForm": 1}


def test_what_was_read_for_an_earlier_input_never_stands_in_for_a_changed_file(info, tmp_path):
    update_info(with_toy_theory(info))
    small.estimate().save(tmp_path / "estimate.h5")
    model = cobaya.get_model(with_toy_theory(info))
    assert model.loglike({}, return_derived=False) == pytest.approx(hl.SpectrumLikelihood(small.estimate())(SKY))

    updated = update_info(with_toy_theory(info))
    (tmp_path / "estimate.h5").unlink()
    with pytest.raises(LoggedError, match="is not a file"):
        cobaya.get_model(updated)


def two_instances(info, **options):
    """A run with one instance that ends at l = 10, and a second with these options."""
    common = {"class": NAME, **info["likelihood"][NAME]}
    return info | {"likelihood": {"low": {**common, "lmax": 10}, "high": {**common, **options}}}


@pytest.mark.parametrize(("lmin", "is_warned_of"), [(11, False), (8, True)])
def test_overlapping_multipoles_of_other_data_are_warned_of(info, tmp_path, caplog, lmin, is_warned_of):
    small.estimate().save(tmp_path / "other.h5")
    with caplog.at_level(logging.WARNING):
        cobaya.get_model(two_instances(info, lmin=lmin, data_file=str(tmp_path / "other.h5")))
    assert ("also covers TT at l = 8-10" in caplog.text) == is_warned_of


def test_the_same_data_stop_a_run_unless_they_are_allowed(info, tmp_path):
    expected = small.operators().expected
    hl.correct(expected, covariance=expected.covariance).save(tmp_path / "corrected.h5")
    for options in ({}, {"data_file": str(tmp_path / "corrected.h5")}):
        with pytest.raises(LoggedError, match=r"same data .* tt at l = 8-10\. .* 'allow_same_data: true'"):
            cobaya.get_model(two_instances(info, lmin=8, **options))
    cobaya.get_model(two_instances(info, lmin=11))
    cobaya.get_model(two_instances(info, lmin=8, allow_same_data=True))


def test_the_key_that_allows_the_same_data_may_be_added_on_resuming(info):
    before = update_info(two_instances(info))
    after = update_info(two_instances(info, allow_same_data=True))
    assert before["likelihood"]["high"]["allow_same_data"] is False
    assert is_equal_info(before, after, strict=False)
    assert not is_equal_info(before, update_info(two_instances(info, lmin=8)), strict=False)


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


@pytest.mark.long
def test_a_chain_runs_on_two_ranks(info, tmp_path):
    sampler = {"mcmc": {"Rminus1_stop": 0.2, "Rminus1_cl_stop": 1, "seed": 1}}
    yaml_dump_file(str(tmp_path / "run.yaml"), info | {"output": "chain", "sampler": sampler})
    command = ["mpiexec", "-n", "2", "cobaya-run", "run.yaml"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200, capture_output=True)
    for rank in (1, 2):
        chain = np.loadtxt(tmp_path / f"chain.{rank}.txt")
        assert abs(np.average(chain[:, 2], weights=chain[:, 0]) - 3.0448) < 0.1


@pytest.mark.long
def test_channels_take_their_options_and_a_changed_table_is_noticed(info, tmp_path, caplog):
    def write_dust(dl):
        np.savetxt(tmp_path / "dust.txt", np.c_[2:50, np.full(48, dl)], header="L TT")

    estimate = small.estimate("channels")
    estimate.save(tmp_path / "estimate.h5")
    write_dust(30)
    options = {"ranges": {100: {"lmin": 6}}, "pair_foregrounds": {"143 x 143": str(tmp_path / "dust.txt")}}
    info["likelihood"][NAME] |= {**options, "form": "gaussian"}
    with caplog.at_level(logging.INFO):
        model = cobaya.get_model(info)
    assert "theory of 217 x 217 it adds that pair's fiducial minus the common one" in caplog.text
    value = model.loglike({"logA": 3.1}, return_derived=False)

    ell = np.arange(estimate.windows.lmax + 1)
    cmb = model.provider.get_Cl(units="FIRASmuK2")["tt"][ell]
    theory = {
        "tt": cmb,
        "143 x 143 tt": cmb + 30 * 2 * np.pi / np.maximum(ell * (ell + 1), 1),
        "217 x 217 tt": cmb + estimate.fiducial["217 x 217 tt"] - estimate.fiducial["tt"],
    }
    is_used = np.concatenate([estimate.ell >= (6 if "100" in label else 0) for label in estimate.cl])
    residual = (estimate.vector - estimate.mean(theory))[is_used]
    assert value == pytest.approx(gaussian_log_likelihood(residual, estimate.covariance[np.ix_(is_used, is_used)]))

    stored = model.info()["likelihood"]
    write_dust(31)
    with pytest.raises(LoggedError, match="has changed"):
        cobaya.get_model(info | {"likelihood": stored})


@pytest.mark.long
def test_the_warnings_of_channels_reach_the_log_and_go_by_kind_of_spectrum(info, tmp_path, caplog):
    small.estimate("channels TQU").save(tmp_path / "estimate.h5")
    common = {"class": NAME, **info["likelihood"][NAME]}
    first = {**common, "spectra": ["100 x 143 et", "143 x 143 ee"], "ranges": {"te": {"lmax": 9}}}
    with caplog.at_level(logging.WARNING):
        model = cobaya.get_model(info | {"likelihood": {"a": first, "b": {**common, "spectra": "100 x 100 te"}}})
    assert "also covers TE at l = 2-9." in caplog.text
    assert "do not fill a matrix" in caplog.text
    assert {"te", "ee"} <= model.likelihood["a"].get_requirements()["Cl"].keys() <= {"tt", "te", "ee", "bb"}


def test_an_estimate_of_the_first_release_keeps_its_fingerprint(info):
    info["likelihood"][NAME]["data_file"] = str(ROOT / "tests/released/format_1/estimate.h5")
    options = cobaya.get_model(info).info()["likelihood"][NAME]
    assert options["data_fingerprint"] == "sha256-97349a095c4cf852"


def largest_chi_squared(likelihood):
    """What Planck's best fit may give. A forecast has no scatter, and the chain of tau lacks only its r = 0.01."""
    if "forecast" in likelihood.data_file:
        return 0.5
    standalone = likelihood.likelihood
    ell = standalone.estimate.ell
    nbands = np.count_nonzero((ell >= standalone.lmin) & (ell <= standalone.lmax))
    return scipy.stats.chi2.isf(1e-3, nbands)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_the_ground_example_samples_r_with_its_foregrounds_and_lensing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = yaml_load_file(str(ROOT / "example_yaml/ground_experiment.yaml"))
    for entry in settings["maps"]:
        entry["noise"] = {"polarisation": entry["noise"]["polarisation"] | {"hits": None}}
    settings |= {"nside": 8, "lmin": 6, "lmax": 15, "signal_lmax": 23, "bins": 5, "weights": [{"pure_b": [6, 15]}]}
    settings |= {"mask": {"galactic_cut_deg": 30}, "tolerance": 0.2}
    hl.precompute(hl.Experiment.from_dict(settings)).expected.save("ground.h5")

    model = cobaya.get_model(yaml_load_file(str(ROOT / "example_yaml/ground_chain.yaml")) | {"output": None})
    sampled = set(model.parameterization.sampled_params())
    assert {"r", "A_lens", "A_dust_bb", "beta_dust", "A_sync_bb", "beta_sync"} <= sampled
    assert "A_dust_ee" not in sampled
    (likelihood,) = model.likelihood.values()
    point = {name: likelihood.likelihood.parameters.get(name, 0) for name in sampled}
    assert model.loglike(point, return_derived=False) > -0.01
    assert model.loglike(point | {"r": 0.1}, return_derived=False) < -0.3


@pytest.mark.parametrize(
    "path",
    [path for path in CHAINS if not path.name.startswith(("ground", "galaxies", "litebird"))],
    ids=lambda path: path.stem,
)
def test_every_example_chain_fits_planck_s_parameters_and_not_wrong_ones(path, request, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    example = yaml_load_file(str(path))
    if "swap" in path.name:
        example = use_local_plik(example, request.getfixturevalue("data"), tmp_path)
    model = cobaya.get_model(example | {"output": None})
    ours = {name: instance for name, instance in model.likelihood.items() if isinstance(instance, hl.HybridLikelihood)}

    def is_good_fit_of_each_instance(changes):
        values = {**PLANCK_2018, "r": 0.01, "A_planck": 1, **changes}
        point = {name: values[name] for name in model.parameterization.sampled_params()}
        results = model.loglikes(point, as_dict=True, return_derived=False)
        return [0 <= -2 * results[name] < largest_chi_squared(instance) for name, instance in ours.items()]

    assert all(is_good_fit_of_each_instance({}))
    assert not any(is_good_fit_of_each_instance({"logA": 3.9, "tau": 0.07, "r": 0.03}))
