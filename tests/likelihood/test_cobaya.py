"""The likelihood inside Cobaya, with CAMB."""

import logging
import subprocess
from pathlib import Path

import cobaya
import numpy as np
import pytest
import scipy.stats
from cobaya.input import is_equal_info, update_info
from cobaya.log import LoggedError
from cobaya.yaml import yaml_dump_file, yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.fiducial import PLANCK_2018
from hybrid_likelihood.io.tables.planck_2018 import default_fiducial
from tests.experiments import small
from validation.likelihood.plik_lite import use_local_plik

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


def two_instances(info, **options):
    """One that ends at l = 10, and one with these options."""
    common = {"class": NAME, **info["likelihood"][NAME]}
    return info | {"likelihood": {"low": {**common, "lmax": 10}, "high": {**common, **options}}}


@pytest.mark.parametrize(("lmin", "warned"), [(11, False), (8, True)])
def test_overlapping_multipoles_of_other_data_are_warned_of(info, tmp_path, caplog, lmin, warned):
    small.estimate().save(tmp_path / "other.h5")
    with caplog.at_level(logging.WARNING):
        cobaya.get_model(two_instances(info, lmin=lmin, data_file=str(tmp_path / "other.h5")))
    assert ("also covers TT at l = 8-10" in caplog.text) == warned


def test_the_same_data_stop_a_run_unless_they_are_allowed(info, tmp_path):
    expected = small.operators().expected
    hl.correct(expected, covariance=expected.covariance).save(tmp_path / "corrected.h5")
    for options in ({}, {"data_file": str(tmp_path / "corrected.h5")}):
        with pytest.raises(LoggedError, match=r"same data .* tt at l = 8-10\. .* 'allow_same_data: true'"):
            cobaya.get_model(two_instances(info, lmin=8, **options))
    cobaya.get_model(two_instances(info, lmin=11))
    cobaya.get_model(two_instances(info, lmin=8, allow_same_data=True))


def test_the_key_that_allows_the_same_data_may_be_added_on_resuming(info):
    before, after = (update_info(two_instances(info, **options)) for options in ({}, {"allow_same_data": True}))
    assert "allow_same_data" not in before["likelihood"]["high"]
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


def test_channels_take_their_options_and_a_changed_table_is_noticed(info, tmp_path, caplog):
    estimate, ell = small.estimate("channels"), np.arange(2, 50)
    estimate.save(tmp_path / "estimate.h5")
    np.savetxt(tmp_path / "dust.txt", np.c_[ell, 30 + 0 * ell], header="L TT")
    options = {"ranges": {100: {"lmin": 6}}, "pair_foregrounds": {"143 x 143": str(tmp_path / "dust.txt")}}
    info["likelihood"][NAME] |= {**options, "form": "gaussian"}
    with caplog.at_level(logging.INFO):
        model = cobaya.get_model(info)
    assert "theory of 217 x 217 it adds that pair's fiducial minus the common one" in caplog.text
    value, cmb = model.loglike({"logA": 3.1}, return_derived=False), model.provider.get_Cl(units="FIRASmuK2")["tt"]

    length = estimate.windows.lmax + 1
    cmb, ell, fiducial = cmb[:length], np.arange(length), estimate.fiducial
    theory = {
        "tt": cmb,
        "143 x 143 tt": cmb + 60 * np.pi / np.maximum(ell * (ell + 1), 1),
        "217 x 217 tt": cmb + fiducial["217 x 217 tt"] - fiducial["tt"],
    }
    used = np.concatenate([estimate.ell >= (6 if "100" in label else 0) for label in estimate.cl])
    residual = (estimate.vector - estimate.mean(theory))[used]
    assert value == pytest.approx(-0.5 * residual @ np.linalg.solve(estimate.covariance[np.ix_(used, used)], residual))

    stored = model.info()["likelihood"]
    np.savetxt(tmp_path / "dust.txt", np.c_[2:50, np.full(48, 31)], header="L TT")
    with pytest.raises(LoggedError, match="has changed"):
        cobaya.get_model(info | {"likelihood": stored})


