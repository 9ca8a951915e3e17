"""Channels that share a footprint, against their cleaned map and their dense pixel likelihood."""

import healpy
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.validation.checks import assess
from tests.experiments import litebird
from tests.oracles import multi_frequency

ELL = np.arange(13.0)
FLAT_DL = np.where(ELL > 1, 1e-2 / (ELL + 1) ** 2, 0)
SLOPES = [{"bb": FLAT_DL}, {"ee": FLAT_DL}]


def with_masks_that_differ_by_a_pixel(settings):
    """Give each channel a mask that lacks another pixel, so that no two can share an estimator."""
    pixels = np.arange(12 * settings["nside"] ** 2)
    return settings | {"maps": [entry | {"mask": pixels != number} for number, entry in enumerate(settings["maps"])]}


@pytest.fixture(scope="module")
def unshared_operators():
    settings = with_masks_that_differ_by_a_pixel(litebird.small_settings(weights="none"))
    with pytest.warns(hl.AnalysisWarning, match="do not cancel"):
        return hl.precompute(hl.Experiment.from_dict(settings))


@pytest.mark.parametrize("nbands", [3, 15])
def test_the_errors_are_those_of_the_cleaned_map(nbands):
    cleaned = hl.precompute(multi_frequency.cleaned_experiment(litebird.small_settings(nbands)))
    errors = litebird.cmb_errors(litebird.small_operators(nbands).expected, SLOPES)
    np.testing.assert_allclose(errors, litebird.cmb_errors(cleaned.expected, SLOPES), rtol=0.05)


def test_with_an_estimator_each_the_error_of_bb_is_far_larger(unshared_operators):
    errors = litebird.cmb_errors(unshared_operators.expected, SLOPES)
    assert errors[0] > 5 * litebird.cmb_errors(litebird.small_operators().expected, SLOPES)[0]


def test_with_free_foregrounds_the_errors_are_those_of_the_pixel_likelihood():
    mask = np.abs(healpy.pix2vec(8, np.arange(768))[2]) > 0.34
    settings = litebird.small_settings(mask=mask)
    expected = hl.precompute(hl.Experiment.from_dict(settings)).expected
    steps = {"A_dust_bb": ("dust", 160, 2), "beta_dust": ("dust", 1.59, 1e-5), "A_sync_ee": ("synchrotron", 20, 0.2)}
    slopes = [litebird.in_every_pair(expected, slope) for slope in SLOPES]
    slopes += multi_frequency.foreground_slopes(settings, steps)
    ours = np.linalg.inv(litebird.fisher_matrix(expected, slopes))
    dense = np.linalg.inv(multi_frequency.pixel_fisher_matrix(settings, np.flatnonzero(mask), slopes))
    np.testing.assert_allclose(np.sqrt(ours.diagonal()[:2]), np.sqrt(dense.diagonal()[:2]), rtol=0.05)


def residual_of_uneven_dust(operators):
    """What a dust that hugs the Galactic plane leaves in the BB of a combination that removes it, in sigma."""
    fiducial = litebird.small_experiment().fiducial
    dust = multi_frequency.between_channels(fiducial, operators.expected.channels, "ee", 2)[2] - fiducial["ee"][2]
    dust_shape = dust[:, -1] / dust[-1, -1]  # at 337 GHz the synchrotron is negligible
    x, y, z = healpy.pix2vec(8, np.arange(768))
    pattern = healpy.map2alm(800 * np.exp(-4 * np.abs(z)) * np.array([0 * x, 1 + x, x * y]), lmax=23)
    widths = litebird.FWHM_ARCMIN[litebird.SUBSETS[3]] * multi_frequency.ARCMIN
    maps = np.array(
        [healpy.alm2map(pattern * shape, 8, fwhm=fwhm)[1:] for shape, fwhm in zip(dust_shape, widths, strict=True)]
    )

    estimate = operators.estimate(list(maps), check=False)
    noise_only = operators.estimate(list(1e-9 * maps), check=False)
    weights = np.array([0, 1, -dust_shape[1]])
    combination = litebird.spectrum_of_combination(estimate, weights, "bb")
    errors = np.sqrt(litebird.covariance_of(litebird.small_operators().expected, combination).diagonal())
    return np.abs(combination @ (estimate.vector - noise_only.vector) / errors).max()


def test_an_uneven_foreground_cancels_in_the_spectra_as_it_does_in_the_maps(unshared_operators):
    assert residual_of_uneven_dust(litebird.small_operators()) < 0.1
    assert residual_of_uneven_dust(unshared_operators) > 3


def test_a_validation_passes_and_would_notice_a_fault_that_only_the_cleaned_map_shows():
    report = hl.validate(litebird.small_experiment(), litebird.small_operators(), count=200)
    assert report.failures == []

    expected = report.expected
    weights = multi_frequency.cleaning(litebird.small_settings(), "bb")[0][5]
    cleaned_bb = litebird.spectrum_of_combination(expected, weights, "bb")
    cleaned_errors = np.sqrt(litebird.covariance_of(expected, cleaned_bb).diagonal())
    is_bb = np.array([spectrum.kind == "bb" for spectrum in expected.spectra.values()])[expected.layout.spectrum]
    shift = is_bb * 0.5 * cleaned_errors[expected.layout.band]
    failures = [row for row in assess(expected, report.band_powers.vectors + shift) if row.passed is False]
    assert "cleaned bb" in {row.spectrum for row in failures}
    assert "337 x 337 bb" not in {row.spectrum for row in failures}
