"""The likelihood's products with a factored covariance and factored windows, against dense ones."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import factored_covariance
from hybrid_likelihood.likelihood.factored import blocks
from hybrid_likelihood.likelihood.factored.windows import SharedWindows
from hybrid_likelihood.likelihood.quadratic import QuadraticForm
from hybrid_likelihood.likelihood.selection import select
from tests.experiments import litebird

SELECTIONS = {
    "all": {"with_null": True},
    "ragged": {"ranges": {"40": {"lmax": 6}, "337": {"lmin": 4}, "ee": {"lmax": 9}}},
    "no matrix": {"spectra": ["40 x 119", "119 x 337", "78 x 78"]},
}


@pytest.fixture(scope="module")
def estimate():
    return litebird.small_operators(6).estimate(hl.simulate(litebird.small_experiment(6), seed=1))


@pytest.mark.parametrize("name", SELECTIONS)
def test_chi_squared_in_blocks_is_that_of_the_dense_covariance(name, estimate, monkeypatch):
    monkeypatch.setattr(blocks, "_FEW_ROWS", 0)
    selection = select(estimate, **SELECTIONS[name])
    residual = selection.data - selection.fiducial
    marginalised = 0.01 * selection.fiducial[:, None]
    dense = QuadraticForm(selection.covariance(), marginalised)
    in_blocks = blocks.chi_squared_of(selection, marginalised)
    assert isinstance(in_blocks, blocks.BlockQuadraticForm)
    assert in_blocks(residual) == pytest.approx(dense(residual), rel=0.02)

    # An amplitude of each kind that is fitted with the blocks has the error that they claim, and the least possible.
    for kind in "ee", "bb":
        template = selection.expected(np.array([[s.kind == kind] * 24 for s in estimate.spectra.values()], float))
        _, gradient = in_blocks.linearised(template)
        weights = gradient() / (2 * in_blocks(template))
        true_variance = weights @ selection.covariance() @ weights + (weights @ marginalised[:, 0]) ** 2
        assert true_variance * in_blocks(template) == pytest.approx(1, abs=0.01)
        assert true_variance * dense(template) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("name", SELECTIONS)
def test_the_shared_windows_are_each_pair_s_own(name, estimate):
    selection = select(estimate, **SELECTIONS[name])
    windows = SharedWindows(factored_covariance(estimate), selection.rows)
    rng = np.random.default_rng(0)
    spectra = rng.normal(size=selection.fiducial_spectra.shape)
    vector = rng.normal(size=len(selection.rows))
    np.testing.assert_allclose(windows.expected(spectra), selection.expected(spectra), atol=1e-10)
    np.testing.assert_allclose(windows.transposed(vector), selection.transposed(vector), atol=1e-10)