def test_the_warnings_of_channels_reach_the_log_and_go_by_kind_of_spectrum(info, tmp_path, caplog):
    small.estimate("channels TQU").save(tmp_path / "estimate.h5")
    common = {"class": NAME, **info["likelihood"][NAME]}
    first = {**common, "spectra": ["100 x 143 et", "143 x 143 ee"], "ranges": {"te": {"lmax": 9}}}
    with caplog.at_level(logging.WARNING):
        model = cobaya.get_model(info | {"likelihood": {"a": first, "b": {**common, "spectra": "100 x 100 te"}}})
    assert "also covers TE at l = 2-9." in caplog.text
    assert "do not fill a matrix" in caplog.text
    assert {"te", "ee"} <= model.likelihood["a"].get_requirements()["Cl"].keys() <= {"tt", "te", "ee", "bb"}


def test_a_chain_of_the_first_release_keeps_the_options_that_resuming_compares(info):
    info["likelihood"][NAME]["data_file"] = str(ROOT / "tests/released/format_1/estimate.h5")
    options = cobaya.get_model(info).info()["likelihood"][NAME]
    assert options["data_fingerprint"] == "sha256-97349a095c4cf852"
    assert not options.keys() & {"ranges", "pair_foregrounds"}


def largest_chi_squared(likelihood):
    """What Planck's best fit may give. A forecast has no scatter, and the chain of tau lacks only its r = 0.01."""
    if "forecast" in likelihood.data_file:
        return 0.5
    ours = likelihood.likelihood
    bands = np.count_nonzero((ours.estimate.ell >= ours.lmin) & (ours.estimate.ell <= ours.lmax))
    return scipy.stats.chi2.isf(1e-3, bands)


@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_the_ground_example_samples_r_with_its_foregrounds_and_lensing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = yaml_load_file(str(ROOT / "example_yaml/ground_experiment.yaml"))
    maps = [
        entry | {"noise": {"polarisation": entry["noise"]["polarisation"] | {"hits": None}}}
        for entry in settings["maps"]
    ]
    small = {"nside": 8, "lmin": 6, "lmax": 15, "signal_lmax": 23, "bins": 5, "weights": [{"pure_b": [6, 15]}]}
    made = hl.Experiment.from_dict(
        settings | small | {"mask": {"galactic_cut_deg": 30}, "maps": maps, "tolerance": 0.2}
    )
    hl.precompute(made).expected.save("ground.h5")
    model = cobaya.get_model(yaml_load_file(str(ROOT / "example_yaml/ground_chain.yaml")) | {"output": None})
    sampled, (likelihood,) = set(model.parameterization.sampled_params()), model.likelihood.values()
    assert {"r", "A_lens", "A_dust_bb", "beta_dust", "A_sync_bb", "beta_sync"} <= sampled and "A_dust_ee" not in sampled
    point = {name: likelihood.likelihood.parameters.get(name, 0) for name in sampled}
    assert model.loglike(point)[0] > -0.01 > -0.3 > model.loglike(point | {"r": 0.1})[0]


@pytest.mark.parametrize(
    "path", [path for path in CHAINS if not path.name.startswith(("ground", "galaxies"))], ids=lambda path: path.stem
)
def test_every_example_chain_fits_planck_s_parameters_and_not_wrong_ones(path, request, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    loaded = yaml_load_file(str(path))
    if "swap" in path.name:
        loaded = use_local_plik(loaded, request.getfixturevalue("data"), tmp_path)
    model = cobaya.get_model(loaded | {"output": None})

    def fits(changes):
        values = {**PLANCK_2018, "r": 0.01, "A_planck": 1, **changes}
        point = {name: values[name] for name in model.parameterization.sampled_params()}
        results = model.loglikes(point, as_dict=True, return_derived=False)
        ours = {name: one for name, one in model.likelihood.items() if isinstance(one, hl.HybridLikelihood)}
        return [0 <= -2 * results[name] < largest_chi_squared(one) for name, one in ours.items()]

    assert all(fits({}))
    assert not any(fits({"logA": 3.9, "tau": 0.07, "r": 0.03}))
