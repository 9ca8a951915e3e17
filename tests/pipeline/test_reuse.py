"""The work that does not depend on the fiducial is kept from one precompute to the next."""

from collections import Counter

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood import reuse
from hybrid_likelihood.pcl import couplings
from hybrid_likelihood.pcl.weights import maps
from hybrid_likelihood.pipeline.work_folder import working_in
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.pipeline.cases import CASES, TINY, TT, assert_same_operators, experiment

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
SETTINGS = CASES["closed form"] | {"qml": False, "probes": "none"}


@pytest.fixture(autouse=True)
def _all_work_counts_as_large(monkeypatch):
    monkeypatch.setattr(reuse, "LEAST_SIZE", 0)


@pytest.fixture
def calls(monkeypatch):
    """How often each slow step is really done."""
    counts = Counter()

    def count_calls(owner, name):
        function = getattr(owner, name)

        def counted(*arguments):
            counts[name] += 1
            return function(*arguments)

        monkeypatch.setattr(owner, name, counted)

    count_calls(PixelProducts, "_transform")
    count_calls(maps, "apodise")
    count_calls(couplings, "coupling_matrix")
    return counts


def test_another_fiducial_keeps_the_tapers_the_transforms_and_the_coupling_matrices(tmp_path, calls):
    hl.precompute(experiment(SETTINGS), work_folder=tmp_path)
    assert calls.keys() == {"_transform", "apodise", "coupling_matrix"}

    tilted = experiment(SETTINGS | {"fiducial": TINY["fiducial"] | {"tt": TT * np.linspace(0.8, 1.5, len(TT))}})
    calls.clear()
    operators = hl.precompute(tilted, work_folder=tmp_path)
    assert not calls
    assert_same_operators(operators, hl.precompute(tilted), hl.simulate(tilted, seed=1))


@pytest.mark.parametrize(
    "changes",
    [
        {"mask": {"galactic_cut_deg": 20}},
        {"weights": ["equal", {"apodised_deg": 20.001}]},
        {"lmax": 23, "signal_lmax": 30},
        {"lmax": 12, "signal_lmax": 16},
    ],
    ids=["mask", "taper", "longer", "shorter"],
)
def test_what_is_kept_never_stands_in_for_other_work(changes, tmp_path):
    hl.precompute(experiment(SETTINGS), work_folder=tmp_path)
    changed = experiment(SETTINGS | changes)
    operators = hl.precompute(changed, work_folder=tmp_path)
    assert_same_operators(operators, hl.precompute(changed), hl.simulate(changed, seed=1))


def test_the_folder_holds_the_arrays_of_two_runs_at_most_and_of_one_after_a_finished_run(tmp_path):
    def make_arrays(run_number):
        for description in ("the same in every run", f"of run {run_number}"):
            reuse.reused(description, 1, lambda: np.arange(3))

    def analysis_of(run_number):
        return experiment(TINY | {"probes": run_number}).analysis

    for run_number in range(4):
        with pytest.raises(KeyboardInterrupt), working_in(tmp_path, analysis_of(run_number)):
            make_arrays(run_number)
            raise KeyboardInterrupt
    assert len(list(tmp_path.iterdir())) == 3
    with working_in(tmp_path, analysis_of(4)):
        make_arrays(4)
    assert len(list(tmp_path.iterdir())) == 2
