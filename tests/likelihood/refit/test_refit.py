"""A covariance that follows the data, against simulations of skies that are not the fiducial."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import changed
from hybrid_likelihood.cli import main
from hybrid_likelihood.fitting.follow_data import with_refitted_covariance
from hybrid_likelihood.likelihood.refit import at_the_data
from hybrid_likelihood.likelihood.refit.departure import departs_from_fiducial
from hybrid_likelihood.likelihood.refit.rescaling import at_fiducial
from hybrid_likelihood.likelihood.refit.smooth import smooth_spectrum
from tests.experiments import litebird, small
from tests.oracles import multi_frequency

T = {"nside": 16, "lmax": 32, "signal_lmax": 47, "bins": 3, "mask": {"galactic_cut_deg": 10}, "qml": False}
T |= {"weights": ["equal"]}
CASES = {
    "one map": T | {"maps": [small.ENTRY]},
    "one footprint": T | {"maps": [small.channel("a", 10, 240, 40), small.channel("b", 10, 260, 20)]},
    "two masks": T | {"maps": [small.channel("a", 10, 240, 20), small.channel("b", 20, 260, 10)]},
    "foregrounds": litebird.small_settings(),
}
UNEQUAL_BEAMS = T | {"maps": [small.channel("a", 10, 240, 0.5), small.channel("b", 10, 480, 0.5)], "probes": "none"}
NOISY = T | {"maps": [small.channel("a", 10, 240, 200), small.channel("b", 20, 260, 100)]}
WITHOUT_AUTO_SPECTRA = {
    "no auto-spectrum": NOISY | {"ranges": {"a x a": "none", "b x b": "none"}},
    "one auto-spectrum": NOISY | {"ranges": {"a x a": "none"}},
}


@cache
def precomputed(case):
    experiment = hl.Experiment.from_dict((CASES | WITHOUT_AUTO_SPECTRA)[case])
    return experiment, hl.precompute(experiment)


def brighter(fiducial, factor):
    """The fiducial with its CMB times a factor, and its foregrounds as they are."""
    cmb = litebird.cmb_of(fiducial)
    return {key: cl + (factor - 1) * cmb.get(key[-2:], cmb.get(key[:-3:-1], 0)) for key, cl in fiducial.items()}


@pytest.mark.parametrize("case", CASES | WITHOUT_AUTO_SPECTRA)
def test_the_covariance_at_another_fiducial_is_that_of_its_simulations(case):
    experiment, operators = precomputed(case)
    theory = brighter(experiment.fiducial, 2)
    skies = (hl.simulate(experiment, seed=1, index=index, theory=theory) for index in range(300))
    vectors = np.array([operators.estimate(sky, check=False).vector for sky in skies])
    residuals = vectors - operators.expected.mean(theory)

    def chi2_per_row(estimate):
        return np.mean(residuals * np.linalg.solve(estimate.covariance, residuals.T).T, axis=1)

    rescaled = chi2_per_row(at_fiducial(operators.expected, theory))
    tolerance = 0.04 + 3 * rescaled.std() / np.sqrt(len(rescaled))  # the errors are to be right to 2%
    assert abs(rescaled.mean() - 1) < tolerance
    assert chi2_per_row(operators.expected).mean() > 1 + 2 * tolerance


def test_a_change_of_calibration_does_not_mix_the_sky_that_leaks_through_unequal_beams():
    """The two maps differ by that leak, and hardly by noise, so a gain on one of them scales the whole covariance."""
    expected = hl.precompute(hl.Experiment.from_dict(UNEQUAL_BEAMS)).expected
    gain = 1.003
    factors = {"a x a": 1, "a x b": gain, "b x b": gain**2}
    tt = expected.fiducial["tt"]
    theory = {"tt": tt} | {f"{pair} tt": factor * tt for pair, factor in factors.items()}
    row_factors = np.repeat(list(factors.values()), len(expected.vector) // 3)
    truth = expected.covariance * np.outer(row_factors, row_factors)

    def largest_error(estimate):
        return np.abs(scipy.linalg.eigvalsh(estimate.covariance, truth) - 1).max()

    assert largest_error(expected) > 0.4
    assert largest_error(at_fiducial(expected, theory)) < largest_error(expected) / 2


def test_a_foreground_in_one_of_two_unequal_beams_gets_the_errors_of_its_own_precompute():
    experiment = hl.Experiment.from_dict(UNEQUAL_BEAMS)
    tt = experiment.fiducial["tt"]
    with_foreground = experiment.replace(pair_fiducials={"b x b": {"tt": 1.5 * tt, "holds": "cl", "unit": "uK"}})
    true_variances = hl.precompute(with_foreground).expected.covariance.diagonal()
    expected = hl.precompute(experiment).expected

    def largest_error(estimate):
        return np.abs(np.sqrt(estimate.covariance.diagonal() / true_variances) - 1).max()

    # The last bands of the wide beam are mostly leaked power, for which the rescaling is only approximate.
    assert largest_error(at_fiducial(expected, {"tt": tt, "b x b tt": 1.5 * tt})) < 0.1
    assert largest_error(expected) > 0.3


@pytest.mark.parametrize("case", ["one map", "foregrounds"])
def test_skies_at_the_fiducial_do_not_depart_from_it_and_brighter_ones_do(case):
    experiment, operators = precomputed(case)
    for index in range(10):
        for factor in 1, 2:
            sky = hl.simulate(experiment, seed=2, index=index, theory=brighter(experiment.fiducial, factor))
            assert departs_from_fiducial(operators.estimate(sky, check=False), 0.02) == (factor == 2)


@pytest.mark.parametrize("case", ["one footprint", "two masks"])
def test_a_fit_with_negative_power_leaves_at_least_the_noise_in_the_covariance(case):
    experiment, operators = precomputed(case)
    tt = experiment.fiducial["tt"]
    impossible = at_fiducial(operators.expected, {"tt": tt, "a x a tt": -tt, "b x b tt": -tt, "a x b tt": 0 * tt})
    noise_alone = at_fiducial(operators.expected, {"tt": 0 * tt})
    np.testing.assert_allclose(impossible.covariance.diagonal(), noise_alone.covariance.diagonal(), rtol=1e-3)


def test_a_cross_spectrum_alone_shows_that_the_sky_departs():
    experiment, operators = precomputed("no auto-spectrum")
    for factor in 1, 4:
        sky = hl.simulate(experiment, seed=2, theory=brighter(experiment.fiducial, factor))
        refitted = with_refitted_covariance(experiment, operators.estimate(sky, check=False))
        assert ("refit" in refitted.metadata) == (factor == 4)


@pytest.mark.parametrize("case", CASES)
def test_a_refit_changes_the_errors_and_not_the_band_powers(case):
    experiment, operators = precomputed(case)
    theory = brighter(experiment.fiducial, 2)
    estimate = operators.estimate(hl.simulate(experiment, seed=3, theory=theory), check=False)
    refitted = with_refitted_covariance(experiment, estimate)
    np.testing.assert_array_equal(refitted.vector, estimate.vector)
    np.testing.assert_allclose(refitted.mean(theory), estimate.mean(theory), rtol=1e-10, atol=1e-20)

    weights = np.ones(len(estimate.channels)) / len(estimate.channels)
    kind = "tt"
    if case == "foregrounds":
        kind = "ee"
        weights = multi_frequency.cleaning(CASES[case], kind)[0][5]
    combination = litebird.spectrum_of_combination(estimate, weights, kind)
    true_variances = litebird.covariance_of(at_fiducial(estimate, theory), combination).diagonal()

    def error_ratio(claimed):
        return np.sqrt(np.median(litebird.covariance_of(claimed, combination).diagonal() / true_variances))

    assert error_ratio(refitted) == pytest.approx(1, abs=0.25)  # the fit rests on few modes
    assert error_ratio(estimate) < 0.7


def test_a_refit_finds_the_cmb_in_a_map_whose_foregrounds_cancel():
    """With a wrong spectral index, the cleaned map of the fiducial's covariance still holds dust."""
    experiment, operators = precomputed("foregrounds")
    truth = experiment.replace(foreground_model=[{"dust": {"beta_dust": 1.4}}, {"synchrotron": {"beta_sync": -2.6}}])
    estimate = operators.estimate(hl.simulate(truth, seed=0), check=False)
    best_bb = hl.refit_fiducial(experiment, at_fiducial(estimate, truth.fiducial)).fiducial["bb"][2:13].sum()
    first_bb = hl.refit_fiducial(experiment, estimate).fiducial["bb"][2:13].sum()
    refitted_bb = with_refitted_covariance(experiment, estimate).fiducial["bb"][2:13].sum()
    assert refitted_bb == pytest.approx(best_bb, rel=0.05)
    assert first_bb == pytest.approx(best_bb, rel=0.05)
    uncleaned_bb = smooth_spectrum(estimate, truth.fiducial)["bb"][2:13].sum()
    assert uncleaned_bb != pytest.approx(best_bb, rel=0.2)


