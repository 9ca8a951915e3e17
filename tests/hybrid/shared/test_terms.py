"""The covariance by terms, against the covariance that is found pair by pair and against simulations."""

from dataclasses import replace

import healpy
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import factored_covariance
from hybrid_likelihood.hybrid import outline
from hybrid_likelihood.hybrid.shared.terms import unequal_beams
from hybrid_likelihood.validation.checks import assess
from tests.experiments import litebird, small

X, Y, Z = healpy.pix2vec(8, np.arange(768))


def entry(channel, fwhm_arcmin, rms, hits="planck_like", **noise):
    return {"channel": channel, "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"rms": rms, "hits": hits, **noise}}


T = {"nside": 8, "lmax": 14, "signal_lmax": 23, "mask": {"galactic_cut_deg": 15}}
SPLITS = [entry("a", 330, 20), entry("a", 330, 30, 1.2 + X), entry("b", 300, 25), entry("b", 320, 25, knee=6, slope=-1)]
CASES = {
    "bright foregrounds": litebird.small_settings(),
    "splits with their own noise and beams": T | {"maps": SPLITS, "bins": 2},
    "TQU": T
    | {"fields": "TQU", "lmax": 9, "maps": [small.polarised(split) for split in SPLITS[:3]], "weights": "none"},
    "averaged maps": T | {"signal_lmax": None, "averaged_from": 32, "maps": SPLITS[1:3], "weights": ["equal"]},
    "template": T | {"templates": [np.exp(-4 * np.abs(Z)) * (2 + X)], "maps": SPLITS[1:3], "weights": ["equal"]},
}


@pytest.mark.parametrize("case", CASES)
def test_the_terms_give_what_the_channels_own_maps_give(case, monkeypatch):
    experiment = hl.Experiment.from_dict(CASES[case])
    by_terms = hl.precompute(experiment)
    monkeypatch.setattr(outline, "can_have_terms", lambda _: False)
    by_pairs = hl.precompute(experiment)
    assert factored_covariance(by_terms.expected) is not None
    assert factored_covariance(by_pairs.expected) is None

    whitening = np.linalg.inv(np.linalg.cholesky(by_pairs.expected.covariance))
    error_ratios = np.sqrt(np.linalg.eigvalsh(whitening @ by_terms.expected.covariance @ whitening.T))
    np.testing.assert_allclose(error_ratios, 1, atol=0.02)
    sky = hl.simulate(experiment, seed=1)
    difference = by_terms.estimate(sky, check=False).vector - by_pairs.estimate(sky, check=False).vector
    assert np.abs(whitening @ difference).max() < 0.05


TWO_FOOTPRINTS = [*SPLITS[1:3], entry("c", 300, 30) | {"mask": X < 0.7}]
DUSTY = [entry(ghz, 100, rms) | {"frequency": int(ghz)} for ghz, rms in (("100", 3), ("217", 4), ("353", 20))]
ABOVE_THE_EXACT_RANGE = {"nside": 16, "lmax": 32, "signal_lmax": 47, "qml": {"lmax": 6}, "bins": 2}
SIMULATED_CASES = {
    "two footprints": T | {"maps": TWO_FOOTPRINTS},
    "analytic": T | ABOVE_THE_EXACT_RANGE | {"maps": DUSTY, "foreground_model": ["dust"]},
    "sampled": litebird.small_settings(mask=Z > 0.2, bins=4, lmax=13, qml=False, weights=[{"pure_b": [2, 13]}]),
}


@pytest.mark.long
@pytest.mark.parametrize("case", SIMULATED_CASES)
def test_simulations_scatter_as_the_covariance_says(case):
    report = hl.validate(hl.Experiment.from_dict(SIMULATED_CASES[case]), count=500, seed=3)
    assert report.failures == []
    too_small = replace(report.expected, covariance=report.expected.covariance / 1.1**2)
    assert assess(too_small, report.band_powers.vectors)[-1].passed is False


def unequal(fwhm_arcmin):
    maps = [entry("a", 100, 1), entry("b", fwhm_arcmin, 1)]
    return hl.Experiment.from_dict(T | {"maps": maps, "weights": ["equal"], "qml": False})


def test_beams_that_are_too_unequal_get_their_covariance_pair_by_pair_or_else_a_warning(monkeypatch):
    assert factored_covariance(hl.precompute(unequal(120)).expected) is not None
    operators = hl.precompute(unequal(600))
    assert factored_covariance(operators.expected) is None
    assert operators.metadata["footprints"] == [["a", "b"]]

    monkeypatch.setattr(unequal_beams, "DEFAULT_BUDGET", 0)
    with pytest.warns(hl.AnalysisWarning, match="beams differ so much"):
        hl.precompute(unequal(600))


def test_factored_operators_and_estimates_are_stored_whole_and_small(tmp_path):
    operators = litebird.small_operators(15)
    sky = hl.simulate(litebird.small_experiment(15), seed=1)
    estimate = operators.estimate(sky)
    operators.save(tmp_path / "operators.h5")
    estimate.save(tmp_path / "estimate.h5")
    assert (tmp_path / "estimate.h5").stat().st_size < 8 * len(estimate.vector) ** 2 / 50

    pair = estimate.pair("40", "402")
    for copy in hl.Estimate.load(tmp_path / "estimate.h5"), hl.Operators.load(tmp_path / "operators.h5").estimate(sky):
        np.testing.assert_allclose(copy.vector, estimate.vector, rtol=1e-10)
        pair_copy = copy.pair("40", "402")
        np.testing.assert_array_equal(pair_copy.covariance, pair.covariance)
        np.testing.assert_array_equal(pair_copy.windows.matrix(), pair.windows.matrix())
        assert pair_copy.components.keys() == pair.components.keys()
