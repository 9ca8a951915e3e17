"""Simulations against healpy's spectra, and corrections derived from them."""

from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.simulator import simulator_of
from hybrid_likelihood.validation.checks import assess
from tests.experiments import small


@pytest.mark.parametrize("beam_error", [0, 0.2])
def test_simulations_have_the_theory_s_spectra(beam_error):
    entry = {"beam": {"fwhm_arcmin": 300}, "pixel_window": False}
    experiment = small.experiment().replace(fields="TQU", signal_lmax=32, maps=[entry])
    count = 100
    simulations = [hl.simulate(experiment, seed=1, index=index, beam_error=beam_error) for index in range(count)]
    measured_tt, measured_ee, _, measured_te, _, _ = np.mean([hp.anafast(maps, lmax=32) for maps in simulations], 0)
    tt, ee, te = (experiment.fiducial[kind] for kind in ("tt", "ee", "te"))
    mode_counts = count * (2 * np.arange(33) + 1)
    variances = np.array([2 * tt**2, 2 * ee**2, tt * ee + te**2]) / mode_counts

    def reduced_chi2(fwhm_deg):
        t_beam, e_beam, _, te_beam = hp.gauss_beam(np.radians(fwhm_deg), 32, pol=True).T
        residuals = np.array(
            [measured_tt / t_beam**2 - tt, measured_ee / e_beam**2 - ee, measured_te / te_beam**2 - te]
        )
        return np.mean(residuals[:, 2:] ** 2 / variances[:, 2:])

    limit = 1 + 4 * np.sqrt(2 / variances[:, 2:].size)
    assert reduced_chi2(5 * (1 + beam_error)) < limit < reduced_chi2(5.5)


def test_a_sky_depends_on_its_seed_and_index_alone_and_is_signal_plus_noise():
    def sky(**options):
        return hl.simulate(small.experiment(), **{"seed": 1, "index": 2, **options})

    np.testing.assert_allclose(sky(), sky(signal=False) + sky(noise_scale=0))
    assert not np.allclose(sky(), sky(index=3))
    assert not np.allclose(sky(), sky(seed=2))


@cache
def simulated_band_powers(seed, count, **options):
    return estimate_simulations(simulator_of(small.experiment(), seed, **options), small.operators(), count)


@pytest.mark.long
@pytest.mark.parametrize("roles", [("skies",), ("skies", "noise", "signal")])
def test_a_correction_removes_stripes_and_a_beam_error(roles):
    effects = {"stripes": 20.0, "beam_error": 0.1}
    recipes = {
        "skies": effects,
        "noise": {"stripes": 20.0, "signal": False},
        "signal": {"beam_error": 0.1, "noise_scale": 0},
    }
    sets = {role: simulated_band_powers(seed, 1000, **recipes[role]) for seed, role in enumerate(roles)}
    expected = small.operators().expected
    fresh = simulated_band_powers(9, 150, **effects).vectors
    corrected = [hl.correct(expected.with_vector(vector), **sets) for vector in fresh]
    assert {"bias", "chi2"} <= {row.check for row in assess(expected, fresh) if row.passed is False}
    corrected_vectors = np.array([estimate.vector for estimate in corrected])
    assert not [row for row in assess(corrected[0], corrected_vectors) if row.passed is False]


def test_a_correction_finds_a_gain_that_varies_between_skies():
    """The gain doubles the variance of the amplitude, and adds a few percent to that of any band."""
    expected = small.operators().expected
    count = 400
    weights = np.linalg.solve(expected.covariance, expected.vector)
    weights /= weights @ expected.vector
    variance = weights @ expected.covariance @ weights
    truth = expected.covariance + variance * np.outer(expected.vector, expected.vector)
    vectors = np.random.default_rng(3).multivariate_normal(expected.vector, truth, count, method="cholesky")
    skies = replace(simulated_band_powers(0, 1), vectors=vectors)
    corrected_variance = weights @ hl.correct(expected, skies=skies).covariance @ weights
    true_variance = pytest.approx(2 * variance, rel=3 * np.sqrt(2 / count))
    assert corrected_variance == true_variance
    assert variance != true_variance


def test_an_input_that_an_older_file_did_not_record_matches_any():
    noise = simulated_band_powers(0, 20, signal=False)

    def with_mask_fingerprint(value):
        return replace(noise, metadata={"fingerprints": noise.metadata["fingerprints"] | {"mask": value}})

    corrected = hl.correct(small.estimate(), noise=with_mask_fingerprint(None))
    np.testing.assert_array_equal(corrected.vector, small.estimate().vector - noise.vectors.mean(axis=0))
    with pytest.raises(hl.InputError, match="differs from the estimate in mask"):
        hl.correct(small.estimate(), noise=with_mask_fingerprint("another"))


def test_sets_that_do_not_belong_are_refused():
    noise = simulated_band_powers(0, 20, signal=False)
    with pytest.raises(hl.InputError, match="simulated as 'noise'"):
        hl.correct(small.estimate(), skies=noise)
    with pytest.raises(hl.InputError, match="differs from the estimate in"):
        hl.correct(small.estimate("cross"), noise=noise)
    with pytest.raises(hl.InputError, match="already corrected"):
        hl.correct(hl.correct(small.estimate(), noise=noise), noise=noise)
