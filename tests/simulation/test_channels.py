"""Simulated channels against healpy's cross-spectra, their stored band powers, and corrections derived from them."""

from itertools import combinations_with_replacement

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.simulator import simulator_of
from hybrid_likelihood.simulation.transfer import transfer_function
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small

ONES = np.r_[0, 0, np.ones(11)]
COMMON = {"tt": 4 * ONES, "te": 0.5 * ONES, "ee": ONES, "bb": 0.2 * ONES}
PAIR_FIDUCIALS = {
    "b x b": COMMON | {"tt": 9 * ONES, "ee": 3 * ONES},
    "a x b": COMMON | {"tt": 3 * ONES, "et": -0.3 * ONES, "ee": 0.5 * ONES},
}


def two_channels(**changes):
    maps = [{"channel": name, "beam": "none", "pixel_window": False, "noise": {"rms": 1}} for name in "abb"]
    keys = {"fields": "TQU", "nside": 8, "lmax": 12, "signal_lmax": 12, "mask": "none", "maps": maps}
    return hl.Experiment.from_dict(keys | {"fiducial": COMMON, "pair_fiducials": PAIR_FIDUCIALS} | changes)


def test_channels_are_correlated_as_their_fiducials_say():
    experiment = two_channels()
    count = 60
    row_pairs = list(combinations_with_replacement(range(4), 2))  # of T and E of a, then T and E of b
    measured_cls = []
    for index in range(count):
        map_a, map_b, _ = hl.simulate(experiment, seed=1, index=index, noise_scale=0)
        alm = [*hp.map2alm(map_a, 12)[:2], *hp.map2alm(map_b, 12)[:2]]
        measured_cls.append([hp.alm2cl(alm[x], alm[y])[2:] for x, y in row_pairs])
    mean_cls = np.mean(measured_cls, axis=0)
    mode_counts = count * (2 * np.arange(2, 13) + 1)

    def reduced_chi2(te, et):
        theory = np.array([[4, 0.5, 3, te], [0.5, 1, et, 0.5], [3, et, 9, 0.5], [te, 0.5, 0.5, 3]])
        squared_pulls = []
        for mean_cl, (x, y) in zip(mean_cls, row_pairs, strict=True):
            variance = (theory[x, x] * theory[y, y] + theory[x, y] ** 2) / mode_counts
            squared_pulls.append((mean_cl - theory[x, y]) ** 2 / variance)
        return np.mean(squared_pulls)

    assert reduced_chi2(te=0.5, et=-0.3) < 1.7
    assert reduced_chi2(te=-0.3, et=0.5) > 5


def test_like_splits_share_their_sky_but_not_their_noise_or_their_array():
    _, first, second = hl.simulate(two_channels(), seed=1, noise_scale=0)
    np.testing.assert_array_equal(first, second)
    assert not np.shares_memory(first, second)
    _, first, second = hl.simulate(two_channels(), seed=1)
    assert np.std(first[0] - second[0]) == pytest.approx(np.sqrt(2), rel=0.2)


def test_an_impossible_theory_is_refused_with_its_multipole_and_pairs():
    experiment = small.experiment("channels")
    cross = experiment.fiducial["tt"] * np.where(np.arange(len(experiment.fiducial["tt"])) >= 7, 1.5, 1)
    with pytest.raises(hl.InputError, match="l = 7 in 100 x 100, 100 x 217, 217 x 217"):
        hl.simulate(experiment, seed=1, theory={"tt": experiment.fiducial["tt"], "100 x 217 tt": cross})


def test_band_powers_with_ranges_and_awkward_names_survive_a_file(tmp_path):
    maps = [small.channel("a/b", 5, 600, 30), small.channel("..", 10, 600, 40)]
    keys = {"nside": 4, "lmax": 8, "lmin": 3, "mask": "none", "maps": maps, "qml": {"lmax": 4}}
    experiment = hl.Experiment.from_dict(keys | {"ranges": {"a/b x ..": {"lmax": 6}}})
    operators = hl.precompute(experiment)
    estimate_simulations(simulator_of(experiment, 1), operators, 2).save(tmp_path / "powers.h5")
    loaded = hl.BandPowers.load(tmp_path / "powers.h5")
    direct = operators.estimate(hl.simulate(experiment, seed=1), check=False)
    assert loaded.channels == ("a/b", "..")
    assert list(loaded.cl) == list(loaded.theory) == list(direct.cl)
    assert np.isnan(loaded.cl["a/b x .. tt"][0]).tolist() == [False] * 4 + [True] * 2
    np.testing.assert_allclose([cl[0] for cl in loaded.cl.values()], list(direct.cl.values()))
    np.testing.assert_allclose(loaded.components["a/b x .. qml"][0], direct.pair("a/b", "..").components["qml"].vector)


