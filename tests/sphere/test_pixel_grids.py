"""CAR and cropped grids, against astropy's coordinates and sums over pixels."""

import healpy as hp
import numpy as np
import pytest
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere import grid as grid_module
from hybrid_likelihood.sphere.pixels.apodise import apodise
from hybrid_likelihood.sphere.pixels.car import car, read_wcs
from hybrid_likelihood.sphere.pixels.grids import Cropped, healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.experiments import car_maps

SIGNS = st.sampled_from([-1, 1])


def grid_of(cards, shape):
    return car(read_wcs(WCS(cards), shape, "it")[0])


@given(st.integers(2, 60), st.integers(2, 8), st.floats(0, 359), SIGNS, SIGNS)
def test_any_cut_out_has_its_values_where_its_wcs_says(nx, ny, lon, across, down):
    cards, rng = car_maps.header(6.0, lon, 13.0, (across, down)), np.random.default_rng(nx)
    grid, alm, where = grid_of(cards, (ny, nx)), harmonic.draw_unit(3, 9, rng), car_maps.angles(cards, (ny, nx))
    alm[1:, harmonic.degrees(9) < 2] = 0
    maps, other = grid.to_maps(alm, STOKES["TQU"]), rng.standard_normal((3, grid.npix))
    np.testing.assert_allclose(maps.reshape(3, ny, nx), car_maps.sampled(alm, *where), atol=1e-7)
    back = grid.to_alm(other, STOKES["TQU"], 9)
    assert np.vdot(harmonic.to_real(back), harmonic.to_real(alm)) == pytest.approx(np.vdot(other, maps))
    vectors = hp.ang2vec(where[0].ravel(), where[1].ravel(), lonlat=True)
    np.testing.assert_array_equal(grid.locate(vectors), np.arange(grid.npix))


@pytest.mark.parametrize(("lat", "ny"), [(-90, 61), (-88.5, 60)])
def test_the_areas_of_a_full_sky_fill_it(lat, ny):
    grid = grid_of(car_maps.header(3.0, lat=lat), (ny, 120))
    assert grid.areas.sum() == pytest.approx(4 * np.pi)
    assert not grid.has_edge(np.ones(grid.npix)) and not len(grid.rim(np.ones(grid.npix, bool)))


def test_a_cropped_grid_transforms_as_its_parent_does_in_any_blocks(monkeypatch):
    monkeypatch.setattr(grid_module, "_GROUP_RINGS", 3)
    monkeypatch.setattr(grid_module, "_GROUP_POINTS", 1)
    rng, stokes = np.random.default_rng(0), STOKES["TQU"]
    for parent in (healpix(4), grid_of(car_maps.header(10.0), (9, 20))):
        grid = Cropped.of(parent, np.flatnonzero(rng.random(parent.npix) < 0.2))
        alm, maps = harmonic.draw_unit(6, 7, rng).reshape(2, 3, -1), rng.standard_normal((2, 3, grid.npix))
        np.testing.assert_allclose(grid.to_maps(alm, stokes), grid.crop(parent.to_maps(alm, stokes)), atol=1e-12)
        np.testing.assert_allclose(
            grid.to_alm(maps, stokes, 7), parent.to_alm(grid.expand(maps), stokes, 7), atol=1e-12
        )
        assert grid.mean(maps[0, 0]) == pytest.approx(parent.mean(grid.expand(maps[0, 0])))


def test_the_border_of_a_cut_out_is_an_edge():
    cards = car_maps.header(2.0, lat=-20.0)
    taper = apodise(np.ones(21 * 30), 8, grid_of(cards, (21, 30))).reshape(21, 30)
    np.testing.assert_allclose(taper[10, :5], (1 - np.cos(np.pi * np.minimum(np.arange(1, 6) / 4, 1))) / 2, atol=1e-6)
    np.testing.assert_allclose(taper[:5, 15], taper[10, :5], atol=1e-6)


def test_the_window_is_that_of_averaging_over_a_pixel():
    """Against the power of a sky that is averaged from pixels five times as fine."""
    cards, fine = car_maps.header(2.0, 20.0, -70.0), car_maps.header(0.4, 20.8, -70.8)
    grid, ell, rng = grid_of(cards, (10, 180)), 70, np.random.default_rng(1)
    powers = np.zeros(2)
    for _ in range(4):
        alm = harmonic.draw_unit(3, ell, rng) * (harmonic.degrees(ell) == ell)
        values = car_maps.sampled(alm, *car_maps.angles(fine, (50, 900)))[0].reshape(10, 5, 180, 5)
        powers += grid.mean(values.mean(axis=(1, 3)).ravel() ** 2), grid.mean(np.mean(values**2, axis=(1, 3)).ravel())
    window = grid.window(ell, 0, np.ones(grid.npix))[ell] ** 2
    at_equator = grid_of(car_maps.header(2.0, lat=-1.0), (2, 180)).window(ell, 0, np.ones(360))[ell] ** 2
    assert abs(powers[0] / powers[1] - window) < 0.03 < 0.08 < window - at_equator
