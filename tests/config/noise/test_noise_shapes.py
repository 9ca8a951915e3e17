"""1/f noise and the correlation of Q with U, as they come out of simulated maps."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import NPIX, experiment

NSIDE = 32
HITS = 1.1 + hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]


def noises(noise, count, **keys):
    made = experiment({"noise": {"polarisation": noise}}, fields="QU", nside=NSIDE, lmax=60, mask="none", **keys)
    return np.array([hl.simulate(made, seed=2, index=k, signal=False) for k in range(count)])


@pytest.mark.parametrize("hits", [None, HITS])
def test_the_power_is_the_white_one_times_one_plus_a_power_law(hits):
    """Times the root of the hits, the noise is even."""
    maps = noises({"uK_arcmin": 30, "hits": hits, "knee": 20, "slope": -2.5, "flat_below": 5}, count := 40)
    maps = maps * (1 if hits is None else np.sqrt(hits / hits.mean()))
    found = np.mean([hp.anafast([0 * q, q, u], lmax=60, iter=0)[1:3, 2:] for q, u in maps], axis=(0, 1))
    ell = np.arange(2, 61)

    def chi2(slope):
        stated = np.radians(30 / 60) ** 2 * (1 + (np.maximum(ell, 5) / 20) ** slope)
        return np.sum((found / stated - 1) ** 2 * (2 * ell + 1) * count)

    assert chi2(-2.5) < len(ell) + 4 * np.sqrt(2 * len(ell)) < chi2(-2.3)


def test_q_and_u_have_the_stated_correlation_and_keep_their_variances():
    q, u = noises({"variance": np.outer([1, 4], 1 / HITS), "unit": "uK", "qu_correlation": -0.4}, 2).swapaxes(0, 1)
    q, u = (q * np.sqrt(HITS)).ravel(), (u * np.sqrt(HITS) / 2).ravel()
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
