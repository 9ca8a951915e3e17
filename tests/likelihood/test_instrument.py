"""Each channel's instrument and the foreground model in the likelihood, against matrices written out here."""

import cobaya
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood import coarse
from hybrid_likelihood.likelihood.forms import common_sky
from tests.experiments.synthetic import FREQUENCIES, binned_channels
from tests.likelihood.test_theories import SKY, Even
from tests.oracles.closed_form import Channels, rotated, toy_theory

EVERY_KIND = "tt te ee bb tb eb"
MODES = np.array([0.01 * np.arange(31) / 30, 0.02 * np.cos(np.arange(31))])
EFFECTS = [
    "calibration",
    "polarisation_efficiency",
    "polarisation_angle",
    "birefringence",
    {"beam_modes": {143: MODES}},
]
CHANNELS = Channels("TQU", [(0, 1)] * 2, lmin=8, dust={"ee": 0.2 * toy_theory(30)["ee"]})


def turn(degrees):
    c, s = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    return np.array([[1, 0, 0], [0, c, -s], [0, s, c]])


@given(st.lists(st.floats(-1, 1), min_size=9, max_size=9))
def test_the_instrument_acts_on_the_whole_sky_and_birefringence_on_the_cmb(draws):
    names = [
        "cal_100",
        "cal_143",
        "pol_eff_100",
        "pol_eff_143",
        "angle_100",
        "angle_143",
        "birefringence",
        "beam_143_1",
        "beam_143_2",
    ]
    x = dict(
        zip(names, np.array(draws) * [0.2, 0.2, 0.2, 0.2, 20, 20, 9, 3, 3] + np.repeat([1, 0], [4, 5]), strict=True)
    )
    sky = CHANNELS.total(rotated(CHANNELS.common, x["birefringence"])) - np.diag(CHANNELS.noise)
    blocks = [np.diag([1, *[x[f"pol_eff_{c}"]] * 2]) @ turn(x[f"angle_{c}"]) / x[f"cal_{c}"] for c in ("100", "143")]
    beams = 1 + np.array([x["beam_143_1"], x["beam_143_2"]]) @ MODES[:, CHANNELS.ell]
    response = np.array([scipy.linalg.block_diag(blocks[0], beam * blocks[1]) for beam in beams])
    seen = (response @ sky @ response.swapaxes(1, 2))[:, CHANNELS.x, CHANNELS.y].T.ravel()
    likelihood = hl.SpectrumLikelihood(
        CHANNELS.expected.with_vector(seen), "gaussian", spectra=EVERY_KIND, instrument=EFFECTS
    )
    assert likelihood(CHANNELS.common, **x) == pytest.approx(0, abs=1e-12)
    assert likelihood(CHANNELS.common, **x | {"angle_143": x["angle_143"] + 5}) < -1e-3


def test_an_effect_may_be_for_some_channels_and_its_prior_can_be_set():
    instrument = {"calibration": [100], "Polarization_efficiency": "143", "cal_100": {"mean": 1.02, "sigma": 0.001}}
    likelihood = hl.SpectrumLikelihood(CHANNELS.expected, instrument=instrument)
    assert likelihood.parameters == {"A_planck": 1, "cal_100": 1.02, "pol_eff_143": 1}
    with pytest.warns(hl.AnalysisWarning, match="neither is selected"):
        assert {"ee", "bb"} <= hl.SpectrumLikelihood(
            CHANNELS.expected, spectra="ee", instrument="birefringence"
        ).theory_lmax.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": ["calibraton"]}, "Did you mean 'calibration'"),
        ({"instrument": {"calibration": [217]}}, "no channel '217'"),
        ({"instrument": "bandpass_shift"}, "moves only foregrounds"),
        ({"instrument": {"beam_modes": "m.txt"}}, "Give channels their tables|Give each channel"),
        ({"foreground_model": "dust"}, "the channel '100' has no frequency"),
        ({"foreground_model": "dust", "frequencies": {100: 100, 143: -1}}, "frequencies: 143"),
        ({"foreground_model": "ksz", "point_sources": "A_ksz"}, "Two nuisance parameters are named 'A_ksz'"),
    ],
)
def test_a_fault_is_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(CHANNELS.expected, **options)


