"""The derivatives of CAMB's spectra, next to its jumps and its bounds."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.forecasting import derivatives

JUMPS_BELOW = {"mnu": 1e-3, "tau": 1e-3, "r": 0}


def parabola_with_faults(name, value, cosmology, lmax):
    """A stand-in for CAMB, which jumps below some values and refuses w < -1."""
    if name == "w" and value < -1:
        raise hl.InputError("refused")
    jump = 1 if value < JUMPS_BELOW.get(name, -np.inf) else 0
    return {"tt": np.array([3 * value + 50 * value**2 + jump])}


@pytest.mark.parametrize(
    ("name", "centre"), [("mnu", 0), ("mnu", 0.02), ("mnu", 0.06), ("r", 0), ("tau", 0), ("tau", 0.005), ("w", -1)]
)
def test_a_derivative_keeps_clear_of_jumps_and_bounds(monkeypatch, name, centre):
    """On a parabola, every difference of second order is exact."""
    monkeypatch.setattr(derivatives, "_spectra_at", parabola_with_faults)
    slope = derivatives.derivative(name, derivatives.STEPS[name], {name: centre}, lmax=2)
    assert slope["tt"] == pytest.approx([3 + 100 * centre])


def error_on_neutrino_mass(mnu):
    settings = {
        "nside": 32,
        "lmax": 90,
        "signal_lmax": 90,
        "mask": "none",
        "qml": False,
        "probes": "none",
        "bins": 4,
        "weights": ["equal"],
        "maps": [{"beam": "none", "noise": {"uK_arcmin": 30}}],
        "fiducial": {"camb": {"mnu": mnu}},
    }
    return hl.forecast(hl.Experiment.from_dict(settings), parameters=["mnu"]).errors["mnu"]


@pytest.mark.long
def test_a_forecast_about_massless_neutrinos_is_that_about_a_thousandth_of_an_ev():
    """A difference that starts at a mass of exactly 0 makes the first error 15% larger."""
    assert error_on_neutrino_mass(0) == pytest.approx(error_on_neutrino_mass(0.001), rel=0.02)
