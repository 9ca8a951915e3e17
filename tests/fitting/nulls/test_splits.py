"""Null tests between splits, on simulated maps."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nulls.splits import SplitTests
from tests.fitting.cases import DUSTY_SETTINGS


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
