"""The stage "check": which rows it leaves exact, and when simulations take the place of the model."""

import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from validation.likelihood.channel_posteriors import three_channels
from validation.tools.cases import holes
from validation.tools.statistics import band_power_vectors, simulations

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")


def holed_experiment(**changes):
    maps = [{"beam": {"fwhm_arcmin": 120}, "noise": {"temperature": {"rms": 40}}}]
    settings = {"nside": 32, "lmax": 80, "mask": holes(32, 30, 0, 4), "maps": maps, "weights": ["equal"], "probes": 32}
    return hl.Experiment.from_dict(settings | {"bins": 20, "qml": {"lmax": 21}} | changes)


def test_probes_leave_a_band_of_the_qml_alone_and_correct_the_others():
    experiment = holed_experiment()
    corrected = hl.precompute(experiment).expected.covariance.diagonal()
    model = hl.precompute(experiment.replace(probes="none")).expected.covariance.diagonal()
    assert corrected[0] == pytest.approx(model[0], rel=1e-10)
    assert np.abs(corrected[1:] / model[1:] - 1).max() > 0.01


def test_the_components_are_corrected_only_on_request():
    experiment = holed_experiment()

    def component_variances(**changes):
        return hl.precompute(experiment.replace(**changes)).expected.components["equal"].covariance.diagonal()

    model = component_variances(probes="none")
    np.testing.assert_array_equal(component_variances(), model)
    assert np.abs(component_variances(probe_components=True) / model - 1).max() > 0.01


def test_a_probed_component_that_misses_the_tolerance_is_named():
    def notes(**changes):
        return " ".join(hl.precompute(holed_experiment(probes=0, tolerance=0.005, **changes)).metadata["notes"])

    assert "component 'equal'" in notes(probe_components=True)
    assert "component" not in notes()


@pytest.mark.long
def test_simulations_replace_a_model_that_is_far_off_in_many_directions():
    experiment = three_channels("T", 32, 2, None)
    operators = hl.precompute(experiment)
    count = 3000
    scatter = np.cov(band_power_vectors(operators, simulations(experiment, count, seed=1)).T)
    model = hl.precompute(experiment.replace(probes="none")).expected.covariance

    def largest_factor(covariance):
        return np.exp(np.abs(np.log(scipy.linalg.eigh(scatter, covariance, eigvals_only=True))).max())

    by_chance = (1 - np.sqrt(len(scatter) / count)) ** -2  # the edge of a Gaussian sample's eigenvalues
    assert operators.metadata["sampling"]["skies"] >= 400
    assert largest_factor(operators.expected.covariance) < 2 * by_chance < largest_factor(model)
