"""Sparse maps, against the same maps held whole."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere.pixels.sparse import ListedPixels, PixelRanges

NSIDE = 4
NPIX = 12 * NSIDE**2
COARSE_NSIDES = st.sampled_from([1, 2, 4])


def assert_averages_equal(sparse_map, mask, nside):
    averager, _ = sparse_map.averaged(nside)
    by_parent = mask.reshape(12 * nside**2, -1)
    expected = [by_parent.mean(axis=1), (by_parent > 0).mean(axis=1)]
    np.testing.assert_allclose(averager(np.arange(12 * nside**2)), expected)


@given(st.sets(st.integers(0, NPIX - 1)), COARSE_NSIDES)
def test_listed_pixels_act_as_the_whole_map(pixel_set, nside):
    pixels = np.array(sorted(pixel_set), int)
    values = (pixels % 3) / 2
    whole_map = np.full(NPIX, np.nan)
    whole_map[pixels] = values
    sparse_map = ListedPixels(NSIDE, pixels, values)
    np.testing.assert_array_equal(sparse_map.values(np.arange(NPIX)), whole_map)
    assert_averages_equal(sparse_map, np.nan_to_num(whole_map), nside)


@given(st.sets(st.integers(0, NPIX)), COARSE_NSIDES)
def test_ranges_of_pixels_act_as_the_whole_map(boundary_set, nside):
    n_ranges = len(boundary_set) // 2
    ranges = np.array(sorted(boundary_set), int)[: 2 * n_ranges].reshape(n_ranges, 2)
    whole_map = np.zeros(NPIX)
    for start, stop in ranges:
        whole_map[start:stop] = 1
    sparse_map = PixelRanges(NSIDE, starts=ranges[:, 0], stops=ranges[:, 1])
    np.testing.assert_array_equal(sparse_map.values(np.arange(NPIX)), whole_map)
    assert_averages_equal(sparse_map, whole_map, nside)
