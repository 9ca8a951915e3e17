"""Fisher forecasts against the closed form."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.stokes import STOKES
from tests import small


def test_on_the_full_sky_it_is_the_closed_form():
    """But for lensing, C_l goes as A_s / A_planck^2. For its log, F = sum (2l + 1) / 2 tr((S / (S + N))^2)."""
    entry = {"beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 20}, "pixel_window": False}
    keys = {"fields": "TQU", "nside": 32, "lmax": 30, "signal_lmax": 30, "mask": "none", "maps": [entry], "qml": False}
    made = hl.Experiment.from_dict(keys)
    ell, sigma = np.arange(2, 31), np.radians(2) / np.sqrt(8 * np.log(2))
    noise = np.radians(20 / 60) ** 2 * np.exp(((ell * (ell + 1))[:, None] - [0, 4, 4]) * sigma**2) * [1, 2, 2]
    signal = STOKES["TQU"].matrix(made.fiducial, 31)[2:]
    ratio = np.linalg.solve(signal + noise[:, :, None] * np.eye(3), signal)
    closed = ((ell + 0.5) @ np.trace(ratio @ ratio, 0, 1, 2)) ** -0.5
    operators = hl.precompute(made)
    result = hl.forecast(made, operators, parameters=["A_planck"])
    assert result.errors["A_planck"] == pytest.approx(closed / 2, rel=0.001)
    assert result.knox_errors["A_planck"] == pytest.approx(closed / 2, rel=1e-6)
    calibrated = hl.forecast(made, operators, parameters=["logA"], priors={"A_planck": 0.02})
    assert calibrated.errors["logA"] == pytest.approx(np.hypot(closed, 0.04), rel=0.01)


@pytest.mark.parametrize("ranges", [{}, {"b": {"lmax": 9}}])
def test_two_channels_on_the_full_sky_give_the_closed_form(ranges):
    """All three pairs tell as much as one map with the two noises added by inverse variance."""
    maps = [
        {"channel": n, "beam": "none", "pixel_window": False, "noise": {"rms": r}} for n, r in (("a", 90), ("b", 60))
    ]
    keys = {"nside": 16, "lmax": 20, "signal_lmax": 20, "mask": "none", "maps": maps, "qml": False}
    made, ell = hl.Experiment.from_dict(keys), np.arange(2, 21)
    noise = 4 * np.pi / 3072 / (90.0**-2 + 60.0**-2 * (ell <= (9 if ranges else 20)))
    closed = np.sum((ell + 0.5) / (1 + noise / made.fiducial["tt"][2:]) ** 2) ** -0.5 / 2
    result = hl.forecast(made, parameters=["A_planck"], ranges=ranges)
    assert result.errors["A_planck"] == pytest.approx(closed, rel=0.003)
    assert result.knox_errors["A_planck"] == pytest.approx(closed, rel=1e-6)
    assert "PCL only" not in result.table()


def test_a_mask_costs_and_the_hybrid_wins_some_back():
    full, half = (hl.forecast(small.experiment(), small.operators(), parameters=["ns"], step_scale=s) for s in (1, 0.5))
    assert half.errors == pytest.approx(full.errors, rel=0.01)
    assert all(0.9 * full.knox_errors[name] < error < full.pcl_errors[name] for name, error in full.errors.items())
    assert hl.SpectrumLikelihood(full.estimate)(small.experiment().fiducial) == pytest.approx(0, abs=1e-6)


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
