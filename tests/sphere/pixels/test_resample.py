"""Changes of resolution, against healpy."""

import healpy
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.resample import area_mean, resample

NSIDES = st.sampled_from([1, 2, 4, 16])


@given(NSIDES, NSIDES)
def test_resampling_agrees_with_healpy_and_keeps_the_type(nside, new_nside):
    maps = np.random.default_rng(nside).standard_normal((2, 12 * nside**2), np.float32)
    new_maps = resample(maps, new_nside)
    assert new_maps.dtype == np.float32
    np.testing.assert_allclose(new_maps, healpy.ud_grade(maps.astype(float), new_nside), atol=1e-6)


def test_the_mean_over_a_pixel_is_that_of_its_sub_pixels():
    fine_vectors = np.array(healpy.pix2vec(8, np.arange(768)))
    expected = healpy.ud_grade(fine_vectors**3, 2)
    chosen = np.array([3, 17, 40])
    actual = area_mean(lambda vectors: vectors.T**3, healpix(2), side=4, chosen=chosen)
    np.testing.assert_allclose(actual, expected[:, chosen], atol=1e-14)