def test_the_command_refits_unless_it_is_told_not_to(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    experiment, operators = precomputed("one map")
    (tmp_path / "e.yaml").write_text(yaml.safe_dump(T | {"maps": [small.ENTRY | {"file": "sky.fits"}]}))
    ell = np.arange(2, 48)
    np.savetxt(
        "bright.txt", np.c_[ell, 2 * experiment.fiducial["tt"][ell] * ell * (ell + 1) / (2 * np.pi)], header="l TT"
    )
    for line in (
        "simulate e.yaml -o sky.fits --theory bright.txt",
        "estimate e.yaml -o kept.h5 --keep-fiducial",
        "estimate e.yaml",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
        assert ("the covariance was refitted" in capsys.readouterr().out) == (line == "estimate e.yaml")

    kept = hl.Estimate.load("kept.h5")
    refitted = hl.Estimate.load("estimate.h5")
    np.testing.assert_allclose(kept.covariance, operators.expected.covariance)
    assert np.median(refitted.errors["tt"] / kept.errors["tt"]) == pytest.approx(1.7, abs=0.3)
    np.testing.assert_array_equal(refitted.first_fiducial["tt"], kept.fiducial["tt"])


def test_a_refit_that_fits_the_data_badly_is_dropped(monkeypatch):
    experiment, operators = precomputed("foregrounds")
    doubled = {key: 2 * cl for key, cl in experiment.fiducial.items()}
    brighter_foregrounds = brighter(doubled, 1 / 2)
    estimate = operators.estimate(hl.simulate(experiment, seed=1, theory=brighter_foregrounds), check=False)

    def fitted_values():
        return hl.SpectrumLikelihood(estimate)._fitted_values

    assert fitted_values()

    def with_far_too_small_errors(selection, *_):
        return replace(selection, estimate=changed(selection.estimate, covariance=selection.estimate.covariance / 1e3))

    monkeypatch.setattr(at_the_data, "_at_spectra", with_far_too_small_errors)
    assert not fitted_values()
