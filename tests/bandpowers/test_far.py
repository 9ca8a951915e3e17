import numpy as np
import pytest

from hybrid_likelihood.bandpowers.far import far_notes
from tests.oracles.closed_form import full_sky

EXPECTED = full_sky("T", lmax=127, seed=None)


def notes_for(factor, lmin, lmax):
    """The notes on data whose signal plus noise is this many times the fiducial's in a range of multipoles."""
    noise = EXPECTED.offset["tt"]
    in_range = (EXPECTED.ell >= lmin) & (EXPECTED.ell <= lmax)
    total = np.where(in_range, factor, 1) * (EXPECTED.vector + noise)
    return far_notes(EXPECTED.with_vector(total - noise), EXPECTED)


@pytest.mark.parametrize(("factor", "lmin", "lmax"), [(1.5, 32, 63), (0.5, 32, 63), (1.35, 2, 127)])
def test_a_large_and_significant_change_is_named_with_its_range_and_size(factor, lmin, lmax):
    (note,) = notes_for(factor, lmin, lmax)
    assert f"at l = {lmin}-{lmax}, TT plus noise is {factor} times the fiducial's" in note


def test_a_significant_but_small_change_gives_no_note():
    assert notes_for(1.25, 2, 127) == []


def test_a_large_change_that_cosmic_variance_allows_gives_no_note():
    assert notes_for(3, 2, 3) == []
