"""Splits of one channel combine at minimum variance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.quadratic.splits import split_coefficients
from tests.experiments import small

levels = st.lists(st.floats(5, 500), min_size=3, max_size=3)


def coefficients(rms, auto_spectra):
    maps = [{"beam": {"fwhm_arcmin": 300 + 100 * i}, "noise": {"rms": value}} for i, value in enumerate(rms)]
    analysis = hl.Experiment.from_dict({"nside": 4, "lmax": 8, "mask": "none", "maps": maps}).analysis
    survey, splits = analysis.survey, ((0, 1, 2),) * 2
    masks = [one.masks for one in survey]
    c = split_coefficients(survey.maps, masks, analysis.fiducial, splits, "tt", lmax=8, auto_spectra=auto_spectra)[8]
    beam, noise = np.array([one.transfer(8)[8, 0] for one in survey]), np.square(rms) * 4 * np.pi / 192
    return c, beam, noise, np.outer(beam, beam) * analysis.fiducial.theory["tt"][8] + np.diag(noise)


@given(levels)
def test_with_auto_spectra_it_is_the_spectrum_of_the_inverse_noise_weighted_map(rms):
    c, beam, noise, _ = coefficients(rms, True)
    np.testing.assert_allclose(c, np.outer(beam / noise, beam / noise) / (beam / noise).sum() ** 2, atol=2e-3)


@given(levels, st.lists(st.floats(-0.1, 0.1), min_size=3, max_size=3))
def test_without_them_no_other_sum_of_cross_spectra_has_less_variance(rms, change):
    c, beam, _, total = coefficients(rms, False)

    def variance(matrix):
        return np.trace(matrix @ total @ matrix @ total) / (beam @ matrix @ beam) ** 2

    step = np.zeros((3, 3))
    step[np.triu_indices(3, 1)] = change
    assert not c.diagonal().any()
    assert variance(c) <= variance(c + step + step.T) * (1 + 1e-7)


THIRD = {
    "noisier": {"noise": {"rms": 150, "hits": "planck_like"}},
    "far noisier, in another pattern": {"noise": {"variance": np.linspace(1e5, 1e7, 3072)}},
    "with a wider beam": {"beam": {"fwhm_arcmin": 600}},
    "with a smaller mask": {"mask": {"galactic_cut_deg": 45}},
}


@pytest.mark.parametrize("auto_spectra", [False, True])
@pytest.mark.parametrize("third", THIRD)
def test_a_further_map_raises_no_error_bar(third, auto_spectra):
    two = small.experiment().replace(
        nside=16, lmax=20, qml={"lmax": 12}, maps=[small.ENTRY] * 2, auto_spectra=auto_spectra, probes=0
    )
    three = two.replace(maps=[small.ENTRY] * 2 + [small.ENTRY | THIRD[third]])
    before, after = (hl.precompute(made).expected.errors["tt"] for made in (two, three))
    # The sum is optimal for a band. With a far smaller mask and its auto-spectrum, single l can lose a little.
    assert (after / before).max() < (1.015 if "mask" in THIRD[third] and auto_spectra else 1.002)
    assert third != "noisier" or (after / before).min() < 0.9999
