"""Planck's and WMAP's maps, and NaMaster's reference spectra."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor
from validation.estimator.real_sky import EDGES, against_published, example, measure, planck_table, wmap

ROOT = Path(__file__).parents[1]
QUICK = {"qml": {"lmax": 12}, "probes": 0}


def largest_difference_from_planck(estimate, data):
    """The largest fractional difference from Planck's published TT, in wide bands."""
    _, band_differences = against_published(estimate, planck_table(data), EDGES)
    return np.abs(band_differences).max()


@pytest.mark.long
def test_smica_matches_planck_s_spectrum_and_the_shipped_estimate(data):
    estimate = measure(example("smica", data).replace(probes=0))
    rms_in_sigma, _ = against_published(estimate, planck_table(data), EDGES)
    assert rms_in_sigma < 0.5
    assert largest_difference_from_planck(estimate, data) < 0.025
    assert largest_difference_from_planck(estimate.with_vector(1.03 * estimate.vector), data) > 0.025

    shipped = hl.Estimate.load(ROOT / "data_products/smica_tt.h5")
    assert np.abs((estimate.vector - shipped.vector) / estimate.errors["tt"]).max() < 0.02
    # Skipping the probes moves the errors above the exact block a little, and those within it not at all.
    np.testing.assert_allclose(estimate.errors["tt"][:28], shipped.errors["tt"][:28], rtol=0.002)
    np.testing.assert_allclose(estimate.errors["tt"], shipped.errors["tt"], rtol=0.05)
    # The difference in sigma shrinks if the errors grow, so they are held to Planck's own.
    published_errors = np.loadtxt(planck_table(data))[28:180, 2:].mean(axis=1)
    ratio = (dl_factor(estimate.ell) * estimate.errors["tt"])[28:180] / published_errors
    assert 0.85 < np.median(ratio) < 1.15


def test_the_cross_spectrum_of_two_splits_matches_planck_s(data):
    estimate = measure(example("cross", data).replace(**QUICK))
    assert largest_difference_from_planck(estimate, data) < 0.025


@pytest.mark.long
def test_two_channels_with_different_masks_match_planck_s_spectrum(data):
    with pytest.warns(hl.AnalysisWarning, match="only map"):
        estimate = measure(example("channels", data).replace(**QUICK))
    assert estimate.channels == ("100", "143")
    assert largest_difference_from_planck(estimate.pair("100", "143"), data) < 0.025
    errors_on_more_sky = estimate.pair("100", "100").errors["tt"][50:150]
    errors_on_less_sky = estimate.pair("143", "143").errors["tt"][50:150]
    assert (errors_on_less_sky > 1.02 * errors_on_more_sky).all()


@pytest.mark.long
def test_wmap_runs_in_temperature_and_polarisation_and_with_unseen_pixels(data):
    plain = measure(wmap(data, lmax=40, **QUICK))
    _, (difference,) = against_published(plain, data / "wmap/wmap_tt_spectrum_9yr_v5.txt", [2, 41])
    assert abs(difference) < 0.1
    keys = {"lmax": 12, "qml": {"lmax": 6}, "weights": ["equal"], "probes": 0, "averaged_from": None, "signal_lmax": 95}
    polarised = measure(wmap(data, "TQU", "_masked", **keys))
    shifts = (polarised.cl["tt"][:5] - plain.cl["tt"][:5]) / plain.errors["tt"][:5]
    assert np.abs(shifts).max() < 0.5


def test_polarised_pseudo_spectra_equal_healpy_s_on_namaster_s_maps(data):
    entry = {"file": data / "namaster/mps.fits", "unit": "uK", "beam": "none", "noise": "none"}
    mask = 0.2 + 0.8 * hp.read_map(data / "namaster/msk.fits")  # wide enough for single multipoles
    settings = {"fields": "QU", "lmax": 8, "qml": False, "weights": ["equal"], "mask": mask, "maps": [entry]}
    experiment = hl.Experiment.from_dict(settings)
    sky = hp.read_map(entry["file"], None)
    ours = hl.precompute(experiment).convolved(sky[1:])["equal"]
    _, ee, bb, _, eb, _ = hp.anafast(sky * mask, lmax=8, iter=0)[:, 2:]
    np.testing.assert_allclose(ours.vector, np.concatenate([ee, bb, eb]), rtol=1e-4)


def test_the_quasars_dipole_is_the_published_one_once_the_ecliptic_trend_is_removed(data):
    with pytest.warns(hl.AnalysisWarning, match="36 pixels outside the mask have no value"):
        quasars = example("catwise", data).replace(
            averaged_from=None, signal_lmax=191, qml=False, weights=["equal"], bins=16, probes=0
        )
    estimate = measure(quasars)
    dipole = estimate.dipoles["counts"]
    assert abs(dipole.amplitude - 0.0155) < dipole.errors[0] < 0.003
    direction_pulls = np.subtract(dipole.direction_deg, (238, 29)) / dipole.errors[1:]
    assert np.abs(direction_pulls).max() < 1
    assert measure(quasars.replace(templates=None)).cl["00"][0] > 1.5 * estimate.cl["00"][0]
