"""Grids whose pixels are in other coordinates than the analysis, and maps that know their grids."""

from itertools import permutations

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.content import content_key
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.frames import LETTERS, FrameChange
from hybrid_likelihood.sphere.pixels.car import Lattice, car
from hybrid_likelihood.sphere.pixels.grids import Cropped, healpix
from hybrid_likelihood.sphere.pixels.pixel_map import PixelMap, sky_kept_by_any
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.stokes import STOKES
from tests.experiments import car_maps

LMAX = 9
PATCH = car(Lattice(ny=30, nx=45, lat=-29.0, dlat=2.0, lon=100.0, dlon=-2.0))
CHANGES = [FrameChange(*frames) for frames in permutations(LETTERS, 2)]


def grids(change):
    return [
        healpix(4).rotated(change),
        PATCH.rotated(change),
        Cropped.of(healpix(8).rotated(change), np.arange(90, 300)),
    ]


@pytest.mark.parametrize("change", CHANGES)
def test_a_scalar_is_evaluated_where_each_pixel_lies_in_the_analysis_s_frame(change):
    alm = harmonic.draw_unit(3, LMAX, np.random.default_rng(0))
    rotator = hp.Rotator(coord=[LETTERS[change.source], LETTERS[change.target]])
    for plain, turned in zip(grids(None), grids(change), strict=True):
        pixels = np.arange(plain.npix)
        directions = np.transpose(rotator(plain.vectors(pixels).T))
        np.testing.assert_allclose(turned.vectors(pixels), directions, atol=1e-9)
        assert np.array_equal(turned.locate(directions), pixels)
        expected = car_maps.sampled(alm, *hp.vec2ang(directions, lonlat=True))[0]
        np.testing.assert_allclose(turned.synthesis(alm[:1], 0)[0], expected, atol=1e-7)


def test_q_and_u_stay_along_the_map_s_own_meridians():
    alm = harmonic.scale(harmonic.draw_unit(3, LMAX, np.random.default_rng(0)), np.arange(LMAX + 1) >= 2)
    rotator = hp.Rotator(coord=["C", "G"])
    theta, phi = hp.pix2ang(4, np.arange(192))
    galactic_theta, galactic_phi = rotator(theta, phi)
    _, q, u = car_maps.sampled(alm, np.degrees(galactic_phi), 90 - np.degrees(galactic_theta))
    expected = (q + 1j * u) * np.exp(-2j * rotator.angle_ref(theta, phi))
    _, own_q, own_u = healpix(4).rotated(FrameChange("equatorial", "galactic")).to_maps(alm, STOKES["TQU"])
    np.testing.assert_allclose(own_q + 1j * own_u, expected, atol=1e-6)


@given(st.sampled_from(CHANGES), st.integers(0, 2), st.sampled_from(list(STOKES.values())), st.integers(0, 2**32))
def test_the_two_transforms_of_a_turned_grid_are_transposes(change, kind, stokes, seed):
    grid = grids(change)[kind]
    rng = np.random.default_rng(seed)
    alm = harmonic.draw_unit(len(stokes), LMAX, rng)
    values = rng.standard_normal((len(stokes), grid.npix))
    in_harmonics = harmonic.inner(alm[None], grid.to_alm(values, stokes, LMAX)[None])[0, 0]
    assert np.vdot(grid.to_maps(alm, stokes), values) == pytest.approx(in_harmonics, abs=1e-8)


def test_grids_and_maps_are_equal_by_value():
    assert len({*grids(None), *grids(None), *grids(CHANGES[0]), *grids(CHANGES[0])}) == 6
    values = np.arange(192.0)
    assert PixelMap(healpix(4), values) == PixelMap(healpix(4), values.copy())
    assert PixelMap(healpix(4), values) != PixelMap(healpix(4), values + 1)
    assert PixelMap(healpix(4), values) != PixelMap(healpix(4).rotated(CHANGES[0]), values)


def test_an_array_at_a_reused_address_gets_its_own_key():
    assert len({content_key(np.full(8, float(value))) for value in range(200)}) == 200


def hemisphere(grid, axis):
    return PixelMap(grid, np.float32(grid.vectors(np.arange(grid.npix))[:, axis] > 0))


def test_a_product_of_maps_on_different_grids_has_the_area_of_their_overlap():
    north = hemisphere(healpix(16).rotated(FrameChange("equatorial", "galactic")), 2)
    east = hemisphere(healpix(32), 1)
    products = PixelProducts()
    assert products.mean([north, east]) == pytest.approx(1 / 4, abs=0.004)
    assert sky_kept_by_any([north, east]) == pytest.approx(3 / 4, abs=0.004)
    # The patch spans 90 degrees of longitude, and sin(30 degrees) on each side of the equator.
    assert products.mean([north, PixelMap(PATCH, np.ones(PATCH.npix))]) == pytest.approx(1 / 16, abs=0.002)