def test_a_data_file_cannot_make_the_likelihood_import_a_class():
    estimate = CHANNELS.estimate(1)
    estimate = hl.Estimate(
        **{
            **{k: getattr(estimate, k) for k in estimate.__dataclass_fields__},
            "metadata": {"foreground_model": {"x": {"class": "this.Class"}}},
        }
    )
    with pytest.raises(hl.InputError, match="a data file may not load"):
        hl.SpectrumLikelihood(estimate)


def test_the_whole_matrix_is_kept_for_foregrounds_only_while_its_bias_is_small(monkeypatch):
    options = {"foreground_model": "dust", "frequencies": FREQUENCIES}
    found, measure = [], common_sky.whole_matrix_bias
    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", -1)
    monkeypatch.setattr(common_sky, "whole_matrix_bias", lambda *given: found.append(measure(*given)) or found[-1])
    for masks in ([(0, 1)] * 3, [(0, 0.9), (0.1, 1), (0.15, 0.85)]):
        hl.SpectrumLikelihood(Channels("TQU", masks, lmin=5).expected, **options)
    assert found[0] < 1e-8
    assert found[1] > 1


@pytest.mark.parametrize("spectra", [None, ["bb"]])
def test_cobaya_gets_the_parameters_that_the_spectra_can_tell_with_their_priors(tmp_path, spectra):
    CHANNELS.estimate(1).save(tmp_path / "e.h5")
    options = {"foreground_model": ["dust", "ksz"], "frequencies": {100: 100, 143: 143}, "spectra": spectra}
    options["instrument"] = {"calibration": [100], "cal_100": {"sigma": 0.1, "min": 0.9}}
    params = {"angle": 0, "T_dust": 25, "alpha_dust_bb": -0.3}
    block = {"hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), **options}}
    model = cobaya.get_model({"likelihood": block, "theory": {"sky": Even}, "params": params})
    point = dict(zip(model.parameterization.sampled_params(), model.prior.reference(), strict=True))
    others = {"A_dust_tt", "A_dust_ee", "alpha_dust_tt", "alpha_dust_ee", "rho_dust_te", "A_ksz"}
    assert point.keys() == {"A_dust_bb", "beta_dust", "cal_100"} | (set() if spectra else others)
    assert all("mathrm" in model.parameterization.labels()[name] for name in point)
    assert model.logprior(point | {"cal_100": 0.89}) == -np.inf < model.logprior(point | {"cal_100": 1.3})
    ours = hl.SpectrumLikelihood(CHANNELS.estimate(1), **options)
    assert model.loglike(point, return_derived=False) == pytest.approx(
        ours(SKY, **point, T_dust=25, alpha_dust_bb=-0.3)
    )
    assert ours(SKY, **point, T_dust=25) != pytest.approx(ours(SKY, **point), abs=1e-6, rel=0)


def test_the_quick_prediction_is_the_full_one_and_declines_a_rough_theory(monkeypatch):
    estimate = binned_channels().draw(1)
    options = {"spectra": EVERY_KIND, "instrument": ["calibration", "polarisation_angle", "bandpass_shift"]}
    quick = hl.SpectrumLikelihood(estimate, **options)
    monkeypatch.setattr(coarse, "_LARGE", np.inf)
    full, ell = hl.SpectrumLikelihood(estimate, **options), np.arange(3001)
    values = {"cal_100": 1.001, "angle_217": 0.1, "shift_143": 0.5, "A_tsz": 4, "beta_dust": 1.6}
    smooth, rough = ({k: cl * (1 + 0.003 * np.cos(ell / p)) for k, cl in SKY.items()} for p in (60, 4))
    for theory in (smooth, rough):
        common = quick._observation.pairs.common_of(theory, ())
        assert (quick._coarse(common, quick._observation.values(values)) is None) == (theory is rough)
        assert quick(theory, **values) == pytest.approx(full(theory, **values), abs=0.005)
    assert abs(quick(smooth, **values) - quick(smooth)) > 1
