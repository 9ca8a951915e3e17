"""The refit of a fiducial with a foreground model."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.fitting.cases import dusty_experiment, dusty_operators


def test_the_refit_finds_the_foreground_model_and_keeps_its_priors():
    experiment = dusty_experiment()
    expected = dusty_operators().expected
    truth = experiment.replace(foreground_model={"dust": {"A_dust_tt": 6e4, "alpha_dust_tt": -0.6}})
    refitted = hl.refit_fiducial(experiment, expected.with_vector(expected.mean(truth.fiducial)))
    for name in ("tt", "143 x 353 tt", "353 x 353 tt"):
        np.testing.assert_allclose(refitted.fiducial[name][2:31], truth.fiducial[name][2:31], rtol=0.02)
    amplitude_before = experiment._described["foreground_model"]["dust"]["A_dust_tt"]
    amplitude_after = refitted._described["foreground_model"]["dust"]["A_dust_tt"]
    assert amplitude_after == amplitude_before | {"value": pytest.approx(6e4, rel=0.02)}
