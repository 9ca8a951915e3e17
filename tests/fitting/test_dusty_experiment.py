"""An experiment with a foreground model, from its settings through its simulations to the commands that fit it."""

import healpy as hp
import numpy as np
import pytest
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main
from hybrid_likelihood.spectra.theory import dl_factor
from tests.fitting.cases import DUSTY_MAPS, DUSTY_SETTINGS, dusty_experiment, dusty_operators

KELVIN_PER_GHZ = 0.0479924  # h / k


def dust_in_cmb_units(ghz):
    """A modified black body of 19.6 K with beta = 1.59, over the derivative of the CMB's black body."""
    x_dust = KELVIN_PER_GHZ * ghz / 19.6
    x_cmb = KELVIN_PER_GHZ * ghz / 2.7255
    return x_dust**2.59 / np.expm1(x_dust) * np.expm1(x_cmb) ** 2 / (x_cmb**2 * np.exp(x_cmb))


def test_simulated_maps_hold_the_model_s_dust():
    maps = [entry | {"beam": "none", "noise": "none", "pixel_window": False} for entry in DUSTY_MAPS]
    experiment = hl.Experiment.from_dict(DUSTY_SETTINGS | {"maps": maps, "mask": "none", "signal_lmax": 30})
    count = 40
    simulations = [hl.simulate(experiment, seed=seed) for seed in range(count)]
    ell = np.arange(2, 31)
    difference_cl = np.mean([hp.anafast(map_353 - map_143, lmax=30)[ell] for map_143, map_353 in simulations], axis=0)
    dust_dl_at_353 = 2e4 * (ell / 80) ** -0.42
    ratio = np.average(difference_cl * dl_factor(ell) / dust_dl_at_353, weights=2 * ell + 1)
    tolerance = 3.5 * np.sqrt(2 / count / np.sum(2 * ell + 1))
    assert ratio == pytest.approx((1 - dust_in_cmb_units(143) / dust_in_cmb_units(353)) ** 2, rel=tolerance)
    assert ratio != pytest.approx(1, rel=tolerance)


def test_one_channel_keeps_its_cmb_apart_from_its_foregrounds(tmp_path):
    experiment = hl.Experiment.from_dict(DUSTY_SETTINGS | {"maps": DUSTY_MAPS[1:]})
    hl.precompute(experiment).save(tmp_path / "operators.h5")
    hl.Operators.load(tmp_path / "operators.h5").expected.save(tmp_path / "estimate.h5")
    cmb = {"tt": experiment.fiducial["tt"][:31]}
    for estimate in (hl.Estimate.load(tmp_path / "estimate.h5"), dusty_operators().expected.pair("353", "353")):
        likelihood = hl.SpectrumLikelihood(estimate)
        assert likelihood(cmb) == pytest.approx(0, abs=1e-9)
        assert likelihood(experiment.fiducial) == pytest.approx(0, abs=1e-9)
        assert likelihood(cmb, A_dust_tt=1e4) < -10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maps": [DUSTY_MAPS[0], {"channel": "353", "noise": "none"}]}, "the channel '353' has no frequency"),
        ({"maps": [*DUSTY_MAPS, DUSTY_MAPS[1] | {"frequency": 350}]}, "Give all its maps one 'frequency'"),
        ({"foreground_model": {"x": {"table": {"tt": np.full(31, 1e4)}, "pair": "143 x 353"}}}, "no sky has these"),
    ],
)
def test_a_fault_in_the_settings_is_named(changes, message):
    with pytest.raises(hl.InputError, match=message):
        hl.Experiment.from_dict(DUSTY_SETTINGS | changes)


def test_a_foreground_model_and_pair_fiducials_exclude_each_other():
    pair_fiducials = {"143 x 143": {"tt": 2 * dusty_experiment().fiducial["tt"]}}
    with pytest.raises(hl.InputError, match="exclude each other"):
        hl.Experiment.from_dict(DUSTY_SETTINGS | {"pair_fiducials": pair_fiducials})


@pytest.mark.long
def test_the_commands_take_the_options_and_priors_of_a_chain(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    map_143, map_353 = hl.simulate(dusty_experiment(), seed=1)
    dusty_operators().estimate([map_143, map_353]).save("e.h5")
    unmodelled_noise = 300 * np.random.default_rng(0).standard_normal(map_353.size)
    dusty_operators().estimate([map_143, map_353 + unmodelled_noise], check=False).save("bad.h5")
    likelihood = {"class": "hybrid_likelihood.HybridLikelihood", "instrument": {"calibration": ["353"]}}
    params = {"alpha_dust_tt": -0.42, "cal_353": {"prior": {"dist": "norm", "loc": 1, "scale": 0.002}}, "H0": 67}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"likelihood": {"ours": likelihood}, "params": params}))

    def run(command, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(command.split())
        captured = capsys.readouterr()
        assert stopped.value.code == status, captured.err
        return captured.out + captured.err

    assert "A_dust_tt" in run("marginalise e.h5 --chain c.yaml")
    marginalised = hl.Estimate.load("cmb_only.h5").metadata["marginalised"]
    assert list(marginalised) == ["A_dust_tt", "cal_353"]
    _, calibration_error = marginalised["cal_353"]
    assert calibration_error == pytest.approx(0.002, rel=0.15)
    assert "A_dust_tt, cal_353" in run("info cmb_only.h5")
    assert "alpha_dust_tt" in run("plot e.h5") + run("plot cmb_only.h5")
    assert (tmp_path / "e_143x353_spectrum.png").exists()
    assert "They pass" in run("null e.h5 --chain c.yaml")
    assert "They fail" in run("null bad.h5 --chain c.yaml", status=1)
    assert "cannot be read as a Cobaya input" in run("null e.h5 --chain no.yaml", status=1)
