"""Each channel's instrument and the foreground model in the likelihood, against matrices written out here."""

from dataclasses import replace

import cobaya
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from tests.likelihood.oracles import EVERY_KIND, rotation_matrix
from tests.likelihood.toy_theories import SKY, Even
from tests.oracles.closed_form import Channels, rotated, toy_theory

MODES = np.array([0.01 * np.arange(31) / 30, 0.02 * np.cos(np.arange(31))])
EFFECTS = [
    "calibration",
    "polarisation_efficiency",
    "polarisation_angle",
    "birefringence",
    {"beam_modes": {143: MODES}},
]
CHANNELS = Channels("TQU", [(0, 1)] * 2, lmin=8, dust={"ee": 0.2 * toy_theory(30)["ee"]})
VALUES = st.fixed_dictionaries(
    dict.fromkeys(["cal_100", "cal_143", "pol_eff_100", "pol_eff_143"], st.floats(0.8, 1.2))
    | dict.fromkeys(["angle_100", "angle_143"], st.floats(-20, 20))
    | dict.fromkeys(["beam_143_1", "beam_143_2"], st.floats(-3, 3))
    | {"birefringence": st.floats(-9, 9)}
)


def channel_response(channel, values):
    efficiency = values[f"pol_eff_{channel}"]
    return np.diag([1, efficiency, efficiency]) @ rotation_matrix(values[f"angle_{channel}"]) / values[f"cal_{channel}"]


@given(VALUES)
def test_the_instrument_acts_on_the_whole_sky_and_birefringence_on_the_cmb(values):
    sky = CHANNELS.total(rotated(CHANNELS.common, values["birefringence"])) - np.diag(CHANNELS.noise)
    beams = 1 + np.array([values["beam_143_1"], values["beam_143_2"]]) @ MODES[:, CHANNELS.ell]
    at_100 = channel_response("100", values)
    at_143 = channel_response("143", values)
    response = np.array([scipy.linalg.block_diag(at_100, beam * at_143) for beam in beams])
    observed = response @ sky @ response.swapaxes(1, 2)
    estimate = CHANNELS.expected.with_vector(observed[:, CHANNELS.x, CHANNELS.y].T.ravel())

    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", spectra=EVERY_KIND, instrument=EFFECTS)
    assert likelihood(CHANNELS.common, **values) == pytest.approx(0, abs=1e-12)
    assert likelihood(CHANNELS.common, **values | {"angle_143": values["angle_143"] + 5}) < -1e-3


def test_an_effect_may_be_for_some_channels_or_none_and_its_prior_can_be_set():
    instrument = {
        "calibration": [100],
        "Polarization_efficiency": "143",
        "polarisation_angle": "none",
        "bandpass_shift": False,
        "cal_100": {"mean": 1.02, "sigma": 0.001},
    }
    likelihood = hl.SpectrumLikelihood(CHANNELS.expected, instrument=instrument)
    assert likelihood.parameters == {"A_planck": 1, "cal_100": 1.02, "pol_eff_143": 1}


def test_a_rotation_needs_the_spectra_that_it_mixes_and_warns_without_odd_ones():
    with pytest.warns(hl.AnalysisWarning, match="neither is selected"):
        likelihood = hl.SpectrumLikelihood(CHANNELS.expected, spectra="ee", instrument={"birefringence": 0.3})
    assert {"ee", "bb"} <= likelihood.theory_lmax.keys()
    assert likelihood.parameters["birefringence"] == 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": ["calibraton"]}, "Did you mean 'calibration'"),
        ({"instrument": {"calibration": [217]}}, "no channel '217'"),
        ({"instrument": "bandpass_shift"}, "moves only foregrounds"),
        ({"instrument": {"beam_modes": "m.txt"}}, "instrument: beam_modes: 'm.txt' .* Give each channel's table"),
        ({"foreground_model": "dust"}, "the channel '100' has no frequency"),
        ({"foreground_model": "dust", "frequencies": {100: 100, 143: -1}}, "frequencies: 143"),
        ({"foreground_model": "ksz", "point_sources": "A_ksz"}, "Two nuisance parameters are named 'A_ksz'"),
    ],
)
def test_a_fault_is_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(CHANNELS.expected, **options)


def test_a_data_file_cannot_make_the_likelihood_import_a_class():
    estimate = replace(CHANNELS.estimate(1), metadata={"foreground_model": {"x": {"class": "this.Class"}}})
    with pytest.raises(hl.InputError, match="a data file may not load"):
        hl.SpectrumLikelihood(estimate)


NOT_IN_BB = {"A_dust_tt", "A_dust_ee", "alpha_dust_tt", "alpha_dust_ee", "rho_dust_te", "A_ksz"}


@pytest.mark.parametrize(("spectra", "further_names"), [(None, NOT_IN_BB), (["bb"], set())])
def test_cobaya_gets_the_parameters_that_the_spectra_can_tell_with_their_priors(tmp_path, spectra, further_names):
    estimate = CHANNELS.estimate(1)
    estimate.save(tmp_path / "e.h5")
    options = {
        "spectra": spectra,
        "foreground_model": ["dust", "ksz"],
        "frequencies": {100: 100, 143: 143},
        "instrument": {"calibration": [100], "cal_100": {"sigma": 0.1, "min": 0.9}},
    }
    fixed = {"T_dust": 25, "alpha_dust_bb": -0.3}
    block = {"hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), **options}}
    model = cobaya.get_model({"likelihood": block, "theory": {"sky": Even}, "params": {"angle": 0, **fixed}})
    point = dict(zip(model.parameterization.sampled_params(), model.prior.reference(), strict=True))
    assert point.keys() == {"A_dust_bb", "beta_dust", "cal_100"} | further_names
    assert all("mathrm" in model.parameterization.labels()[name] for name in point)
    assert model.logprior(point | {"cal_100": 0.89}) == -np.inf < model.logprior(point | {"cal_100": 1.3})

    standalone = hl.SpectrumLikelihood(estimate, **options)
    assert model.loglike(point, return_derived=False) == pytest.approx(standalone(SKY, **point, **fixed))
    assert standalone(SKY, **point, T_dust=25) != pytest.approx(standalone(SKY, **point), abs=1e-6, rel=0)
