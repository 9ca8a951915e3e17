"""Fisher forecasts against the closed form."""

import time

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.forecasting import derivatives
from hybrid_likelihood.forecasting.files import write_triangle
from hybrid_likelihood.forecasting.fisher import Forecast
from hybrid_likelihood.forecasting.triangle import triangle_figure
from hybrid_likelihood.sphere.stokes import STOKES
from tests.experiments import small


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


@pytest.mark.parametrize(
    ("name", "centre"), [("mnu", 0), ("mnu", 0.02), ("mnu", 0.06), ("r", 0), ("tau", 0), ("tau", 0.005), ("w", -1)]
)
def test_a_derivative_keeps_clear_of_jumps_and_bounds(monkeypatch, name, centre):
    """On a parabola, every difference of second order is exact."""

    def parabola(changes, lmax):
        value = changes[name]
        if name == "w" and value < -1:
            raise hl.InputError("refused")
        has_jumped = (name in ("mnu", "tau") and value < 1e-3) or (name == "r" and value < 0)
        return {"tt": np.array([3 * value + 50 * value**2 + has_jumped])}

    monkeypatch.setattr(derivatives, "camb_spectra", parabola)
    monkeypatch.setattr(derivatives, "_spectra", derivatives._spectra.__wrapped__)
    slope = derivatives.derivative(name, derivatives.STEPS[name], {name: centre}, 2)
    assert slope["tt"] == pytest.approx([3 + 100 * centre])


@pytest.mark.long
def test_a_forecast_about_massless_neutrinos_is_that_about_a_thousandth_of_an_ev():
    """A difference that starts at a mass of exactly 0 makes the first error 15% larger."""
    settings = {"nside": 32, "lmax": 90, "signal_lmax": 90, "mask": "none", "qml": False, "probes": "none", "bins": 4}
    settings |= {"weights": ["equal"], "maps": [{"beam": "none", "noise": {"uK_arcmin": 30}}]}
    experiments = [hl.Experiment.from_dict(settings | {"fiducial": {"camb": {"mnu": mnu}}}) for mnu in (0, 0.001)]
    massless, light = (hl.forecast(experiment, parameters=["mnu"]).errors["mnu"] for experiment in experiments)
    assert massless == pytest.approx(light, rel=0.02)


def gaussian_forecast(covariance):
    values = {f"p_{k}": 1.0 + k for k in range(len(covariance))}
    return Forecast(values, covariance, covariance, None, None, None)


def test_the_triangle_s_contours_are_those_of_the_gaussian_as_its_ticks_read():
    covariance = np.array([[0.04, -0.9], [-0.9, 25]])
    axes = triangle_figure({"a": gaussian_forecast(covariance)}, ["p_0", "p_1"]).axes[0]
    scales = []
    for axis in (axes.xaxis, axes.yaxis):
        ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
        places, values = np.transpose([(place, float(label.get_text())) for place, label in ticks if place < 1])
        scales.append(np.polynomial.Polynomial.fit(places, values, 1))
    for contours, chi2 in zip(axes.collections, (5.991, 2.279), strict=False):  # of 95% and 68%, in two dimensions
        x, y = contours.get_paths()[0].vertices.T
        offsets = np.column_stack([scales[0](x) - 1, scales[1](y) - 2])
        np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1), chi2, rtol=1e-3)


def test_a_triangle_of_thirty_parameters_takes_seconds(tmp_path):
    start = time.process_time()
    write_triangle({"a": gaussian_forecast(np.eye(30) + 0.5)}, tmp_path / "triangle.png")
    assert time.process_time() - start < 15
