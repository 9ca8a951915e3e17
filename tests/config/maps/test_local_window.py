"""The pixel window of the sky that is kept, against maps that are binned from far finer ones."""

import warnings

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.window import pixel_window

NSIDE = 32
FINE = 256
LMAX = 64
HEIGHT = np.abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2])


def transfer(mask, entry=None, **changes):
    entry = {"beam": "none", "noise": "none"} | (entry or {})
    (observed,) = hl.Experiment.from_dict({"lmax": LMAX, "mask": mask, "maps": [entry], **changes}).analysis.survey
    return observed.transfer(LMAX)[:, 0]


@pytest.mark.parametrize("mask", [HEIGHT > 0.7, HEIGHT < 0.5], ids=["caps", "belt"])
def test_the_window_is_what_binning_does_to_the_variance_of_one_multipole_under_the_mask(mask):
    """The fine map's own variance in the same pixels takes out nearly all the scatter."""
    np.random.seed(1)  # noqa: NPY002  (healpy draws its skies from it)
    ratios = []
    for _ in range(40):
        fine_map = hp.synfast(np.arange(LMAX + 1) == LMAX, FINE, lmax=LMAX)
        ratios.append(np.mean(hp.ud_grade(fine_map, NSIDE)[mask] ** 2) / np.mean(hp.ud_grade(fine_map**2, NSIDE)[mask]))
    binned = np.mean(ratios) * pixel_window(FINE, LMAX)[LMAX] ** 2  # the fine map's points lack their own window
    allowed = 3 * np.std(ratios) / np.sqrt(len(ratios))
    assert abs(transfer(mask)[LMAX] ** 2 - binned) < allowed < abs(pixel_window(NSIDE, LMAX)[LMAX] ** 2 - binned)


def test_the_whole_sky_and_a_map_from_alm_have_healpix_s_own_window():
    np.testing.assert_allclose(transfer(HEIGHT >= 0), pixel_window(NSIDE, LMAX), rtol=1e-12)
    np.testing.assert_array_equal(transfer(HEIGHT > 0.7, signal_lmax=95), pixel_window(NSIDE, 95)[: LMAX + 1])


def test_a_map_that_does_not_say_how_it_was_made_is_warned_of():
    entry = {"file": np.random.default_rng(0).standard_normal(HEIGHT.size)}
    with pytest.warns(hl.AnalysisWarning, match=r"maps\[0\] is taken to hold data that were binned.*'signal_lmax'"):
        transfer(HEIGHT > 0.7, entry)
    with warnings.catch_warnings(action="error"):
        transfer(HEIGHT > 0.7, entry | {"pixel_window": True})
        transfer(HEIGHT > 0.7, entry, signal_lmax=95)
