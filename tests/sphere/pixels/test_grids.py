"""CAR and cropped grids, against astropy's coordinates and sums over pixels."""

import healpy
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

TQU = STOKES["TQU"]
SIGNS = st.sampled_from([-1, 1])


def car_grid(header, shape):
    lattice, _ = read_wcs(WCS(header), shape, "the map")
    return car(lattice)


@given(st.integers(2, 60), st.integers(2, 8), st.floats(0, 359), SIGNS, SIGNS)
def test_any_cut_out_has_its_values_where_its_wcs_says(nx, ny, first_lon, lon_sign, lat_sign):
    rng = np.random.default_rng(nx)
    header = car_maps.header(6.0, first_lon, 13.0, (lon_sign, lat_sign))
    grid = car_grid(header, (ny, nx))
    lon, lat = car_maps.angles(header, (ny, nx))
    alm = harmonic.draw_unit(3, 9, rng)
    alm[1:, harmonic.degrees(9) < 2] = 0
    maps = grid.to_maps(alm, TQU)
    np.testing.assert_allclose(maps.reshape(3, ny, nx), car_maps.sampled(alm, lon, lat), atol=1e-7)

    other_maps = rng.standard_normal((3, grid.npix))
    other_alm = grid.to_alm(other_maps, TQU, 9)
    assert np.vdot(harmonic.to_real(other_alm), harmonic.to_real(alm)) == pytest.approx(np.vdot(other_maps, maps))

    vectors = healpy.ang2vec(lon.ravel(), lat.ravel(), lonlat=True)
    np.testing.assert_array_equal(grid.locate(vectors), np.arange(grid.npix))


@pytest.mark.parametrize(("first_lat", "ny"), [(-90, 61), (-88.5, 60)])
def test_a_full_sky_has_the_area_of_the_sphere_and_no_edge(first_lat, ny):
    grid = car_grid(car_maps.header(3.0, lat=first_lat), (ny, 120))
    assert grid.areas.sum() == pytest.approx(4 * np.pi)
    assert not grid.has_edge(np.ones(grid.npix))
    assert len(grid.rim(np.ones(grid.npix, bool))) == 0


@pytest.mark.parametrize("parent", [healpix(4), car_grid(car_maps.header(10.0), (9, 20))], ids=["HEALPix", "CAR"])
def test_a_cropped_grid_transforms_as_its_parent_does_in_any_groups_of_rings(parent, monkeypatch):
    monkeypatch.setattr(grid_module, "_GROUP_RINGS", 3)
    monkeypatch.setattr(grid_module, "_GROUP_POINTS", 1)
    rng = np.random.default_rng(0)
    grid = Cropped.of(parent, np.flatnonzero(rng.random(parent.npix) < 0.2))
    alm = harmonic.draw_unit(6, 7, rng).reshape(2, 3, -1)
    np.testing.assert_allclose(grid.to_maps(alm, TQU), grid.crop(parent.to_maps(alm, TQU)), atol=1e-12)

    maps = rng.standard_normal((2, 3, grid.npix))
    whole_maps = grid.expand(maps)
    np.testing.assert_allclose(grid.to_alm(maps, TQU, 7), parent.to_alm(whole_maps, TQU, 7), atol=1e-12)
    assert grid.mean(maps[0, 0]) == pytest.approx(parent.mean(whole_maps[0, 0]))


def test_the_border_of_a_cut_out_is_an_edge():
    grid = car_grid(car_maps.header(2.0, lat=-20.0), (21, 30))
    taper = apodise(np.ones(grid.npix), 8, grid).reshape(21, 30)
    distance_deg = 2 * np.arange(1, 6)
    expected = (1 - np.cos(np.pi * np.minimum(distance_deg / 8, 1))) / 2
    np.testing.assert_allclose(taper[10, :5], expected, atol=1e-6)
    np.testing.assert_allclose(taper[:5, 15], taper[10, :5], atol=1e-6)


def test_the_window_is_that_of_averaging_over_a_pixel():
    """The window at high latitudes is compared with the power of a sky that is averaged from finer pixels."""
    rng = np.random.default_rng(1)
    ell = 70
    grid = car_grid(car_maps.header(2.0, 20.0, -70.0), (10, 180))
    fine_lon, fine_lat = car_maps.angles(car_maps.header(0.4, 20.8, -70.8), (50, 900))
    averaged_power = 0
    fine_power = 0
    for _ in range(4):
        alm = np.where(harmonic.degrees(ell) == ell, harmonic.draw_unit(3, ell, rng), 0)
        fine_map = car_maps.sampled(alm, fine_lon, fine_lat)[0].reshape(10, 5, 180, 5)
        averaged_power += grid.mean(fine_map.mean(axis=(1, 3)).ravel() ** 2)
        fine_power += grid.mean(np.mean(fine_map**2, axis=(1, 3)).ravel())
    squared_window = grid.window(ell, 0, np.ones(grid.npix))[ell] ** 2
    assert abs(averaged_power / fine_power - squared_window) < 0.03

    equatorial_grid = car_grid(car_maps.header(2.0, lat=-1.0), (2, 180))
    assert squared_window - equatorial_grid.window(ell, 0, np.ones(360))[ell] ** 2 > 0.08
