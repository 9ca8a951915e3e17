import numpy as np
import pytest

from hybrid_likelihood.bandpowers.dipole import Dipole


def test_a_dipole_along_an_axis_has_that_axis_s_errors():
    dipole = Dipole(np.array([0, -2.0, 0]), np.diag([0.02, 0.04, 0.06]) ** 2)
    assert dipole.direction_deg == (270, 0)
    assert dipole.errors == pytest.approx((0.04, np.degrees(0.01), np.degrees(0.03)), rel=1e-3)
    assert str(dipole) == "2 +- 0.04 toward (270 +- 1, 0 +- 2) degrees"


def test_the_longitude_s_error_grows_toward_the_pole():
    dipole = Dipole(np.array([1, 0, np.sqrt(3)]), 0.002**2 * np.eye(3))
    assert dipole.direction_deg == pytest.approx((0, 60))
    assert dipole.errors == pytest.approx((0.002, 2 * np.degrees(0.001), np.degrees(0.001)), rel=1e-5)