def test_each_channel_and_field_gets_its_own_transfer_function():
    expected = small.operators("channels TQU").expected
    gains = {"100": {"t": 0.8, "e": 0.7, "b": 0.7}, "143": {"t": 1.1, "e": 0.9, "b": 0.9}}
    spectrum_gains = [
        gains[spectrum.first][spectrum.kind[0]] * gains[spectrum.second][spectrum.kind[1]]
        for spectrum in expected.spectra.values()
    ]
    truth = np.array(spectrum_gains)[expected.layout.spectrum]
    np.testing.assert_allclose(transfer_function(expected, truth * expected.vector, expected.vector, 100), truth, 1e-6)


def simulated_band_powers(seed, count, **options):
    simulator = simulator_of(small.experiment("channels"), seed, **options)
    return estimate_simulations(simulator, small.operators("channels"), count)


def failed_checks(estimate, vectors):
    return {row.check for row in assess(estimate, vectors) if row.passed is False}


@pytest.mark.long
def test_a_correction_of_channels_removes_wrong_noise_and_beams():
    effects = {"noise_scale": 1.3, "beam_error": 0.08}
    expected = small.operators("channels").expected
    sets = {
        "skies": simulated_band_powers(0, 600, **effects),
        "noise": simulated_band_powers(1, 300, noise_scale=1.3, signal=False),
        "signal": simulated_band_powers(2, 400, noise_scale=0, beam_error=0.08),
    }
    fresh = simulated_band_powers(9, 60, **effects).vectors
    # Each band's correction is linear, so two corrections give it for any number of simulations.
    zero = hl.correct(expected.with_vector(np.zeros(fresh.shape[1])), **sets)
    unit = hl.correct(expected.with_vector(np.ones(fresh.shape[1])), **sets)
    corrected = zero.vector + fresh * (unit.vector - zero.vector)
    assert {"bias", "difference_bias", "chi2"} <= failed_checks(expected, fresh)
    assert not failed_checks(zero, corrected)
    assert not any(pair.components for pair in zero.pairs.values())
    with pytest.raises(hl.InputError, match="Correct the whole estimate"):
        hl.correct(expected.pair("100", "143"), noise=sets["noise"])


def test_noise_simulations_move_the_errors_of_differences_to_their_true_scatter():
    maps = [small.channel("a", 5, 480, 30), small.channel("b", 5, 400, 45)]
    experiment = hl.Experiment.from_dict({"nside": 8, "lmax": 14, "mask": "none", "maps": maps, "qml": False})
    operators = hl.precompute(experiment)
    difference = np.kron([1, -1, 0], np.eye(13))  # a x a less a x b
    noise = estimate_simulations(simulator_of(experiment, 1, signal=False, noise_scale=1.5), operators, 200)
    skies = estimate_simulations(simulator_of(experiment, 2, noise_scale=1.5), operators, 500)

    def scatter_over_error(estimate):
        claimed_variances = np.diag(difference @ estimate.covariance @ difference.T)
        return np.sqrt(np.mean(np.var(skies.vectors @ difference.T, axis=0) / claimed_variances))

    assert scatter_over_error(hl.correct(operators.expected, noise=noise)) == pytest.approx(1, abs=0.07)
    assert scatter_over_error(operators.expected) > 1.3


def test_a_refitted_fiducial_finds_the_common_spectrum_and_keeps_each_pair_s_excess():
    experiment = small.experiment("channels")
    expected = small.operators("channels").expected
    old = experiment.fiducial
    truth = {name: cl + 0.5 * old["tt"] for name, cl in old.items()}
    new = hl.refit_fiducial(experiment, expected.with_vector(expected.mean(truth))).fiducial
    np.testing.assert_allclose(new["tt"][2:], truth["tt"][2:], rtol=0.01)
    np.testing.assert_allclose(new["217 x 217 tt"] - new["tt"], old["217 x 217 tt"] - old["tt"], atol=1e-9)
