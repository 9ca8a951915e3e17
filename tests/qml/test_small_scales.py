"""The QML's response to the multipoles that reach it only through the mask's edges, against dense traces."""

from dataclasses import replace

import numpy as np
import pytest

from hybrid_likelihood.filters.edges import TAIL_LMAX
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.qml import small_scales
from tests.oracles import toy
from tests.qml.building import ALLOWED_BIAS, ToyQml

ELL = np.arange(12)
SKY_LMAX = 6
FLAT = np.where(ELL > 1, 100.0, 0)


def qml_of(survey, fiducial):
    return ToyQml(survey, fiducial, lmax=3, data_lmax=5, sky_lmax=SKY_LMAX)


def largest_bias(qml, survey, pair, spectra):
    """The largest error of a pair's predicted signal, in standard deviations, for spectra (l, channel, channel)."""
    signal, _ = toy.pixel_covariances(survey, spectra)
    truth = np.tensordot(toy.quadratic_forms(qml.component)[pair], signal)
    predicted = qml.means[pair].response[:, 0] @ spectra[:, pair[0], pair[1]]
    return np.abs((predicted - truth) / qml.errors[pair]).max()


def two_channels(survey, correlation):
    """A sky whose power rises at the small scales, and its spectra as matrices."""
    cl = FLAT * np.where(ELL > SKY_LMAX, 10, 1)
    theory = {"a x a tt": cl, "a x b tt": correlation * cl, "b x b tt": cl}
    matrices = cl[:, None, None] * np.array([[1, correlation], [correlation, 1]])
    return SkyModel(survey.stokes, ("a", "b"), theory), matrices


@pytest.fixture
def simulated_ranges(monkeypatch):
    """The last multipole of each set of simulations that is run."""
    ranges = []
    simulate = small_scales.SmallScales._simulate

    def record(self, sky, lmax):
        ranges.append(lmax)
        return simulate(self, sky, lmax)

    monkeypatch.setattr(small_scales.SmallScales, "_simulate", record)
    return ranges


@pytest.mark.parametrize(("correlation", "nsets"), [(0.0, 2), (-0.6, 1)])
def test_the_response_to_a_cross_spectrum_is_right_however_small_the_fiducial_has_it(
    correlation, nsets, simulated_ranges
):
    survey = toy.survey(4, channels=(0, 1))
    qml = qml_of(survey, two_channels(survey, correlation)[0])
    _, true_spectra = two_channels(survey, 0.9)
    assert largest_bias(qml, survey, (0, 1), true_spectra) < ALLOWED_BIAS
    assert len(simulated_ranges) == nsets


def test_simulations_of_an_uncorrelated_fiducial_alone_would_miss_that_response(monkeypatch):
    monkeypatch.setattr(small_scales, "_LEAST_CORRELATION", 0)
    survey = toy.survey(4, channels=(0, 1))
    qml = qml_of(survey, two_channels(survey, 0.0)[0])
    _, true_spectra = two_channels(survey, 0.9)
    assert largest_bias(qml, survey, (0, 1), true_spectra) > 2 * ALLOWED_BIAS


@pytest.mark.parametrize(("power_above", "expected_ranges"), [(1e-3, [8]), (5, [8, 11])])
def test_the_simulations_go_past_their_usual_end_only_if_the_power_there_matters(
    power_above, expected_ranges, simulated_ranges, monkeypatch
):
    monkeypatch.setitem(TAIL_LMAX, "T", 8)
    survey = toy.survey(4)
    cl = FLAT * np.where(ELL > 8, power_above, 1)
    qml = qml_of(survey, replace(toy.sky(survey)[0], theory={"tt": cl}))
    assert simulated_ranges == expected_ranges
    assert largest_bias(qml, survey, (0, 0), cl[:, None, None]) < ALLOWED_BIAS


def test_simulations_that_always_stopped_at_their_usual_end_would_leave_a_bias(monkeypatch):
    monkeypatch.setitem(TAIL_LMAX, "T", 8)
    monkeypatch.setattr(small_scales, "_SHARE_OF_ALLOWED_BIAS", np.inf)
    survey = toy.survey(4)
    cl = FLAT * np.where(ELL > 8, 5, 1)
    qml = qml_of(survey, replace(toy.sky(survey)[0], theory={"tt": cl}))
    assert largest_bias(qml, survey, (0, 0), cl[:, None, None]) > 2 * ALLOWED_BIAS
