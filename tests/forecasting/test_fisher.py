"""Fisher forecasts, against closed forms and against the likelihood's curvature."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.stokes import STOKES
from tests.experiments import small
from tests.fitting.cases import dusty_experiment, dusty_operators


def test_on_the_full_sky_it_is_the_closed_form():
    """But for lensing, C_l goes as A_s / A_planck^2. For its log, F = sum (2l + 1) / 2 tr((S / (S + N))^2)."""
    entry = {"beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 20}, "pixel_window": False}
    experiment = hl.Experiment.from_dict(
        {"fields": "TQU", "nside": 32, "lmax": 30, "signal_lmax": 30, "mask": "none", "maps": [entry], "qml": False}
    )
    ell = np.arange(2, 31)
    beam_sigma = np.radians(2) / np.sqrt(8 * np.log(2))
    spins = np.array([0, 2, 2])
    beam_squared = np.exp(-((ell * (ell + 1))[:, None] - spins**2) * beam_sigma**2)
    noise = np.radians(20 / 60) ** 2 * np.array([1, 2, 2]) / beam_squared
    signal = STOKES["TQU"].matrix(experiment.fiducial, 31)[ell]
    ratio = np.linalg.solve(signal + noise[:, :, None] * np.eye(3), signal)
    amplitude_error = ((ell + 0.5) @ np.trace(ratio @ ratio, axis1=1, axis2=2)) ** -0.5

    operators = hl.precompute(experiment)
    result = hl.forecast(experiment, operators, parameters=["A_planck"])
    assert result.errors["A_planck"] == pytest.approx(amplitude_error / 2, rel=0.001)
    assert result.knox_errors["A_planck"] == pytest.approx(amplitude_error / 2, rel=1e-6)
    with_calibration = hl.forecast(experiment, operators, parameters=["logA"], priors={"A_planck": 0.02})
    assert with_calibration.errors["logA"] == pytest.approx(np.hypot(amplitude_error, 0.04), rel=0.01)


@pytest.mark.parametrize(("ranges", "lmax_of_b"), [({}, 20), ({"b": {"lmax": 9}}, 9)])
def test_two_channels_on_the_full_sky_give_the_closed_form(ranges, lmax_of_b):
    """All three pairs tell as much as one map with the two noises added by inverse variance."""
    maps = [
        {"channel": "a", "beam": "none", "pixel_window": False, "noise": {"rms": 90}},
        {"channel": "b", "beam": "none", "pixel_window": False, "noise": {"rms": 60}},
    ]
    experiment = hl.Experiment.from_dict(
        {"nside": 16, "lmax": 20, "signal_lmax": 20, "mask": "none", "maps": maps, "qml": False}
    )
    ell = np.arange(2, 21)
    pixel_area = 4 * np.pi / 3072
    noise = pixel_area / np.where(ell <= lmax_of_b, 90.0**-2 + 60.0**-2, 90.0**-2)
    amplitude_error = np.sum((ell + 0.5) / (1 + noise / experiment.fiducial["tt"][ell]) ** 2) ** -0.5
    result = hl.forecast(experiment, parameters=["A_planck"], ranges=ranges)
    assert result.errors["A_planck"] == pytest.approx(amplitude_error / 2, rel=0.003)
    assert result.knox_errors["A_planck"] == pytest.approx(amplitude_error / 2, rel=1e-6)
    assert "PCL only" not in result.table()


@pytest.mark.long
def test_a_mask_costs_and_the_hybrid_wins_some_back():
    result = hl.forecast(small.experiment(), small.operators(), parameters=["ns"])
    with_half_steps = hl.forecast(small.experiment(), small.operators(), parameters=["ns"], step_scale=0.5)
    assert with_half_steps.errors == pytest.approx(result.errors, rel=0.01)
    assert 0.9 * result.knox_errors["ns"] < result.errors["ns"] < result.pcl_errors["ns"]
    assert hl.SpectrumLikelihood(result.estimate)(small.experiment().fiducial) == pytest.approx(0, abs=1e-6)


def test_it_marginalises_the_foreground_model_and_the_instrument_with_their_priors():
    instrument = {"calibration": ["353"]}
    result = hl.forecast(dusty_experiment(), dusty_operators(), parameters=["A_planck"], instrument=instrument)
    assert list(result.values) == ["A_planck", "A_dust_tt", "alpha_dust_tt", "cal_353"]

    likelihood = hl.SpectrumLikelihood(dusty_operators().expected, "gaussian", instrument=instrument)
    cmb = {"tt": dusty_experiment().fiducial["tt"]}
    centre = np.array(list(result.values.values()))

    def chi2(change):
        return -2 * likelihood(cmb, **dict(zip(result.values, centre + change, strict=True)))

    def half_second_difference(first, second):
        return (chi2(first + second) + chi2(-first - second) - chi2(first - second) - chi2(second - first)) / 8

    steps = 0.01 * np.array(list(result.errors.values()))
    differences = [[half_second_difference(first, second) for first in np.diag(steps)] for second in np.diag(steps)]
    # A_planck has no prior, the dust's are uniform over 2e6 and 2.5, and the calibration's is a Gaussian of 0.01.
    prior_fisher = np.diag([0, 12 / 2e6**2, 12 / 2.5**2, 1 / 0.01**2])
    fisher = differences / np.outer(steps, steps) + prior_fisher
    np.testing.assert_allclose(result.covariance.diagonal(), np.linalg.inv(fisher).diagonal(), rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["n_s"]}, "'n_s' has no value"),
        ({"priors": {"tua": 1}}, "Did you mean 'tau'"),
        ({"prior": {}}, "Did you mean 'priors'"),
        ({"parameters": ["A_planck", "A_x"], "foregrounds": {"A_x": {"tt": np.zeros(50)}}}, "do not constrain A_x"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.forecast(small.experiment(), small.operators(), **options)
