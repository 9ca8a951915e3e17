"""Today's results against those of the first release."""

import numpy as np
import pytest

from hybrid_likelihood.covariance import analytic
from hybrid_likelihood.hybrid import combination, leaks, offsets
from tests.released.cases import CASES, FOLDER, T, entry, figures

IN_SIGMA = 0.01


def pinned(case):
    with np.load(FOLDER / "pinned.npz") as stored:
        return {key.removeprefix(f"{case}: "): stored[key] for key in stored if key.startswith(f"{case}: ")}


def shifts(now, then):
    """The largest change of each set of band powers, in its standard deviations."""
    keys = [key for key in then if key.endswith("vector")]
    errors = [then[key.removesuffix(" vector").removesuffix(" predicted") + " errors"] for key in keys]
    return {key: np.abs((now[key] - then[key]) / sigma).max() for key, sigma in zip(keys, errors, strict=True)}


@pytest.fixture
def first_faults(monkeypatch):
    """The first release had no compensated weights, did not allow for the scatter of leaked power in the hybrid's
    weights, gave polarisation the analytic couplings of spin 0, and took the B modes of a multipole as equal. It
    also found the weights of all the spectra at once."""
    monkeypatch.setattr(combination, "mixed_rows", lambda _, size: [np.arange(size)])
    monkeypatch.setattr(combination, "LEAK_SCATTER", 0)
    monkeypatch.setattr(leaks, "_WORTH", np.inf)
    monkeypatch.setattr(analytic, "_couplings", lambda *_: [("00", 1)])
    monkeypatch.setattr(offsets, "evenness", lambda modes: np.ones(round(len(modes) ** 0.5)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("first_faults")
def test_results_are_those_of_the_first_release_but_for_its_faults(case):
    now, then = figures(CASES[case]), pinned(case)
    assert now.keys() == then.keys()
    assert {key: shift for key, shift in shifts(now, then).items() if not shift < IN_SIGMA} == {}
    for key in then:
        if key.endswith(("errors", "totals", "diagonal")):
            np.testing.assert_allclose(now[key], then[key], rtol=IN_SIGMA, err_msg=key)
        elif not key.endswith("vector"):
            np.testing.assert_allclose(now[key], then[key], atol=2 * IN_SIGMA, err_msg=key)


def test_the_mended_faults_only_lower_the_errors():
    now, then = figures(CASES["QU"]), pinned("QU")
    ratios = now["hybrid errors"] / then["hybrid errors"]
    assert ratios.max() < 1.01 and ratios.min() < 0.98
    assert shifts(now, then)["hybrid vector"] < 3 * np.sqrt(1 - ratios.min() ** 2)


@pytest.mark.usefixtures("first_faults")
def test_noise_that_is_a_tenth_higher_is_noticed():
    then = {key: values for key, values in pinned("T").items() if key.startswith("hybrid")}
    assert shifts(figures({**T, "maps": [entry(240, 44)]}), then)["hybrid vector"] > IN_SIGMA
