"""Tapered masks, against distances that are found by brute force."""

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere.pixels.apodise import apodise


def brute_force_taper(mask, radius_deg, pixels):
    vectors = np.transpose(healpy.pix2vec(healpy.npix2nside(mask.size), np.arange(mask.size)))
    nearest_cosine = (vectors[pixels] @ vectors[mask == 0].T).max(axis=1)
    distance_deg = np.degrees(np.arccos(np.minimum(nearest_cosine, 1)))
    return mask[pixels] * (1 - np.cos(np.pi * np.minimum(distance_deg / radius_deg, 1))) / 2


def mask_with_holes(nside, seed, largest_radius):
    """Make an uneven mask with five single masked pixels, and four discs of up to `largest_radius` radians."""
    rng = np.random.default_rng(seed)
    mask = rng.uniform(0.5, 1, 12 * nside**2)
    mask[rng.integers(mask.size, size=5)] = 0
    for centre in rng.standard_normal((4, 3)):
        mask[healpy.query_disc(nside, centre, largest_radius * rng.random())] = 0
    return mask


@given(st.sampled_from([2, 4, 6, 8]), st.floats(0.1, 200), st.integers(0, 999))
def test_the_taper_follows_the_distance_to_the_nearest_masked_pixel(nside, radius_deg, seed):
    mask = mask_with_holes(nside, seed, 0.8)
    np.testing.assert_allclose(apodise(mask, radius_deg), brute_force_taper(mask, radius_deg, slice(None)), atol=1e-6)


@pytest.mark.parametrize("radius_deg", [1, 12])
def test_the_coarse_pass_on_large_maps_misses_no_pixel(radius_deg):
    mask = mask_with_holes(128, 1, 0.1)
    pixels = slice(None, None, 7)
    expected = brute_force_taper(mask, radius_deg, pixels)
    assert np.count_nonzero((expected > 0) & (expected < mask[pixels])) > 20
    np.testing.assert_allclose(apodise(mask, radius_deg)[pixels], expected, atol=1e-6)


def test_the_full_sky_is_unchanged():
    np.testing.assert_array_equal(apodise(np.ones(48), 30), 1)


def test_the_input_is_not_changed():
    mask = mask_with_holes(4, 2, 0.5).astype(np.float32)
    original = mask.copy()
    assert (apodise(mask, 40) != original).any()
    np.testing.assert_array_equal(mask, original)
