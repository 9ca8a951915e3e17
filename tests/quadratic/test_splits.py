"""The splits of one channel are combined with the least variance."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.quadratic.splits import split_coefficients
from tests.experiments import small

ELL = 8
noise_levels = st.lists(st.floats(5, 500), min_size=3, max_size=3)
small_steps = st.lists(st.floats(-0.1, 0.1), min_size=3, max_size=3)


class ThreeSplits(NamedTuple):
    """Three full-sky maps with different beams and even noise, at the multipole ELL."""

    coefficients: np.ndarray
    beams: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray


def three_splits(rms, auto_spectra):
    maps = [{"beam": {"fwhm_arcmin": 300 + 100 * number}, "noise": {"rms": level}} for number, level in enumerate(rms)]
    analysis = hl.Experiment.from_dict({"nside": 4, "lmax": ELL, "mask": "none", "maps": maps}).analysis
    survey = analysis.survey
    masks = [observed.masks for observed in survey]
    splits = (0, 1, 2)
    coefficients = split_coefficients(
        survey.maps, masks, analysis.fiducial, (splits, splits), "tt", lmax=ELL, auto_spectra=auto_spectra
    )
    beams = np.array([observed.transfer(ELL)[ELL, 0] for observed in survey])
    noise = np.square(rms) * 4 * np.pi / 192
    covariance = np.outer(beams, beams) * analysis.fiducial.theory["tt"][ELL] + np.diag(noise)
    return ThreeSplits(coefficients[ELL], beams, noise, covariance)


@given(noise_levels)
def test_with_auto_spectra_the_sum_is_the_spectrum_of_the_inverse_noise_weighted_map(rms):
    splits = three_splits(rms, auto_spectra=True)
    map_weights = splits.beams / splits.noise
    map_weights /= map_weights.sum()
    np.testing.assert_allclose(splits.coefficients, np.outer(map_weights, map_weights), atol=2e-3)


@given(noise_levels, small_steps)
def test_without_auto_spectra_no_other_sum_of_cross_spectra_has_less_variance(rms, steps):
    splits = three_splits(rms, auto_spectra=False)

    def variance(coefficients):
        product = coefficients @ splits.covariance
        response = splits.beams @ coefficients @ splits.beams
        return np.trace(product @ product) / response**2

    change = np.zeros((3, 3))
    change[np.triu_indices(3, 1)] = steps
    assert not splits.coefficients.diagonal().any()
    assert variance(splits.coefficients) <= variance(splits.coefficients + change + change.T) * (1 + 1e-7)


#: How a third map differs from the first two.
THIRD_MAPS = {
    "noisier": {"noise": {"rms": 150, "hits": "planck_like"}},
    "far noisier, in another pattern": {"noise": {"variance": np.linspace(1e5, 1e7, 3072)}},
    "with a wider beam": {"beam": {"fwhm_arcmin": 600}},
    "with a smaller mask": {"mask": {"galactic_cut_deg": 45}},
}


def error_bars(maps, auto_spectra):
    changes = dict(nside=16, lmax=20, qml={"lmax": 12}, maps=maps, auto_spectra=auto_spectra, probes=0)
    return hl.precompute(small.experiment().replace(**changes)).expected.errors["tt"]


@cache
def error_bars_of_two_maps(auto_spectra):
    return error_bars([small.ENTRY] * 2, auto_spectra)


@pytest.mark.parametrize("auto_spectra", [False, True])
@pytest.mark.parametrize("third", THIRD_MAPS)
def test_a_further_map_raises_no_error_bar(third, auto_spectra):
    three_maps = [small.ENTRY, small.ENTRY, small.ENTRY | THIRD_MAPS[third]]
    ratios = error_bars(three_maps, auto_spectra) / error_bars_of_two_maps(auto_spectra)
    # The sum is optimal for a band. With a far smaller mask and its auto-spectrum, single multipoles can lose a little.
    may_lose = third == "with a smaller mask" and auto_spectra
    assert ratios.max() < (1.015 if may_lose else 1.002)
    if third == "noisier":
        assert ratios.min() < 0.9999
