"""The likelihood of many channels that share an estimator, with fitted foregrounds."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import litebird
from tests.likelihood.oracles import assert_gradient_is_right
from tests.oracles.multi_frequency import cleaned_experiment

ELL = np.arange(24.0)
TENSORS = np.where(ELL > 1, 1e-2 / (ELL + 1) ** 2.5, 0)


def with_more_bb(fiducial, amplitude):
    cmb = litebird.cmb_of(fiducial)
    return {"ee": cmb["ee"][:24], "bb": cmb["bb"][:24] + amplitude * TENSORS}


@pytest.mark.parametrize("nbands", [3, 6])
def test_the_gradient(nbands):
    experiment = litebird.small_experiment(nbands)
    likelihood = hl.SpectrumLikelihood(litebird.small_operators(nbands).estimate(hl.simulate(experiment, seed=1)))
    assert_gradient_is_right(likelihood, with_more_bb(experiment.fiducial, 0.1), tolerance=3e-3, step=0.03)


def test_the_likelihood_of_more_bb_has_the_cleaned_map_s_skew_and_a_gaussian_has_not():
    cleaned = hl.precompute(cleaned_experiment(litebird.small_settings(6))).expected
    channels = litebird.small_operators(6).expected

    def curve(estimate, form):
        likelihood = hl.SpectrumLikelihood(estimate, form)
        return np.array([likelihood(with_more_bb(estimate.fiducial, amplitude)) for amplitude in (0.03, 0.1, 0.3)])

    exact = curve(cleaned, "hamimeche_lewis")
    np.testing.assert_allclose(curve(channels, "hamimeche_lewis"), exact, rtol=0.1)
    assert curve(channels, "gaussian")[-1] < 2 * exact[-1]


@pytest.mark.long
def test_errors_are_right_although_the_spectral_index_is_far_from_the_fiducial_s():
    """With the fiducial's covariance, which the Gaussian form keeps, the dust that is left passes for a detection."""
    truth = litebird.small_experiment().replace(foreground_model=[{"dust": {"beta_dust": 1.45}}, "synchrotron"])

    def theory(amplitude):
        return with_more_bb(truth.fiducial, amplitude)

    pulls = {"hamimeche_lewis": [], "gaussian": []}
    count = 20
    for index in range(count):
        estimate = litebird.small_operators().estimate(hl.simulate(truth, seed=4, index=index), check=False)
        for form, values in pulls.items():
            likelihood = hl.SpectrumLikelihood(estimate, form)
            peak = hl.best_fit(likelihood, theory, {"amplitude": {"value": 0.01, "min": -0.003, "max": 100}})
            values.append((peak.values["beta_dust"] - 1.45) / peak.errors["beta_dust"])
    rms = {form: np.sqrt(np.mean(np.square(values))) for form, values in pulls.items()}
    assert rms["hamimeche_lewis"] == pytest.approx(1, abs=3 / np.sqrt(2 * count))
    assert rms["gaussian"] > 3
