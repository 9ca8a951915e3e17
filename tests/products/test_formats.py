"""Files of every format version must keep opening, with the same numbers. Never remake those in format_1."""

from pathlib import Path

import numpy as np
import pytest

import hybrid_likelihood as hl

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
