"""Null tests between splits, on simulated maps."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nulls.splits import SplitTests
from tests.experiments.mixed_grids import entry, polarised_noise
from tests.fitting.cases import DUSTY_SETTINGS


@pytest.mark.long
@pytest.mark.parametrize("beam_widths", [(400, 440), (400, 400, 400, 400)])
def test_differences_of_splits_are_null_unless_a_gain_is_off(beam_widths):
    maps = [
        {"beam": {"fwhm_arcmin": width}, "noise": {"rms": 10 + number, "hits": "planck_like"}}
        for number, width in enumerate(beam_widths)
    ]
    experiment = hl.Experiment.from_dict(DUSTY_SETTINGS | {"maps": maps, "foreground_model": None})
    run_tests = SplitTests(experiment)
    count = 200
    runs = [run_tests(hl.simulate(experiment, seed=seed)) for seed in range(count)]
    assert len(runs[0]) == len(beam_widths) // 2
    binomial_error = np.sqrt(0.2 * 0.8 / count)
    for repeats in zip(*runs, strict=True):
        assert np.mean([test.probability < 0.2 for test in repeats]) == pytest.approx(0.2, abs=3.5 * binomial_error)

    gains = np.resize([1, 1.3], len(maps))
    miscalibrated = [gain * values for gain, values in zip(gains, hl.simulate(experiment, seed=1), strict=True)]
    assert run_tests(miscalibrated)[0].probability < 1e-6


def experiment_with_maps(entries, lmax):
    """An experiment that holds a simulation of its own maps."""
    settings = {"lmax": lmax, "bins": 3, "mask": {"galactic_cut_deg": 10}, "probes": "none"}
    maps = hl.simulate(hl.Experiment.from_dict(settings | {"maps": entries}), seed=1)
    files = [keys | {"file": values, "unit": "uK"} for keys, values in zip(entries, maps, strict=True)]
    return hl.Experiment.from_dict(settings | {"maps": files})


def test_each_channel_s_splits_are_tested_on_their_own_pixels_and_in_their_own_fields():
    coarse = entry("coarse", 700, 2000, nside=8, coordinates="equatorial")
    polarised = entry("fine", 400, 0, nside=16, coordinates="galactic", fields="TQU", noise=polarised_noise(10))
    experiment = experiment_with_maps([coarse, coarse, polarised, polarised], lmax=26)
    run_tests = SplitTests(experiment)
    maps = experiment.read_maps()
    coarse_test, *polarised_tests = run_tests(maps)
    assert (coarse_test.name, coarse_test.spectrum) == ("(maps[0] - maps[1]) x (maps[0] - maps[1])", "tt")
    assert coarse_test.lmax <= 16
    assert [test.spectrum for test in polarised_tests] == ["tt", "te", "ee", "bb", "tb", "eb"]
    assert {test.lmax for test in polarised_tests} == {26}
    for test in (coarse_test, *polarised_tests):
        assert 1e-3 < test.probability < 1 - 1e-3

    failures = [test for test in run_tests([1.5 * maps[0], *maps[1:]]) if test.probability < 1e-6]
    assert [test.name for test in failures] == [coarse_test.name]


def test_splits_on_different_pixels_are_left_out_or_refused():
    coarse = entry("both", 700, 2000, nside=8)
    fine = coarse | {"nside": 16}
    with pytest.raises(hl.InputError, match="differ in their pixels or coordinates have no null test"):
        hl.null_tests(hl.Experiment.from_dict({"lmax": 16, "mask": "none", "maps": [coarse, fine]}))
    with pytest.warns(hl.AnalysisWarning, match="differ in their pixels or coordinates.*some of both do"):
        (test,) = hl.null_tests(experiment_with_maps([coarse, fine, fine | {"signal_lmax": 40}], lmax=16))
    assert test.name == "(maps[1] - maps[2]) x (maps[1] - maps[2])"
    assert test.probability > 1e-3
