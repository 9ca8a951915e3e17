"""From maps with foregrounds: simulations, the iteration, forecasts, null tests and the commands."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main
from hybrid_likelihood.fitting.split_tests import SplitTests
from hybrid_likelihood.spectra.theory import dl_factor

BEAM = {"fwhm_arcmin": 400}
MAPS = [
    {"channel": str(ghz), "frequency": ghz, "beam": BEAM, "noise": {"rms": rms}} for ghz, rms in ((143, 8), (353, 30))
]
SETTINGS = {"nside": 16, "lmax": 30, "mask": {"galactic_cut_deg": 10}, "maps": MAPS, "qml": False, "weights": "equal"}
SETTINGS |= {"bins": 3, "foreground_model": {"dust": {"A_dust_tt": 2e4, "beta_dust": {"fixed": True}}}}


@cache
def made():
    experiment = hl.Experiment.from_dict(SETTINGS)
    return experiment, hl.precompute(experiment)


def test_simulated_maps_hold_the_model_s_dust():
    maps = [entry | {"beam": "none", "noise": "none", "pixel_window": False} for entry in MAPS]
    experiment = hl.Experiment.from_dict(SETTINGS | {"maps": maps, "mask": "none", "signal_lmax": 30})
    skies, ell = [hl.simulate(experiment, seed=seed) for seed in range(40)], np.arange(2, 31)
    power = np.mean([hp.anafast(high - low, lmax=30)[2:] for low, high in skies], axis=0)
    x, y = 0.0479924 * np.array([143, 353]) / 19.6, 0.0479924 * np.array([143, 353]) / 2.7255
    sed = x**2.59 / np.expm1(x) * np.expm1(y) ** 2 / (y**2 * np.exp(y))
    ratio = power * dl_factor(ell) / (2e4 * (ell / 80) ** -0.42)
    allowed = 3.5 * np.sqrt(2 / 40 / np.sum(2 * ell + 1))
    assert np.average(ratio, weights=2 * ell + 1) == pytest.approx((1 - sed[0] / sed[1]) ** 2, rel=allowed)
    assert np.average(ratio, weights=2 * ell + 1) != pytest.approx(1, rel=allowed)


def test_the_iteration_fits_the_model_and_keeps_its_priors():
    experiment, operators = made()
    truth = experiment.replace(foreground_model={"dust": {"A_dust_tt": 6e4, "alpha_dust_tt": -0.6}})
    refitted = hl.refit_fiducial(experiment, operators.expected.with_vector(operators.expected.mean(truth.fiducial)))
    for name in ("tt", "143 x 353 tt", "353 x 353 tt"):
        np.testing.assert_allclose(refitted.fiducial[name][2:31], truth.fiducial[name][2:31], rtol=0.02)
    before, after = (one._described["foreground_model"]["dust"] for one in (experiment, refitted))
    assert after["A_dust_tt"] == before["A_dust_tt"] | {"value": pytest.approx(6e4, rel=0.02)}


def test_a_forecast_marginalises_the_model_and_the_instrument_with_their_priors():
    experiment, operators = made()
    options = {"instrument": {"calibration": ["353"]}}
    found = hl.forecast(experiment, operators, parameters=["A_planck"], **options)
    assert list(found.values) == ["A_planck", "A_dust_tt", "alpha_dust_tt", "cal_353"]
    likelihood, steps = (
        hl.SpectrumLikelihood(operators.expected, "gaussian", **options),
        0.01 * np.array(list(found.errors.values())),
    )

    def chi2(change):
        return -2 * likelihood(
            {"tt": experiment.fiducial["tt"]},
            **{n: v + d for (n, v), d in zip(found.values.items(), change, strict=True)},
        )

    curvature = [
        [(chi2(a + b) + chi2(-a - b) - chi2(a - b) - chi2(b - a)) / 8 for a in np.diag(steps)] for b in np.diag(steps)
    ]
    fisher = curvature / np.outer(steps, steps) + np.diag([0, 12 / 2e6**2, 12 / 2.5**2, 1e4])
    np.testing.assert_allclose(found.covariance.diagonal(), np.linalg.inv(fisher).diagonal(), rtol=0.01)


def test_one_channel_keeps_its_cmb_apart_from_its_foregrounds(tmp_path):
    experiment = hl.Experiment.from_dict(SETTINGS | {"maps": MAPS[1:]})
    hl.precompute(experiment).save(tmp_path / "o.h5")
    hl.Operators.load(tmp_path / "o.h5").expected.save(tmp_path / "e.h5")
    cmb = {"tt": experiment.fiducial["tt"][:31]}
    for estimate in (hl.Estimate.load(tmp_path / "e.h5"), made()[1].expected.pair("353", "353")):
        likelihood = hl.SpectrumLikelihood(estimate)
        assert [likelihood(cmb), likelihood(experiment.fiducial)] == pytest.approx([0, 0], abs=1e-9)
        assert likelihood(cmb, A_dust_tt=1e4) < -10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maps": [MAPS[0], {"channel": "353", "noise": "none"}]}, "the channel '353' has no frequency"),
        ({"maps": [*MAPS, MAPS[1] | {"frequency": 350}]}, "Give all its maps one 'frequency'"),
        ({"pair_fiducials": {"143 x 143": {"camb": {}}}, "fiducial": None}, "exclude each other"),
        ({"foreground_model": {"x": {"table": {"tt": np.full(31, 1e4)}, "pair": "143 x 353"}}}, "no sky has these"),
    ],
)
def test_a_fault_is_named(changes, message):
    changes = changes | (
        {"pair_fiducials": {"143 x 143": {"tt": 2 * made()[0].fiducial["tt"]}}} if "fiducial" in changes else {}
    )
    with pytest.raises(hl.InputError, match=message):
        hl.Experiment.from_dict(SETTINGS | changes)


@pytest.mark.parametrize("widths", [(400, 440), (400,) * 4])
def test_differences_of_splits_are_null_unless_a_gain_is_off(widths):
    maps = [
        {"beam": {"fwhm_arcmin": width}, "noise": {"rms": 10 + k, "hits": "planck_like"}}
        for k, width in enumerate(widths)
    ]
    experiment = hl.Experiment.from_dict(SETTINGS | {"maps": maps, "foreground_model": None})
    tests, count = SplitTests(experiment), 200
    runs = [tests(hl.simulate(experiment, seed=seed)) for seed in range(count)]
    assert len(runs[0]) == len(widths) // 2
    for own in zip(*runs, strict=True):
        assert np.mean([one.probability < 0.2 for one in own]) == pytest.approx(0.2, abs=3.5 * 0.4 / np.sqrt(count))
    off = [sky * (1.3 if k % 2 else 1) for k, sky in enumerate(hl.simulate(experiment, seed=1))]
    assert tests(off)[0].probability < 1e-6


def test_the_commands_take_the_options_and_priors_of_a_chain(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    experiment, operators = made()
    sky = hl.simulate(experiment, seed=1)
    operators.estimate(sky).save("e.h5")
    operators.estimate(
        [sky[0], sky[1] + 300 * np.random.default_rng(0).standard_normal(sky[1].size)], check=False
    ).save("bad.h5")
    block = {"class": "hybrid_likelihood.HybridLikelihood", "instrument": {"calibration": ["353"]}}
    params = {"alpha_dust_tt": -0.42, "cal_353": {"prior": {"dist": "norm", "loc": 1, "scale": 0.002}}, "H0": 67}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"likelihood": {"ours": block}, "params": params}))

    def run(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        captured = capsys.readouterr()
        assert stopped.value.code == status, captured.err
        return captured.out + captured.err

    assert "A_dust_tt" in run("marginalise e.h5 --chain c.yaml")
    found = hl.Estimate.load("cmb_only.h5").metadata["marginalised"]
    assert (list(found), found["cal_353"][1]) == (["A_dust_tt", "cal_353"], pytest.approx(0.002, rel=0.15))
    assert "A_dust_tt, cal_353" in run("info cmb_only.h5")
    assert "alpha_dust_tt" in run("plot e.h5") + run("plot cmb_only.h5")
    assert (tmp_path / "e_143x353_spectrum.png").exists()
    assert "They pass" in run("null e.h5 --chain c.yaml")
    assert "They fail" in run("null bad.h5 --chain c.yaml", 1)
    assert "cannot be read as a Cobaya input" in run("null e.h5 --chain no.yaml", 1)
