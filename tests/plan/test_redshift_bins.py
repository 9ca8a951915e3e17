"""The choice of whether redshift bins share an estimator, against the errors that the precompute then gives."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.plan.shared import sharing
from tests.experiments import galaxies

SHAPE = galaxies.SHAPE


def two_bins(correlation, variances):
    """Two maps of density, whose noise has these variances in each pixel."""
    maps = [
        {"channel": name, "tracer": "density", "pixel_window": False, "noise": {"variance": variance}}
        for name, variance in zip("ab", variances, strict=True)
    ]
    pair_fiducials = {"a x b": {"00": correlation * 1e-3 * SHAPE}}
    return galaxies.experiment(*maps, fiducial={"00": 1e-3 * SHAPE}, pair_fiducials=pair_fiducials, weights="none")


def mean_log_error(operators):
    covariance = operators.expected.covariance
    return np.linalg.slogdet(covariance).logabsdet / (2 * len(covariance))


DEPTH = np.exp(3 * galaxies.X)
CASES = {
    "separate bins that are deep in different places": (0.1, (0.02 * DEPTH, 0.02 / DEPTH), False),
    "separate bins with even noise": (0.1, (np.full(768, 0.01), np.full(768, 0.05)), False),
    "two tracers of one sky": (0.9999, (1e-4 * DEPTH, 5e-3 * DEPTH), True),
}


@pytest.mark.parametrize("case", CASES)
def test_the_plan_s_choice_is_within_the_tolerance_of_the_better_one(case, monkeypatch):
    correlation, variances, is_shared = CASES[case]
    experiment = two_bins(correlation, variances)
    chosen = hl.precompute(experiment)
    assert ("footprints" in chosen.metadata) == is_shared

    monkeypatch.setattr(sharing, "typical_bin", lambda *_: None if is_shared else 0)
    other = hl.precompute(experiment)
    assert ("footprints" in other.metadata) != is_shared
    assert mean_log_error(chosen) < mean_log_error(other) + 0.02
