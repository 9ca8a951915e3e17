"""Files of every format version must keep opening, with the same numbers. Never remake those in format_1."""

from pathlib import Path

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.released.cases import UNTIDY

FOLDER = Path(__file__).with_name("format_1")


def test_format_1_operators_still_give_the_stored_estimate():
    operators, stored = hl.Operators.load(FOLDER / "operators.h5"), hl.Estimate.load(FOLDER / "estimate.h5")
    operators.check(hl.Experiment.from_yaml(FOLDER / "experiment.yaml"))
    fresh = operators.estimate(np.load(FOLDER / "sky.npy"), check=False)
    assert list(stored.components) == ["qml", "equal"]
    for ours, theirs in zip((fresh, *fresh.components.values()), (stored, *stored.components.values()), strict=True):
        np.testing.assert_allclose(ours.vector, theirs.vector, rtol=1e-8)
        np.testing.assert_array_equal(ours.covariance, theirs.covariance)
    assert hl.SpectrumLikelihood(operators.expected)(stored.fiducial) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(hl.BandPowers.load(FOLDER / "band_powers.h5").vectors[0], stored.vector, rtol=1e-8)


def test_format_1_operators_of_two_maps_with_a_template_and_low_resolution_maps_open_whole(tmp_path):
    experiment, stored = hl.Experiment.from_dict(UNTIDY), hl.Estimate.load(FOLDER / "untidy_estimate.h5")
    old, sky = hl.Operators.load(FOLDER / "untidy_operators.h5"), hl.simulate(experiment, seed=1)
    old.save(tmp_path / "again.h5")
    new = hl.precompute(experiment)
    for operators in (old, hl.Operators.load(tmp_path / "again.h5")):
        operators.check(experiment)
        fresh = operators.estimate(sky, check=False)
        assert list(fresh.components) == list(fresh.shares) == ["qml", "equal", "wmap"]
        for name in stored.components:
            np.testing.assert_allclose(fresh.components[name].vector, stored.components[name].vector, rtol=1e-8)
            np.testing.assert_array_equal(fresh.shares[name], stored.shares[name])
            np.testing.assert_allclose(operators.convolved(sky)[name].vector, new.convolved(sky)[name].vector, 1e-4)
            np.testing.assert_allclose(operators.weight_maps[name], new.weight_maps[name], rtol=1e-5)
        np.testing.assert_allclose(fresh.vector, stored.vector, rtol=1e-8)
        np.testing.assert_array_equal(fresh.noise_covariance, stored.noise_covariance)
        np.testing.assert_array_equal(fresh.windows.matrix(), stored.windows.matrix())
        np.testing.assert_allclose(operators.fisher_matrix, new.fisher_matrix, rtol=1e-4)
        matrix = new.e_matrix(2)
        np.testing.assert_allclose(operators.e_matrix(2), matrix, atol=1e-4 * np.abs(matrix).max())
