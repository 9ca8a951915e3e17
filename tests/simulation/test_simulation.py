"""Simulated skies against healpy's spectra, and corrections derived from them."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.skies import simulator_of
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small


@pytest.mark.parametrize("beam_error", [0, 0.2])
def test_skies_have_the_theory_s_spectra(beam_error):
    made = small.experiment().replace(
        fields="TQU", signal_lmax=32, maps=[{"beam": {"fwhm_arcmin": 300}, "pixel_window": False}]
    )
    count, ell, cl = 100, np.arange(2, 33), made.fiducial
    seen = np.mean(
        [hp.anafast(hl.simulate(made, seed=1, index=k, beam_error=beam_error), lmax=32) for k in range(count)], axis=0
    )

    def chi2(fwhm_deg):
        t, e, _, te = hp.gauss_beam(np.radians(fwhm_deg), 32, pol=True).T
        variances = np.array([2 * cl["tt"] ** 2, 2 * cl["ee"] ** 2, cl["tt"] * cl["ee"] + cl["te"] ** 2])[:, 2:] / (
            2 * ell + 1
        )
        residuals = np.array([seen[0] / t**2 - cl["tt"], seen[1] / e**2 - cl["ee"], seen[3] / te**2 - cl["te"]])[:, 2:]
        return np.mean(count * residuals**2 / variances)

    assert chi2(5 * (1 + beam_error)) < 1 + 4 * np.sqrt(2 / 93) < chi2(5.5)


def test_a_sky_depends_on_its_seed_and_index_alone_and_is_signal_plus_noise():
    def sky(**options):
        return hl.simulate(small.experiment(), **{"seed": 1, "index": 2, **options})

    np.testing.assert_allclose(sky(), sky(signal=False) + sky(noise_scale=0))
    assert not np.allclose(sky(), sky(index=3))
    assert not np.allclose(sky(), sky(seed=2))


def powers(seed, count, **options):
    return estimate_simulations(simulator_of(small.experiment(), seed, **options), small.operators(), count)


@pytest.mark.parametrize("roles", [("skies",), ("skies", "noise", "signal")])
def test_a_correction_removes_stripes_and_a_beam_error(roles):
    effects, count = {"stripes": 20.0, "beam_error": 0.1}, 150
    recipes = {
        "skies": effects,
        "noise": {"stripes": 20.0, "signal": False},
        "signal": {"beam_error": 0.1, "noise_scale": 0},
    }
    sets = {role: powers(k, 1000, **recipes[role]) for k, role in enumerate(roles)}
    expected, fresh = small.operators().expected, powers(9, count, **effects).vectors
    corrected = [hl.correct(expected.with_vector(vector), **sets) for vector in fresh]
    assert {"bias", "chi2"} <= {row.check for row in assess(expected, fresh) if row.passed is False}
    assert not [row for row in assess(corrected[0], np.array([one.vector for one in corrected])) if row.passed is False]


def test_a_correction_finds_a_gain_that_varies_between_skies():
    """It doubles the variance of the amplitude, and adds a few percent to that of any band."""
    expected, rng, count = small.operators().expected, np.random.default_rng(3), 400
    weights = np.linalg.solve(expected.covariance, expected.vector)
    weights /= weights @ expected.vector
    variance = weights @ expected.covariance @ weights
    truth = expected.covariance + variance * np.outer(expected.vector, expected.vector)
    skies = replace(powers(0, count), vectors=rng.multivariate_normal(expected.vector, truth, count, method="cholesky"))
    claimed = weights @ hl.correct(expected, skies=skies).covariance @ weights
    assert abs(claimed / (2 * variance) - 1) < 3 * np.sqrt(2 / count) < abs(variance / (2 * variance) - 1)


def test_sets_that_do_not_belong_are_refused():
    noise = powers(0, 20, signal=False)
    with pytest.raises(hl.InputError, match="simulated as 'noise'"):
        hl.correct(small.estimate(), skies=noise)
    with pytest.raises(hl.InputError, match="differs from the estimate in"):
        hl.correct(small.estimate("cross"), noise=noise)
    with pytest.raises(hl.InputError, match="already corrected"):
        hl.correct(hl.correct(small.estimate(), noise=noise), noise=noise)
