"""Today's results against stored ones, so that no change moves a number unnoticed."""

import numpy as np
import pytest

from tests.pins.cases import CASES, T, entry, settings_of
from tests.pins.results import results_of, stored_results

MOST_CHANGE = 0.01

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")


def change(name, results, stored):
    """The largest change of one array: in standard deviations for band powers, else relative or absolute."""
    subject, comparison = name.rsplit(": ", 1)
    difference = np.abs(results[name] - stored[name])
    if comparison in ("measured", "predicted"):
        return (difference / stored[f"{subject}: errors"]).max()
    if comparison == "absolute":
        return difference.max()
    return (difference / np.abs(stored[name])).max()


@pytest.mark.parametrize("case", CASES)
def test_results_are_the_stored_ones(case):
    results = results_of(settings_of(case))
    stored = stored_results(case)
    assert results.keys() == stored.keys()
    changes = {name: change(name, results, stored) for name in stored}
    assert {name: size for name, size in changes.items() if not size < MOST_CHANGE} == {}


def test_noise_that_is_a_tenth_higher_is_noticed():
    results = results_of(T | {"maps": [entry(240, 44)]})
    assert change("hybrid: measured", results, stored_results("T")) > MOST_CHANGE
