"""Bands of multipoles, and the widths that a mask allows."""

from itertools import pairwise

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.spectra.bands import Bands, even_edges, resolvable_width

EDGES = st.sets(st.integers(2, 40), min_size=2).map(sorted)


@given(EDGES)
def test_sums_over_bands_equal_explicit_sums(edges):
    bands = Bands(np.array(edges))
    values = np.random.default_rng(0).standard_normal((3, 45))
    expected = np.transpose([values[:, start:stop].sum(axis=1) for start, stop in pairwise(edges)])
    np.testing.assert_allclose(bands.total(values, axis=1), expected, atol=1e-13)
    np.testing.assert_array_equal(bands.modes, bands.total(2 * np.arange(45) + 1))


@given(EDGES)
def test_the_shape_is_a_flat_dl_with_unit_cl_at_the_centre(edges):
    bands = Bands(np.array(edges))
    assert not bands.shape[: edges[0]].any()
    for start, stop in pairwise(edges):
        ell = np.arange(start, stop)
        np.testing.assert_allclose(ell * (ell + 1) * bands.shape[ell], ell.mean() * (ell.mean() + 1))


@given(st.integers(2, 30), st.integers(0, 200), st.integers(1, 40))
def test_even_bands_cover_the_range_and_only_the_last_has_another_width(lmin, extent, width):
    edges = even_edges(lmin, lmin + extent, width)
    widths = np.diff(edges)
    assert (edges[0], edges[-1]) == (lmin, lmin + extent + 1)
    assert (widths[:-1] == width).all()
    assert min(width / 2, extent + 1) <= widths[-1] < 1.5 * width


def test_the_full_sky_resolves_single_multipoles():
    spectrum = np.zeros(64)
    spectrum[0] = 4 * np.pi
    assert resolvable_width(spectrum) == (1, 1)


@pytest.mark.parametrize("radius_deg", [15, 30])
def test_a_cap_resolves_about_pi_over_its_diameter(radius_deg):
    _, latitude = healpy.pix2ang(32, np.arange(12 * 32**2), lonlat=True)
    mask = (latitude > 90 - radius_deg).astype(float)
    default_width, least_width = resolvable_width(healpy.anafast(mask, iter=0))
    assert abs(least_width - 180 / (2 * radius_deg)) <= 1
    assert 1.5 * least_width <= default_width + 1 <= 3 * least_width
