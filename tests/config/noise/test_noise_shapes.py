"""1/f noise and the correlation of Q with U, as they come out of simulated maps."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import NPIX, experiment

NSIDE = 32
HITS = 1.1 + hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]


def simulate_noise(noise, count):
    """Return noise maps of Q and U, with shape (count, 2, npix)."""
    polarised = experiment({"noise": {"polarisation": noise}}, fields="QU", nside=NSIDE, lmax=60, mask="none")
    return np.array([hl.simulate(polarised, seed=2, index=index, signal=False) for index in range(count)])


@pytest.mark.parametrize("hits", [None, HITS])
def test_the_power_is_the_white_one_times_one_plus_a_power_law(hits):
    count = 40
    maps = simulate_noise({"uK_arcmin": 30, "hits": hits, "knee": 20, "slope": -2.5, "flat_below": 5}, count)
    if hits is not None:
        maps = maps * np.sqrt(hits / hits.mean())  # which makes the noise even
    ee_and_bb = [hp.anafast([np.zeros_like(q), q, u], lmax=60, iter=0)[1:3] for q, u in maps]
    ell = np.arange(2, 61)
    measured_cl = np.mean(ee_and_bb, axis=(0, 1))[ell]

    def chi2(slope):
        model_cl = np.radians(30 / 60) ** 2 * (1 + (np.maximum(ell, 5) / 20) ** slope)
        return np.sum((measured_cl / model_cl - 1) ** 2 * (2 * ell + 1) * count)

    limit = len(ell) + 4 * np.sqrt(2 * len(ell))
    assert chi2(-2.5) < limit
    assert chi2(-2.3) > limit


def test_q_and_u_have_the_stated_correlation_and_keep_their_variances():
    variance = np.outer([1, 4], 1 / HITS)
    maps = simulate_noise({"variance": variance, "unit": "uK", "qu_correlation": -0.4}, 2)
    normalised = maps / np.sqrt(variance)
    q = normalised[:, 0].ravel()
    u = normalised[:, 1].ravel()
    np.testing.assert_allclose(np.cov(q, u), [[1, -0.4], [-0.4, 1]], atol=4 * np.sqrt(2 / q.size))


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ({"knee": 50, "slope": -2}, "knee needs white noise"),
        ({"rms": 1, "knee": 50}, "both a knee and a slope"),
        ({"rms": 1, "knee": 50, "slope": 2.5}, "slope is 2.5"),
        ({"rms": 1, "knee": 50, "slope": -2, "spectrum": {"tt": np.ones(30)}}, "exclude each other"),
        ({"rms": 1, "qu_correlation": 1}, "qu_correlation is 1"),
        ({"variance": np.outer([2, 2, 1, 2], np.ones(NPIX)), "qu_correlation": 0.1}, "has a QU column"),
    ],
)
def test_what_cannot_be_meant_is_refused(noise, words):
    with pytest.raises(hl.InputError, match=words):
        experiment({"noise": noise}, fields="TQU")
